"""The paper's four ways to a design."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_matrix, as_positive, as_real, symmetric
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.exact import Frame
from qube_homog.design.finding import integral, storing
from qube_homog.design.finding.fixed_gain import upgraded
from qube_homog.design.finding.free_gain import optimised
from qube_homog.design.finding.lyapunov import gramian_design
from qube_homog.design.finding.problem import Problem
from qube_homog.design.plant.structure import Chains, without_feedback
from qube_homog.design.plant.system import Plant, System, make_output, make_system
from qube_homog.design.proving.certificate import RATE_CHECK, Check, CheckError
from qube_homog.design.proving.claim import require_clamps, require_degrees
from qube_homog.design.result import Design, warned

MONOTONICITY_MARGIN = 0.02
_RATE_TOLERANCE = 0.01
_NOTABLE_CHANGE = 0.01


def _clamps(
    floor: float | None, ceiling: float | None, mu: float = 0.0, mu_outside: float | None = None
) -> dict[str, Any]:
    require_degrees(mu, mu_outside, ceiling)
    require_clamps(floor, ceiling)
    return {"norm_floor": floor, "norm_ceiling": ceiling}


def _problem(
    system: System,
    mu: float,
    margin: float,
    state_weights: ArrayLike | None,
    C: ArrayLike | None = None,
    E: ArrayLike | None = None,
    mu_outside: float | None = None,
) -> tuple[Problem, list[Chains], dict[str, Any]]:
    """Return the problem, the plant's chains, and the output as the design is to record it."""
    n, m = system.B.shape
    found = storing.chains_for(system, mu, mu_outside)
    if not system.D.any():
        raise InputError("The plant has no input, so the disturbance needs a D of its own.")
    from_state, from_input = make_output(system, C, E)
    output = {"C": from_state, "E": from_input}
    if from_state is None or from_input is None:
        weights = np.ones(n) if state_weights is None else as_real("state_weights", state_weights)
        if weights.shape != (n,) or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError(f"state_weights must be {n} numbers above 0, one for each state.")
        from_state, from_input = np.diag(np.sqrt(weights)), np.zeros((n, m))
    elif state_weights is not None:
        raise InputError("state_weights and C both say what to minimise. Give one of them.")
    margin = as_positive("monotonicity_margin", margin)
    if margin >= 2:
        raise InputError(
            f"monotonicity_margin is {margin:g}. Choose it below 2, which no dilation can reach."
        )
    problem = Problem(system, found[0].G0, found[0].K0, mu, from_state, from_input, margin, 0.0)
    return dataclasses.replace(problem, mu_outside=mu_outside), found, output


def _total_gain(system: System, gain: Any) -> Array:
    n, m = system.B.shape
    is_lqr = isinstance(gain, tuple) and len(gain) == 3
    if is_lqr and [as_real("The linear gain", each).shape for each in gain[:2]] == [(m, n), (n, n)]:
        warnings.warn(
            "The gain is the whole result of lqr, whose K is for u = -Kx. It was negated, since "
            "the feedback here is u = +Kx. Pass -K to say so yourself.",
            stacklevel=4,
        )
        gain = -as_real("The linear gain", gain[0])
    total = as_matrix("The linear gain", gain, m, n)
    slowest = np.linalg.eigvals(system.A + system.B @ total).real.max()
    if slowest > -1e-9:
        mirrored = np.linalg.eigvals(system.A - system.B @ total).real.max() < 0
        cure = "Negate it" if mirrored else "Give a gain that makes A + BK stable"
        raise DesignError(
            f"The linear gain is unstable: A + BK has a pole with real part {slowest:+.3g}. "
            f"{cure}: the feedback is u = +Kx, opposite to python-control and MATLAB."
        )
    return total


def _with_degrees(
    system: System, frame: Frame, law: dict[str, Any], mu_outside: float | None
) -> Design:
    """Return the design for an ellipsoid of a fixed shape, if that suits its degrees."""
    rates = np.linalg.eigvalsh(symmetric(frame.map(law["G0"])))
    if (np.outer([law["mu"], mu_outside or 0.0], rates) <= -1).any():
        low, high = -1 / max(rates[-1], 1.0), -1 / rates[0]
        raise storing.RefusalError(
            f"This ellipsoid is monotone only for degrees between {low:.4g} and {high:.4g}. "
            "Choose them inside, or upgrade a gain without integral action."
        )
    design: Design = storing.stored(system, frame, law | {"mu_outside": mu_outside})
    return design


