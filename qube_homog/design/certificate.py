"""What a design guarantees. Each inequality is decided exactly, on the stored numbers.

Margins are taken in the coordinates where the ellipsoid is the unit ball, so units do not matter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import (
    balls,
    both_ways,
    fraction,
    greatest_multiple,
    length_bound,
    precise,
    rational,
)
from qube_homog.design import peaks
from qube_homog.design.claim import Exact, require_degree
from qube_homog.design.degrees import Degrees, admissible_degrees, disturbance_generator, rate_span
from qube_homog.design.fidelity import law_error
from qube_homog.design.invariance import closed_loop_of, invariance_margin
from qube_homog.design.rounding import Rounding, farthest
from qube_homog.homogeneity.law import Controller
from qube_homog.homogeneity.modes import levels_of

RESIDUAL_LIMIT = 1e-8
LAW_CHECK, RATE_CHECK = "compiled law", "decay in spite of rounding"
_COMPENSATED_FROM = 1e-10  # the law's error that is worth a slower evaluation
_RATE_SPARED = 1e-7  # the share of the decay that is set aside for rounding, at the least
_REDESIGN = "Change the specification and design again; the matrices cannot be edited."
_CLAMP = (
    "Double precision cannot hold this dilation over norms from 0.01 to 100. Bring mu nearer to 0, "
    "or narrow norm_floor and norm_ceiling."
)


class Check(NamedTuple):
    """One identity's relative residual, or one inequality's relative margin."""

    name: str
    value: float
    is_margin: bool

    @property
    def passed(self) -> bool:
        return self.value > 0 if self.is_margin else self.value <= RESIDUAL_LIMIT

    def required(self) -> "Check":
        if not self.passed:
            raise CheckError(self)
        return self


class CheckError(DesignError):
    """A design fails one of its checks."""

    def __init__(self, check: Check | str) -> None:
        self.check = check
        if isinstance(check, Check):
            kind = "margin" if check.is_margin else "residual"
            cure = _CLAMP if check.name in (LAW_CHECK, RATE_CHECK) else _REDESIGN
            check = f"The design fails its check '{check.name}' ({kind} {check.value:.3g}). {cure}"
        super().__init__(check)


@dataclass(frozen=True, eq=False)
class Certificate:
    """What a design guarantees for its continuous-time linear plant with the exact state.

    Every bound, rate and interval is rounded to its safe side.

    Attributes
    ----------
    checks
        Every identity and inequality that the guarantees rest on.
    poles
        Eigenvalues of A + B(K0 + K), the loop on the ellipsoid's boundary.
    state_bounds, input_bound, output_bounds
        The most that each abs(x_i), the length of u and each abs(z_i) can be inside the ellipsoid.
        The last is None without an output z = Cx + Eu.
    decay_rate
        A ρ with r′ ≤ −ρ r^(1+μ) between the clamps, without disturbance. It is NaN if states that
        no input reaches keep that from being proved.
    norm_range
        The norms between which `decay_rate` and `attractive` hold in spite of the rounding of G0
        and K0. It covers 0.01 to 100 at least.
    G0_omega, G_d_omega
        The solution of G0 D = D G0_ω and the generator of the disturbance's dilation, or None.
    degrees
        The intervals of μ for this ellipsoid.
    attractive
        Whether every trajectory is guaranteed to approach the ellipsoid.
    decay_rate_outside, fixed_time
        With `mu_outside`: its ρ, and a time within which every start in `norm_range` settles. That
        is infinite if a clamp makes the law linear at either end.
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
    output_bounds: Array | None = None
    norm_range: tuple[float, float] = (0.0, math.inf)
    decay_rate_outside: float | None = None
    fixed_time: float = math.inf

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


