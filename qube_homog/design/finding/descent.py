"""From any valid ellipsoid down to the least: over β, in which the problem is not convex."""

import math
import time

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.exact import Frame
from qube_homog.design.finding.problem import (
    Problem,
    Solution,
    level_gain,
    monotonicity,
    scaled_to_fit,
)
from qube_homog.design.proving.invariance import closed_loop_of

_CONVERGED = 1e-4  # of the trace's logarithm
_FINEST_STEP = 0.01  # of β's logarithm
_MOST_SOLVES = 80


def input_excess(problem: Problem, solution: Solution) -> float:
    if not problem.max_input:
        return 0.0
    frame = solution.frame
    sizes = [
        np.linalg.norm(
            r ** (1 + problem.mu) * frame.rows(solution.gain) + level_gain(problem, frame, r), 2
        )
        for r in problem.input_levels
    ]
    return max(math.log(max(sizes) / (0.999 * problem.max_input) + 1e-300), 0.0)


def pole_radius(problem: Problem, frame: Frame, gain: Array) -> float:
    return float(np.abs(np.linalg.eigvals(frame.map(closed_loop_of(problem.system, gain)))).max())


def merit(problem: Problem, solution: Solution | None) -> float:
    """Return the trace's logarithm, with a steep penalty for too large an input."""
    if (
        solution is None
        or monotonicity(problem, solution.frame) < 0.99 * problem.monotonicity_margin
    ):
        return math.inf
    radius = problem.max_pole_radius
    if radius and pole_radius(problem, solution.frame, solution.gain) >= radius:
        return math.inf
    return math.log(solution.cost + 1e-300) + 2e3 * input_excess(problem, solution)


def descend(problem: Problem, start: Solution, deadline: float) -> Solution | None:
    """Solve again about each better answer, and move β, until neither helps.

    `start` need not meet the limits. The result is None if no answer does.
    """
    from qube_homog.design.finding import lmi

    best, least, beta = start, merit(problem, start), start.beta
    tried: dict[float, float] = {}

    def attempt(at: float) -> float:
        """Return by how much a solve at this β improves on the best."""
        nonlocal best, least, beta
        proposal = lmi.improve(problem, best, at)[0]
        found = scaled_to_fit(problem, *proposal) if proposal else None
        value = tried[at] = merit(problem, found)
        gained = least - value if value < least else 0.0
        if found and gained:
            best, least, beta = found, value, at
        return gained

    step, direction, recentre = 0.5, 1.0, True
    for _ in range(_MOST_SOLVES):
        if time.monotonic() > deadline or step < _FINEST_STEP:
            break
        if recentre:
            gained = attempt(beta)
            recentre = gained > 0.05
            if least == math.inf:  # a slower loop is always the easier one
                beta, recentre = beta / 4, beta > 1e-4 * start.beta
                step *= recentre
            continue
        centre = beta
        if gained := attempt(centre * math.exp(direction * step)):
            recentre = gained > 1
        elif gained := attempt(centre * math.exp(-direction * step)):
            direction, recentre = -direction, gained > 1
        else:
            below, above = (tried[centre * math.exp(sign * step)] - least for sign in (-1, 1))
            if math.isfinite(below + above) and below + above > 0:
                if (below - above) ** 2 / (8 * (below + above)) < _CONVERGED and step < 0.3:
                    break
                attempt(centre * math.exp(step * (below - above) / (2 * (below + above))))
            step /= 3
    return best if least < math.inf else None
