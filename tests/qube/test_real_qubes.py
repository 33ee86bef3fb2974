import dataclasses
import itertools
import json

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.experiments.tuning.ensemble import Plants, Snapshot
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.defaults import disturbance_bound
from qube_homog.plants.pendulum.dynamics import advance, model_record
from qube_homog.plants.pendulum.proofs.cells import Region, SettledOnCell, bounds_over, cover
from qube_homog.plants.pendulum.proofs.loop_bounds import SIGNALS, Settled, loop_bounds
from qube_homog.plants.pendulum.proofs.wider_bounds import (
    CELLS_IF_STORED,
    STORED,
    on_real_qubes,
    over_uncertainty,
    prove_on_real_qubes,
)
from qube_homog.plants.pendulum.real_qubes import BOTH_INERTIAS, RANGE, unit_with, with_values
from tests.qube.support import H, drive, worst_sources


@pytest.fixture(scope="module")
def stored():
    return json.loads(STORED.read_text())


def test_a_run_draws_its_plant_from_the_range(cli):
    runs = [qh.run(plant="real_qubes", seed=seed, duration=0.1) for seed in range(30)]
    plants = [run.record["plant"] for run in runs]
    for name, (low, high) in RANGE.items():
        key = "pendulum_inertia" if name == BOTH_INERTIAS else name
        values = np.array([each["parameters"][key] for each in plants])
        assert low <= values.min() < low + (high - low) / 4
        assert high - (high - low) / 4 < values.max() <= high
    assert 4 < max(abs(each["zero_error_counts"]) for each in plants) <= 6
    assert "range of real Qubes" in cli("compare", "--plant", "real_qubes", "--trials", 2).out
    for command in ("run", "compare", "tune"):
        cli(command, "--plant", "real_qubes", "--spread", 0.1).assert_refused("Leave out --spread")


@pytest.mark.slow
def test_the_stored_bound_is_what_the_proof_gives(homogeneous, stored):
    proved = prove_on_real_qubes(homogeneous, H, CELLS_IF_STORED)
    # Which cell is halved last can differ between processors.
    assert [stored[name] for name in SIGNALS] == pytest.approx(
        [proved[name] for name in SIGNALS], rel=2e-3
    )
    assert stored["largest_reference"] == pytest.approx(proved["largest_reference"], rel=2e-3)
    assert qh.run().loop_bounds["real_qubes"] == stored


def test_no_other_controller_is_given_the_stored_bound(homogeneous):
    estimator = homogeneous.estimator.settings.model_copy(update={"friction_share": 0.5})
    others = [
        *map(make_controller, ("linear", "tuned-linear", "paper-kalman", [2, -35, 1.5, -3])),
        make_controller(estimator="filter"),
        make_controller(qh.default_design(mu=-0.3)),
        make_controller(calibration={"delay": 2e-3}),
        make_controller(qh.default_design(), calibration={"delay": 2e-3}),
        dataclasses.replace(homogeneous, estimator=Kalman(estimator)),
    ]
    assert [on_real_qubes(each, H, quick=True)["theta"] for each in others] == [None] * len(others)
    assert on_real_qubes(homogeneous, 2 * H, quick=True)["theta"] is None


def test_the_cells_cover_their_region_exactly(homogeneous):
    box = {name: RANGE[name] for name in ("torque_per_volt", "cable_stiffness", "delay")}
    found = cover(homogeneous, H, Region(unit_with(), box), 40)
    ends = np.array([list(cell.box.values()) for cell in found])
    for point in np.random.default_rng(0).uniform(*np.transpose(list(box.values())), (500, 3)):
        assert ((ends[..., 0] <= point) & (point < ends[..., 1])).all(axis=1).sum() == 1


WIDTHS = {
    "arm_inertia": 0.02,
    "pendulum_inertia": 0.006,
    "coupling": 0.006,
    BOTH_INERTIAS: 0.02,
    "gravity_torque": 0.02,
    "torque_per_volt": 0.02,
    "arm_damping": 0.5,
    "cable_stiffness": 0.7,
    "pendulum_damping": 0.9,
    "delay": 0.5,
}


def ends_of(name):
    value = getattr(unit_with(), "pendulum_inertia" if name == BOTH_INERTIAS else name)
    return value * (1 - WIDTHS[name]), value * (1 + WIDTHS[name])


@pytest.mark.parametrize("name", WIDTHS)
def test_a_cell_bounds_every_signal_of_the_plants_at_its_ends(homogeneous, name):
    cell = SettledOnCell(homogeneous, H, unit_with(), {name: ends_of(name)})
    for end in ends_of(name):
        own = SettledOnCell(homogeneous, H, unit_with(), {name: (end, end)})
        for signal in ("state", "voltage", "innovation", "filter"):
            assert (own.worst(signal) < cell.worst(signal)).all()


