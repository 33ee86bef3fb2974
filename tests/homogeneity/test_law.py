import dataclasses

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import qube_homog as qh
from qube_homog.homogeneity.law import evaluate
from tests.support import chain, random_plant

compiled = numba.njit(error_model="numpy")(
    lambda law, x, guess, y, scaled, u: evaluate(law, x, guess, y, scaled, u)
)
seeds, degrees = st.integers(0, 10**6), st.sampled_from([-1, -0.6, 0, 0.2])


@given(seeds, degrees, st.sampled_from([(None, None), (0.3, 1), (1, 5)]))
def test_the_compiled_law_is_the_papers_formula(seed, mu, clamps):
    A, B, random = random_plant(seed)
    design = qh.direct_design((A, B), mu=mu, rho=1, norm_floor=clamps[0], norm_ceiling=clamps[1])
    states = random.normal(size=(8, len(A))) * np.logspace(-3, 3, 8)[:, None]
    norms = np.clip(qh.homogeneous_norm(states, design.G_d, design.P), clamps[0] or 0, clamps[1])
    for x, r, u in zip(states, norms, design.controller(states), strict=True):
        expected = design.K0 @ x + r ** (1 + mu) * design.K @ expm(-np.log(r) * design.G_d) @ x
        np.testing.assert_allclose(u, expected, atol=1e-6 * np.abs(expected).max())
        np.testing.assert_allclose(
            design.controller.frozen_gain(r) @ x, u, atol=1e-6 * np.abs(u).max()
        )


@given(seeds, degrees, st.floats(-2, 2))
def test_the_closed_loop_is_homogeneous(seed, mu, s):
    A, B, random = random_plant(seed)
    design = qh.direct_design((A, B), mu=mu, rho=1)
    x, dilation = random.normal(size=len(A)), expm(s * design.G_d)
    expected = np.exp(mu * s) * dilation @ (A @ x + B @ design.controller(x))
    found = A @ dilation @ x + B @ design.controller(dilation @ x)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("mu", [-1, -0.3, 0.25])
@pytest.mark.parametrize("guess", [-600, -20, 0, 35, 600, np.nan, -np.inf])
def test_any_warm_start_finds_the_same_root(mu, guess):
    design = qh.direct_design(chain(4), mu=mu, rho=1)
    scratch = np.empty(4), np.empty(4), np.empty(1)
    for x in np.random.default_rng(1).normal(size=(9, 4)) * np.logspace(-30, 30, 9)[:, None]:
        expected = np.log(qh.homogeneous_norm(x, design.G_d, design.P))
        assert compiled(design.controller.law, x, float(guess), *scratch) == pytest.approx(
            expected, abs=1e-9
        )


@pytest.mark.parametrize("clamped", [True, False])
def test_zero_gives_zero_and_nan_stays_nan(default, clamped):
    design = (
        default[0]
        if clamped
        else dataclasses.replace(default[0], norm_floor=None, norm_ceiling=None)
    )
    assert design.controller(np.zeros(4)).tolist() == [0]
    assert design.controller.norm(np.zeros(4)) == 0
    assert np.isnan(design.controller(np.where(np.eye(4), np.nan, 0.1))).all()
    assert np.isnan(design.controller([0, np.inf, 0, 0])).all()
    assert design.controller(np.ones((2, 3, 4))).shape == (2, 3, 1)
