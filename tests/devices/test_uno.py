"""The sketch's real binary on an Uno in simavr, and the serial backend in front of it."""

import json
import shutil
import struct
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.errors import DeviceError
from qube_homog.control.task import Task
from qube_homog.core.qube import Board
from qube_homog.devices import packets
from qube_homog.devices.bridge import SerialDevice
from qube_homog.devices.packets import Packet
from qube_homog.devices.profile import load_profile
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import as_calibration
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime.supervisor import Bench, supervise
from tests.standin import uno as emulator
from tests.standin.uno import ATMEGA16U2_TIMER
from tests.support import COMMAND, ROOT, wait_for_rows

pytestmark = pytest.mark.skipif(
    not (
        shutil.which("cc")
        and shutil.which("avr-gcc")
        and Path("/usr/include/simavr").exists()
        and Path("/usr/share/arduino/hardware/arduino/avr").exists()
    ),
    reason="needs Debian's gcc, gcc-avr, arduino-core-avr and libsimavr-dev",
)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uno")
    return emulator.build_emulator(folder), emulator.build_binary(folder)


@pytest.fixture
def make_uno(built):
    return partial(emulator.Uno, *built)


def opened(uno, rate=1000):
    with uno.plugged_in():
        device = SerialDevice(load_profile(None), "uno", allowed_delay=6e-3)
        device.open(1 / rate)
    return device


def fitted(delay, board="qube_servo2_spi"):
    return as_calibration({"delay": delay}).model_copy(update={"board": Board(type=board)})


def driving(uno):
    uno.wait(0.002)
    uno.write(Packet(packets.HELLO, 0, b"\x01").encode())
    uno.wait(0.002)
    uno.write(Packet(packets.COMMAND, 3, struct.pack(">h?", 100, True)).encode())
    uno.wait(0.002)
    assert uno.state.amplifier_on
    return uno


@pytest.mark.slow
def test_it_swings_up_balances_and_cuts_the_motor_when_the_pc_is_killed(built):
    arguments = [sys.executable, "-m", "tests.standin.uno", *built]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(arguments, cwd=ROOT, text=True, **pipes) as board:
        options = ["--backend", "serial", "--port", board.stdout.readline().strip()]
        with subprocess.Popen([*COMMAND, "run", *options, "--duration=100", "--out=run"]) as pc:
            try:
                wait_for_rows("run", 6500, pc)
            finally:
                pc.kill()
        seen = json.loads(board.communicate(timeout=60)[0])
    assert seen["upright"] > 1
    assert 0.018 < seen["cut_after"] < 0.021
    assert (seen["volts"], seen["amplifier"], seen["overruns"]) == (0, False, 0)


@pytest.mark.slow
def test_it_balances_through_the_unos_own_usb_chip_at_the_rate_that_check_recommends(cli, make_uno):
    options = "--backend", "serial", "--port", "uno", "--json"
    with make_uno(timer=ATMEGA16U2_TIMER).plugged_in():
        report = cli("check", *options).json
    assert report["recommended_rate"] == 250
    assert set(report["calls_us"]) == {"round trip", "sample to motor"}
    assert any("in groups, every 4 ms" in notice for notice in report["notices"])
    with make_uno(timer=ATMEGA16U2_TIMER).plugged_in() as uno:
        result = cli("run", *options, "--loop-rate", 250, "--duration", 5)
    assert result.code == 0, result.err
    seen = uno.seen()
    assert seen["upright"] > 1
    assert (seen["volts"], seen["amplifier"]) == (0, False)


@pytest.mark.parametrize("module", ["pendulum", "disc"])
@pytest.mark.mostly_slow
def test_the_estimator_predicts_over_the_measured_delay(make_uno, module):
    rig = Rig("serial", port="uno", module=as_module(module))
    controller = make_controller(module=rig.module)
    with make_uno(latency=1e-3).plugged_in() as uno, Bench() as bench:
        session = prepare(rig, controller, Task(0.01))
        supervise(session, bench, None)
    delay = session.record["calibration"].parameters.delay
    assert delay == pytest.approx(np.median(uno.true_delays()[:200]) + 0.14e-3, abs=50e-6)
    # An angle that is predicted so far ahead gains its speed times the delay.
    assert session.step[Kalman].ahead[0, 2] == pytest.approx(delay, rel=0.02)
    assert session.step.setting.model.delay == delay
    assert session.record["delay_margin"] == session.controller.delay_margin()
    assert session.record["delay_margin"] != controller.delay_margin()


