"""The gain with the least ellipsoid."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import rational
from qube_homog.design.finding.descent import TOLERANCE, descend, judged, merit, sweep
from qube_homog.design.finding.fixed_gain import least_for_gain
from qube_homog.design.finding.lyapunov import (
    LeastEllipsoid,
    RiccatiPoint,
    gramian_design,
    riccati_path,
    roomy_frame,
)
from qube_homog.design.finding.polish import polish
from qube_homog.design.finding.problem import Problem, Solution, scaled_to_fit
from qube_homog.design.finding.storing import (
    NUMERICAL,
    TIME_LIMIT,
    RefusalError,
    first_of_readings,
    law_of,
    stored,
)
from qube_homog.design.plant.structure import Chains
from qube_homog.design.proving import peaks
from qube_homog.design.proving.claim import Claim, Exact
from qube_homog.design.proving.invariance import closed_loop_of
from qube_homog.design.proving.proof import Proof
from qube_homog.design.result import Design

_WORTH_IT = 0.99  # a faster or further design must bring the trace below this share
_MOST_RIVALS = 8


def _require_holdable(problem: Problem) -> None:
    """Refuse an input limit that a constant disturbance provably overcomes.

    Along a left null vector v of A, vᵀx only integrates vᵀ(Bu + Dω).
    """
    system, limit = problem.system, problem.max_input
    kernel, count = rational(system.A).transpose().numer_denom()[0].nullspace()
    for column in kernel.transpose().tolist()[: count if limit else 0]:
        v = type(rational(system.A))([column])
        push, pull = v * rational(system.D), v * rational(system.B)
        needed = (push * rational(system.Q).inv() * push.transpose())[0, 0]
        if needed > (pull * pull.transpose())[0, 0] * rational([[limit or 0.0]])[0, 0] ** 2:
            raise DesignError(
                "The request is infeasible: a constant disturbance pushes harder than any input "
                f"within max_input = {limit:g} can push back. Raise max_input, or shrink D."
            )


def _keeps_limits(problem: Problem, solution: Solution | None) -> bool:
    return solution is not None and merit(problem, solution) <= math.log(solution.cost)


class _Search:
    """One request. The Riccati gains are its lower bound, and with plain LQR gains its rivals."""

    def __init__(self, problem: Problem, unreached_poles: Array) -> None:
        self.deadline, self.path = time.monotonic() + TIME_LIMIT, riccati_path(problem)
        self._problem, self._system = problem, problem.system
        self._fastest_beta = -2 * float(unreached_poles.real.max(initial=-math.inf))
        self.bound, self.is_endless = 0.0, False
        if self.path:
            least = min(self.path, key=lambda each: each.trace)
            # Where the trace still falls at the end of the path, no ellipsoid is the least.
            self.is_endless = self.path[-1].beta < min(2 * least.beta, self._fastest_beta / 3)
            self.bound = 0.0 if self.is_endless else self._bound_near(least)

    def _bound_near(self, least: RiccatiPoint) -> float:
        """Return the path's least trace, or less where the path has gaps or cannot be trusted."""
        try:
            is_accurate = LeastEllipsoid(self._problem, least.gain).trace > 0.98 * least.trace
        except NUMERICAL:
            is_accurate = False
        if not is_accurate or self.path[0].trace < 10 * least.trace:
            return 0.0
        # β times the trace never falls, which bounds the trace within a gap.
        gaps = [
            before.trace * before.beta / after.beta
            for before, after in itertools.pairwise(self.path)
            if after.beta > 3 * before.beta
        ]
        return min([least.trace, *gaps])

    def _is_within_radius(self, gain: Array) -> bool:
        poles = np.linalg.eigvals(self._system.A + self._system.B @ gain)
        return bool(np.abs(poles).max() < (self._problem.max_pole_radius or math.inf))

    @functools.cached_property
    def _lqr_paths(self) -> list[list[RiccatiPoint]]:
        n, m = self._system.B.shape
        return [
            riccati_path(
                dataclasses.replace(
                    self._problem, C=np.eye(n + m, n), E=effort * np.eye(n + m, m, -n)
                )
            )
            for effort in (1.0, 1e3, 1e-2)
        ]

    def _on_the_path(self, problem: Problem) -> Solution | None:
        """Return the best Riccati gain that can be stored, and of equally good ones the slowest."""
        unlimited = dataclasses.replace(problem, mu=0.0, mu_outside=None, max_input=None)
        best: Solution | None = None
        order = self.path if self.is_endless else sorted(self.path, key=lambda each: each.trace)
        for point in order:
            if best is None or point.trace < _WORTH_IT * best.cost:
                found = least_for_gain(unlimited, point.gain, self.deadline)[0]
                if found and (best is None or found.cost < _WORTH_IT * best.cost):
                    best = found
        return best

    def _starts(self, problem: Problem, chains: Chains) -> Iterator[Solution | None]:
        """Yield valid designs to start from, of several speeds and kinds."""
        system, radius = problem.system, problem.max_pole_radius
        index = int(chains.levels.max(initial=0)) + 1
        natural = float(np.abs(np.linalg.eigvals(system.A)).max()) or 1.0
        fastest = (radius or natural) / (2 * index)
        for rho in (fastest, fastest / 8, min(natural / index, fastest / 2)):
            with suppress(*NUMERICAL):
                frame, K = gramian_design(system, chains, problem.mu, rho)
                yield scaled_to_fit(problem, frame, chains.K0 + K)
        gains = [
            min(path, key=lambda each: each.trace).gain for path in self._lqr_paths[:2] if path
        ]
        is_stable = np.linalg.eigvals(system.A).real.max() < 0
        for gain in gains + [np.zeros(system.B.T.shape)] * bool(is_stable):
            with suppress(*NUMERICAL):
                yield scaled_to_fit(problem, roomy_frame(closed_loop_of(system, gain)), gain)

    def _descended(self, problem: Problem, starts: list[Solution]) -> Solution | None:
        best = None
        for start in sorted(starts, key=lambda each: (merit(problem, each), each.cost)):
            found = descend(problem, start, self.deadline - TIME_LIMIT / 5)
            if found is None:
                continue
            is_second, polished = best is not None, polish(problem, found, self.deadline)
            best = min(filter(None, (best, found, polished)), key=lambda s: merit(problem, s))
            if _keeps_limits(problem, best) and (is_second or found.cost < _WORTH_IT * start.cost):
                break
        return best

    def _after_rivals(self, problem: Problem, best: Solution | None) -> Solution | None:
        """Let the cheap gains that could be better try, since the descent is only local."""
        rivals = []
        for path in (self.path, *self._lqr_paths):
            # Along a path the slow gains are all alike, and the fast ones differ.
            for point in [each for each in path if self._is_within_radius(each.gain)][-6:]:
                with suppress(*NUMERICAL):
                    rivals.append((LeastEllipsoid(problem, point.gain), point.gain))
        for least, gain in sorted(rivals, key=lambda each: each[0].trace)[:_MOST_RIVALS]:
            to_beat = _WORTH_IT * best.cost if best and _keeps_limits(problem, best) else math.inf
            if least.trace < to_beat and time.monotonic() < self.deadline:
                found = least_for_gain(problem, gain, self.deadline, least=least)[0]
                if found and _keeps_limits(problem, found) and found.cost < to_beat:
                    best = polish(problem, found, self.deadline)
        return best

    def least(self, problem: Problem, chains: Chains) -> tuple[Solution | None, float]:
        """Return the best gain and ellipsoid that are found, and a lower bound of the trace."""
        best = self._on_the_path(problem)
        if _keeps_limits(problem, best):  # none binds, so this is the optimum itself
            return best, self.bound
        starts = [each for each in (best, *self._starts(problem, chains)) if each]
        best = self._after_rivals(problem, self._descended(problem, starts))
        # Without a radius or an input limit, the problem at one β is a semidefinite program.
        is_convex = not (problem.max_pole_radius or problem.max_input)
        if best and is_convex and 0 < self.bound < best.cost / TOLERANCE:
            beaten = [k for k, each in enumerate(self.path) if each.trace < best.cost]
            ends = [each.beta for each in self.path[max(beaten, default=-1) + 1 :]]
            fastest = min([*ends, self._fastest_beta])
            slow_limit = self.path[0].trace * self.path[0].beta
            best, swept = sweep(problem, best, slow_limit, fastest, self.deadline)
            return best, max(swept, self.bound)
        return best, self.bound

    def why_it_may_not_be_least(self) -> str:
        if self._problem.max_pole_radius or self._problem.max_input:
            return "under these limits the problem is not convex, so this is a local optimum"
        if self.is_endless:
            return (
                "the trace still falls as the gain grows, so this gain is huge. Give "
                "max_pole_radius for a useful one"
            )
        return (
            "the search ended, or double precision was not accurate enough, before the lower "
            "bound was reached"
        )


