"""The mock against the vendor's interface, and against a real Servo 3."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from compare_with_sdk import differences

import qube_homog as qh
from qube_homog.core.qube import COUNT
from qube_homog.mock.sdk.names import TABLE, GenericError, HILError
from qube_homog.plants.pendulum.parameters import load_calibration
from tests.mock.support import BOTH, FIRST, opened, switch_off

SERVO_3 = "qube_servo3_usb"


def servo3(options):
    card = opened(SERVO_3)
    card.set_card_specific_options(options, 1000)
    return card


def test_every_name_and_signature_is_the_vendors(mock_hil):
    assert list(differences(TABLE)) == []
    changed = {"hardware.hil": {"HIL": {"read_analog": "a, b, c", "INFINITE": 1, "fly": ""}}}
    assert len(list(differences(changed))) == 3


@pytest.mark.parametrize("name", sorted(TABLE["hardware.hil"]["HIL"].keys() - {"INFINITE", "open"}))
def test_each_method_takes_keywords_and_acts_or_says_that_it_is_not_simulated(mock_hil, name):
    card = opened(SERVO_3)
    kind = "writer" if "write" in name else "reader"
    task = getattr(card, f"task_create_{kind}")(9, *(None, 0) * 4)
    given = {"task": task, "options": "", "frequency": 100.0, "samples_in_buffer": 9}
    method = getattr(card, name)
    try:
        method(**{each: given.get(each, 0) for each in inspect.signature(method).parameters})
    except HILError as error:
        assert f"does not simulate HIL.{name}" in error.get_error_message()  # noqa: PT017
    with pytest.raises(TypeError):
        method(no_such_argument=1)
    card.close()
    switch_off(opened())


def test_keywords_in_any_order_reach_the_right_parameter(mock_hil):
    card, counts = opened(), np.zeros(2, np.int32)
    card.set_encoder_counts(counts=np.array([5, 6], np.int32), num_channels=2, channels=BOTH)
    unused = dict.fromkeys(("other_buffer", "digital_buffer", "analog_buffer"))
    task = card.task_create_encoder_reader(num_channels=2, channels=BOTH, samples_in_buffer=4)
    card.task_start(task, num_samples=1, frequency=100, clock=0)
    assert card.task_read(encoder_buffer=counts, num_samples=1, task=task, **unused) == 1
    assert counts.tolist() == [5, 6]
    card.write_digital(FIRST, 1, np.zeros(1, np.int8))
    type(card).close_all()
    assert (card.is_valid(), mock_hil.problems) == (False, [])


def test_other_hardware_imports_and_fails_when_it_is_used(mock_hil):
    from quanser.common import ErrorCode, get_error_message
    from quanser.communications import PollFlag, Stream, StreamError, Timeout
    from quanser.multimedia import ImageFormat, Video3D

    assert (ErrorCode.WOULD_BLOCK, PollFlag.FLUSH) == (34, 128)
    assert get_error_message(None, -108, -1).startswith("Board not found")
    assert str(Timeout(1, 5) - Timeout(seconds=3)) == "-1.999999995"
    assert (Timeout.get_current_time() + Timeout(9)).get_milliseconds() > 8000
    for use, error in (
        (lambda: Stream().connect("shmem://a"), StreamError),
        (lambda: Video3D(ImageFormat.ROW_MAJOR_BGR), GenericError),
    ):
        with pytest.raises(error) as failure:
            use()
        assert "does not simulate" in failure.value.get_error_message()


@pytest.mark.parametrize("realtime", [False, True])
def test_a_writer_task_puts_out_each_sample_on_its_clock(realtime):
    with qh.mock_hil(realtime=realtime) as qube:
        card, volts = opened(), np.array([0.1, 0.2, -0.3, 0.4, 0.5, 0.0])
        task = card.task_create_analog_writer(5, FIRST, 1)
        assert card.task_write_analog(task, 5, volts) == 5
        card.task_start(task, 0, 10, 6)
        assert card.task_write_analog(task, 1, volts[5:]) == 1  # once there is room
        card.task_flush(task)
        switch_off(card)
    changes = qube.history[np.flatnonzero(np.diff(qube.history.voltage)) + 1]
    assert changes.voltage.tolist() == volts.tolist()
    assert np.diff(changes.time) == pytest.approx(0.1)


def test_a_writer_that_runs_dry_says_so_and_a_reader_runs_beside_it(mock_hil):
    card, counts = opened(), np.zeros((100, 2), np.int32)
    writer = card.task_create_analog_writer(5, FIRST, 1)
    reader = card.task_create_encoder_reader(100, BOTH, 2)
    card.task_write_analog(writer, 1, np.ones(1))
    for task in (writer, reader):
        card.task_start(task, 0, 1000, 1000)
    card.task_read_encoder(reader, 100, counts)
    assert counts[-1, 0] > 20
    for task, code in ((writer, -111), (reader, -169)):
        with pytest.raises(HILError, match=str(code)):
            card.task_write_analog(task, 1, np.ones(1))
    switch_off(card)


def test_pwm_drives_a_servo_3_only_with_its_option(mock_hil):
    card = opened()
    with pytest.raises(HILError, match="-136"):
        card.write_pwm(FIRST, 1, np.array([0.1]))
    card.close()
    card = servo3("pwm_en=0")
    card.write_pwm(FIRST, 1, np.array([0.1]))
    assert mock_hil.voltage == 0
    assert "needs pwm_en=1" in mock_hil.problems[0]
    card.set_card_specific_options("pwm_en=1", 1000)
    card.write_pwm(FIRST, 1, np.array([0.1]))
    mock_hil.wait(0.1)
    assert (mock_hil.voltage, mock_hil.state[0] < -0.2) == (pytest.approx(2.4), True)
    switch_off(card)
    mock_hil._bench.shared.remarks = b""


def arm_after_a_step(options, times, volts=2.0, **mock_options):
    with qh.mock_hil(**mock_options) as qube:
        card, counts, angles = servo3(options), np.zeros(1, np.int32), []
        card.write_analog(FIRST, 1, np.array([volts]))
        for time in times:
            qube.wait(time - qube.time)
            angles.append(-qube.state[0])
        card.read_encoder(FIRST, 1, counts)
        switch_off(card)
    assert counts[0] * COUNT == pytest.approx(angles[-1], abs=COUNT)
    return angles


@pytest.mark.parametrize("options", ["", "deadband_compensation=0.3"])
def test_the_servo_3_follows_a_real_step(options):
    real = {0.156: 0.623, 0.251: 1.215, 0.353: 2.016}  # from al-oman/quanser-balance
    assert arm_after_a_step(options, real) == pytest.approx(list(real.values()), rel=0.05)


def test_the_compensation_acts_once():
    assert arm_after_a_step("deadband_compensation=0.65", [0.2]) == pytest.approx(
        arm_after_a_step("deadband_compensation=0", [0.2], 2.65)
    )
    board = {"type": SERVO_3, "options": "deadband_compensation=0.65"}
    plain = load_calibration()
    fitted = type(plain)(parameters=plain.parameters, board=board)
    assert arm_after_a_step(board["options"], [0.2], plant=fitted) == pytest.approx(
        arm_after_a_step("deadband_compensation=0", [0.2], plant=plain)
    )


@pytest.mark.parametrize("compensation", [0.3, 0.65])
@pytest.mark.mostly_slow
def test_the_default_does_not_chatter_on_a_servo_3(compensation):
    Path("board.toml").write_text(
        f'type = "{SERVO_3}"\noptions = "deadband_compensation={compensation}"'
    )
    with qh.mock_hil():
        run = qh.run(backend="quanser", board="board.toml", duration=12, out="run")
    assert (run.balanced, run.events["falls"], run.events["backed_off"]) == (True, 0, [])
    assert run.steady["voltage_rms"] < 1
    assert run.record["simulated"]
