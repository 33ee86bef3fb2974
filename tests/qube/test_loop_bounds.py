import dataclasses
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.control.task import Task
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT, SERVO_2_MOTOR
from qube_homog.experiments.tuning.ensemble import Case, Snapshot
from qube_homog.logs.reader import read_log
from qube_homog.parts.estimators.kalman import ZERO_LEARNS_AFTER, Kalman
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.dynamics import advance, model_record
from qube_homog.plants.pendulum.plant import GUARDS
from qube_homog.plants.pendulum.proofs import filter_error
from qube_homog.plants.pendulum.proofs.attraction import region_of_attraction, settling
from qube_homog.plants.pendulum.proofs.filter_error import limits_on_the_way
from qube_homog.plants.pendulum.proofs.loop_bounds import SOURCES, Settled, loop_bounds
from tests.qube.support import H, balancing, drive, measure, worst_sources
from tests.support import midway, replay


@pytest.fixture(scope="module")
def settled(homogeneous):
    return Settled(homogeneous, H)


@pytest.mark.parametrize(("name", "column"), [("theta", 0), ("alpha", 1), ("voltage", 2)])
def test_the_worst_attack_on_the_tick_comes_within_20_percent_and_no_nearer(
    settled, ready, name, column
):
    row = np.vstack([settled.loop.signals["state"][:2], settled.loop.signals["voltage"]])[column]
    sources = worst_sources(settled, row)
    sources[:, 2] -= settled.holding * settled.plant.torque_per_volt  # the cable's preload
    rows = drive(settled, sources, reference=1.0)[1000:]
    bound = loop_bounds(settled.controller, H)[name]
    assert 0.8 * bound < np.abs(rows[:, column]).max() < bound
    assert rows[:, 3].max() < settled.controller.norm.law.log_floor
    assert np.abs(rows[:, 4:6]).max() < ready[Kalman].knock_threshold


def test_the_attacked_tick_returns_from_the_largest_proven_step(settled, ready):
    way = region_of_attraction(settled)
    step = way["along_each_state"][0]
    sources = np.tile(worst_sources(settled, settled.loop.signals["state"][0]), (2, 1))
    rows = drive(settled, sources, step)
    assert rows[:, 3].max() > settled.controller.norm.law.log_floor  # so the gain did move
    assert np.abs(rows[:, 1]).max() < 0.1
    assert np.abs(rows[-5000:, 0] - step).max() < settled.state[0]


def test_the_default_is_proved_within_60_mrad(cli):
    bounds = cli("design", "--json").json["loop_bounds"]
    assert bounds["theta"] < 0.06
    assert bounds["limits_used"]["the knock tracker's threshold"] < 0.7
    assert bounds["settling"]["proved"]
    assert bounds["uncertainty"]["theta"][0] == bounds["theta"] < bounds["uncertainty"]["theta"][1]
    assert bounds["way_in"]["proved"]
    assert bounds["theta"] < bounds["real_qubes"]["theta"] < 0.1


def test_the_nonlinear_mock_stays_inside_on_plants_that_meet_the_assumptions(
    settled, ready, parameters
):
    for seed, share in enumerate(np.linspace(0, 1, 20)):
        plant = parameters.model_copy(update={"arm_friction": share * parameters.arm_friction})
        snapshot = Snapshot.at_catch(Case(plant, seed), ready)
        snapshot.go_on(3.0)
        judged = snapshot.upset(band=settled.state[0])
        assert judged.settling_time(20.0) == 0
        assert judged.card["peak_voltage"] < settled.total_voltage


def test_a_run_says_whether_it_stayed_inside():
    assert "stayed inside" in repr(qh.run())
    tapped = qh.run(fault="push=3@15.5")
    assert tapped.loop_bounds["inside"] is False
    assert "an assumption is wrong" in repr(tapped)
    moving = qh.run(reference="sine:0.3:4").loop_bounds
    assert (moving["not_judged"], moving["since"], moving["peaks"]) == (
        "the reference moves",
        None,
        None,
    )


@pytest.mark.parametrize("source", range(4))
def test_each_source_alone_comes_near_its_stated_part(settled, ready, source):
    part = loop_bounds(settled.controller, H)["contributions"][SOURCES[source]]["theta"]
    sources = worst_sources(settled, settled.loop.signals["state"][0], 9000) * np.eye(4)[source]
    assert 0.95 * part < np.abs(drive(settled, sources)[:, 0]).max() < part


@pytest.mark.parametrize("zero_error", [0.05, -0.05])
@pytest.mark.parametrize("joint", [0, 1])
def test_no_rhythm_of_innovations_keeps_a_wrong_zero_from_being_learnt(
    settled, ready, zero_error, joint
):
    burst = worst_sources(settled, settled.loop.signals["innovation"][joint], 250)
    sources = np.tile(np.vstack([burst, -burst]), (26, 1))
    rows = drive(settled, sources, zero_error=zero_error)
    used = limits_on_the_way(settled.controller.calibration, settled.estimator, H)
    worst = used["the knock tracker's threshold"] * ready[Kalman].knock_threshold
    assert 0.7 * worst < np.abs(rows[300:, 4:6]).max() < worst
    assert np.abs(rows[:, 6]).max() < 0.12 * used["the largest zero estimate"]
    assert rows[-1, 6] == pytest.approx(zero_error, abs=0.004)
    wait = round(
        (ZERO_LEARNS_AFTER + loop_bounds(settled.controller, H)["waiting_times"]["first catch"]) / H
    )
    assert np.abs(rows[wait:, 0]).max() < settled.state[0] < np.abs(rows[300:, 0]).max()


