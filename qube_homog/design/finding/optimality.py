"""How near to the least an ellipsoid is. The bounds are computed in floating point."""

import dataclasses
import math
import time

import numpy as np

from qube_homog._base.exact import Frame
from qube_homog.design.finding.descent import descend, merit
from qube_homog.design.finding.problem import Problem, Solution, output_trace, scaled_to_fit
from qube_homog.design.result import Design, with_findings

TOLERANCE = 1.1  # a trace within this factor of a lower bound counts as least
_AIM = 1.08
_MOST_SOLVES = 24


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
    for _ in range(_MOST_SOLVES):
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
