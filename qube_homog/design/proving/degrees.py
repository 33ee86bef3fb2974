"""The intervals of the degree μ over which the paper's theorems hold, each rounded inward."""

import math
from typing import NamedTuple

import numpy as np
from flint import fmpq

from qube_homog._base.arrays import Array, rounded_text
from qube_homog._base.exact import (
    Rational,
    both_ways,
    fraction,
    greatest_multiple,
    precise,
    rational,
)
from qube_homog.design.proving.claim import Exact


class Interval(NamedTuple):
    """The open interval low < μ < high. Either end may be infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        return (
            f"{rounded_text(self.low, upward=True)} < mu < {rounded_text(self.high, upward=False)}"
        )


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


def _where_positive(*spans: tuple[float, float]) -> Interval:
    """Return where 1 + μ·rate > 0 for every rate in each span."""
    least, greatest = min(span[0] for span in spans), max(span[1] for span in spans)

    def end(rate: float) -> float:
        nearest = -1 / rate
        overshoots = math.isinf(nearest) or abs(fraction(nearest) * fraction(rate)) > fmpq(1)
        return math.nextafter(nearest, 0) if overshoots else nearest

    return Interval(
        end(greatest) if greatest > 0 else -math.inf, end(least) if least < 0 else math.inf
    )


def rate_span(product: Rational, shape: Rational) -> tuple[float, float]:
    """Enclose the rates at which a generator G stretches an ellipsoid, from G X and X."""
    growth = both_ways(product) / 2
    return greatest_multiple(growth, shape), -greatest_multiple(-growth, shape)


@precise()
def _real_parts(matrix: Rational) -> tuple[float, float]:
    parts = [root.real for root, _ in matrix.charpoly().complex_roots()]
    ends = min(float(each.lower()) for each in parts), max(float(each.upper()) for each in parts)
    return ends[0] - 1e-15 * abs(ends[0]), ends[1] + 1e-15 * abs(ends[1])


def disturbance_generator(G0: Array, D: Array, Q: Array) -> Array | None:
    """Return G0_ω with G0 D = D G0_ω, or None if there is none."""
    # With dependent columns in D, the least solution in the norm of Q is the most monotone.
    root = np.linalg.cholesky(Q).T
    entry = D @ np.linalg.inv(root)
    image = G0 @ entry
    image[np.abs(image) < 1e-14 * np.abs(G0) @ np.abs(entry)] = 0.0  # as where D = cB
    solution = np.linalg.lstsq(entry, image)[0]
    residual = np.linalg.norm(entry @ solution - image)
    if residual > 1e-9 * (1 + np.linalg.norm(G0)) * np.linalg.norm(entry):
        return None
    return np.linalg.solve(root, solution @ root)


def admissible_degrees(exact: Exact, G0_omega: Array | None) -> Degrees:
    state = rate_span(exact.G0 * exact.X, exact.X)
    if G0_omega is None:
        return Degrees(_where_positive(state), None, None, None)
    generator = rational(G0_omega) + rational(np.eye(len(G0_omega)))
    growth = rate_span(exact.Q * generator, exact.Q)
    return Degrees(
        _where_positive(state),
        _where_positive(state, _real_parts(generator)),
        _where_positive(state, growth),
        _where_positive(growth),
    )
