"""The paper's four ways to a design."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import (
    Array,
    as_matrix,
    as_positive,
    as_real,
)
from qube_homog._base.errors import DesignError, InputError
from qube_homog.design.certificate import largest_input, least_invariant_scale
from qube_homog.design.lyapunov import gramian_design, least_ellipsoid
from qube_homog.design.result import Design, require_clamps, require_degree
from qube_homog.design.structure import Homogenization, homogenize, without_feedback
from qube_homog.design.system import Plant, System, make_system
from qube_homog.homogeneity.dilation import growth_rates

MONOTONICITY_MARGIN = 0.02
# A thin ellipsoid loses digits when it is stored. A design that fails for that gets more slack.
_SLACKS = (2e-5, 2e-3, 5e-2)


def _prepare(
    plant: Plant,
    D: ArrayLike | None,
    Q: ArrayLike | None,
    mu: float,
    floor: float | None,
    ceiling: float | None,
) -> tuple[System, Homogenization]:
    system = make_system(plant, D, Q)
    structure = homogenize(system[:2])
    require_degree(mu, structure.controllability_index)
    require_clamps(floor, ceiling)
    return system, structure


def _weights(state_weights: ArrayLike | None, n: int) -> Array:
    weights = np.ones(n) if state_weights is None else as_real("state_weights", state_weights)
    if weights.shape != (n,) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"state_weights must be {n} numbers above 0, one for each state.")
    return np.diag(weights)


def _design(
    system: System, structure: Homogenization, solution: tuple[Array, Array, float], **rest: Any
) -> Design:
    X, gain, beta = solution
    K0, G0 = structure.K0, structure.G0
    return Design(**system._asdict(), X=X, K=gain - K0, K0=K0, G0=G0, beta=beta, **rest)


class _InfeasibleError(DesignError):
    """No slack can help."""


def _with_enough_slack(attempt: Callable[[float], Design], cure: str) -> Design:
    for slack in _SLACKS:
        try:
            return attempt(slack)
        except _InfeasibleError as error:
            raise DesignError(str(error)) from None
        except (InputError, np.linalg.LinAlgError):
            continue
    raise DesignError(
        "X is too ill-conditioned to pass its checks in double precision. "
        f"{cure}, or scale the states of A and B to similar sizes."
    )


def direct_design(
    plant: Plant,
    *,
    mu: float,
    rho: float,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
) -> Design:
    """Design a law whose norm obeys r′ = −ρ r^(1+μ) exactly, without a solver.

    Solves A0 X + X A0ᵀ + BY + YᵀBᵀ + ρ(G_d X + X G_dᵀ) = 0, then scales X to the least size that
    the disturbance leaves invariant. `Design.settling_time` gives the time to settle.

    Parameters
    ----------
    rho
        The decay rate, above 0.
    plant, mu, D, Q, norm_floor, norm_ceiling
        As in `upgrade_gain`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the request cannot be met.
    """
    system, structure = _prepare(plant, D, Q, mu, norm_floor, norm_ceiling)
    X, gain = gramian_design(system, structure, mu, as_positive("rho", rho))

    def attempt(slack: float) -> Design:
        scale, beta = least_invariant_scale(system, gain, X)
        solution = (scale * (1 + slack) * X, gain, beta * (1 - slack / 4))
        clamps = {"norm_floor": norm_floor, "norm_ceiling": norm_ceiling}
        return _design(system, structure, solution, mu=mu, **clamps)

    return _with_enough_slack(attempt, "Bring rho nearer to the plant's own rates")


def upgrade_gain(
    plant: Plant,
    gain: ArrayLike,
    *,
    mu: float,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
    state_weights: ArrayLike | None = None,
    monotonicity_margin: float = MONOTONICITY_MARGIN,
) -> Design:
    """Upgrade a linear gain to the homogeneous law that equals it on its least invariant ellipsoid.

    Minimises tr X over X and β, under the invariance and monotonicity LMIs.

    Parameters
    ----------
    plant
        (A, B) or a continuous-time state-space object, controllable.
    gain
        The total gain, with u = +gain·x. **Negate** what python-control's `lqr` or `place` returns.
    mu
        The degree, from −1 to 1/k for the controllability index k.
    D, Q
        The disturbance enters as Dω with ωᵀQω ≤ 1. The defaults are B and I.
    norm_floor, norm_ceiling
        The clamp on the norm; the law is linear beyond it.
    state_weights
        Minimise the sum of state_weights[i] · X[i, i] in place of the trace.
    monotonicity_margin
        The ε in G_d X + X G_dᵀ ⪰ εX. A larger one makes the norm smoother and X larger.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the gain is unstable or `mu` inadmissible.
    """
    system, structure = _prepare(plant, D, Q, mu, norm_floor, norm_ceiling)
    n, m = system.B.shape
    total = as_matrix("The linear gain", gain, m, n)
    weights = _weights(state_weights, n)
    margin = as_positive("monotonicity_margin", monotonicity_margin)
    slowest = np.linalg.eigvals(system.A + system.B @ total).real.max()
    if slowest > -1e-9:
        mirrored = np.linalg.eigvals(system.A - system.B @ total).real.max() < 0
        cure = "Negate it" if mirrored else "Give a gain that makes A + BK stable"
        raise DesignError(
            f"The linear gain is unstable: A + BK has a pole with real part {slowest:+.3g}. "
            f"{cure}: the feedback is u = +Kx, opposite to python-control and MATLAB."
        )

    def attempt(slack: float) -> Design:
        solution = least_ellipsoid(system, total, weights, -2 * slowest, slack)
        factor = np.linalg.cholesky(solution[0])
        # An optimum that is monotone by itself solves the whole problem, with no solver.
        if 2 * growth_rates(structure.generator(mu), factor)[0] < margin:
            from qube_homog.design import lmi

            request = lmi.Request(
                system, structure, mu, weights, margin, -2 * slowest, slack, gain=total
            )
            constrained = lmi.least_trace(request, solution[0])
            if constrained is None:
                low, high = lmi.feasible_degrees(request, solution[0])
                raise _InfeasibleError(
                    f"mu = {mu} is not admissible for this gain: no invariant ellipsoid is "
                    f"monotone. Choose mu in the interval [{low}, {high}], or change the gain."
                )
            solution = constrained
        clamps = {"norm_floor": norm_floor, "norm_ceiling": norm_ceiling}
        return _design(system, structure, solution, mu=mu, **clamps)

    return _with_enough_slack(attempt, "Use a gain with poles nearer to the plant's own rates")


def _optimise(
    system: System,
    structure: Homogenization,
    state_weights: ArrayLike | None,
    margin: float,
    **settings: Any,
) -> Design:
    from qube_homog.design import lmi

    mu, max_input = settings["mu"], settings["max_input"]
    radius = as_positive("max_pole_radius", settings["max_pole_radius"])
    if max_input is not None:
        as_positive("max_input", max_input)
    weights = _weights(state_weights, len(system.A))
    request = lmi.Request(
        system,
        structure,
        mu,
        weights,
        margin,
        2 * radius,
        0.0,
        max_pole_radius=radius,
        max_input=max_input,
    )
    build = functools.partial(_design, system, structure)

    def attempt(slack: float) -> Design:
        X, gain = gramian_design(system, structure, 0.0, radius / structure.controllability_index)
        guess = least_invariant_scale(system, gain, X)[0] * X
        levels: tuple[float, ...] = (1.0,)
        while True:
            solution = lmi.least_trace(
                dataclasses.replace(request, slack=slack, input_levels=levels), guess
            )
            if solution is None:
                cure = "Raise max_input, shrink D" if max_input else "Bring mu nearer to 0"
                raise _InfeasibleError(
                    f"The request is infeasible: no X and K keep its limits. {cure}, or change "
                    f"max_pole_radius = {radius:g}."
                )
            if max_input is None:
                return build(solution, **settings)
            unlimited = build(solution, **{**settings, "max_input": None})
            peak, level = largest_input(unlimited.controller, unlimited.X)
            if peak < max_input or len(levels) > 5:
                return build(solution, **settings)
            # K0 and the homogeneous term cancel less on some inner level set; bound u there too.
            levels, guess = (*levels, level), solution.X

    return _with_enough_slack(attempt, "Bring max_pole_radius nearer to the plant's own rates")


def least_trace_design(
    plant: Plant,
    *,
    mu: float,
    max_pole_radius: float,
    max_input: float | None = None,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
    state_weights: ArrayLike | None = None,
    monotonicity_margin: float = MONOTONICITY_MARGIN,
) -> Design:
    """Find the gain with the least invariant ellipsoid: minimise tr X over X, Y = KX and β.

    Parameters
    ----------
    max_pole_radius
        Bound on the poles of A + B(K0 + K), in rad/s. Without one the gains go to infinity.
    max_input
        Bound on the length of u everywhere inside the ellipsoid.
    plant, mu, D, Q, norm_floor, norm_ceiling, state_weights, monotonicity_margin
        As in `upgrade_gain`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the request is infeasible.
    """
    return _optimise(
        *_prepare(plant, D, Q, mu, norm_floor, norm_ceiling),
        state_weights,
        as_positive("monotonicity_margin", monotonicity_margin),
        mu=mu,
        max_pole_radius=max_pole_radius,
        max_input=max_input,
        norm_floor=norm_floor,
        norm_ceiling=norm_ceiling,
    )


def bounded_design(
    plant: Plant,
    *,
    max_input: float,
    max_pole_radius: float,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    state_weights: ArrayLike | None = None,
) -> Design:
    """Find the least-trace law with K0 = 0 and μ = −1, whose input is bounded in every state.

    Parameters
    ----------
    plant
        A plant that is homogeneous without feedback, such as chains of integrators.
    max_input
        Bound on the length of u over the whole state space.
    max_pole_radius, D, Q, norm_floor, state_weights
        As in `least_trace_design`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) K0 = 0 or the bound is out of reach.
    """
    system, _ = _prepare(plant, D, Q, -1.0, norm_floor, None)
    structure = without_feedback(system.A, system.B)
    if structure is None:
        raise DesignError(
            "A global input bound needs K0 = 0, and this A is not a set of integrator chains. "
            "Use the least-trace design with max_input, which bounds u inside the ellipsoid."
        )
    return _optimise(
        system,
        structure,
        state_weights,
        MONOTONICITY_MARGIN,
        mu=-1.0,
        max_pole_radius=max_pole_radius,
        max_input=max_input,
        norm_floor=norm_floor,
    )
