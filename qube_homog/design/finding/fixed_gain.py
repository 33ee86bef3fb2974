"""The least ellipsoid of a given gain."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array, rounded_text, symmetric
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import Frame
from qube_homog.design.finding.descent import TOLERANCE, descend, input_excess, judged, sweep
from qube_homog.design.finding.lyapunov import LeastEllipsoid, roomy_frame
from qube_homog.design.finding.problem import Problem, Solution, monotonicity, scaled_to_fit
from qube_homog.design.finding.storing import (
    NUMERICAL,
    TIME_LIMIT,
    RefusalError,
    first_of_readings,
    law_of,
    stored,
)
from qube_homog.design.plant.structure import Chains, stabilisable_chains
from qube_homog.design.proving.invariance import closed_loop_of
from qube_homog.design.result import Design


def monotone_start(problem: Problem, gain: Array, deadline: float) -> tuple[Solution | None, bool]:
    """Return any monotone invariant ellipsoid of a gain, or else whether none provably exists.

    The disturbance plays no part: a multiple of any ellipsoid that the loop shrinks is invariant.
    """
    from qube_homog.design.finding import lmi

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


def _keeps_the_rest(problem: Problem, solution: Solution) -> bool:
    is_monotone = monotonicity(problem, solution.frame) >= problem.monotonicity_margin
    return is_monotone and not input_excess(problem, solution)


def least_for_gain(
    problem: Problem,
    gain: Array,
    deadline: float,
    start: Solution | None = None,
    least: LeastEllipsoid | None = None,
) -> tuple[Solution | None, bool]:
    """Return the least ellipsoid of a gain, or else whether none provably exists."""
    problem = dataclasses.replace(problem, gain=gain)
    try:
        free = (least or LeastEllipsoid(problem, gain)).thickened(problem.thickness)
    except NUMERICAL:
        free = None
    if free and _keeps_the_rest(problem, free):  # then it solves the problem, with no solver
        return free, False
    if start is None:
        start, is_impossible = monotone_start(problem, gain, deadline)
        if start is None:
            return None, is_impossible
    if free:  # its β is nearer to the best than that of an arbitrary ellipsoid
        start = start._replace(beta=(start.beta * free.beta) ** 0.5)
    return descend(problem, start, deadline), False


def _feasible_degrees(problem: Problem, gain: Array, index: int, deadline: float) -> str:
    """Return, by bisection, an interval of μ at whose ends a monotone ellipsoid was found."""

    def end(limit: float) -> float:
        inside, outside, trial = 0.0, limit, limit
        while abs(outside - inside) > max(4e-3 * abs(inside), 1e-4):
            changed = dataclasses.replace(problem, mu=trial, mu_outside=None)
            works = monotone_start(changed, gain, deadline)[0]
            inside, outside = (trial, outside) if works else (inside, trial)
            trial = (inside + outside) / 2
        return inside

    return f"[{rounded_text(end(-1.0), True, 3)}, {rounded_text(end(1 / index), False, 3)}]"


def upgraded(
    problem: Problem, gain: Array, found: list[Chains], settings: dict[str, Any]
) -> Design:
    """Return the design with the least ellipsoid for a gain."""
    deadline, system = time.monotonic() + TIME_LIMIT, problem.system
    hopeless: list[tuple[Problem, bool]] = []
    problem = dataclasses.replace(problem, gain=gain)

    @functools.cache
    def least() -> LeastEllipsoid:
        return LeastEllipsoid(problem, gain)

    def readings() -> Iterator[Chains]:
        yield from found
        if problem.degrees and system.B.shape[1] > 1:  # other chains may suit this loop better
            frame = roomy_frame(closed_loop_of(system, gain))
            yield from stabilisable_chains(system.A, system.B, frame)

    def attempt(changed: Problem, _: Chains) -> Design:
        solution, is_impossible = least_for_gain(changed, gain, deadline, least=least())
        if solution is None:
            hopeless.append((changed, is_impossible))
            raise RefusalError("")
        design = stored(system, solution.frame, law_of(changed, gain) | settings)
        bound = least().trace
        why = "a thinner one failed its checks after rounding to double precision"
        binds = monotonicity(changed, solution.frame) < 1.5 * problem.monotonicity_margin
        if binds and solution.cost > bound * (1 + TOLERANCE) / 2:
            better, swept = sweep(
                changed, solution, least().slow_limit, least().fastest_beta, deadline
            )
            bound, why = max(bound, swept), why if swept else "the solver did not cover every beta"
            if better is not solution:
                design = stored(system, better.frame, law_of(changed, gain) | settings)
        return judged(design, problem, bound, why)

    cure = "Use a gain with poles nearer to the plant's own rates"
    try:
        return first_of_readings(problem, readings(), attempt, cure)
    except DesignError as error:
        if str(error):
            raise
    index = int(found[0].levels.max(initial=0)) + 1
    span = _feasible_degrees(hopeless[0][0], gain, index, min(deadline, time.monotonic() + 15))
    verdict = (
        "is not admissible for this gain: no invariant ellipsoid is monotone for its G0"
        if all(is_impossible for _, is_impossible in hopeless)
        else "gave no design for this gain: the solver found no monotone invariant ellipsoid, "
        "which does not prove that there is none"
    )
    both = f" with mu_outside = {problem.mu_outside}" if problem.mu_outside else ""
    raise DesignError(
        f"mu = {problem.mu}{both} {verdict}. Choose {'both well with' if both else 'mu '}in the "
        f"interval {span}, or change the gain."
    )
