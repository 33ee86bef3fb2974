"""How far the stored loop is from homogeneous, at each level of the norm.

In z = d(−ln r)x a homogeneous loop is r^μ times the linear one at every level r. Stored in floating
point, G0 and K0 miss their identities by a rounding, and the dilation magnifies that by powers of
r^μ. So each guarantee holds over a range of r, which is found here, and settling times allow for
that rounding. Lengths are in X's metric.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.exact import Rational, balls, length_bound, precise, rational, rounded
from qube_homog.design.proving.certificate import RESIDUAL_LIMIT
from qube_homog.design.proving.claim import CHECKED_NORMS, Claim, Exact
from qube_homog.homogeneity.law import LawConstants

_FARTHEST = 700.0  # ln r, about where floating point ends


class Rounding:
    """Bounds on ‖N(s) − (A + B(K0 + K))‖, where z′ = r^μ N(s) z but for the change of r = exp(s).

    With τ = μs, and G0 = −L + E in the law's modal coordinates, exp(τG0) = exp(−τL) W, and
    Grönwall's lemma bounds W − I. exp(τL) scales each diagonal of blocks by a power of exp(τ).
    """

    @precise()
    def __init__(self, exact: Exact, law: LawConstants) -> None:
        frame, to_modal = exact.frame, law.exact_to_modal
        basis, levels = to_modal.inv(), np.asarray(law.levels)
        out, back = frame.columns(basis), frame.rows(to_modal)

        def by_power(matrix: Rational, powers: Array) -> dict[float, float]:
            values = rounded(to_modal * matrix * basis)
            parts = {float(power): values * (powers == power) for power in np.unique(powers)}
            # The second term covers the rounding of this very product.
            return {
                power: float(
                    np.linalg.norm(out @ part @ back)
                    + 1e-13 * np.linalg.norm(np.abs(out) @ np.abs(part) @ np.abs(back))
                )
                for power, part in parts.items()
                if part.any()
            }

        def length(matrix: Rational) -> float:
            return length_bound(frame.inverse * balls(matrix) * frame.factor)

        steps = levels[:, None] - levels
        drift, feedback = exact.A + exact.B * exact.K0, exact.B * exact.K
        self._generator = by_power(
            exact.structure + basis * rational(np.diag(levels)) * to_modal, steps
        )
        self._drift = by_power(drift, steps - 1)
        self._feedback = by_power(feedback, levels[:, None] + 0 * levels)
        self._drift_size, self._feedback_size = length(drift), length(feedback)

    @property
    def generator_error(self) -> float:
        return sum(self._generator.values())

    def deviation(self, tau: float) -> float:
        """Return a bound that holds for every exponent between 0 and `tau`."""

        def change(power: float) -> float:
            return abs(math.expm1(power * tau))

        if tau == 0:
            return 0.0
        try:
            twist = math.expm1(
                sum(
                    size * (change(p) / abs(p) if p else abs(tau))
                    for p, size in self._generator.items()
                )
            )
            drift, feedback = (
                sum(size * change(power) for power, size in parts.items())
                for parts in (self._drift, self._feedback)
            )
        except OverflowError:
            return math.inf
        twisted = (self._drift_size + drift) * (2 + twist) + self._feedback_size + feedback
        return (drift + feedback + twist * twisted) * (1 + 1e-9)


def farthest(holds: Callable[[float], bool], sign: float, clamp: float | None) -> float:
    """Return the norm up to which `holds(ln r)`, which once false stays so further from 1.

    Beyond a clamp the law no longer changes, so what reaches the clamp goes on for ever.
    """
    inside, outside = 0.0, math.log(clamp) if clamp else sign * _FARTHEST
    if holds(outside):
        return math.inf if sign > 0 else 0.0
    for _ in range(40):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return math.exp(inside)


class Rates(NamedTuple):
    """Proved rates of a design, before rounding is allowed for."""

    decay: float  # of the homogeneous norm
    linear: float  # of ‖x‖_P under the linear gain
    fastest: float  # at which the dilation stretches
    rounding: Rounding
    has_unreached_states: bool  # which decay only exponentially


def settling_time(claim: Claim, rates: Rates, start: float, level: float) -> float:
    if not start > level:
        return 0.0 if start <= level else math.nan
    mu, floor, ceiling = claim.mu, claim.norm_floor or 0.0, claim.norm_ceiling or math.inf
    if math.isinf(start) or (level == 0 and (floor or mu >= 0 or rates.has_unreached_states)):
        return math.inf
    start *= 1 + RESIDUAL_LIMIT  # it comes from the compiled norm
    upper, lower = min(max(start, floor), ceiling), min(max(level, floor), ceiling)
    deviation = max(
        rates.rounding.deviation(mu * math.log(r)) for r in (upper, lower or CHECKED_NORMS[0])
    )
    share = 1 - deviation / rates.linear - 1e-7
    if not share > 0:
        return math.inf

    time = 0.0
    # Beyond a clamp c, ‖d(−ln c)x‖_P decays at c^μ times the linear rate.
    if start > ceiling:
        time += rates.fastest * math.log(start / ceiling) / (ceiling**mu * rates.linear)
    if level < floor:
        time += rates.fastest * math.log(floor / level) / (floor**mu * rates.linear)
    if upper > lower:
        span = math.log(upper / lower) if lower else math.inf
        time += (-(upper**-mu) * math.expm1(mu * span) / -mu if mu else span) / rates.decay
    return time / share
