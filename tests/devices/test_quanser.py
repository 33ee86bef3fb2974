"""The Quanser backend, against the stand-in package, library and plant of tests/standin."""

import json
import signal
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.devices.profile import Profile, load_profile
from qube_homog.devices.sdk import installation_advice
from qube_homog.mock.device import MockDevice
from tests.support import (
    DRAWING_COMMAND,
    VENDOR_GAIN,
    fine_timer,
    posix_only,
    read_record,
    read_samples,
    wait_for_rows,
)

RUN = ("run", "--out", "run", "--json")
INTEGRAL_GAIN = [0.5, -26.66, 1.26, -2.73]


@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"arm": 0.75, "motor": 1.25, "delay": 2e-3, "friction": 1e-4},
        {"arm": 1.25, "motor": 0.75, "delay": 2e-3, "friction": 7e-4},
        {"pendulum": 1.25, "coupling": 1.1, "pivot": 6e-6},
        {"pendulum": 0.75, "coupling": 0.8, "dead_band": 0.3},
    ],
    ids=str,
)
@pytest.mark.mostly_slow
def test_it_swings_up_and_balances_an_independent_plant(card, plant):
    result = card.run(*RUN, "--duration", 20, **plant)
    assert result.code == 0
    assert card.number("upright_for") > 12
    assert card.number("widest_arm") < 1.5
    assert card.number("theta_rms") < 0.03
    assert 50 <= card.number("reloads_per_second") <= 101
    assert card.values("led") == ["green", "red"]
    assert "hil_set_card_specific_options" not in card.values("call")
    assert len(read_samples("run")) == result.json["timing"]["ticks"]
    card.assert_left_safe()


@pytest.mark.slow
def test_it_beats_the_vendors_controller_on_the_independent_plant(card):
    errors = []
    for controller in ("homogeneous", "vendor"):
        assert card.run("run", "--controller", controller, "--duration", 30).code == 0
        errors.append(card.number("theta_rms"))
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize(
    ("lacks", "notice"),
    [
        ("handles", "C library directly"),
        ("watchdog", "no watchdog"),
        ("overwrite", "no overwrite"),
        ("overflows", "missed samples"),
    ],
)
@pytest.mark.mostly_slow
def test_what_a_card_lacks_is_said_once_and_the_run_goes_on(card, lacks, notice):
    result = card.run(
        *RUN, "--duration", 8, lacks=lacks, state="" if lacks == "watchdog" else "expired"
    )
    assert (result.code, result.err.count(notice)) == (0, 1)
    assert card.number("upright_for") > 2
    card.assert_left_safe()


@fine_timer
@pytest.mark.parametrize("lacks", ["", "overwrite", "overflows"])
@pytest.mark.mostly_slow
def test_after_a_hiccup_the_newest_sample_is_used(card, lacks):
    assert card.run(*RUN, "--duration", 0.3, real_time=1, hiccup_at=1300, lacks=lacks).code == 0
    log = read_samples("run")
    around = np.diff(log["time"][(log["time"] > 1.29) & (log["time"] < 1.45)])
    assert around.max() > 0.009
    assert read_record("run")["timing"]["missed_samples"] >= 9


@pytest.mark.parametrize(
    ("code", "words"),
    [(-108, "not found"), (-109, "in use"), (-1073, "still open"), (-7, "error -7")],
)
def test_each_failure_to_open_has_its_message(card, tmp_path, code, words):
    result = card.run(*RUN, open_error=code)
    assert result.code == 3
    assert words in result.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "step", ["hil_write_analog", "hil_write_digital", "hil_task_stop", "hil_task_delete"]
)
def test_one_failing_shutdown_step_skips_no_other(card, step):
    result = card.run(*RUN, "--duration", 0.5, fails=step)
    assert result.code == 3
    assert "Switch the Qube off" in result.err
    assert card.values("call")[-7:] == [
        "hil_write_digital",
        "hil_task_stop",
        "hil_watchdog_stop",
        "hil_write_digital",
        "hil_write_other",
        "hil_task_delete",
        "hil_close",
    ]


def test_a_read_that_blocks_is_ended_and_only_a_cut_overlaps_it(card):
    result = card.run(*RUN, block_at=300, slow_shutdown=0.01, slow_return=0.2)
    assert (result.code, result.json["ended"]["cause"]) == (3, "read_blocked")
    assert card.number("overlapping") == 2
    card.assert_left_safe()