class Proof:
    """Checks a claim step by step, and raises CheckError at the first step that fails."""

    @precise()
    def __init__(self, exact: Exact, controller: Controller | None = None) -> None:
        self.exact, self.claim = exact, exact.claim
        claim, X = exact.claim, exact.X
        self._checks = [check.required() for check in self._identities()]
        self.levels = levels_of(claim.G0)
        require_degree(claim.mu, int(self.levels[-1]) + 1)

        # Users have K0 + K and I + μG0 both rounded and not, so each must pass.
        loops = exact.closed_loop, closed_loop_of(claim.system, claim.linear_gain)
        self.margin = min(invariance_margin(claim.system, each, X, claim.beta) for each in loops)
        self._add("invariance LMI", self.margin)
        spans = [
            rate_span(G * X, X)
            for G in (exact.generator(claim.mu), exact.identity + fraction(claim.mu) * exact.G0)
        ]
        self.slowest, self.fastest = min(each[0] for each in spans), spans[0][1]
        self._add("monotonicity LMI", 2 * self.slowest)

        names = ("X", "K", "K0", "G0", "mu", "norm_floor", "norm_ceiling")
        for compensated in (False, True):
            self.controller = controller or Controller(
                **{name: getattr(claim, name) for name in names}, compensated=compensated
            )
            if (error := law_error(exact, self.controller)) < _COMPENSATED_FROM:
                break
        self._add(LAW_CHECK, error, is_margin=False)
        self.rounding = Rounding(exact, self.controller.law)
        self.linear_rate = greatest_multiple(-both_ways(exact.closed_loop * X) / 2, X)
        self._notes: list[str] = []

    def _add(self, name: str, value: float, is_margin: bool = True) -> None:
        self._checks.append(Check(name, float(value), is_margin).required())

    def _identities(self) -> list[Check]:
        """Check the identities on the states that the inputs reach, which G0 and B span."""
        norm, claim = np.linalg.norm, self.claim
        A, B, G0 = claim.A, claim.B, claim.G0
        size, residual = 1 + norm(G0), A @ G0 - G0 @ A + B @ claim.Y0 - A
        self.is_partial = bool(norm(residual) > RESIDUAL_LIMIT * size * norm(A))
        if self.is_partial:
            residual = residual @ np.hstack([G0 / size, B / (norm(B) or 1.0)])
        return [
            Check("A G0 - G0 A + B Y0 = A", float(norm(residual) / (size * (norm(A) or 1))), False),
            Check("G0 B = 0", float(norm(G0 @ B) / (size * (norm(B) or 1.0))), False),
        ]

    def deviation(self, low: float, high: float) -> float:
        """Return the most that rounding changes the loop between two norms."""
        return max(self.rounding.deviation(self.claim.mu * math.log(r)) for r in (low, high))

    def rate(self, deviation: float) -> float:
        """Return a ρ with r′ ≤ −ρ r^(1+μ) for every loop within `deviation` of the linear one."""
        exact = self.exact
        decay = -both_ways(exact.closed_loop * exact.X) - 2 * fraction(deviation) * exact.X
        return greatest_multiple(decay, both_ways(exact.generator(self.claim.mu) * exact.X))

    def _decay(self) -> tuple[float, tuple[float, float]]:
        claim, exact = self.claim, self.exact
        deviation = self.deviation(exact.lowest, exact.highest) * (1 + 1e-6)
        unreached = len(claim.A) - int((self.levels > 0).sum()) - exact.B.rank()
        if claim.mu and claim.B.any() and (self.is_partial or unreached > 0):
            self._notes.append(
                "No input reaches some states. They decay at their own rates, and the loop is "
                "homogeneous only once they are gone. The ellipsoid and its bounds hold for all."
            )
            if not deviation < self.linear_rate:
                return math.nan, (0.0, math.inf)
        self._add(RATE_CHECK, 1 - deviation / self.linear_rate)
        if self.deviation(claim.norm_floor or 1e-300, claim.norm_ceiling or 1e300) > deviation:
            deviation = max(deviation, _RATE_SPARED * self.linear_rate)

        def holds(s: float) -> bool:
            return self.rounding.deviation(claim.mu * s) <= deviation

        span = farthest(holds, -1, claim.norm_floor), farthest(holds, 1, claim.norm_ceiling)
        return self.rate(deviation), span

    @precise()
    def _attracts_from(self, G0_omega: Array | None) -> float:
        """Return the greatest norm from which the ellipsoid attracts under every disturbance."""
        claim, exact, mu = self.claim, self.exact, self.claim.mu
        if mu == 0 or claim.norm_ceiling == 1:  # the law is linear outside, so the LMI suffices
            return math.inf
        if G0_omega is None:
            return 1.0
        generator = rational(G0_omega)
        shifted = (1 + fraction(mu)) * rational(np.eye(len(G0_omega))) + fraction(mu) * generator
        shrinking = rate_span(exact.Q * shifted, exact.Q)[0]
        residual = exact.frame.inverse * balls(exact.structure * exact.D - exact.D * generator)
        miss = abs(mu) * length_bound(residual * exact.disturbance_frame.inverse.transpose())
        if shrinking < 0:
            return 1.0
        # Further out the disturbance counts for less, which leaves room for rounding.
        last, s, end = 0.0, 1e-9, math.log(claim.norm_ceiling or 1e300)
        while last < end:
            error = self.rounding.deviation(mu * s) + miss * s * math.exp(max(-mu * s, 0))
            share = math.exp(-shrinking * last)
            if not error < claim.beta / 2 * (share * self.margin + 1 - share) * (1 - 1e-6):
                return math.exp(last)
            last, s = s, min(1.5 * s, s + 1 + s / 20, end)
        return math.inf

    def _attraction(self, G0_omega: Array | None, degrees: Degrees) -> float:
        reach = self._attracts_from(G0_omega)
        if G0_omega is None and self.claim.mu:
            self._notes.append(
                "G0 D = D G0_omega has no solution, so the disturbance has no dilation. The "
                "ellipsoid is still invariant, but the guarantee does not scale to other "
                "disturbance sizes."
            )
        if reach < self.exact.highest or reach == 1:
            span = degrees.attractivity
            is_outside = span and not span.low < self.claim.mu < span.high
            needed = f" (that needs {span})" if is_outside else ""
            self._notes.append(
                f"Attraction from outside the ellipsoid is not guaranteed{needed}. "
                "norm_ceiling = 1 guarantees it."
            )
            return 1.0
        return reach

    @precise()
    def _poles(self) -> Array:
        roots = self.exact.closed_loop.charpoly().complex_roots()
        if radius := self.claim.max_pole_radius:
            largest = max(float(root.abs_upper()) for root, _ in roots) * (1 + 1e-15)
            self._add("pole radius", 1 - largest / radius)
        return np.sort_complex([complex(root) for root, count in roots for _ in range(count)])

    @property
    def slip(self) -> float:
        """Bound ‖d(s) − the law's own d(s)‖ over s ≤ 0, where both shrink exponentially."""
        error = abs(self.claim.mu) * self.rounding.generator_error
        return error / (math.e * (self.slowest - error)) if error < self.slowest else math.inf

    def certificate(self) -> Certificate:
        claim, law = self.claim, self.controller.law
        poles = self._poles()
        input_bound, _ = peaks.input_peak(self.exact, law, self.slip)
        if claim.max_input:
            self._add("input bound", 1 - input_bound / claim.max_input)
        decay_rate, (low, high) = self._decay()
        G0_omega = G_d_omega = disturbance_generator(claim.G0, claim.D, claim.Q)
        if G0_omega is not None:
            G_d_omega = (1 + claim.mu) * np.eye(len(G0_omega)) + claim.mu * G0_omega
        degrees = admissible_degrees(self.exact, G0_omega)
        reach = self._attraction(G0_omega, degrees)
        return Certificate(
            checks=tuple(self._checks),
            poles=poles,
            state_bounds=np.nextafter(np.sqrt(np.diag(claim.X)), np.inf),
            input_bound=input_bound,
            output_bounds=peaks.output_bounds(self.exact, law, self.slip),
            decay_rate=decay_rate,
            norm_range=(low, min(high, reach) if reach > 1 else high),
            G0_omega=G0_omega,
            G_d_omega=G_d_omega,
            degrees=degrees,
            attractive=reach > 1,
            notes=tuple(self._notes),
        )
