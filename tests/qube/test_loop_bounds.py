from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.jit import kernel, new_record
from qube_homog.control.estimation import measure, remember_input, update_kalman
from qube_homog.control.guards import find_fault
from qube_homog.control.state import MEMORY, Mode
from qube_homog.control.tick import tick
from qube_homog.design.sampling import zero_order_hold
from qube_homog.experiments.tuning.ensemble import Case, Moment
from qube_homog.logs.reader import read_log
from qube_homog.qube.controllers import make_controller
from qube_homog.qube.estimator import input_response
from qube_homog.qube.loop_bounds import Settled, loop_bounds
from qube_homog.qube.parameters import COUNT, INPUT_HISTORY
from qube_homog.qube.way_in import way_in
from qube_homog.runtime.plan import Settings, tick_constants

H, STEPS = 1e-3, 5000


@pytest.fixture(scope="module")
def settled(homogeneous):
    return Settled(homogeneous, H)


def drive(settled, constants, sources, step=0.0):
    """Close the compiled tick around the linear plant, under given errors and torques.

    The friction feedforward is part of the disturbance, so the plant gets the rest of the voltage.
    """
    plant = settled.plant
    A, B = plant.linear_model()
    F, by_torque = zero_order_hold(A, settled.loop.torques, H)
    by_input = input_response(A, B, plant.delay, H, H)
    settings = Settings(duration=1e3).record()
    memory = new_record(MEMORY, mode=Mode.BALANCE, task_start=1e-9, mode_start=-1, samples=1)
    fields = memory.base.view(np.ndarray)
    zero, guards, inputs = fields["zero"][0], fields["guards"], fields["inputs"][0]
    x, rows = np.zeros(4), []
    for k, source in enumerate(sources):
        settings["reference_offset"] = step * (k >= 1500)
        # The zero carries the whole angle, so that any error within a count can be chosen.
        zero[:] = (np.array([0, np.pi]) - x[:2] - source[:2]) / COUNT
        guards["all_still_time"] = guards["frozen_time"] = guards["trail_length"] = 0
        volts = tick(constants, settings, memory, 0, 0, 0, 1)
        rows.append([*x[:2], volts, fields["log_norm"][0], *fields["surprise"][0]])
        x = F @ x + by_input @ inputs[:INPUT_HISTORY] + by_torque @ source[2:]
    assert (memory.cause, memory.mode) == (0, Mode.BALANCE)
    return np.array(rows)


def worst_sources(settled, row):
    """Return the sources that push a signal furthest at the last step."""
    loop, size = settled.loop, len(settled.loop.step)
    torques = zero_order_hold(loop.A, loop.torques, H)[1]
    entry = np.hstack([loop.step[:, size:], np.pad(torques, ((0, size - 4), (0, 0)))])
    effects, ahead = [np.pad(row[size:], (0, 2))], row[:size]
    for _ in range(STEPS - 1):
        effects.append(ahead @ entry)
        ahead = ahead @ loop.step[:, :size]
    return np.sign(effects[::-1]) * settled.assumed


@pytest.mark.parametrize(("name", "column"), [("theta", 0), ("alpha", 1), ("voltage", 2)])
def test_the_worst_attack_on_the_tick_comes_within_20_percent_and_no_nearer(
    settled, constants, name, column
):
    row = np.vstack([settled.loop.signals["state"][:2], settled.loop.signals["voltage"]])[column]
    rows = drive(settled, constants, worst_sources(settled, row))
    bound = loop_bounds(settled.controller, H)[name]
    assert 0.8 * bound < np.abs(rows[:, column]).max() < bound
    assert rows[:, 3].max() < settled.controller.law.law.log_floor
    assert np.abs(rows[:, 4:]).max() < 2 * COUNT


def test_the_attacked_tick_returns_from_the_largest_proven_step(settled, constants):
    way = way_in(settled)
    step = way["along_each_state"][0]
    sources = np.tile(worst_sources(settled, settled.loop.signals["state"][0]), (2, 1))
    rows = drive(settled, constants, sources, step)
    assert rows[:, 3].max() > settled.controller.law.law.log_floor  # so the gain did move
    assert np.abs(rows[:, 1]).max() < 0.1
    assert np.abs(rows[-5000:, 0] - step).max() < settled.state[0]


def test_the_default_is_proved_within_60_mrad_and_the_parts_add_up(cli):
    bounds = cli("design", "--json").json["loop_bounds"]
    assert bounds["theta"] < 0.06
    assert sum(part["theta"] for part in bounds["contributions"].values()) == pytest.approx(
        bounds["theta"]
    )
    assert bounds["uncertainty"]["theta"][0] < bounds["theta"] < bounds["uncertainty"]["theta"][1]
    assert bounds["way_in"]["proved"]


def test_the_nonlinear_mock_stays_inside_on_plants_that_meet_the_assumptions(
    settled, constants, parameters
):
    for seed, share in enumerate(np.linspace(0, 1, 20)):
        plant = parameters.model_copy(update={"arm_friction": share * parameters.arm_friction})
        moment = Moment.at_catch(Case(plant, seed), constants)
        moment.go_on(constants, 3.0)
        judged = moment.upset(band=settled.state[0])
        assert judged.settling_time(constants, 20.0) == 0
        assert judged.card["peak_voltage"] < settled.total_voltage


def test_a_run_says_whether_it_stayed_inside():
    assert "stayed inside" in repr(qh.run())
    tapped = qh.run(fault="push=3@12")
    assert tapped.loop_bounds["inside"] is False
    assert "an assumption is wrong" in repr(tapped)
    assert qh.run(reference="sine:0.3:4").loop_bounds["not_judged"] == "the reference moves"


def test_a_design_whose_argument_does_not_close_still_runs(cli):
    Path("spec.toml").write_text("[disturbance]\ninput_bound = 0.3\n")
    assert "level set of the norm's floor" in cli("design", "spec.toml").out
    run = qh.run(design="design.json")
    assert (run.balanced, run.loop_bounds["theta"]) == (True, None)


@kernel
def replay(constants, settings, memory, counts, volts, found):
    for k in range(len(volts)):
        measure(constants.sampling, memory, counts[k, 0], counts[k, 1], 1)
        found[k, 0] = find_fault(constants, settings, memory, 0, 1).value
        update_kalman(constants, memory, 1)
        memory.voltage = volts[k]
        remember_input(memory, volts[k])
        found[k, 1], found[k, 2] = memory.surprise[0], memory.surprise[1]
        found[k, 3] = memory.estimate[4]


@pytest.mark.parametrize("name", ["servo1_balance_prbs.csv", "servo1_balance_zero_error.csv"])
def test_the_estimator_and_the_guards_on_real_balancing(recordings, settled, name):
    log = read_log(recordings / name)
    counts = np.rint(np.c_[log.theta, log.alpha] / COUNT).astype(np.int64)
    memory = new_record(MEMORY, mode=Mode.BALANCE, task_start=1e-9, zero=[0, 1024] - counts[0])
    found = np.zeros((len(counts), 4))
    constants = tick_constants(make_controller(), 2e-3)
    replay(constants, Settings().record(), memory, counts, log.voltage, found)
    quiet = found[log.time > 17.5]
    assert not found[:, 0].any()
    assert np.sqrt((quiet[:, 1:3] ** 2).mean()) < 0.45 * COUNT
    assert np.abs(quiet[:, 1:3]).max() < 2 * COUNT
    assert np.ptp(quiet[:, 3]) / 2 < settled.disturbance
