"""A design: one immutable object that cannot exist unless it passes its own checks."""

import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from qube_homog._base.arrays import (
    Array,
    as_matrix,
    as_positive,
    as_positive_definite,
    as_states,
    symmetric,
    whitened,
)
from qube_homog._base.documents import Number, Positive, Schema
from qube_homog._base.errors import DesignError, InputError
from qube_homog.design.certificate import Certificate, Check, certify, structural_checks
from qube_homog.design.estimator import EstimatorSettings
from qube_homog.design.sampling import delay_margin, zero_order_hold
from qube_homog.design.structure import homogenize
from qube_homog.design.system import System, make_system
from qube_homog.homogeneity.law import Controller
from qube_homog.plant.parameters import FASTEST_LOOP, Calibration


class LinearRival(Schema):
    """The best linear controller that tuning found, kept for comparisons."""

    gain: Annotated[list[Number], Field(min_length=4, max_length=4)]
    estimator: EstimatorSettings


class QubeSetup(Schema):
    """What a design for the Qube carries beyond the paper's matrices."""

    calibration: Calibration
    estimator: EstimatorSettings
    tuned_linear: LinearRival | None = None
    loop_rate: Positive = FASTEST_LOOP  # Hz, for which it was designed


def require_degree(mu: float, controllability_index: int) -> None:
    if not -1 <= mu <= 1 / controllability_index:
        raise DesignError(
            f"mu = {mu} is not admissible. Choose it in the interval "
            f"[-1, {1 / controllability_index:.4g}] for this plant."
        )


def require_clamps(floor: float | None, ceiling: float | None) -> None:
    # The certificate is about the level set 1, so the clamp must leave that one alone.
    if floor is not None and not 0 < floor <= 1:
        raise InputError(f"norm_floor is {floor}. Choose it in (0, 1], or leave it out.")
    if ceiling is not None and not 1 <= ceiling < math.inf:
        raise InputError(f"norm_ceiling is {ceiling}. Choose at least 1, or leave it out.")


