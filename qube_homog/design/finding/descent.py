"""From any valid ellipsoid down to the least: over β, in which the problem is not convex.

Lower bounds, computed in floating point, tell how near to the least it has come.
"""

import dataclasses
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
    output_trace,
    scaled_to_fit,
)
from qube_homog.design.proving.invariance import closed_loop_of
from qube_homog.design.result import Design, with_findings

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


TOLERANCE = 1.1  # a trace within this factor of a lower bound counts as least
_AIM = 1.08
_MOST_BETAS = 24


def sweep(
    problem: Problem, best: Solution, slow_limit: float, fastest_beta: float, deadline: float
) -> tuple[Solution, float]:
    """Go through every β. Return the best solution met, and a lower bound, which is 0 if unknown.

    The problem is convex at one β only. But what is feasible at a β is so at a smaller one once it
    is scaled by their ratio, so β times the least trace never falls as β rises. Each solve thus
    bounds the trace over a stretch of larger β. `slow_limit` is that product at 0.
    """
    from qube_homog.design.finding import lmi

    product, bound, beta = slow_limit, math.inf, 0.0
    for _ in range(_MOST_BETAS):
        beta = min(max(_AIM * product / best.cost, _AIM * beta), fastest_beta)
        bound = min(bound, product / beta) if beta else 0.0
        if beta in (0, fastest_beta) or time.monotonic() > deadline:
            return best, bound if beta == fastest_beta else 0.0
        proposal, is_infeasible = lmi.improve(
            dataclasses.replace(problem, thickness=0.0), best, beta
        )
        if is_infeasible:
            return best, bound
        if proposal is None:
            continue
        trace = output_trace(problem, *proposal)
        product = max(product, beta * trace)
        if trace < 0.99 * best.cost and (start := scaled_to_fit(problem, *proposal)):
            found = descend(problem, start._replace(beta=beta), deadline)
            best = min(best, found or best, key=lambda each: merit(problem, each))
    return best, 0.0


def judged(design: Design, problem: Problem, bound: float, why: str) -> Design:
    """Return the design with its `excess` over a lower bound, and a note unless that is small."""
    trace = output_trace(problem, Frame.of(design.X), np.asarray(design.linear_gain))
    bound *= trace > 0.98 * bound  # the design itself would refute it
    excess = max(trace / bound, 1.0) if bound > 0 else math.inf
    if excess <= TOLERANCE:
        return with_findings(design, excess=excess)
    size = f" Its trace is {excess:.3g} times a lower bound." if bound > 0 else ""
    return with_findings(design, f"The ellipsoid may not be the least: {why}.{size}", excess=excess)