@pytest.mark.parametrize("state", ["", "refusing"])
def test_a_watchdog_that_has_expired_is_cleared_and_the_motor_stays_off(card, state):
    result = card.run(*RUN, expire_at=1500, state=state)
    assert result.json["ended"]["cause"] == ("write_failed" if state else "watchdog")
    assert "Switch the Qube off" not in result.err
    card.assert_left_safe()


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGTSTP"])
@pytest.mark.mostly_slow
def test_signals_end_safely_even_during_the_shutdown(card, tmp_path, name):
    number = getattr(signal, name)
    command = [*DRAWING_COMMAND, *map(str, RUN), "--backend", "quanser"]
    process = card.launch(command, real_time=1, slow_shutdown=0.3)
    wait_for_rows("run", 1400, process)
    process.send_signal(number)
    for _ in range(4):
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
    result = card.finish(process)
    assert result.code == 128 + number
    assert read_record("run")["timing"]["ticks"] == len(read_samples("run"))
    assert (tmp_path / "run/run.png").exists()
    card.assert_left_safe()


@posix_only
@pytest.mark.slow
def test_a_pause_of_the_whole_process_stops_the_run(card):
    process = card.start(*RUN, real_time=1)
    wait_for_rows("run", 1400, process)
    process.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    process.send_signal(signal.SIGCONT)
    result = card.finish(process)
    assert (result.code, result.json["ended"]["cause"]) == (3, "pause")
    card.assert_left_safe()


@pytest.mark.slow
def test_after_sigkill_the_watchdog_is_armed_and_the_log_opens(card):
    process = card.start(*RUN, real_time=1)
    wait_for_rows("run", 1400, process)
    process.kill()
    card.finish(process)
    assert [call for call in card.values("call") if "watchdog" in call][-1] == "hil_watchdog_start"
    assert read_record("run")["ended"]["cause"] == "unfinished"
    assert np.isfinite(read_samples("run")["voltage"]).sum() >= 1400


@fine_timer
@pytest.mark.slow
def test_check_passes_and_a_qube_3_gets_its_options(card):
    result = card.run("check", "--json", "--board", "qube_servo3_usb", real_time=1)
    assert result.code == 0
    assert [each["status"] for each in result.json["checks"]][:5] == ["pass"] * 5
    assert card.values("board") == ["qube_servo3_usb"] * 2
    assert "hil_set_card_specific_options" in card.values("call")
    assert "Board mismatch" in result.err
    report = json.loads(Path(result.json["file"]).read_text())
    assert {"task_start", "task_read", "write_analog", "watchdog_reload"} <= report[
        "calls_us"
    ].keys()
    assert (report["checks"], report["versions"]["numpy"]) == (
        result.json["checks"],
        np.__version__,
    )


@pytest.mark.slow
def test_check_recommends_a_rate_that_a_slow_card_can_keep(card):
    result = card.run("check", "--json", "--loop-rate", 250, real_time=1, write_time=2e-3).json
    assert result["calls_us"]["write_analog"]["median"] >= 2000
    assert result["recommended_rate"] <= 400


def test_a_slow_start_does_not_trip_the_watchdog(card):
    assert card.run(*RUN, "--duration", 5, "--loop-rate", 500, start_time=0.15).code == 0
    order = [call for call in card.values("call") if "start" in call or "digital" in call]
    assert order[-6:-3] == ["hil_task_start", "hil_watchdog_start", "hil_write_digital"]
    assert (card.number("rate"), card.number("upright_for") > 1) == (500, True)


def test_a_start_that_outlasts_the_shutdown_never_enables_the_amplifier(parameters):
    device = MockDevice(parameters)
    device.open()
    device.stop()
    device.start()
    assert not device.state.amplifier_on


def test_a_watchdog_that_does_not_stop_is_cleared_all_the_same(card):
    assert "stop the watchdog" in card.run(*RUN, expire_at=1500, fails="hil_watchdog_stop").err
    card.assert_left_safe()


def test_a_card_that_takes_no_write_after_the_clearing_gets_its_watchdog_back(card):
    result = card.run(*RUN, expire_at=1, fails="hil_write_analog hil_write_digital")
    assert "Switch the Qube off" in result.err
    assert [call for call in card.values("call") if "watchdog" in call][-2:] == [
        "hil_watchdog_stop",
        "hil_watchdog_start",
    ]


def test_a_rejected_option_is_named(card):
    result = card.run(*RUN, "--board", "qube_servo3_usb", rejects="max_diode")
    assert result.code == 3
    assert "option max_diode_compensation=1.5 (" in result.err
    assert "Update the SDK" in result.err