def _require_passed(checks: list[Check] | tuple[Check, ...]) -> None:
    for check in checks:
        if not check.passed:
            kind = "margin" if check.is_margin else "residual"
            raise DesignError(
                f"The design fails its check '{check.name}' ({kind} {check.value:.3g}). "
                "Change the specification and design again; the matrices cannot be edited."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The feedback u = K0 x + r^(1+μ) K d(−ln r) x and its invariant ellipsoid xᵀX⁻¹x ≤ 1.

    r is the canonical norm for P = X⁻¹ and d(s) = exp(s G_d), clamped between the floor and the
    ceiling. Construction rechecks everything, and raises DesignError on any failure.

    Attributes
    ----------
    A, B, D, Q
        The plant x′ = Ax + Bu + Dω with ωᵀQω ≤ 1.
    X, beta
        The ellipsoid, and the multiplier of its invariance LMI.
    K, K0, G0, mu
        The law. K is the gain of the homogeneous term alone.
    norm_floor, norm_ceiling
        The clamp on r. None is no clamp.
    max_pole_radius, max_input
        Limits that the design was asked to keep, if any.
    qube
        Calibration and estimator, in a design for the Qube.
    controller
        The law, callable on one state or a batch.
    certificate
        Residuals, margins and guarantees.
    """

    A: Array
    B: Array
    D: Array
    Q: Array
    X: Array
    K: Array
    K0: Array
    G0: Array
    mu: float
    beta: float
    norm_floor: float | None = None
    norm_ceiling: float | None = None
    max_pole_radius: float | None = None
    max_input: float | None = None
    qube: QubeSetup | None = field(default=None, repr=False)
    controller: Controller = field(init=False, repr=False)
    certificate: Certificate = field(init=False, repr=False)

    def __post_init__(self) -> None:
        system = make_system((self.A, self.B), self.D, self.Q)
        n, m = system.B.shape
        vars(self).update(
            system._asdict(),
            X=as_positive_definite("X", self.X, n),
            K=as_matrix("K", self.K, m, n),
            K0=as_matrix("K0", self.K0, m, n),
            G0=as_matrix("G0", self.G0, n, n),
            mu=float(self.mu),
            beta=as_positive("beta", self.beta),
        )
        require_degree(self.mu, homogenize(system[:2]).controllability_index)
        require_clamps(self.norm_floor, self.norm_ceiling)
        checks = structural_checks(self)
        _require_passed(checks)
        vars(self)["controller"] = Controller(
            X=self.X,
            K=self.K,
            K0=self.K0,
            G0=self.G0,
            mu=self.mu,
            norm_floor=self.norm_floor,
            norm_ceiling=self.norm_ceiling,
        )
        vars(self)["certificate"] = certify(self, checks)
        _require_passed(self.certificate.checks)

    @property
    def system(self) -> System:
        return System(self.A, self.B, self.D, self.Q)

    @property
    def G_d(self) -> Array:
        """The dilation's generator, I + μ G0."""
        return np.eye(len(self.A)) + self.mu * self.G0

    @property
    def Y0(self) -> Array:
        return np.asarray(self.K0 @ (self.G0 - np.eye(len(self.A))))

    @property
    def P(self) -> Array:
        return symmetric(np.linalg.inv(self.X))

    @property
    def linear_gain(self) -> Array:
        """K0 + K, the total gain on the ellipsoid's boundary and at μ = 0."""
        return np.asarray(self.K0 + self.K)

    def frozen_gains(self, count: int = 7) -> list[Array]:
        """Return `count` gains across the clamp's range, or none if they grow without bound."""
        fast, slow = self.norm_floor, self.norm_ceiling
        if self.mu > 0:
            fast, slow = slow, fast
        if self.mu == 0:
            return [self.linear_gain]
        if fast is None:
            return []
        return [self.controller.frozen_gain(r) for r in np.geomspace(fast, slow or 1.0, count)]

    def delay_margin(self, sample_period: float) -> float:
        """Return the least delay margin, in seconds, of the sampled loop over the frozen gains.

        It is a check and not a proof: the real gain varies. The state is taken as exact, and held
        for `sample_period`. The result is 0 if a frozen loop is unstable, or if no clamp bounds the
        gain. On the side where the gain falls, a missing clamp is taken as 1.
        """
        F, G = zero_order_hold(self.A, self.B, as_positive("sample_period", sample_period))
        margins = [delay_margin(F, G, gain, sample_period) for gain in self.frozen_gains()]
        return min(margins, default=0.0)

    def settling_time(self, x: ArrayLike, level: float = 0.0) -> float:
        """Bound the time from the state `x` until the norm is at most `level`, without disturbance.

        For μ < 0 and no clamp the bound to 0 is r^(−μ) / (−μρ). Where the law is linear,
        convergence is exponential, and the time to 0 is infinite.
        """
        state = as_states(x, len(self.A)).reshape(len(self.A))
        if not level >= 0:
            raise InputError(f"level must be at least 0, but it is {level}.")
        start = float(self.controller.norm(state))
        if not start > level:
            return 0.0 if start <= level else math.nan
        floor, ceiling = self.norm_floor or 0.0, self.norm_ceiling or math.inf
        if level == 0 and (floor or self.mu >= 0):
            return math.inf
        factor = np.linalg.cholesky(self.X)
        closed_loop = whitened(self.A + self.B @ self.linear_gain, factor)
        linear_rate = -np.linalg.eigvalsh(symmetric(closed_loop))[-1]
        fastest = np.linalg.eigvalsh(symmetric(whitened(self.G_d, factor)))[-1]

        time = 0.0
        # Beyond a clamp c, ‖d(−ln c)x‖_P decays at c^μ times the linear rate.
        if start > ceiling:
            time += fastest * math.log(start / ceiling) / (ceiling**self.mu * linear_rate)
        if level < floor:
            time += fastest * math.log(floor / level) / (floor**self.mu * linear_rate)
        upper, lower = min(start, ceiling), max(level, floor)
        if upper > lower:
            mu = self.mu
            span = (lower**-mu - upper**-mu) / mu if mu else math.log(upper / lower)
            time += span / self.certificate.decay_rate
        return float(time)