@pytest.mark.parametrize(
    ("board", "delay"), [("qube_servo2_spi", 2e-3), ("qube_servo2_usb", 0.87e-3)]
)
@pytest.mark.mostly_slow
def test_a_longer_delay_is_kept_only_if_it_was_fitted_through_a_bridge(make_uno, board, delay):
    calibration = fitted(2e-3, board)
    with make_uno().plugged_in():
        run = qh.run(backend="serial", port="uno", calibration=calibration, duration=0.01)
    assert run.record["calibration"]["parameters"]["delay"] == pytest.approx(delay, abs=50e-6)


def test_a_calibration_from_a_slow_link_does_not_spoil_a_fast_one(make_uno):
    with make_uno().plugged_in():
        run = qh.run(backend="serial", port="uno", calibration=fitted(4e-3), duration=0.01)
    assert run.record["calibration"]["parameters"]["delay"] == pytest.approx(2.23e-3, abs=50e-6)


def test_a_delay_that_the_calibration_holds_is_not_counted_twice(make_uno):
    options = {"estimator": "filter", "loop_rate": 250, "duration": 0.01}
    with make_uno(timer=ATMEGA16U2_TIMER).plugged_in():
        run = qh.run(backend="serial", port="uno", calibration=fitted(3.8e-3), **options)
    assert run.ended["cause"] == "completed"


def test_a_link_that_is_too_slow_only_at_this_rate_names_a_lower_one(make_uno):
    chip = {"timer": ATMEGA16U2_TIMER, "latency": 0.8e-3}
    with pytest.raises(DeviceError, match="Give loop_rate=250"):
        opened(make_uno(**chip))
    assert opened(make_uno(**chip), 250).measured_delay < 6e-3


@pytest.mark.parametrize("rate", [251, 300, 750])
def test_the_motor_is_cut_within_20_ms_at_any_rate(make_uno, rate):
    opened(uno := make_uno(), rate)._command(1.0, True)
    uno.wait(0.002)
    assert uno.state.amplifier_on
    uno.wait(0.018)
    assert not uno.state.amplifier_on


@pytest.mark.slow
def test_the_earlier_sketch_still_works(cli, built, tmp_path):
    earlier = partial(
        emulator.Uno, built[0], emulator.build_binary(tmp_path, emulator.EARLIER_SKETCH)
    )
    delay = opened(uno := earlier(), 500).measured_delay
    assert delay == pytest.approx(np.median(uno.true_delays()), abs=50e-6)
    with earlier().plugged_in() as uno:
        result = cli("run", "--backend", "serial", "--port", "uno", "--duration", 5)
    assert result.code == 0, result.err
    assert uno.seen()["upright"] > 1


@pytest.mark.parametrize(
    ("rate", "chip", "shortest_period"),
    [
        (1000, {}, (0.6e-3, 0.8e-3)),
        (1000, {"latency": 1e-3}, (2.6e-3, 2.8e-3)),
        (1000, {"timer": ATMEGA16U2_TIMER}, (3.9e-3, 4.2e-3)),
        (250, {"timer": ATMEGA16U2_TIMER}, (4.0e-3, 4.9e-3)),
    ],
)
def test_the_measured_delay_is_the_one_that_the_qube_sees(make_uno, rate, chip, shortest_period):
    device = opened(uno := make_uno(**chip), rate)
    assert device.measured_delay == pytest.approx(np.median(uno.true_delays()), abs=50e-6)
    assert shortest_period[0] < device.time_calls() < shortest_period[1]
    assert not any(frame.amplifier_on for frame in uno.frames)


