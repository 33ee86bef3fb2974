"""From any valid ellipsoid down to the least: over β, in which the problem is not convex."""

import dataclasses
import math
import time

import numpy as np

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.exact import Frame
from qube_homog.design.invariance import closed_loop_of
from qube_homog.design.lyapunov import least_ellipsoid, roomy_frame
from qube_homog.design.problem import Problem, Solution, monotonicity, scaled_to_fit

_CONVERGED = 1e-4  # of the trace's logarithm
_FINEST_STEP = 0.01  # of β's logarithm
_MOST_SOLVES = 80


def _input_excess(problem: Problem, solution: Solution) -> float:
    from qube_homog.design import lmi

    if not problem.max_input:
        return 0.0
    frame = solution.frame
    sizes = [
        np.linalg.norm(
            r ** (1 + problem.mu) * frame.rows(solution.gain) + lmi.level_gain(problem, frame, r), 2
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
    return math.log(solution.cost + 1e-300) + 2e3 * _input_excess(problem, solution)


def descend(problem: Problem, start: Solution, deadline: float) -> Solution | None:
    """Solve again about each better answer, and move β, until neither helps.

    `start` need not meet the limits. The result is None if no answer does.
    """
    from qube_homog.design import lmi

    best, least, beta = start, merit(problem, start), start.beta
    tried: dict[float, float] = {}

    def attempt(at: float) -> float:
        """Return by how much a solve at this β improves on the best."""
        nonlocal best, least, beta
        proposal = lmi.improve(problem, best, at)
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


def monotone_start(problem: Problem, gain: Array, deadline: float) -> tuple[Solution | None, bool]:
    """Return any monotone invariant ellipsoid of a gain, or else whether none provably exists.

    The disturbance plays no part: a multiple of any ellipsoid that the loop shrinks is invariant.
    """
    from qube_homog.design import lmi

    closed_loop = closed_loop_of(problem.system, gain)
    frame: Frame | None = roomy_frame(closed_loop)
    for _ in range(10):
        if frame is None or time.monotonic() > deadline:
            break
        shrinks = np.linalg.eigvalsh(symmetric(frame.map(closed_loop)))[-1] < 0
        if shrinks and monotonicity(problem, frame) >= problem.monotonicity_margin:
            return scaled_to_fit(problem, frame, gain), False
        frame, is_impossible = lmi.rounder(problem, frame, closed_loop)
        if is_impossible:
            return None, True
    return None, False


def least_for_gain(
    problem: Problem, gain: Array, deadline: float, start: Solution | None = None
) -> tuple[Solution | None, bool]:
    """Return the least ellipsoid of a gain, or else whether none provably exists."""
    problem = dataclasses.replace(problem, gain=gain)
    unconstrained = least_ellipsoid(problem, gain)
    # An optimum that keeps the other conditions by itself solves the problem, with no solver.
    is_monotone = (
        unconstrained and monotonicity(problem, unconstrained.frame) >= problem.monotonicity_margin
    )
    if (
        unconstrained
        and is_monotone
        and not (problem.max_input and _input_excess(problem, unconstrained))
    ):
        return unconstrained, False
    if start is None:
        start, is_impossible = monotone_start(problem, gain, deadline)
        if start is None:
            return None, is_impossible
    if unconstrained:  # its β is nearer to the best than that of an arbitrary ellipsoid
        start = start._replace(beta=math.sqrt(start.beta * unconstrained.beta))
    return descend(problem, start, deadline), False
