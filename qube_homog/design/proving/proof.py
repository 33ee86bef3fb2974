"""The proof for a static law. Each inequality is decided exactly, on the stored numbers.

Margins are taken in the coordinates where the ellipsoid is the unit ball, so units do not matter.
"""

import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.exact import (
    balls,
    both_ways,
    fraction,
    greatest_multiple,
    length_bound,
    precise,
    rational,
)
from qube_homog.design.proving import peaks
from qube_homog.design.proving.certificate import (
    LAW_CHECK,
    RATE_CHECK,
    RESIDUAL_LIMIT,
    Certificate,
    Check,
)
from qube_homog.design.proving.claim import Exact, require_degree
from qube_homog.design.proving.degrees import (
    Degrees,
    admissible_degrees,
    disturbance_generator,
    rate_span,
)
from qube_homog.design.proving.fidelity import law_error
from qube_homog.design.proving.invariance import closed_loop_of, invariance_margin
from qube_homog.design.proving.rounding import Rounding, farthest
from qube_homog.homogeneity.law import Controller
from qube_homog.homogeneity.modes import levels_of

_COMPENSATED_FROM = 1e-10  # the law's error that is worth a slower evaluation
_RATE_SPARED = 1e-7  # the share of the decay that is set aside for rounding, at the least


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

    @property
    def has_unreached_states(self) -> bool:
        reached = int((self.levels > 0).sum()) + self.exact.B.rank()
        return bool(self.is_partial or reached < len(self.claim.A))

    def _decay(self) -> tuple[float, tuple[float, float]]:
        claim, exact = self.claim, self.exact
        deviation = self.deviation(exact.lowest, exact.highest) * (1 + 1e-6)
        if claim.mu and claim.B.any() and self.has_unreached_states:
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
