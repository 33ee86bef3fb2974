from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.experiments.tuning.ensemble import STEP, Moment
from qube_homog.experiments.tuning.evaluation import against_vendor, measure, unseen_cases
from qube_homog.qube.controllers import make_controller
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import COUNT


def test_the_default_beats_the_vendor_on_200_unseen_plants(parameters, homogeneous):
    cases = unseen_cases(parameters, 200)
    ours, vendors = (measure(each, cases) for each in (homogeneous, make_controller("vendor")))
    result = against_vendor(ours, vendors)
    assert (result["falls"], result["vendor_falls"]) == (0, 0)
    assert result["theta"]["median_ratio"] < 0.25
    assert (ours["theta"] >= vendors["theta"]).sum() <= 3  # the vendor's may stick on its target
    assert result["alpha"]["median_ratio"] < 1
    assert result["voltage"]["median_ratio"] < 1
    assert result["medians"]["step"] < 0.85
    assert result["medians"]["step_peak"] < 2.5
    assert homogeneous.delay_margin() > 5e-3


def test_homogeneity_acts_in_the_default():
    run = qh.run(reference=f"square:{STEP / 2}:4", duration=21)
    norms, floor = run.norm[run.time > 7], qh.default_design().norm_floor
    assert ((norms > floor) & (norms < 1)).mean() > 0.05
    assert floor ** qh.default_design().mu > 1.4


def test_a_settling_time_is_that_of_the_logged_run(parameters, constants):
    case = unseen_cases(parameters, 1)[0]._replace(plant=parameters)
    moment = Moment.at_catch(case, constants)
    moment.go_on(constants, 3.0)
    run = qh.run(reference=f"step:{STEP}", seed=case.seed)
    start = run.time[np.argmax(run.reference > 0)]
    outside = np.abs(run.true_state[:, 0] - STEP) > 0.02 + COUNT / 2
    expected = run.time[outside][-1] - start
    assert moment.upset(step=STEP).settling_time(constants, 4) == pytest.approx(expected, abs=0.15)


def test_a_wrong_zero_does_not_hold_the_arm_off_target(parameters, constants):
    cases = [
        case._replace(zero_error=6 * (-1) ** case.seed) for case in unseen_cases(parameters, 40)
    ]
    ours, vendors = (
        [Moment.at_catch(case, constants).rest(constants, feedback, 5, 5).offset for case in cases]
        for feedback in (Feedback.HOMOGENEOUS, Feedback.VENDOR)
    )
    assert max(ours) < 0.02
    assert min(vendors) > 0.1


@pytest.mark.parametrize("kind", ["pulse", "tap"])
def test_it_survives_upsets_as_large_as_the_vendor_does(parameters, constants, kind):
    sizes = []
    for case in unseen_cases(parameters, 15):
        moments = [Moment.at_catch(case, constants) for _ in range(2)]
        for moment, feedback in zip(moments, (Feedback.HOMOGENEOUS, Feedback.VENDOR), strict=True):
            moment.rest(constants, feedback, 2, 0.5)
        sizes.append([each.largest_upset(constants, **{kind: case.sign}) for each in moments])
    ours, vendors = np.transpose(sizes)
    assert vendors.min() > 3
    assert np.median(ours) >= np.median(vendors)
    assert (ours / vendors).min() > 0.9


@pytest.mark.renders
def test_a_short_search_writes_a_certified_design_and_its_rival(cli):
    result = cli("tune", "--generations", 2)
    assert result.code == 0
    assert "never saw" in result.out
    assert max(len(line) for line in result.out.splitlines() if "  " in line) <= 80
    design = qh.load_design("design.json")
    assert design.mu < 0
    assert np.linalg.eigvals(design.A + design.B @ [design.qube.tuned_linear.gain]).real.max() < 0
    assert Path("design.png").exists()