def _certified(
    search: _Search, problem: Problem, chains: Chains, settings: dict[str, Any]
) -> Design:
    system, limit = problem.system, problem.max_input
    while True:
        solution, bound = search.least(problem, chains)
        if solution is None or not _keeps_limits(problem, solution):
            cures = {
                "Raise max_input, or shrink D.": limit,
                "Bring mu nearer to 0.": problem.mu,
                "Change max_pole_radius.": problem.max_pole_radius,
            }
            cure = " ".join(text for text, applies in cures.items() if applies)
            raise RefusalError(
                "The solver found no X and K that keep the limits, which does not prove that "
                f"there are none. {cure or 'Give max_pole_radius, or upgrade a gain of your own.'}"
            )
        law = law_of(problem, solution.gain) | settings
        if limit and len(problem.input_levels) < 6:
            proof = stored(
                system,
                solution.frame,
                law,
                lambda mu_outside=None, **rest: Proof(Exact(Claim(**rest))),
            )
            peak, level = peaks.input_peak(proof.exact, proof.controller.law, proof.slip)
            if peak >= limit:
                # K0 and the homogeneous term cancel less on some inner level set.
                problem = dataclasses.replace(problem, input_levels=(*problem.input_levels, level))
                continue
        design = stored(system, solution.frame, law | {"max_input": limit})
        return judged(design, problem, bound, search.why_it_may_not_be_least())


def optimised(problem: Problem, found: list[Chains], settings: dict[str, Any]) -> Design:
    """Return the design with the best gain."""
    _require_holdable(problem)
    settings = {**settings, "max_pole_radius": problem.max_pole_radius}
    unreached = float(np.abs(found[0].unreached_poles).max(initial=0))
    if problem.max_pole_radius and unreached > problem.max_pole_radius:
        raise DesignError(
            f"The request is infeasible: no input moves a pole of size {unreached:.4g}. "
            "Raise max_pole_radius above that."
        )
    search = _Search(problem, found[0].unreached_poles)

    def attempt(changed: Problem, chains: Chains) -> Design:
        if time.monotonic() > search.deadline:
            raise ArithmeticError
        return _certified(search, changed, chains, settings)

    verb = (
        "Bring max_pole_radius nearer" if problem.max_pole_radius else "Give a max_pole_radius near"
    )
    return first_of_readings(problem, found, attempt, f"{verb} to the plant's own rates")
