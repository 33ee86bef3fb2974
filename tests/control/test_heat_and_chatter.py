import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

import qube_homog as qh
from qube_homog.control.task import Task, parse_reference
from qube_homog.core.modes import Cause
from qube_homog.core.qube import MOTORS
from qube_homog.logs.log import ReadOptions
from qube_homog.logs.reader import read_log
from qube_homog.parts.guards.chatter import ChatterGuard
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime.measures import rms
from qube_homog.runtime.supervisor import Bench, supervise
from tests.support import midway, replay

FAR_OFF = {"coupling": 1.71e-4}
WITH_KALMAN = ("homogeneous", "linear", "tuned-linear", "vendor-kalman")


def caught_runs(controller, duration, plant=FAR_OFF):
    """On so lively a plant the swing-up itself is sometimes stopped, as an impact."""
    runs = [
        qh.run(controller, plant=plant, seed=seed, duration=duration, swing_up="energy")
        for seed in range(8)
    ]
    runs = [run for run in runs if run.events["upright_at"] and run.ended["cause"] != "impact"]
    assert len(runs) >= 3
    return runs


@pytest.mark.parametrize("name", WITH_KALMAN)
def test_a_built_in_controller_backs_off_from_chatter_and_says_so(name):
    for run in caught_runs(name, 20):
        steps = run.events["backed_off"]
        expected = ["raised_floor"] * (name == "homogeneous") + ["speed_filter"]
        assert [each["step"] for each in steps] == expected
        catches = run.time[1:][np.diff((run.mode == 4).astype(int)) > 0]
        assert steps[0]["time"] < catches[catches < steps[0]["time"]].max() + 2
        assert run.ended["cause"] == "completed"
        assert run.steady["voltage_rms"] < 0.4
        assert run.loop_bounds["theta"] is None
        assert all(words in repr(run) for words in ("backed off", "chattered", "calibrate"))


def test_a_raised_floor_may_be_enough():
    lively = {
        "torque_per_volt": 5e-3,
        "arm_inertia": 2.25e-4,
        "pendulum_inertia": 1.33e-4,
        "coupling": 1.455e-4,
    }
    runs = caught_runs("homogeneous", 15, lively)
    steps = [[each["step"] for each in run.events["backed_off"]] for run in runs]
    assert steps.count(["raised_floor"]) >= 2
    assert np.median([run.steady["voltage_rms"] for run in runs]) < 0.4


def test_a_comparison_marks_such_trials(tmp_path):
    result = qh.compare(
        ["vendor", "homogeneous"], plant=FAR_OFF, trials=4, swing_up="energy", out="out"
    )
    marked = {t["controller"] for t in result.trials if t["backed_off"]}
    assert marked == {"homogeneous"}
    for text in (repr(result), (tmp_path / "out/tables.tex").read_text()):
        assert "homogeneous*" in text
        assert "backed off" in text


def test_a_users_law_runs_as_given_until_the_motor_is_too_warm():
    for run in caught_runs(qh.default_design().controller, 60):
        assert (run.ended["cause"], run.events["backed_off"]) == ("overheating", [])
        assert "chattered" in repr(run)
        current = (run.voltage - 0.042 * run.true_state[:, 2]) / 8.4
        mean_square = lfilter([1e-4], [1, 1e-4 - 1], current**2)
        assert mean_square.max() ** 0.5 == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(("board", "volts"), [("qube_servo2_usb", 4.2), ("qube_servo3_usb", 3.75)])
@pytest.mark.parametrize(("share", "cause"), [(0.98, Cause.RUNNING), (1.02, Cause.OVERHEATING)])
def test_the_limit_is_the_manuals_continuous_current(homogeneous, board, volts, share, cause):
    guard, still = midway(homogeneous, MotorGuard(MOTORS[board], False)), np.zeros(100_000)
    assert replay(guard, still, still, share * volts)[0] == cause.name.lower()


def real_qubes():
    """Yield the corners of the range of published Qubes, and some units beyond it."""
    ranges = {
        ("arm_inertia",): [[2.70e-4], [2.88e-4]],
        ("pendulum_inertia", "coupling"): [[1.21e-4, 1.27e-4], [1.27e-4, 1.33e-4]],
        ("torque_per_volt",): [[4.1e-3], [5.1e-3], [5.8e-3]],
        ("arm_friction", "arm_damping"): [[1.6e-4, 2.4e-4], [6.7e-4, 3.1e-4]],
        ("delay", "cable_stiffness"): [[0.8e-3, 3.1e-3], [1.5e-3, 0.3e-3]],
    }
    for corner in itertools.product(*ranges.values()):
        yield dict(zip(itertools.chain(*ranges), itertools.chain(*corner), strict=True))


@pytest.mark.parametrize(("name", "rate"), [*zip(WITH_KALMAN, (1000, 250, 1000, 500), strict=True)])
@pytest.mark.mostly_slow
def test_neither_guard_fires_on_a_real_qube(name, rate):
    controller = make_controller(name)
    settings = Task(duration=12, reference=parse_reference("square:0.3:1", PENDULUM))
    for seed, plant in enumerate(real_qubes()):
        faults = (f"zero-error={(-6, 6)[seed % 2]}", "push=3@5.5")
        plant["dead_band"] = (0.03, 0.16, 0.0)[seed % 3]
        rig = Rig(fault=faults, loop_rate=rate, plant=plant, seed=seed)
        session = prepare(rig, controller, settings)
        with Bench() as bench:
            assert supervise(session, bench, None).cause == "completed"
        assert (session.bus.lineup, session.step[MotorGuard].heat < 0.3) == (0, True)


@pytest.mark.parametrize(
    "name", ["servo1_balance_prbs.csv", "servo1_balance_zero_error.csv", "servo2_swing_up.csv"]
)
def test_no_real_recording_is_taken_for_chatter(recordings, homogeneous, name):
    log = read_log(recordings / name, ReadOptions(rate=100 if "swing" in name else None))
    steps = []
    for scale in (1, 5):
        guard = midway(homogeneous, ChatterGuard("it"), period=log.step)
        replay(guard, log.theta, log.alpha, scale * log.voltage)
        steps.append(guard[ChatterGuard].was_endured)
    assert steps[0] == 0
    assert steps[1] or "swing" in name  # so the replay can tell
    assert rms(log.voltage) < 4.5
