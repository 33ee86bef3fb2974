"""Turning a request into a certified design, by whichever route survives double precision."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array, rounded_text
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.exact import Frame, rational
from qube_homog.design import peaks, search
from qube_homog.design.certificate import LAW_CHECK, RATE_CHECK, Check, CheckError, Proof
from qube_homog.design.claim import Claim, Exact, require_degree
from qube_homog.design.invariance import closed_loop_of, least_invariant_scale
from qube_homog.design.lyapunov import gramian_design, riccati_gain, roomy_frame
from qube_homog.design.polish import polish
from qube_homog.design.problem import Problem, Solution, scaled_to_fit
from qube_homog.design.result import Design
from qube_homog.design.structure import Chains, stabilisable_chains
from qube_homog.design.system import System

_TIME_LIMIT = 40.0  # s; the best design found by then is returned
_THICKNESSES = (1e-13, 1e-10, 1e-7, 1e-4)
_SLACKS = (2e-5, 2e-3, 5e-2)
_NUMERICAL = (ArithmeticError, ValueError, np.linalg.LinAlgError)


class RefusalError(DesignError):
    """One route failed, for a reason that the user can act on."""


def stored(system: System, frame: Frame, settings: dict[str, Any], build: Any = Design) -> Any:
    """Round an ellipsoid to floats, and enlarge it until those very numbers are invariant."""
    X, G0, mu = frame.shape(), settings["G0"], settings["mu"]
    if (
        abs(math.frexp(mu)[0]) == 0.5 and abs(mu) > 0.1
    ):  # then a rounding of G0's diagonal makes I + μG0 exact
        settings = {**settings, "G0": (np.eye(len(X)) + mu * G0 - np.eye(len(X))) / mu}
    loop = rational(system.A) + rational(system.B) * (
        rational(settings["K0"]) + rational(settings["K"])
    )
    scale, beta = least_invariant_scale(system, loop, Frame.of(X))
    if not 0 < scale < math.inf:
        raise CheckError(Check("invariance LMI", -math.inf, True))
    # Scaling rounds X once more, unless it is by a power of two.
    scales = [scale * (1 + slack) for slack in _SLACKS] + [2.0 ** math.ceil(math.log2(1.1 * scale))]
    for each, slack in zip(scales, (*_SLACKS, _SLACKS[-1]), strict=True):
        try:
            return build(**system._asdict(), X=each * X, beta=beta * (1 - slack / 4), **settings)
        except CheckError as error:
            failure = error
            if not (isinstance(error.check, Check) and error.check.name == "invariance LMI"):
                break
    raise failure


def first_that_passes(attempts: Iterator[Callable[[], Design]], cure: str) -> Design:
    """Return the first design that passes its checks, or raise the most telling failure."""
    refusal: DesignError | None = None
    cause = ""
    for attempt in attempts:
        try:
            with np.errstate(all="ignore"):
                return attempt()
        except RefusalError as error:
            refusal = refusal or error
        except CheckError as error:
            if isinstance(error.check, Check) and not cause:
                cause = f" ('{error.check.name}' is at {error.check.value:.2g})"
                if error.check.name in (LAW_CHECK, RATE_CHECK):
                    cure += ", bring mu nearer to 0, narrow norm_floor and norm_ceiling"
        except _NUMERICAL:
            continue
    if refusal and not cause:
        raise DesignError(str(refusal))
    raise DesignError(
        f"The design is too ill-conditioned to pass its checks in double precision{cause}. "
        f"{cure}, or scale the states of A and B to similar sizes."
    )


def chains_for(system: System, mu: float, mu_outside: float | None = None) -> list[Chains]:
    found = stabilisable_chains(system.A, system.B)
    require_degree(mu, int(found[0].levels.max(initial=0)) + 1)
    require_degree(mu_outside or 0.0, int(found[0].levels.max(initial=0)) + 1, "mu_outside")
    if (mu or mu_outside) and not found[0].reached:
        raise InputError("No input reaches the plant, so a degree cannot act. Give mu = 0.")
    return found


def _law(problem: Problem, gain: Array) -> dict[str, Any]:
    return {"K": gain - problem.K0, "K0": problem.K0, "G0": problem.G0, "mu": problem.mu} | (
        {"mu_outside": problem.mu_outside} if problem.mu_outside else {}
    )


def _feasible_degrees(problem: Problem, gain: Array, index: int, deadline: float) -> str:
    """Return, by bisection, an interval of μ at whose ends a monotone ellipsoid was found."""

    def end(limit: float) -> float:
        inside, outside, trial = 0.0, limit, limit
        while abs(outside - inside) > max(4e-3 * abs(inside), 1e-4):
            changed = dataclasses.replace(problem, mu=trial, mu_outside=None)
            works = search.monotone_start(changed, gain, deadline)[0]
            inside, outside = (trial, outside) if works else (inside, trial)
            trial = (inside + outside) / 2
        return inside

    return f"[{rounded_text(end(-1.0), True, 3)}, {rounded_text(end(1 / index), False, 3)}]"


def upgraded(
    problem: Problem, gain: Array, found: list[Chains], settings: dict[str, Any]
) -> Design:
    """Return the design with the least ellipsoid for a gain."""
    deadline, system = time.monotonic() + _TIME_LIMIT, problem.system
    hopeless: list[tuple[Problem, bool]] = []

    def readings() -> Iterator[Chains]:
        yield from found
        if problem.degrees and system.B.shape[1] > 1:  # other chains may suit this loop better
            frame = roomy_frame(closed_loop_of(system, gain))
            yield from stabilisable_chains(system.A, system.B, frame)

    def attempt(changed: Problem) -> Design:
        solution, is_impossible = search.least_for_gain(changed, gain, deadline)
        if solution is None:
            hopeless.append((changed, is_impossible))
            raise RefusalError("")
        design: Design = stored(system, solution.frame, _law(changed, gain) | settings)
        return design

    def attempts() -> Iterator[Callable[[], Design]]:
        for chains in readings():
            failures = len(hopeless)
            for thickness in _THICKNESSES:
                changed = dataclasses.replace(
                    problem, G0=chains.G0, K0=chains.K0, thickness=thickness
                )
                if len(hopeless) == failures:
                    yield lambda: attempt(changed)  # noqa: B023 (called at once)

    try:
        return first_that_passes(
            attempts(), "Use a gain with poles nearer to the plant's own rates"
        )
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


def _starts(problem: Problem, chains: Chains) -> Iterator[Solution | None]:
    """Yield valid designs to start from, of several speeds and kinds."""
    system, radius = problem.system, problem.max_pole_radius
    index = int(chains.levels.max(initial=0)) + 1
    natural = float(np.abs(np.linalg.eigvals(system.A)).max()) or 1.0
    fastest = (radius or natural) / (2 * index)
    for rho in (fastest, fastest / 8, min(natural / index, fastest / 2)):
        try:
            frame, K = gramian_design(system, chains, problem.mu, rho)
            yield scaled_to_fit(problem, frame, chains.K0 + K)
        except _NUMERICAL:
            continue
    n, m = system.B.shape
    for effort in (1.0, 1e3):
        plain = dataclasses.replace(problem, C=np.eye(n + m, n), E=effort * np.eye(n + m, m, -n))
        if (gain := riccati_gain(plain)) is not None:
            yield scaled_to_fit(problem, roomy_frame(closed_loop_of(system, gain)), gain)


def _least(problem: Problem, chains: Chains, deadline: float) -> Solution | None:
    """Return the best gain and ellipsoid that the search finds."""
    best: Solution | None = None
    if (gain := riccati_gain(problem)) is not None:
        unlimited = dataclasses.replace(problem, mu=0.0, mu_outside=None, max_input=None)
        best = search.least_for_gain(unlimited, gain, deadline)[0]
        if best and search.merit(problem, best) <= math.log(best.cost):
            return best  # no limit binds, so this is the optimum itself
    starts = [each for each in (best, *_starts(problem, chains)) if each]
    starts.sort(key=lambda each: (search.merit(problem, each), each.cost))
    best = None
    for start in starts:
        found = search.descend(problem, start, deadline - _TIME_LIMIT / 5)
        if found is None:
            continue
        polished = polish(problem, found, deadline)
        is_second = best is not None
        best = min(
            filter(None, (best, found, polished)), key=lambda each: search.merit(problem, each)
        )
        is_feasible = search.merit(problem, best) <= math.log(best.cost)
        if is_feasible and (is_second or found.cost < 0.99 * start.cost):
            break
    return best


def optimised(problem: Problem, found: list[Chains], settings: dict[str, Any]) -> Design:
    """Return the design with the best gain."""
    _require_holdable(problem)
    deadline, system, limit = time.monotonic() + _TIME_LIMIT, problem.system, problem.max_input
    settings = {**settings, "max_pole_radius": problem.max_pole_radius}
    unreached = float(np.abs(found[0].unreached_poles).max(initial=0))
    if problem.max_pole_radius and unreached > problem.max_pole_radius:
        raise DesignError(
            f"The request is infeasible: no input moves a pole of size {unreached:.4g}. "
            "Raise max_pole_radius above that."
        )
    gave_up: list[Chains] = []

    def attempt(changed: Problem, chains: Chains) -> Design:
        while True:
            solution = _least(changed, chains, deadline)
            if solution is None or search.merit(changed, solution) > math.log(solution.cost):
                gave_up.append(chains)
                cure = "Raise max_input, shrink D" if limit else "Bring mu nearer to 0"
                raise RefusalError(
                    "The solver found no X and K that keep the limits, which does not prove that "
                    f"there are none. {cure}, or change max_pole_radius."
                )
            law = _law(changed, solution.gain) | settings
            if limit and len(changed.input_levels) < 6:
                proof = stored(
                    system,
                    solution.frame,
                    law,
                    lambda mu_outside=None, **rest: Proof(Exact(Claim(**rest))),
                )
                peak, level = peaks.input_peak(proof.exact, proof.controller.law, proof.slip)
                if peak >= limit:
                    # K0 and the homogeneous term cancel less on some inner level set.
                    changed = dataclasses.replace(
                        changed, input_levels=(*changed.input_levels, level)
                    )
                    continue
            design: Design = stored(system, solution.frame, law | {"max_input": limit})
            return design

    def attempts() -> Iterator[Callable[[], Design]]:
        for chains in found:
            for thickness in _THICKNESSES:
                changed = dataclasses.replace(
                    problem, G0=chains.G0, K0=chains.K0, thickness=thickness
                )
                if time.monotonic() < deadline and not any(each is chains for each in gave_up):
                    yield lambda: attempt(changed, chains)  # noqa: B023 (called at once)

    return first_that_passes(attempts(), "Bring max_pole_radius nearer to the plant's own rates")
