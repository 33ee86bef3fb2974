"""The most that an input or an output can be anywhere inside the ellipsoid."""

import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.exact import Rational, rational
from qube_homog.design.proving.claim import Exact
from qube_homog.homogeneity.law import LawConstants

_DEEPEST = -12.0  # ln r; below it every term is bounded by itself


def peak(
    exact: Exact, law: LawConstants, from_state: Rational, from_input: Rational, slip: float
) -> tuple[float, float]:
    """Return a bound on the length of Cx + Eu, and the norm at which it comes nearest.

    On the level set r = exp(s) that is a sum of terms exp(w s) M z, with z on the unit sphere. A
    bound on the second derivative covers what lies between the points of a grid in s. `slip` bounds
    how far the stored dilation is from the law's own.
    """
    frame, to_modal = exact.frame, law.exact_to_modal
    direct, homogeneous = from_state + from_input * exact.K0, from_input * exact.K
    if law.mu == 0:
        return float(np.linalg.norm(frame.rows(direct + homogeneous), 2) * (1 + 1e-13)), 1.0
    levels, modal = np.unique(law.levels), direct * to_modal.inv()
    terms = np.array(
        [frame.rows(modal * rational(np.diag(law.levels == level)) * to_modal) for level in levels]
        + [frame.rows(homogeneous)]
    )
    weights = np.append(1 - law.mu * levels, 1 + law.mu)
    sizes = np.linalg.norm(terms, 2, axis=(1, 2))
    deepest = max(law.log_floor, _DEEPEST)
    # The terms can be far larger than their sum, and then need a finer grid.
    bending = weights**2 @ sizes / max(np.linalg.norm(terms.sum(axis=0), 2), 1e-300)
    density = min(max(100, math.sqrt(bending / 8e-4)), 2000)
    s, spacing = np.linspace(deepest, 0, 2 + int(-density * deepest), retstep=True)
    growth = np.exp(np.outer(s, weights))
    lengths = np.linalg.norm(np.tensordot(growth, terms, 1), 2, axis=(1, 2))
    between = spacing**2 / 8 * (growth[1:] @ (weights**2 * sizes))
    bound = (np.maximum(lengths[:-1], lengths[1:]) + between).max()
    if deepest > law.log_floor:
        bound = max(bound, growth[0] @ sizes)
    rounding = 1e-13 * sizes.sum() + slip * np.linalg.norm(frame.rows(direct))
    return float(bound + rounding), float(np.exp(s[lengths.argmax()]))


def input_peak(exact: Exact, law: LawConstants, slip: float) -> tuple[float, float]:
    n, m = exact.claim.B.shape
    return peak(exact, law, rational(np.zeros((m, n))), rational(np.eye(m)), slip)


def output_bounds(exact: Exact, law: LawConstants, slip: float) -> Array | None:
    C, E = exact.claim.C, exact.claim.E
    if C is None or E is None:
        return None
    rows = zip(C[:, None], E[:, None], strict=True)
    return np.array([peak(exact, law, rational(c), rational(e), slip)[0] for c, e in rows])
