from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.control.state import Feedback
from qube_homog.experiments.tuning.ensemble import largest_upset, trial
from qube_homog.experiments.tuning.evaluation import against_vendor, unseen_cases


def test_the_default_beats_the_vendor_on_200_unseen_plants(parameters, homogeneous):
    result = against_vendor(homogeneous, unseen_cases(parameters, 200))
    assert (result["falls"], result["vendor_falls"]) == (0, 0)
    assert result["theta"]["median_ratio"] < 0.25
    assert result["theta"]["worst_ratio"] < 1
    assert result["alpha"]["median_ratio"] < 1
    assert result["voltage"]["median_ratio"] < 1
    assert result["delay_margin"] > 3e-3


def test_a_wrong_zero_does_not_hold_the_arm_off_target(parameters, homogeneous):
    cases = [
        case._replace(zero_error=6 * (-1) ** case.seed) for case in unseen_cases(parameters, 40)
    ]
    ours, vendors = (
        [trial(case, homogeneous.constants, feedback).theta_offset for case in cases]
        for feedback in (Feedback.HOMOGENEOUS, Feedback.VENDOR)
    )
    assert max(ours) < 0.02
    assert min(vendors) > 0.1


def test_it_survives_the_pulses_that_the_vendor_survives_and_taps_to_within_5_percent(
    parameters, homogeneous
):
    for kind, share in (("pulse", 1.0), ("tap", 0.95)):
        for case in unseen_cases(parameters, 15):
            size = share * largest_upset(
                case._replace(**{kind: 1}), homogeneous.constants, Feedback.VENDOR
            )
            assert size > 3
            assert trial(
                case._replace(**{kind: size}), homogeneous.constants, Feedback.HOMOGENEOUS
            ).recovered


@pytest.mark.renders
def test_a_short_search_writes_a_certified_design_and_its_rival(cli):
    result = cli("tune", "--generations", 3)
    assert result.code == 0
    assert "never saw" in result.out
    design = qh.load_design("design.json")
    assert design.mu < 0
    assert np.linalg.eigvals(design.A + design.B @ [design.qube.tuned_linear.gain]).real.max() < 0
    assert Path("design.png").exists()