def direct_design(
    plant: Plant,
    *,
    mu: float,
    rho: float,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
    mu_outside: float | None = None,
    integral_rate: float | None = None,
) -> Design:
    """Design a law whose norm obeys r′ = −ρ r^(1+μ), without a solver.

    Solves A0 X + X A0ᵀ + BY + YᵀBᵀ + ρ(G_d X + X G_dᵀ) = 0, then scales X to the least size that
    the disturbance leaves invariant. `Design.settling_time` gives the time to settle. A design
    whose stored numbers keep less than 99 % of the rate is refused. States that no input reaches
    keep their own rates.

    Parameters
    ----------
    rho
        The decay rate in 1/s, above 0.
    integral_rate
        Add integral action, which trades energy with the state at this rate, in rad/s.
    plant, mu, D, Q, norm_floor, norm_ceiling, mu_outside
        As in `upgrade_gain`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the request cannot be met.
    """
    system, clamps = make_system(plant, D, Q), _clamps(norm_floor, norm_ceiling, mu, mu_outside)
    as_positive("rho", rho)
    if not system.B.any():
        raise InputError(
            "The plant has no input, so nothing can set its rate. Use least_trace_design."
        )

    def attempt(chains: Chains) -> Design:
        frame, K = gramian_design(system, chains, mu, rho)
        law = {"K": K, "K0": chains.K0, "G0": chains.G0, "mu": mu}
        design = _with_degrees(system, frame, law | clamps, mu_outside)
        shortfall = 1 - design.certificate.decay_rate / rho
        if chains.reached == len(system.A) and shortfall > _RATE_TOLERANCE:
            raise CheckError(Check(RATE_CHECK, -shortfall, True))
        return design

    attempts = (
        functools.partial(attempt, each) for each in storing.chains_for(system, mu, mu_outside)
    )
    design = storing.first_that_passes(attempts, "Bring rho nearer to the plant's own rates")
    if integral_rate is None:
        return design
    return dataclasses.replace(
        design, integral_weight=integral.weight_for_rate(system, design.X, integral_rate)
    )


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
    C: ArrayLike | None = None,
    E: ArrayLike | None = None,
    mu_outside: float | None = None,
    integral_gain: ArrayLike | None = None,
) -> Design:
    """Upgrade a linear gain to the homogeneous law that equals it on its least invariant ellipsoid.

    Minimises tr X over X and β, under the invariance and monotonicity LMIs. `certificate.excess`
    says how near to least the result is.

    Parameters
    ----------
    plant
        (A, B) or a continuous-time state-space object, stabilisable.
    gain
        The total gain, with u = +gain·x. **Negate** what python-control's `lqr` or `place` returns.
        The whole result (K, S, E) of `lqr` is taken too, and negated with a warning.
    mu
        The degree, from −1 to 1/k for the controllability index k.
    D, Q
        The disturbance enters as Dω with ωᵀQω ≤ 1. The defaults are B and I.
    norm_floor, norm_ceiling
        The limits on the norm. Outside them the law is linear.
    state_weights
        Minimise the sum of state_weights[i] · X[i, i] in place of the trace.
    monotonicity_margin
        The ε in G_d X + X G_dᵀ ⪰ εX. A larger one makes the norm smoother and X larger.
    C, E
        Minimise the ellipsoid of the output z = Cx + Eu, in place of the state's.
    mu_outside
        A degree above 0 for beyond the ellipsoid. With μ < 0 the loop then settles in a fixed time.
    integral_gain
        Upgrade the PI law u = gain·x + v, v′ = integral_gain·x. The ellipsoid is then not the
        least. The proof needs an integral gain along BᵀP, so the design's own `integral_gain`
        **may differ greatly** from this one. A warning and a note say by how much.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the gain is unstable or `mu` inadmissible.
    """
    system, clamps = make_system(plant, D, Q), _clamps(norm_floor, norm_ceiling, mu, mu_outside)
    problem, found, output = _problem(
        system, mu, monotonicity_margin, state_weights, C, E, mu_outside
    )
    total = _total_gain(system, gain)
    if integral_gain is None:
        return upgraded(problem, total, found, clamps | output)
    is_shaped = any(each is not None for each in (state_weights, C, E))
    if is_shaped or monotonicity_margin != MONOTONICITY_MARGIN:
        raise InputError(
            "integral_gain fixes the ellipsoid. Leave out the other arguments that affect the "
            "ellipsoid."
        )
    given = as_matrix("integral_gain", integral_gain, *total.shape)
    frame = Frame.of(integral.ellipsoid_for_gains(system, total, given))
    law = {"K": total - problem.K0, "K0": problem.K0, "G0": problem.G0, "mu": mu}
    attempt = functools.partial(_with_degrees, system, frame, law | clamps, mu_outside)
    design = storing.first_that_passes([attempt], "Bring mu nearer to 0")
    weight = integral.weight_for_gain(system, design.X, given)
    design = dataclasses.replace(design, integral_weight=weight)
    own = np.asarray(design.integral_gain)
    change = np.linalg.norm(own - given) / np.linalg.norm(given)
    if change <= _NOTABLE_CHANGE:
        return design
    text = np.array2string(own, precision=4, suppress_small=True).replace("\n", "")
    return warned(
        design,
        f"The integral gain was replaced by {text}, which differs from the given one by "
        f"{100 * change:.0f} %. The proof needs a gain along B^T P.",
    )


