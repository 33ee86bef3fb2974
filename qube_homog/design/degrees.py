"""The exact intervals of the degree μ over which the paper's theorems hold."""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.homogeneity.dilation import growth_rates


class Interval(NamedTuple):
    """The open interval low < μ < high. Either end may be infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:.4g} < mu < {self.high:.4g}"


class Degrees(NamedTuple):
    """Intervals of μ for one ellipsoid.

    `monotonicity` is where G_d X + X G_dᵀ ≻ 0. `invariance` also has the disturbance's dilation
    anti-Hurwitz. `attractivity` also has it monotone in the norm of Q, and `disturbance` is that
    last condition alone. These three are None if the disturbance has no dilation.
    """

    monotonicity: Interval
    invariance: Interval | None
    attractivity: Interval | None
    disturbance: Interval | None


def _where_positive(rates: Array) -> Interval:
    """Return where 1 + μ·rate > 0 for every rate."""
    return Interval(
        float(-1 / rates.max()) if rates.max() > 1e-9 else -math.inf,
        float(-1 / rates.min()) if rates.min() < -1e-9 else math.inf,
    )


def disturbance_generator(G0: Array, D: Array, Q: Array) -> Array | None:
    """Return G0_ω with G0 D = D G0_ω, or None if there is none."""
    # With dependent columns in D, the least solution in the norm of Q is the most monotone.
    root = np.linalg.cholesky(Q).T
    entry = D @ np.linalg.inv(root)
    solution = np.linalg.lstsq(entry, G0 @ entry)[0]
    residual = np.linalg.norm(entry @ solution - G0 @ entry)
    if residual > 1e-9 * (1 + np.linalg.norm(G0)) * np.linalg.norm(entry):
        return None
    return np.linalg.solve(root, solution @ root)


def admissible_degrees(G0: Array, X: Array, G0_omega: Array | None, Q: Array) -> Degrees:
    state = growth_rates(G0, np.linalg.cholesky(X))
    if G0_omega is None:
        return Degrees(_where_positive(state), None, None, None)
    spectrum = 1 + np.linalg.eigvals(G0_omega).real
    growth = 1 + growth_rates(G0_omega.T, np.linalg.cholesky(Q))
    return Degrees(
        _where_positive(state),
        _where_positive(np.concatenate([state, spectrum])),
        _where_positive(np.concatenate([state, growth])),
        _where_positive(growth),
    )