def test_the_next_innovation_does_not_depend_on_whether_the_zero_is_learnt(homogeneous):
    estimates = []
    for learns_from in (-1.0, 1.0):
        made, upright = balancing(homogeneous), np.zeros(2)
        measure(made.bus, upright, upright)
        made[Kalman].zero_learns_from = learns_from
        measure(made.bus, np.array([0, COUNT]), upright)
        estimates.append(np.array(made[Kalman].estimate))
    learning, pausing = estimates
    assert pausing[5] == 0 != learning[5]
    assert pausing[1] == pytest.approx(learning[1] + learning[5], rel=1e-12)


def with_estimator(controller, **changes):
    estimator = Kalman(controller.noises.model_copy(update=changes))
    return dataclasses.replace(controller, estimator=estimator)


def test_an_innovation_that_can_reach_the_knock_threshold_proves_nothing(homogeneous, monkeypatch):
    monkeypatch.setattr(filter_error, "_THRESHOLDS", (COUNT, 1.7 * COUNT))
    touchy = with_estimator(homogeneous, least_knock=0.0)
    assert "knock tracker's threshold" in loop_bounds(touchy, H)["reason"]


def test_a_filter_too_slow_for_its_threshold_is_not_proved_to_settle():
    linear = make_controller("linear")
    slow = Settled(with_estimator(linear, pendulum_noise=0.01, zero_drift=2e-4), H)
    slow.require_closed()
    assert "while the zero is being estimated" in settling(slow, {"proved": True})["reason"]


def test_the_set_allows_for_what_the_linearisation_leaves_out(settled):
    plant = settled.plant.model_copy(update={"arm_friction": 0, "pendulum_friction": 0})
    (A, B), model, dt = plant.linear_model(), model_record(plant), 1e-7
    volts, left_out = settled.voltage, []
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (200, 5)):
        x, u = signs[:4] * settled.state, signs[4] * volts
        moved = x.copy()
        advance(model, moved, plant.torque_per_volt * u, dt)
        miss = ((moved - x) / dt - A @ x - B[:, 0] * u)[2:]
        left_out.append(np.abs(np.linalg.solve(settled.loop.torques[2:], miss)))
    allowed = (settled.sizes - settled.assumed)[2:]
    assert (0.3 * allowed < np.max(left_out, axis=0)).all()
    assert (np.max(left_out, axis=0) < allowed).all()


def test_under_the_speed_filter_the_bound_covers_a_wrong_zero():
    vendor = Settled(make_controller("vendor"), H)
    sources = worst_sources(vendor, vendor.loop.signals["state"][0], 8000)
    reached = [np.abs(drive(vendor, sources, zero_error=each)[-1, 0]) for each in (0.05, -0.05)]
    assert 0.95 * vendor.state[0] < max(reached) < vendor.state[0]
    run = qh.run("vendor", fault="zero-error=-16", duration=25)
    assert (run.loop_bounds["inside"] is not False, "does not correct" in repr(run)) == (True, True)
    assert "references within" in qh.run("vendor", reference=0.5).loop_bounds["not_judged"]


@pytest.mark.parametrize("counts", [16, -16])
def test_a_plain_run_within_the_assumptions_never_leaves_its_bounds(counts):
    verdicts = [
        qh.run(fault=f"zero-error={counts}", duration=duration, seed=seed).loop_bounds["inside"]
        for seed, duration in enumerate((5, 7, 9, 11, 13, 14, 15, 16, 18, 20, 25))
    ]
    assert verdicts[:3] == [None] * 3
    assert (False in verdicts, True in verdicts) == (False, True)


def test_a_run_is_not_judged_just_after_a_missed_sample_or_an_encoder_test():
    def reason(**options):
        return qh.run(**options).loop_bounds.get("not_judged", "")

    assert "a missed sample" in reason(fault="missed-samples=30@15.5")
    sticky = {"arm_friction": 9e-4, "pendulum_friction": 6e-5}
    assert any(
        "an encoder test" in reason(controller="vendor", plant=sticky, seed=k) for k in range(10)
    )


def test_a_design_whose_argument_does_not_close_still_runs(cli):
    Path("spec.toml").write_text("[disturbance]\ninput_bound = 0.3\n")
    assert "level set of the norm's floor" in cli("design", "spec.toml").out
    run = qh.run(design="design.json")
    assert (run.balanced, run.loop_bounds["theta"]) == (True, None)


@pytest.mark.parametrize("name", ["servo1_balance_prbs.csv", "servo1_balance_zero_error.csv"])
def test_the_estimator_and_the_guards_on_real_balancing(recordings, settled, name):
    log = read_log(recordings / name)
    own, resting = settled.controller, (Mode.BALANCE,)
    guards = MotorGuard(SERVO_2_MOTOR, False), *(make(Task(), resting) for make in GUARDS)

    def replayed(field):
        made = midway(own, *guards, own.estimator, period=2e-3)
        cause, found = replay(made, log.theta, log.alpha, log.voltage, made[Kalman][field])
        assert cause == "running"
        return found[log.time > 17.5]

    innovations, disturbance = replayed("innovation"), replayed("estimate")[:, 4]
    assert np.sqrt((innovations**2).mean()) < 0.45 * COUNT
    assert np.abs(innovations).max() < 2 * COUNT
    assert np.ptp(disturbance) / 2 < settled.disturbance