@pytest.mark.slow
def test_a_twin_may_be_slow_and_may_stall(card):
    twin = ("--board", "qlabs_qube_servo2", "--duration", 0.5)
    pause = 0 if sys.platform == "win32" else 1.5e-3  # there a sleep may last ten times that
    result = card.run(*RUN, *twin, sample_time=pause, stall_time=3.5, lacks="overflows")
    assert (result.code, result.json["timing"]["missed_samples"]) == (0, 0)
    assert "watchdog" not in result.err
    np.testing.assert_allclose(np.diff(read_samples("run")["time"]), 1e-3)


def test_calibration_records_the_board_and_finds_the_independent_plant(card):
    result = card.run("calibrate", "--json", arm=1.2, motor=0.85, dead_band=0, pivot=6e-6)
    assert result.json["arm_inertia"] == pytest.approx(1.2 * 2.8e-4, rel=0.03)
    assert result.json["torque_per_volt"] == pytest.approx(0.85 * 0.037 / 8.4, rel=0.03)
    assert (
        "mismatch"
        not in card.run("run", "--calibration", "calibration.toml", "--duration", 0.1).err
    )
    assert card.number("amplifier") == 0


def test_bad_input_never_opens_the_card(card):
    card.run(*RUN, "--design", "missing.json").assert_refused("missing.json")
    assert not card.values("call")


def test_a_missing_library_says_how_to_install_the_sdk(card):
    card.run(*RUN, library="/no/such/libhil.so").assert_refused(
        "libraries do not load", "Install the SDK"
    )


def test_a_missing_package_says_how_to_install_the_sdk(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "quanser", None)
    cli("run", "--backend", "quanser").assert_refused("Install the SDK")
    assert (
        "missing"
        in json.loads(Path(cli("check", "--json").json["file"]).read_text())["checks"][0]["detail"]
    )


def test_a_mac_is_not_told_to_use_apt(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "macOS" in installation_advice()
    assert "apt" not in installation_advice()


def test_the_shipped_profiles():
    assert load_profile() == Profile(type="qube_servo2_usb")
    twin = load_profile("qlabs_qube_servo2")
    assert "localhost:18921" in twin.identifier
    assert twin.overflow_mode == "synchronized"


@pytest.mark.parametrize("watchdog_must_cut", [False, True])
def test_the_watchdog_is_left_running_only_if_both_cuts_failed(card, watchdog_must_cut):
    failing = "hil_write_analog" + " hil_write_digital" * watchdog_must_cut
    assert "Switch the Qube off" in card.run(*RUN, "--duration", 0.5, fails=failing).err
    last = [call for call in card.values("call") if "watchdog" in call][-1]
    assert last == ("hil_watchdog_start" if watchdog_must_cut else "hil_watchdog_stop")


@pytest.mark.filterwarnings("ignore:The integral gain was replaced")
@pytest.mark.parametrize("part", ["integrator", "observer"])
def test_a_design_that_only_its_own_states_destabilise_is_refused(card, part):
    default = qh.default_design()
    if part == "integrator":
        linear = qh.upgrade_gain(qh.qube_model(), VENDOR_GAIN, mu=0, integral_gain=INTEGRAL_GAIN)
        sound, unsound = linear, replace(linear, integral_weight=1e4 * linear.integral_weight)
    else:
        sound, unsound = (
            qh.with_observer(default, np.eye(2, 4), nu=-0.05, rho=rho, floor=0.01)
            for rho in (30, 2000)
        )
    on_the_mock = qh.run(unsound)
    assert on_the_mock.events["backed_off"] or on_the_mock.voltage[-2000:].std() > 1
    assert "unstable" in on_the_mock.notices[0]
    with card.plugged_in():
        for start in (qh.run, lambda design, **rest: qh.compare(["vendor", design], **rest)):
            with pytest.raises(qh.DesignError, match="mock only"):
                start(unsound, backend="quanser")
        assert not card.values("call")
        assert qh.run(sound, backend="quanser", duration=0.1).ended["cause"] == "completed"


@pytest.mark.slow
def test_a_read_that_outlasts_the_shutdown_writes_nothing_to_the_closed_card(card):
    before = set(threading.enumerate())
    with card.plugged_in(real_time=1, stall_time=2.5):
        assert qh.run(backend="quanser", out="run").ended["cause"] == "read_blocked"
        for thread in set(threading.enumerate()) - before:
            thread.join()
    card.assert_left_safe()
