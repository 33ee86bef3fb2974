"""Bounds on the time in which the norm falls from one level to another."""

import math
from typing import NamedTuple

from qube_homog.design.proving.certificate import RESIDUAL_LIMIT
from qube_homog.design.proving.claim import CHECKED_NORMS, Claim
from qube_homog.design.proving.rounding import Rounding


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