def sources_of(plant, centre, x, volts):
    """Return the torques and the momenta by which the full equations leave the centre's."""

    def mass(p, alpha):
        cross, arm = -p.coupling * np.cos(alpha), p.pendulum_inertia * np.sin(alpha) ** 2
        return np.array([[p.arm_inertia + arm, cross], [cross, p.pendulum_inertia]])

    (A, B), later, dt = centre.linear_model(), x.copy(), 1e-8
    advance(model_record(plant), later, plant.torque_per_volt * volts, dt)
    before, after = (mass(plant, each[1]) @ each[2:] for each in (x, later))
    linear = mass(centre, 0) @ (A @ x + B[:, 0] * volts)[2:]
    return *((after - before) / dt - linear), *(mass(centre, 0) @ x[2:] - before)


@pytest.mark.parametrize("name", [None, *(name for name in WIDTHS if name != "delay")])
@pytest.mark.mostly_slow(quick=4)
def test_a_cell_allows_for_all_that_the_full_equations_add(homogeneous, name):
    base = unit_with(arm_friction=0, pendulum_friction=0)
    box = {name: ends_of(name)} if name else {}
    cell, random = SettledOnCell(homogeneous, H, base, box), np.random.default_rng(0)
    slip = cell._slip(cell.sizes, cell.state, cell.voltage) if name == BOTH_INERTIAS else np.inf
    found = []
    for shares in random.choice([-1, -0.5, 0, 0.5, 1], (1500, 5), p=[0.35, 0.1, 0.1, 0.1, 0.35]):
        x = shares[:4] * cell.state
        x[2] = np.clip(x[2], x[3] - slip, x[3] + slip).clip(-cell.state[2], cell.state[2])
        plant = with_values(base, {name: random.choice(ends) for name, ends in box.items()})
        found.append(sources_of(plant, cell.plant, x, shares[4] * cell.voltage))
    allowed, most = (cell.sizes - cell.assumed)[2:], np.abs(found).max(axis=0)
    assert (most <= allowed + 1e-9).all()
    assert (most + 1e-9 > 0.5 * allowed).all()


def test_the_worst_attack_on_the_hardest_qube_stays_within_the_bound(homogeneous, ready, stored):
    """The plants are corners of the range, and the tick is the compiled one, not recalibrated."""
    reached = []
    for motor, cable, inertia in itertools.product(range(2), repeat=3):
        plant = unit_with(
            torque_per_volt=RANGE["torque_per_volt"][motor],
            cable_stiffness=RANGE["cable_stiffness"][cable],
            arm_inertia=RANGE["arm_inertia"][inertia],
            both_inertias=RANGE[BOTH_INERTIAS][inertia],
            delay=RANGE["delay"][1],
        )
        own = Settled(homogeneous, H, plant)
        losses = RANGE["arm_friction"][1] + plant.torque_per_volt * RANGE["dead_band"][1]
        own.assumed[2] = losses + plant.torque_per_volt * own.feedforward
        rows = drive(own, worst_sources(own, own.loop.signals["state"][0], 3000))
        reached.append(np.abs(rows[:, :3]).max(axis=0))
        assert np.abs(rows[:, 4:6]).max() < ready[Kalman].knock_threshold
        assert rows[:, 3].max() < homogeneous.norm.law.log_floor
    assert (np.max(reached, axis=0) < [stored[name] for name in SIGNALS]).all()
    assert np.max(reached, axis=0)[0] > 0.5 * stored["theta"]


def test_the_mock_stays_within_the_bound_on_drawn_qubes(parameters, ready, stored):
    for case in Plants(parameters).unseen(30):
        snapshot = Snapshot.at_catch(case, ready)
        snapshot.go_on(10.0)
        judged = snapshot.upset(band=stored["theta"])
        assert judged.settling_time(10.0) == 0
        assert judged.card["peak_voltage"] < stored["voltage"]


def test_a_region_with_an_unstable_corner_is_not_proved(homogeneous):
    result = bounds_over(
        homogeneous, H, Region(unit_with(), {"arm_inertia": (1.5e-4, 2.9e-4)}), 500
    )
    assert (result["theta"], bool(result["reason"])) == (None, True)


def test_every_limit_of_the_linear_regime_must_hold_in_every_cell(homogeneous):
    region = Region(unit_with(), {"arm_damping": (1e-4, 5e-4)})
    centre = SettledOnCell(homogeneous, H, region.base, {"arm_damping": (3e-4, 3e-4)})
    share = centre.uses()["the level set of the norm's floor"]
    # A smaller ellipsoid has the same gains, and leaves just enough room at the centre.
    size = 1.001 * share * disturbance_bound(homogeneous.design)
    tight = make_controller(qh.default_design(disturbance_bound=size))
    SettledOnCell(tight, H, region.base, {"arm_damping": (3e-4, 3e-4)}).require_closed()
    assert "the norm's floor" in bounds_over(tight, H, region, 100)["reason"]


def test_the_bound_within_two_deviations_has_its_own_limit_on_the_reference():
    linear = make_controller("linear", estimator="filter")
    nominal = loop_bounds(linear, H)
    wider = over_uncertainty(linear, H, nominal)
    assert wider["largest_reference"] < nominal["largest_reference"]


def test_an_uncertainty_that_reaches_zero_proves_nothing(homogeneous):
    vague = homogeneous.calibration.model_copy(update={"uncertainty": {"torque_per_volt": 3e-3}})
    assert not over_uncertainty(dataclasses.replace(homogeneous, calibration=vague), H, {})[
        "closes"
    ]
