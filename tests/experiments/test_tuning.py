from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.core.qube import COUNT
from qube_homog.experiments.tuning.ensemble import STEP, Plants, Snapshot, step_for
from qube_homog.experiments.tuning.evaluation import against_vendor, measure
from qube_homog.experiments.tuning.search import descend
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.real_qubes import outside_the_range


@pytest.mark.slow
def test_the_default_beats_the_vendor_on_200_real_qubes(parameters, homogeneous):
    cases = Plants(parameters).unseen(200)
    ours, vendors = (measure(each, cases) for each in (homogeneous, make_controller("vendor")))
    result = against_vendor(ours, vendors)
    assert (result["falls"], result["vendor_falls"]) == (0, 0)
    assert result["theta"]["median_ratio"] < 0.25
    assert (ours["theta"] >= vendors["theta"]).sum() <= 3  # the vendor's may stick on its target
    assert result["alpha"]["median_ratio"] < 1
    assert result["voltage"]["median_ratio"] < 1
    assert result["medians"]["step"] < 0.65
    assert result["medians"]["tap"] < 0.75
    assert result["medians"]["move"] < 0.5
    assert (ours["move_peak"].max() < 2.5, ours["voltage"].max() < 0.4) == (True, True)
    assert result["medians"]["step_peak"] < 2.5
    assert homogeneous.delay_margin() > 5e-3


@pytest.mark.parametrize("name", outside_the_range())
def test_the_default_survives_the_qubes_beyond_the_range(name):
    for seed in range(3):
        plant, upsets = outside_the_range()[name].model_dump(), ("zero-error=6", "push=4@9")
        run = qh.run(plant=plant, seed=seed, reference="step:0.55", fault=upsets, duration=16)
        assert (bool(run.steady), run.events["backed_off"]) == (True, [])
        assert run.events["falls"] <= (not run.events["followed_plan"])
        assert np.sqrt(np.mean(run.voltage[-4000:] ** 2)) < 0.6  # once the push has died away


def test_the_search_finds_a_constrained_least_through_noise():
    random, best = np.random.default_rng(0), np.array([0.3, 0.6, 0.75, 0.4])

    def tried(points, groups):
        level = 0.1 * np.array(groups)
        true = np.column_stack([((points - best) ** 2).sum(axis=1) + level, points[:, 0]])
        return true + random.normal(scale=0.02, size=true.shape)

    def cost(figures):
        return figures[0] + 2 * np.logaddexp(0, (0.4 - figures[1]) / 0.005) * 0.005

    path = list(descend(tried, cost, np.full(4, 0.5), 24, 8, random))
    assert np.mean(path[-6:], axis=0) == pytest.approx([0.41, *best[1:]], abs=0.05)


def test_homogeneity_acts_in_the_default():
    run = qh.run(reference=f"square:{STEP / 2}:4", duration=21)
    norms, floor = run.norm[run.time > 7], qh.default_design().norm_floor
    assert ((norms > floor) & (norms < 1)).mean() > 0.05
    assert floor ** qh.default_design().mu > 1.3


def test_a_settling_time_is_that_of_the_logged_run(parameters, ready):
    case = Plants(parameters).unseen(1)[0]._replace(plant=parameters, zero_error=0)
    snapshot = Snapshot.at_catch(case, ready)
    snapshot.go_on(3.0)
    run = qh.run(reference=f"step:{STEP}", seed=case.seed)
    start = run.time[np.argmax(run.reference > 0)]
    outside = np.abs(run.true_state[:, 0] - STEP) > 0.02 + COUNT / 2
    expected = run.time[outside][-1] - start
    assert snapshot.upset(step=STEP).settling_time(4) == pytest.approx(expected, abs=0.15)


def test_a_wrong_zero_does_not_hold_the_arm_off_target(parameters, ready):
    cases = [
        case._replace(zero_error=6 * (-1) ** case.seed) for case in Plants(parameters).unseen(40)
    ]
    ours, vendors = (
        [Snapshot.at_catch(case, own).rest(5, 5).offset for case in cases]
        for own in (ready, step_for(make_controller("vendor")))
    )
    assert max(ours) < 0.02
    assert min(vendors) > 0.1


@pytest.mark.parametrize("kind", ["pulse", "tap"])
def test_it_survives_upsets_as_large_as_the_vendor_does(parameters, ready, kind):
    sizes = []
    for case in Plants(parameters).unseen(15):
        snapshots = [
            Snapshot.at_catch(case, own) for own in (ready, step_for(make_controller("vendor")))
        ]
        for snapshot in snapshots:
            snapshot.rest(2, 0.5)
        sizes.append([each.largest_upset(**{kind: case.sign}) for each in snapshots])
    ours, vendors = np.transpose(sizes)
    assert vendors.min() > 3
    assert np.median(ours) >= np.median(vendors)
    assert (ours / vendors).min() > 0.9


@pytest.mark.renders
@pytest.mark.slow
def test_a_short_search_writes_a_certified_design_and_its_rival(cli):
    result = cli("tune", "--generations", 2)
    assert result.code == 0
    assert "did not use" in result.out
    assert max(len(line) for line in result.out.splitlines() if "  " in line) <= 80
    design = qh.load_design("design.json")
    assert design.mu < 0
    assert np.linalg.eigvals(design.A + design.B @ [design.qube.tuned_linear.gain]).real.max() < 0
    assert Path("design.png").exists()
