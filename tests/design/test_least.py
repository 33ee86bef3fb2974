"""What "least" promises, against the textbook's equations and against rivals."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

import qube_homog as qh
from qube_homog.design.finding import fixed_gain, storing
from tests.support import SECOND_METHOD, VENDOR_GAIN, chain, lqr_gain, random_plant, recheck

best_rival, PLANTS = SECOND_METHOD["best_rival"], SECOND_METHOD["random_plants"](20)


def textbook_trace(A, B, K):
    loop = A + B @ K
    betas = -2 * np.linalg.eigvals(loop).real.max() * np.linspace(0.02, 0.998, 200)
    shifted = [(loop + beta / 2 * np.eye(len(A)), -B @ B.T / beta) for beta in betas]
    return min(solve_continuous_lyapunov(*each).trace() for each in shifted)


@pytest.mark.parametrize("plant", PLANTS, ids=lambda plant: plant["name"])
def test_a_gain_with_fast_poles_gets_the_textbooks_ellipsoid(plant):
    A, B, gain = plant["A"], plant["B"], plant["gain"]
    design = qh.upgrade_gain((A, B), gain, mu=0)
    over = design.X.trace() / textbook_trace(A, B, gain)
    assert over < 1.1
    assert over == pytest.approx(design.certificate.excess, rel=0.01)
    assert (design.certificate.notes, recheck(design)[0]) == ((), [])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_slow
def test_where_monotonicity_binds_no_rival_beats_the_lower_bound(seed):
    A, B, _ = random_plant(seed, 4)
    design = qh.upgrade_gain((A, B), lqr_gain(A, B), mu=-1, D=np.eye(len(A))[:, :1])
    assert design.X.trace() / best_rival(design) < design.certificate.excess * 1.001 < 1.101


def test_the_sweep_finds_what_the_descent_missed(monkeypatch):
    request = {
        "plant": chain(3),
        "gain": [-1, -3, -3],
        "D": [0, 1, 0],
        "state_weights": [1, 1, 100],
    }
    free, good = (qh.upgrade_gain(**request, mu=mu, monotonicity_margin=1.6) for mu in (0, -1))
    assert good.X.trace() > 1.2 * free.X.trace()
    monkeypatch.setattr(fixed_gain, "descend", lambda _problem, start, _deadline: start)
    swept = qh.upgrade_gain(**request, mu=-1, monotonicity_margin=1.6)
    assert swept.X.trace() < 1.1 * good.X.trace()
    assert max(good.certificate.excess, swept.certificate.excess) < 1.1


def test_an_ellipsoid_that_had_to_be_thickened_says_so(monkeypatch):
    monkeypatch.setattr(storing, "_THICKNESSES", [3.0])
    design = qh.upgrade_gain(qh.qube_model(), VENDOR_GAIN, mu=0)
    assert design.certificate.excess > 2
    assert "may not be the least" in design.certificate.notes[-1]
    assert design.X.trace() > 1.5 * best_rival(design)  # so the rivals can tell
    observed = qh.with_observer(design, np.eye(2, 4), nu=0, rho=30)
    assert design.certificate.notes[-1] in observed.certificate.notes


@pytest.mark.parametrize("mu", [0, -0.3])
def test_the_least_output_beats_every_shifted_lqr_and_admits_that_it_has_no_end(mu):
    A, B = qh.qube_model()
    output = {"C": np.eye(5, 4), "E": np.eye(5, 1, -4), "mu": mu}

    def trace(design):
        rows = output["C"] + output["E"] @ design.linear_gain
        return np.trace(rows @ design.X @ rows.T)

    gains = [-B.T @ solve_continuous_are(A + s * np.eye(4), B, np.eye(4), 1) for s in (0, 4, 30)]
    design = qh.least_trace_design((A, B), **output)
    assert trace(design) < min(trace(qh.upgrade_gain((A, B), gain, **output)) for gain in gains)
    assert "still falls as the gain grows" in design.certificate.notes[-1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.mostly_slow
def test_under_a_pole_radius_no_lqr_gain_is_better_and_the_optimum_is_called_local(seed):
    A, B, _ = random_plant(seed, 4)
    design = qh.least_trace_design((A, B), mu=0, max_pole_radius=6)
    assert design.X.trace() < 1.02 * best_rival(design)
    assert "local optimum" in design.certificate.notes[-1]


def test_a_file_and_an_edited_design_claim_no_optimality(tmp_path):
    design = qh.upgrade_gain(qh.qube_model(), VENDOR_GAIN, mu=-0.5)
    qh.save_design(design, tmp_path / "design.json")
    others = qh.load_design(tmp_path / "design.json"), dataclasses.replace(design, X=2 * design.X)
    assert design.certificate.excess < 1.1
    assert [each.certificate.excess for each in others] == [None, None]


@pytest.mark.parametrize("rate", [1e2, 1e4, 3e4])
def test_neither_stiffness_nor_units_hide_the_best_beta(rate):
    A = np.eye(4, k=1)
    A[3, 2:] = -(rate**2), -1.4 * rate
    output = {"C": np.eye(3, 4) * [1, 1, 0, 0], "E": np.eye(3, 1, -2), "mu": 0, "D": np.eye(4, 1)}
    stiff = qh.least_trace_design((A, [0, 0, 0, rate**2]), **output)
    rows = output["C"] + output["E"] @ stiff.linear_gain
    assert np.trace(rows @ stiff.X @ rows.T) < 4.8  # what a shifted LQR certifies

    def least(unit):
        C = np.eye(3, 2) / [unit, 1]
        design = qh.least_trace_design(
            ([[0, unit], [0, 0]], [0, 1]), mu=0, D=[unit, 0], C=C, E=output["E"]
        )
        rows = C + output["E"] @ design.linear_gain
        return np.trace(rows @ design.X @ rows.T)

    assert least(rate**2) == pytest.approx(least(1.0), rel=0.01)


def test_a_beta_that_an_unreached_mode_caps_is_no_endless_path():
    design = qh.least_trace_design(
        ([[-3, 1], [0, -1]], [1, 0]), mu=0, D=[1, 0.05], C=np.eye(3, 2), E=np.eye(3, 1, -2)
    )
    assert (design.certificate.excess < 1.1, design.certificate.notes) == (True, ())
