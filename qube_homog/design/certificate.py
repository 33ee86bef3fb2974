"""Rechecking a design with plain eigenvalues, trusting no solver.

Margins are taken in the coordinates where the ellipsoid is the unit ball, so units do not matter.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from qube_homog._base.arrays import Array, as_matrix, as_positive_definite, symmetric, whitened
from qube_homog.design.degrees import Degrees, admissible_degrees, disturbance_generator
from qube_homog.design.system import Plant, System, make_system
from qube_homog.homogeneity.dilation import growth_rates

if TYPE_CHECKING:
    from qube_homog.design.result import Design
    from qube_homog.homogeneity.law import Controller

RESIDUAL_LIMIT = 1e-8


class Check(NamedTuple):
    """One identity's relative residual, or one inequality's relative margin."""

    name: str
    value: float
    is_margin: bool

    @property
    def passed(self) -> bool:
        return self.value > 0 if self.is_margin else self.value <= RESIDUAL_LIMIT


@dataclass(frozen=True, eq=False)
class Certificate:
    """What a design guarantees for its continuous-time linear plant with the exact state.

    Attributes
    ----------
    checks
        Every identity and inequality that the guarantees rest on.
    poles
        Eigenvalues of A + B(K0 + K), the loop on the ellipsoid's boundary.
    state_bounds, input_bound
        The most that each abs(x_i) and the length of u can be inside the ellipsoid.
    decay_rate
        The greatest ρ with r′ ≤ −ρ r^(1+μ) between the clamps, without disturbance.
    G0_omega, G_d_omega
        The solution of G0 D = D G0_ω and the generator of the disturbance's dilation, or None.
    degrees
        The intervals of μ for this ellipsoid.
    attractive
        Whether every trajectory is guaranteed to approach the ellipsoid.
    notes
        What is not guaranteed, and why.
    """

    checks: tuple[Check, ...]
    poles: Array
    state_bounds: Array
    input_bound: float
    decay_rate: float
    G0_omega: Array | None
    G_d_omega: Array | None
    degrees: Degrees
    attractive: bool
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


def _unit_ball_terms(system: System, gain: Array, X: Array) -> tuple[Array, Array]:
    """Return −(Ac X + X Acᵀ) and D Q⁻¹ Dᵀ in the coordinates where X = I."""
    factor = np.linalg.cholesky(X)
    entry = np.linalg.solve(factor, system.disturbance)
    return -2 * symmetric(whitened(system.A + system.B @ gain, factor)), entry @ entry.T


def invariance_margin(system: System, gain: Array, X: Array, beta: float) -> float:
    """Return the greatest ε with Ac X + X Acᵀ + (1 + ε) β X + D Q⁻¹ Dᵀ / β ⪯ 0."""
    decay, forcing = _unit_ball_terms(system, gain, X)
    return float(np.linalg.eigvalsh(decay - forcing / beta)[0] / beta - 1)


def least_invariant_scale(system: System, gain: Array, X: Array) -> tuple[float, float]:
    """Return the least c for which the ellipsoid of cX is invariant, and the β that shows it."""
    from scipy.optimize import minimize_scalar

    decay, forcing = _unit_ball_terms(system, gain, X)
    rates, axes = np.linalg.eigh(decay)
    if rates[0] <= 0:
        return math.inf, math.nan
    forcing = axes.T @ forcing @ axes

    def scale(share: float) -> float:
        beta = share * rates[0]
        spare = np.sqrt(rates - beta)
        return float(np.linalg.eigvalsh(forcing / np.outer(spare, spare))[-1] / beta)

    best = minimize_scalar(scale, bounds=(0, 1), method="bounded", options={"xatol": 1e-10})
    return float(best.fun), float(best.x * rates[0])


def is_invariant(
    plant: Plant,
    gain: ArrayLike,
    X: ArrayLike,
    *,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
) -> bool:
    """Tell whether no disturbance can drive the state out of the ellipsoid xᵀX⁻¹x ≤ 1.

    The test is the invariance LMI at its best β, which is necessary and sufficient.

    Parameters
    ----------
    plant
        (A, B) or a state-space object.
    gain
        The total gain on the ellipsoid's boundary, u = +gain·x. For a homogeneous law it is K0 + K,
        whatever the degree.
    X
        The ellipsoid's matrix.
    D, Q
        The disturbance enters as Dω with ωᵀQω ≤ 1. The defaults are B and I.

    Raises
    ------
    InputError
        If a matrix is malformed.
    """
    system = make_system(plant, D, Q)
    n, m = system.B.shape
    shape = as_positive_definite("X", X, n)
    return least_invariant_scale(system, as_matrix("gain", gain, m, n), shape)[0] <= 1 + 1e-9


def largest_input(controller: "Controller", X: Array) -> tuple[float, float]:
    """Return a bound on the length of u inside the ellipsoid, and the norm where it is nearest.

    On the level set r = exp(s), u is a sum of terms exp(w s) M z with z on the unit sphere. A bound
    on the second derivative covers what lies between the points of a grid in s.
    """
    law = controller.law
    from_ball = law.to_modal @ np.linalg.cholesky(X)
    levels = np.unique(law.levels)
    modal_K0 = np.linalg.solve(law.to_modal.T, law.K0.T).T
    terms = np.array(
        [(modal_K0 * (law.levels == level)) @ from_ball for level in levels]
        + [law.modal_gain @ from_ball]
    )
    weights = np.append(1 - law.mu * levels.astype(float), 1 + law.mu)
    sizes = np.linalg.norm(terms, 2, axis=(1, 2))
    deepest = max(law.log_floor, -12.0)
    s, spacing = np.linspace(deepest, 0, 2 + int(-100 * deepest), retstep=True)
    growth = np.exp(np.outer(s, weights))
    lengths = np.linalg.norm(np.tensordot(growth, terms, 1), 2, axis=(1, 2))
    bound = lengths.max() + spacing**2 / 8 * (weights**2 @ sizes)
    if deepest > law.log_floor:
        bound = max(bound, growth[0] @ sizes)
    return float(bound), float(np.exp(s[lengths.argmax()]))


def structural_checks(design: "Design") -> list[Check]:
    """Return the checks that must pass before the law is even defined."""
    norm = np.linalg.norm
    A, B, G0 = design.A, design.B, design.G0
    factor = np.linalg.cholesky(design.X)
    size = 1 + norm(G0)
    homogeneity = norm(A @ G0 - G0 @ A + B @ design.Y0 - A) / (size * (norm(A) or 1.0))
    return [
        Check("A G0 - G0 A + B Y0 = A", float(homogeneity), False),
        Check("G0 B = 0", float(norm(G0 @ B) / (size * (norm(B) or 1.0))), False),
        Check(
            "invariance LMI",
            invariance_margin(design.system, design.linear_gain, design.X, design.beta),
            True,
        ),
        Check("monotonicity LMI", float(2 * growth_rates(design.G_d, factor)[0]), True),
    ]


def _attractivity(
    design: "Design", G_d_omega: Array | None, degrees: Degrees
) -> tuple[bool, tuple[str, ...]]:
    # Where the law is linear outside the ellipsoid, the invariance LMI alone attracts. A dilation
    # that is only weakly monotone is enough too, because the LMI holds with a margin.
    if design.mu == 0:
        return True, ()
    attractive = design.norm_ceiling == 1 or (
        G_d_omega is not None and growth_rates(G_d_omega.T, np.linalg.cholesky(design.Q))[0] > -1e-9
    )
    notes = []
    if G_d_omega is None:
        notes.append(
            "G0 D = D G0_omega has no solution, so the disturbance has no dilation. The ellipsoid "
            "is still invariant, but the guarantee does not scale to other disturbance sizes."
        )
    if not attractive:
        needed = f" (that needs {degrees.attractivity})" if degrees.attractivity else ""
        notes.append(
            f"Attraction from outside the ellipsoid is not guaranteed{needed}. "
            "norm_ceiling = 1 guarantees it."
        )
    return bool(attractive), tuple(notes)


def certify(design: "Design", checks: list[Check]) -> Certificate:
    """Complete the structural `checks` of a design, which have passed."""
    closed_loop = design.A + design.B @ design.linear_gain
    factor = np.linalg.cholesky(design.X)
    poles = np.sort_complex(np.linalg.eigvals(whitened(closed_loop, factor)))
    input_bound, _ = largest_input(design.controller, design.X)
    limits = (
        ("pole radius", np.abs(poles).max(), design.max_pole_radius),
        ("input bound", input_bound, design.max_input),
    )
    checks = checks + [Check(name, float(1 - x / most), True) for name, x, most in limits if most]
    decay, growth = (symmetric(whitened(each, factor)) for each in (-closed_loop, design.G_d))

    G0_omega = disturbance_generator(design.G0, design.D, design.Q)
    G_d_omega = None
    if G0_omega is not None:
        G_d_omega = (1 + design.mu) * np.eye(len(G0_omega)) + design.mu * G0_omega
    degrees = admissible_degrees(design.G0, design.X, G0_omega, design.Q)
    attractive, notes = _attractivity(design, G_d_omega, degrees)
    return Certificate(
        checks=tuple(checks),
        poles=poles,
        state_bounds=np.sqrt(np.diag(design.X)),
        input_bound=input_bound,
        decay_rate=float(eigh(decay, growth, eigvals_only=True)[0]),
        G0_omega=G0_omega,
        G_d_omega=G_d_omega,
        degrees=degrees,
        attractive=attractive,
        notes=notes,
    )