def test_the_delays_are_right_also_when_a_command_holds_up_a_sample(make_uno):
    device = opened(uno := make_uno(latency=1.2e-3))  # each command is due together with a sample
    true = np.percentile(uno.true_delays(), [5, 25, 75, 95])
    assert np.ptp(true) > 200e-6
    reported = np.percentile(device.call_times["sample to motor"], [5, 25, 75, 95])
    assert reported == pytest.approx(true, abs=50e-6)


def test_only_the_newest_sample_of_a_group_is_answered(make_uno):
    opened(uno := make_uno(timer=ATMEGA16U2_TIMER))
    assert max(uno.true_delays()) < 2e-3


@pytest.mark.parametrize("rate", [1000, 250])
def test_an_ftdi_chips_latency_timer_is_refused_with_its_cure(make_uno, rate):
    uno = make_uno(timer=0.016)
    with pytest.raises(DeviceError, match=r"run allows.*latency timer to 1 ms"):
        opened(uno, rate)
    assert not uno.is_open


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a program set it")
def test_the_latency_timer_is_lowered_where_the_driver_allows_it(make_uno):
    uno = make_uno(timer=0.016)
    uno.set_low_latency_mode = lambda on: setattr(uno, "timer", 0.001 if on else 0.016)
    assert opened(uno).measured_delay < 2e-3


def test_the_pc_waits_in_silence_for_a_restart_and_ignores_its_boot_log(make_uno):
    uno = make_uno(boot=3.5, boot_log=b"rst:0x1 (POWERON_RESET)\r\n" * 20)
    device = opened(uno)
    device.close()
    assert uno.bytes_to_bootloader == 0
    assert not any("Damaged" in notice for notice in device.notices)


def test_the_pc_finds_the_baud_rate_of_the_sketch(built, tmp_path):
    sketch = shutil.copytree(emulator.SKETCH, tmp_path / "slower") / "qube_bridge.ino"
    sketch.write_text(sketch.read_text().replace("BAUD_RATE = 1000000", "BAUD_RATE = 500000"))

    class Choosy(emulator.Uno):
        def __setattr__(self, name, value):
            if name == "baudrate" and value == 921_600:
                raise ValueError("as pyserial does for a rate that the driver refuses")
            super().__setattr__(name, value)

    opened(uno := Choosy(built[0], emulator.build_binary(tmp_path, sketch.parent)))
    assert uno.baudrate == 500_000


@pytest.mark.parametrize(
    ("boot_log", "words"), [(b"", "Nothing arrives"), (b"Hello, world\r\n" * 9, "CP2102")]
)
def test_a_board_without_the_sketch(make_uno, boot_log, words):
    with pytest.raises(DeviceError, match=words):
        opened(make_uno(boot=8.0, boot_log=boot_log))


def test_a_bridge_that_does_not_hear_the_pc(make_uno, monkeypatch):
    monkeypatch.setattr("qube_homog.devices.bridge._BOOT_TIME", 0.2)
    uno = make_uno()
    uno.write = lambda data: None
    with pytest.raises(DeviceError, match="does not hear the PC"):
        opened(uno)


def test_the_samples_keep_their_deadlines_while_commands_arrive(make_uno):
    opened(uno := make_uno(), 750)
    starts = [frame.start - number * 1333e-6 for number, frame in uno.sample_frames().items()]
    assert len(starts) > 250
    assert np.ptp(starts[10:]) < 30e-6


def test_the_motor_is_cut_although_the_samples_cannot_leave(make_uno):
    uno = driving(make_uno())
    uno.wires.jammed = True
    uno.wait(0.02)
    assert (uno.state.amplifier_on, uno.state.written) == (False, 0)


def test_the_motor_is_cut_during_a_flood_of_bytes(make_uno):
    uno = driving(make_uno())
    uno.write(b"\xa5" * 4000)  # each begins a packet, and so costs a checksum
    uno.wait(0.02)
    assert (uno.state.amplifier_on, uno.state.written) == (False, 0)
