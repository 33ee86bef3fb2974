"""The planned swing-up, its filter and its fallback, and the early learning of the zero."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qube_homog as qh
from qube_homog.control.task import Task
from qube_homog.core.modes import Cause, Mode
from qube_homog.experiments.tuning.ensemble import Plants, Snapshot
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.physics import run_until
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum import planning
from qube_homog.plants.pendulum.defaults import shipped_plan
from qube_homog.plants.pendulum.real_qubes import outside_the_range, unit_with
from qube_homog.runtime.loop import new_loop, run_unlogged
from qube_homog.runtime.simulation import simulate
from tests.support import ROOT, SAMPLES, coasted

CASES = Plants(unit_with()).unseen(30, 9)


@pytest.fixture(scope="module")
def measuring():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
        return runpy.run_path(ROOT / "scripts/measure_swing_up.py")


@pytest.mark.parametrize("name", ["usual", "a Servo 3's motor", "5 g on the pendulum"])
def test_a_plan_obeys_the_equations_and_ends_at_rest_on_top(name):
    model = outside_the_range().get(name, unit_with())
    duration, rows = planning.plan_for(model, shipped_plan())
    time = np.linspace(0, duration, len(rows))
    f = qh.qube_dynamics(model.model_dump() | {"pendulum_friction": 0, "dead_band": 0})
    for k in range(0, 180, 20):  # in pieces, since the motion is unstable
        piece = solve_ivp(
            lambda t, x: f(x, np.interp(t, time, rows[:, 4])),
            time[[k, k + 20]],
            rows[k, :4],
            max_step=1e-3,
        )
        np.testing.assert_allclose(piece.y[:2, -1], rows[k + 20, :2], atol=5e-3)
    np.testing.assert_allclose([rows[0, 1], np.cos(rows[-1, 1])], [np.pi, 1], atol=1e-5)
    assert np.abs(rows[-1, [0, 2, 3]]).max() < 0.01
    assert (np.abs(rows[:, [0, 4]]).max(axis=0) < [0.97, 4.11]).all()


def test_the_default_solves_nothing(monkeypatch):
    monkeypatch.setattr(planning, "solve", None)
    for cached in (planning.knots_for, planning.plan_for):
        cached.cache_clear()
    assert qh.run(duration=2).events["followed_plan"]


def test_a_design_carries_the_plan_for_its_calibration(cli):
    cli(
        "design",
        "--calibration",
        SAMPLES / "version2/calibration.toml",
        "--out",
        "own.json",
        "--json",
    )
    knots = tuple(json.loads(Path("own.json").read_text())["qube"]["swing_up"])
    model = qh.load_design("own.json").qube.calibration.parameters
    assert shipped_plan() != knots == planning.knots_for(model, knots)


@pytest.mark.parametrize("path", ["design.json", "version3/design.json", "version4/design.json"])
def test_a_design_of_any_release_swings_up_along_a_plan(path):
    run = qh.run(qh.load_design(SAMPLES / path), duration=4)
    assert (run.balanced, run.events["followed_plan"]) == (True, True)


@pytest.mark.parametrize(
    ("name", "limits"), [("planned", [1.1, 1.5, 5, 4, 1.1]), ("energy", [1.1, 1.7, 5, 6, 1.1])]
)
def test_the_aims_on_uncalibrated_plants(measuring, name, limits):
    runs = [simulate(case.device(), make_controller(swing_up=name), Task(4)) for case in CASES]
    assert all(run.stayed_up for run in runs)
    assert (np.median([measuring["figures"](run.columns) for run in runs], axis=0) < limits).all()


@pytest.mark.parametrize("wait", [4, 12])
@pytest.mark.parametrize("tap", [0.5, 1, 1.5, 2, 4])
def test_no_tap_is_learnt_as_an_error_of_the_zero(ready, tap, wait):
    times = []
    for case in CASES[:12]:
        (now := Snapshot.at_catch(case, ready)).go_on(wait)
        times.append(now.upset(tap=case.sign * tap).settling_time(3))
    assert np.median(times) < 0.75


@pytest.mark.parametrize("counts", [16, -16])
def test_a_zero_beyond_what_the_swing_up_accepts_is_still_learnt_early(counts):
    runs = [qh.run(fault=f"zero-error={counts}", duration=3.5, seed=seed) for seed in range(5)]
    assert np.median([np.abs(run.theta[-300:]).max() for run in runs]) < 0.02


@pytest.mark.parametrize("tap", [8, -8])
def test_the_energy_law_takes_over_without_a_jolt(tap):
    runs = [qh.run(fault=f"push={tap}@1.8", duration=6, seed=seed) for seed in range(5)]
    assert sum(bool(run.steady) for run in runs) >= 4
    for run in runs:
        (notice,) = [each for each in run.notices if "left the planned" in each]
        left = run.events["swing_up_start"] + float(notice.split("after ")[1].split()[0])
        rows = (np.abs(run.time - left) < 0.006) & (run.mode == Mode.SWING_UP)
        assert np.abs(np.diff(run.voltage[rows])).max() < 1


def test_after_a_fall_the_energy_law_serves():
    run = qh.run(fault="push")
    assert (run.events["falls"], run.events["followed_plan"], bool(run.steady)) == (1, True, True)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"voltage_limit": 4}, "needs a voltage limit of 5 V"),
        ({"calibration": {"torque_per_volt": 3e-3}}, "no planned swing-up"),
    ],
)
def test_where_no_plan_is_possible_a_notice_says_so(given, words):
    run = qh.run(duration=6, **given)
    assert (bool(run.steady), words in " ".join(run.notices)) == (True, True)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("pendulum_inertia", 1.21),
        ("arm_inertia", 1.4),
        ("coupling", 0.87),
        ("torque_per_volt", 0.6),
        ("torque_per_volt", 2.3),
        ("delay", 6),
    ],
)
def test_the_edge_of_what_is_tolerated_swings_up(name, factor):
    plant = {name: factor * getattr(unit_with(), name)}
    assert sum(qh.run(plant=plant, seed=seed, duration=6).balanced for seed in range(6)) >= 5


@pytest.mark.parametrize("fault", ["frozen-arm", "frozen-counts"])
def test_an_arm_that_goes_blind_in_the_swing_up_is_braked(fault):
    times = enumerate(np.arange(1.42, 1.8, 0.02))
    ends = [coasted(fault=f"{fault}@{time}", plant="real_qubes", seed=seed) for seed, time in times]
    assert all(run.ended["exit_code"] == 3 and run.voltage[-1] == 0 for run, _ in ends)
    assert sum(hit > 0 for _, hit in ends) <= 1


@pytest.mark.parametrize("off_centre", [-0.7, 0.7])
def test_an_interrupt_brakes_the_arm_briefly(ready, off_centre):
    for seed, time in enumerate(np.arange(1.25, 2.3, 0.03)):
        device = MockDevice(
            CASES[seed % 30].plant, seed, faults=[Fault(FaultKind.OFF_CENTRE, off_centre, 0.0)]
        )
        step, loop = ready.copy(), new_loop(False, 1e-3)
        device.open(1e-3)
        device.start()
        run_unlogged(loop, device.port, step.bus, time)
        loop.stop_request[0] = Cause.SIGNAL
        run_unlogged(loop, device.port, step.bus)
        assert (step.bus.cause, step.bus.time < time + 0.16) == (Cause.SIGNAL, True)
        run_until(device.state, device.state.time + 3)
        assert (device.state.amplifier_on, device.state.hardest_hit) == (False, 0)


def test_a_run_that_ends_in_the_swing_up_brakes_first():
    run, hit = coasted(duration=0.5)
    assert (run.ended["cause"], run.mode[-2], hit) == ("completed", Mode.BRAKE, 0)


@pytest.mark.parametrize(
    "name", ["servo2_swing_up", "servo2_fall_from_upright", "servo2_free_decay"]
)
def test_the_filter_follows_real_qubes(measuring, recordings, name):
    counts = measuring["innovations"](recordings / f"{name}.csv", measuring["LOGS"][name])
    assert 0.2 < np.sqrt(np.mean(counts**2)) < 1
    assert np.abs(counts).max() < 6