def _limited(problem: Problem, max_pole_radius: float | None, max_input: float | None) -> Problem:
    limits = {"max_pole_radius": max_pole_radius, "max_input": max_input}
    checked: Any = {name: as_positive(name, x) for name, x in limits.items() if x is not None}
    return dataclasses.replace(problem, **checked)


def least_trace_design(
    plant: Plant,
    *,
    mu: float,
    max_pole_radius: float | None = None,
    max_input: float | None = None,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
    state_weights: ArrayLike | None = None,
    monotonicity_margin: float = MONOTONICITY_MARGIN,
    C: ArrayLike | None = None,
    E: ArrayLike | None = None,
    mu_outside: float | None = None,
) -> Design:
    """Find the gain with the least invariant ellipsoid: minimise tr X over X, Y = KX and β.

    Under a limit the optimum is local, and a note says so. For a stable plant without an input,
    give `(A, None)`, `D` and `mu=0`.

    Parameters
    ----------
    max_pole_radius
        Bound on the poles of A + B(K0 + K), in rad/s. It is needed unless `E` weighs every input,
        since the gains would go to infinity.
    max_input
        Bound on the length of u everywhere inside the ellipsoid.
    plant, mu, mu_outside, D, Q, norm_floor, norm_ceiling, state_weights, monotonicity_margin, C, E
        As in `upgrade_gain`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the request is infeasible.
    """
    system, clamps = make_system(plant, D, Q), _clamps(norm_floor, norm_ceiling, mu, mu_outside)
    problem, found, output = _problem(
        system, mu, monotonicity_margin, state_weights, C, E, mu_outside
    )
    if not system.B.any():
        if max_pole_radius is not None or max_input is not None:
            raise InputError(
                "The plant has no input to limit. Leave out max_pole_radius and max_input."
            )
        return upgraded(problem, np.zeros(system.B.T.shape), found, clamps | output)
    if max_pole_radius is None and np.linalg.matrix_rank(problem.E) < system.B.shape[1]:
        raise InputError(
            "Nothing bounds the gain, so no ellipsoid is the least. Give max_pole_radius, or an "
            "output whose E weighs every input."
        )
    return optimised(_limited(problem, max_pole_radius, max_input), found, clamps | output)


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
    system, clamps = make_system(plant, D, Q), _clamps(norm_floor, None)
    problem, found, _ = _problem(system, -1.0, MONOTONICITY_MARGIN, state_weights)
    G0 = without_feedback(system.A, system.B)
    if G0 is None:
        raise DesignError(
            "A global input bound needs K0 = 0, and this A is not a set of integrator chains. "
            "Use the least-trace design with max_input, which bounds u inside the ellipsoid."
        )
    chains = found[0]._replace(G0=G0, K0=np.zeros_like(problem.K0))
    return optimised(_limited(problem, max_pole_radius, max_input), [chains], clamps)
