"""The canonical homogeneous norm of any monotone linear dilation d(s) = exp(s G_d)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from qube_homog._base.arrays import Array, as_positive_definite, as_square, as_states, symmetric
from qube_homog._base.errors import InputError

_MOST_STEPS = 200
_LOG_RANGE = 750.0  # beyond it a norm is 0 or infinite in floating point
_LOG_GROWTH_PER_PIECE = 200.0


class DilationBounds(NamedTuple):
    """Rates with exp(`slowest` s) ≤ ‖d(s)x‖_P / ‖x‖_P ≤ exp(`fastest` s) for s ≥ 0.

    For s ≤ 0 the two change places. The paper calls them β and α.
    """

    slowest: float
    fastest: float


def growth_rates(generator: Array, factor: Array) -> Array:
    """Return, ascending, the eigenvalues of the pencil ((G X + X Gᵀ)/2, X) for X = L Lᵀ."""
    return np.linalg.eigvalsh(symmetric(np.linalg.solve(factor, generator @ factor)))


def _checked(G_d: ArrayLike, P: ArrayLike) -> tuple[Array, Array, DilationBounds]:
    generator = as_square("G_d", G_d)
    factor = np.linalg.cholesky(as_positive_definite("P", P, len(generator)))
    rates = growth_rates(generator.T, factor)
    if rates[0] <= 0:
        raise InputError(
            "The dilation is not monotone: P G_d + G_d' P must be positive definite, but its "
            f"least rate is {rates[0]:.3g}. Choose another P, or a degree mu nearer to 0."
        )
    return generator, factor, DilationBounds(float(rates[0]), float(rates[-1]))


def dilation_bounds(G_d: ArrayLike, P: ArrayLike) -> DilationBounds:
    """Return the least and greatest rate at which exp(s `G_d`) stretches the `P`-norm.

    Raises
    ------
    InputError
        If a matrix is malformed or the dilation is not monotone.
    """
    return _checked(G_d, P)[2]


def _shrink(states: Array, s: Array, generator: Array) -> tuple[Array, Array]:
    """Return d(−s)x as a direction and the logarithm of its size, so that nothing overflows."""
    growth = np.abs(s).max() * np.abs(np.linalg.eigvals(generator).real).max()
    pieces = int(growth // _LOG_GROWTH_PER_PIECE) + 1
    step = expm(-s[:, None, None] / pieces * generator)
    log_size = np.zeros(len(states))
    for piece in range(pieces + 1):
        if piece:
            states = np.einsum("kij,kj->ki", step, states)
        size = np.abs(states).max(axis=1)
        states, log_size = states / size[:, None], log_size + np.log(size)
    return states, log_size


def _log_norms(states: Array, generator: Array, factor: Array, bounds: DilationBounds) -> Array:
    """Solve ln ‖d(−s)x‖_P = 0 for finite, non-zero states by Newton's method in a bracket."""
    s = np.zeros(len(states))
    low, high = s - _LOG_RANGE, s + _LOG_RANGE
    last_step = high - low
    unsolved = np.arange(len(states))
    for _ in range(_MOST_STEPS):
        if not unsolved.size:
            break
        k = unsolved
        direction, log_size = _shrink(states[k], s[k], generator)
        z = direction @ factor
        square = (z * z).sum(axis=1)
        excess = log_size + np.log(square) / 2
        rate = (z * (direction @ generator.T @ factor)).sum(axis=1) / square
        farthest = s[k] + 1.01 * excess / bounds.slowest
        low[k] = np.where(excess > 0, s[k], np.maximum(low[k], farthest))
        high[k] = np.where(excess > 0, np.minimum(high[k], farthest), s[k])
        step = excess / rate
        solved = np.abs(step) < 1e-9
        useful = (low[k] <= s[k] + step) & (s[k] + step <= high[k])
        useful &= np.abs(step) < 0.7 * last_step[k]
        step = np.where(useful | solved, step, (low[k] + high[k]) / 2 - s[k])
        s[k] += step
        last_step[k] = np.abs(step)
        unsolved = k[~solved & (last_step[k] > 1e-15 * (1 + np.abs(s[k])))]
    return s


def homogeneous_norm(x: ArrayLike, G_d: ArrayLike, P: ArrayLike) -> float | Array:
    """Return the canonical homogeneous norm: the r > 0 with ‖exp(−ln r · G_d) x‖_P = 1.

    The norm is exactly 0 at x = 0, NaN where x holds a NaN, and infinite where x is.

    Parameters
    ----------
    x
        One state of shape (n,), or a batch of shape (..., n).
    G_d
        The dilation's generator. Its eigenvalues may be complex or repeated.
    P
        A positive definite matrix with P G_d + G_dᵀ P ≻ 0.

    Raises
    ------
    InputError
        If a shape is wrong or the dilation is not monotone.
    """
    generator, factor, bounds = _checked(G_d, P)
    states = as_states(x, len(generator))
    flat = states.reshape(-1, len(generator))
    norms = np.abs(flat).max(axis=1)
    regular = np.isfinite(norms) & (norms > 0)
    with np.errstate(over="ignore", under="ignore"):
        norms[regular] = np.exp(_log_norms(flat[regular], generator, factor, bounds))
    return float(norms[0]) if states.ndim == 1 else norms.reshape(states.shape[:-1])


def homogeneous_norm_gradient(x: ArrayLike, G_d: ArrayLike, P: ArrayLike) -> Array:
    """Return the gradient r zᵀP d(−ln r) / (zᵀP G_d z), where z = d(−ln r) x and r is the norm.

    `x`, `G_d`, `P` and the errors are those of `homogeneous_norm`. The result has the shape of
    `x`, and is NaN at x = 0, where the norm has no gradient.
    """
    generator, factor, _ = _checked(G_d, P)
    states = as_states(x, len(generator))
    flat = states.reshape(-1, len(generator))
    norms = np.atleast_1d(homogeneous_norm(flat, G_d, P))
    regular = np.isfinite(norms) & (norms > 0)
    gradients = np.full(flat.shape, np.nan)
    if regular.any():
        r = norms[regular]
        shrink = expm(-np.log(r)[:, None, None] * generator)
        z = np.einsum("kij,kj->ki", shrink, flat[regular])
        normal = z @ factor @ factor.T
        rate = (normal * (z @ generator.T)).sum(axis=1)
        gradients[regular] = (r / rate)[:, None] * np.einsum("ki,kij->kj", normal, shrink)
    return gradients.reshape(states.shape)
