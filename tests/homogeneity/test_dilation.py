import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov

import qube_homog as qh
from qube_homog import dilation_bounds, homogeneous_norm, homogeneous_norm_gradient
from qube_homog._base.files import shipped

GENERATORS = {
    "diagonal": np.diag([1.0, 2.0, 3.5]),
    "complex": np.array([[1.0, -6.0, 0], [6.0, 1.0, 0], [0, 0, 0.4]]),
    "defective": np.array([[1.0, 3.0, 0], [0, 1.0, 3.0], [0, 0, 1.0]]),
}
seeds = st.integers(0, 10**6)


def monotone_P(G):
    return solve_continuous_lyapunov(G.T, np.eye(len(G)))


def random_dilation(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 7))
    G = random.normal(size=(n, n))
    G += (0.5 - np.linalg.eigvals(G).real.min()) * np.eye(n)
    return G, monotone_P(G), random.normal(size=n)


def residuals(states, norms, G, P):
    z = np.einsum("kij,kj->ki", expm(-np.log(norms)[:, None, None] * G), states)
    return np.abs(np.einsum("ki,ij,kj->k", z, P, z) - 1)


@pytest.mark.parametrize("kind", [*GENERATORS, "qube"])
def test_the_norm_solves_its_equation_over_24_decades(kind, default):
    G = GENERATORS.get(kind, default[0].G_d)
    P = default[0].P if kind == "qube" else monotone_P(G)
    states = (
        np.random.default_rng(0).normal(size=(500, len(G))) * np.logspace(-12, 12, 500)[:, None]
    )
    assert residuals(states, homogeneous_norm(states, G, P), G, P).max() < 1e-11
    if kind == "qube":
        assert residuals(states, default[0].controller.norm(states), G, P).max() < 1e-11


def test_the_value_that_the_hcs_toolbox_gives():
    A, B = qh.qube_model(shipped("calibration") / "paper.toml")
    P = solve_continuous_lyapunov((A + B @ [[2, -35, 1.5, -3]]).T, -2 * np.eye(4))
    G = qh.homogenize((A, B)).generator(-1)
    assert homogeneous_norm([1, 1, 0, 0], G, P) == pytest.approx(3.011337, abs=1e-5)


def test_zero_nan_infinity_and_the_ends_of_the_float_range():
    G, P = np.diag([1.0, 4.0]), np.eye(2)
    states = [[0, 0], [np.nan, 0], [np.inf, np.nan], [np.inf, 1], [1e-300, 0], [0, 1e300]]
    expected = [0, np.nan, np.nan, np.inf, 1e-300, 1e75]
    np.testing.assert_allclose(homogeneous_norm(states, G, P), expected, rtol=1e-11)
    assert np.isnan(homogeneous_norm_gradient([0, 0], G, P)).all()


@given(seeds, st.floats(-3, 3))
def test_the_norm_is_homogeneous_and_the_dilation_keeps_its_bounds(seed, s):
    G, P, x = random_dilation(seed)
    dilated = expm(s * G) @ x
    assert homogeneous_norm(dilated, G, P) == pytest.approx(
        np.exp(s) * homogeneous_norm(x, G, P), rel=1e-7
    )
    low, high = sorted(s * np.array(dilation_bounds(G, P)))
    assert low - 1e-9 <= np.log((dilated @ P @ dilated) / (x @ P @ x)) / 2 <= high + 1e-9


@given(seeds)
def test_the_gradient_matches_differences(seed):
    G, P, x = random_dilation(seed)
    steps = 1e-6 * np.eye(len(x))
    differences = (homogeneous_norm(x + steps, G, P) - homogeneous_norm(x - steps, G, P)) / 2e-6
    np.testing.assert_allclose(
        homogeneous_norm_gradient(x, G, P), differences, atol=1e-5 * np.abs(differences).max()
    )


@pytest.mark.parametrize(
    ("x", "G", "P", "message"),
    [
        ([1, 0], [[1, 9], [0, 1]], np.eye(2), "not monotone"),
        ([1, 0], np.eye(2), -np.eye(2), "P must be positive definite"),
        ([1, 0, 0], np.eye(2), np.eye(2), "x must have shape"),
        ([1, 0], np.eye(2), np.eye(3), "P must be 2 x 2"),
        ([1j, 0], np.eye(2), np.eye(2), "real"),
    ],
)
def test_bad_arguments_are_named(x, G, P, message):
    with pytest.raises(qh.InputError, match=message):
        homogeneous_norm(x, G, P)
