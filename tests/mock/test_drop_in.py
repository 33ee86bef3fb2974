import array
import copy
import ctypes
import sys
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.core.qube import COUNT
from qube_homog.mock.device import MockDevice
from tests.mock.support import BOTH, FIRST, opened, switch_off
from tests.support import ROOT


def test_the_drop_in_and_our_backend_are_one_mock(mock_hil, parameters):
    card, counts = opened(volts=1.0), np.zeros((200, 2), np.int32)
    task = card.task_create_encoder_reader(1000, BOTH, 2)
    card.task_start(task, 0, 1000, 200)
    assert card.task_read_encoder(task, 200, counts) == 200
    assert card.task_read_encoder(task, 1, counts) == 0
    switch_off(card)
    device = MockDevice(parameters)
    device.open()
    device.start()
    device.card.watchdog_stop()
    np.testing.assert_array_equal(counts, [device.exchange(1.0) for _ in range(200)])
    assert mock_hil.time == pytest.approx(0.2)


@pytest.mark.parametrize(
    "buffer",
    [np.zeros(2, np.int32), array.array("i", [0, 0]), (ctypes.c_int32 * 2)(), bytearray(8)],
)
def test_counts_are_set_and_read_in_any_buffer(mock_hil, buffer):
    card = opened()
    card.set_encoder_counts(array.array("I", [0, 1]), 2, array.array("i", [7, -1024]))
    card.read_encoder(BOTH, 2, buffer)
    switch_off(card)
    assert np.frombuffer(buffer, np.int32).tolist() == [7, -1024]


@pytest.mark.mock_hil(disc=True)
@pytest.mark.parametrize(
    ("board", "resistance", "constant", "volts"),
    # A real Servo 3's current and speed show 0.145 V more than was written.
    [("qube_servo2_usb", 8.4, 0.042, 3), ("qube_servo3_usb", 7.5, 0.0422, 3.145)],
)
def test_the_disc_obeys_the_motors_equation(mock_hil, board, resistance, constant, volts):
    card, current, speed = opened(board, 3.0), np.zeros(1), np.zeros(1)
    mock_hil.wait(2)
    card.read_analog(FIRST, 1, current)
    card.read_other(np.array([14000], np.uint32), 1, speed)
    switch_off(card)
    assert resistance * current[0] + constant * COUNT * speed[0] == pytest.approx(volts, rel=1e-3)
    assert 60 < COUNT * speed[0] < volts / constant


def test_the_watchdog_the_led_and_the_status_bits(mock_hil):
    card, status = opened(volts=0.5), np.zeros(3, np.int8)
    card.write_other(np.array([11000, 11001, 11002], np.uint32), 3, np.array([0.0, 1.0, 0.0]))
    card.watchdog_start(0.1)
    mock_hil.wait(0.09)
    assert (card.watchdog_reload(), mock_hil.led) == (True, (0, 1, 0))
    mock_hil.wait(0.11)
    assert (card.watchdog_reload(), mock_hil.amplifier_on) == (False, False)
    mock_hil.inject("amplifier-fault")
    card.read_digital(np.arange(3, dtype=np.uint32), 3, status)
    card.close()
    assert status.tolist() == [1, 0, 0]


def test_errors_are_the_vendors(mock_hil):
    from quanser.hardware import HIL, HILError

    card = opened()
    for call, code in (
        (lambda: HIL("qube_servo2_usb", "0"), -1073),
        (lambda: card.read_encoder(np.array([2], np.uint32), 1, np.zeros(1, np.int32)), -124),
        (lambda: card.set_card_specific_options("pwm_en=0", 99), -573),
    ):
        with pytest.raises(HILError) as failure:
            call()
        assert failure.value.error_code == code
    with pytest.raises(TypeError):
        card.read_encoder([0, 1], 2, [0, 0])
    switch_off(card)


def test_a_script_that_leaves_the_motor_on_is_told_so(cli):
    def script():
        with qh.mock_hil() as qube:
            opened(volts=4.0)
            qube.wait(1)

    with pytest.warns(UserWarning, match="motor on|hit a stop|not close") as told:
        script()
    assert len(told) == 3
    assert "quanser" not in sys.modules


def test_the_command_lifts_the_pendulum_for_a_script_that_balances(cli):
    result = cli("mock", "--lift", "--stepped", ROOT / "examples/own_script.py", "4")
    assert result.code == 0
    assert "the pendulum 0.0" in result.err
    assert "left off, and no stop" in result.err
    Path("bad.py").write_text("import sys\nprint(sys.argv[1:])\n1 / 0\n")
    failed = cli("mock", "bad.py", "--lift")
    assert (failed.code, failed.out) == (1, "['--lift']\n")


def test_an_entry_of_the_state_can_be_set(mock_hil):
    mock_hil.state[1] = 0.1
    mock_hil.state[2:] = 1, 2
    mock_hil.state[3] += 1
    assert mock_hil.state.tolist() == pytest.approx([0, 0.1, 1, 3])
    for derived in (mock_hil.state.copy(), mock_hil.state * 1, copy.deepcopy(mock_hil.state)):
        derived[0] = 1.0
    assert mock_hil.state[0] == 0
    with pytest.raises(qh.InputError, match="finite"):
        mock_hil.state[0] = np.nan


def test_the_history_holds_every_output_and_the_motion_between(mock_hil):
    card = opened(volts=9.0)  # which lasts no time at all
    card.write_analog(FIRST, 1, np.array([0.5]))
    mock_hil.wait(0.2)
    halfway = mock_hil.state
    mock_hil.wait(0.2)
    switch_off(card)
    history = mock_hil.history
    assert (history.voltage.max(), history.voltage[-1], history.amplifier_on[-1]) == (9, 0, False)
    assert np.diff(history.time).max() < 1.02e-3
    assert history.state[np.isclose(history.time, 0.2)][0].tolist() == halfway.tolist()


def test_a_long_history_keeps_its_end(mock_hil):
    mock_hil.wait(1100)
    time = mock_hil.history.time
    assert (time[0], time[-1]) == pytest.approx((100, 1100), abs=0.01)
    assert (np.diff(time) > 0).all()


def test_clearing_the_watchdog_brings_the_outputs_back(mock_hil):
    from quanser.hardware import HIL

    card, zero = HIL("qube_servo2_usb", "0"), np.zeros(1, np.uint32)
    card.write_digital(zero, 1, np.ones(1, np.int8))
    card.write_analog(zero, 1, np.full(1, 0.2))
    card.watchdog_start(0.01)
    mock_hil.wait(0.02)
    card.watchdog_stop()
    assert (mock_hil.voltage, mock_hil.amplifier_on) == (0, False)
    card.watchdog_clear()
    assert (mock_hil.voltage, mock_hil.amplifier_on) == (0.2, True)
    card.write_digital(zero, 1, np.zeros(1, np.int8))
    card.close()


def test_one_count_in_a_wide_buffer_is_named():
    def script():
        with qh.mock_hil():
            from quanser.hardware import HIL

            card = HIL("qube_servo2_usb", "0")
            card.read_encoder(np.zeros(1, np.uint32), 1, np.zeros(1, np.int64))
            card.close()

    with pytest.warns(UserWarning, match="32-bit integers, which gives wrong numbers"):
        script()
