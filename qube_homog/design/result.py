"""A design: one immutable object that cannot exist unless it passes its own checks."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_positive, as_states, rounded_text
from qube_homog._base.errors import InputError
from qube_homog.design.certificate import Certificate, Proof
from qube_homog.design.claim import Claim, Exact
from qube_homog.design.sampling import delay_margin, zero_order_hold
from qube_homog.design.settling import Rates, settling_time
from qube_homog.homogeneity.law import Controller


def frozen_gains(controller: Controller, count: int) -> list[Array]:
    law = controller.law
    if law.mu == 0:
        return [law.linear_gain]
    fast, slow = (law.log_floor, law.log_ceiling)[:: 1 if law.mu < 0 else -1]
    if math.isinf(fast):
        return []
    norms = np.exp(np.linspace(fast, 0.0 if math.isinf(slow) else slow, count))
    return [controller.frozen_gain(norm) for norm in norms]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Design(Claim):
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
    C, E
        The output z = Cx + Eu whose ellipsoid was made least, if any.
    qube
        Calibration and estimator, in a design for the Qube.
    controller
        The law, callable on one state or a batch.
    certificate
        Residuals, margins and guarantees.
    """

    qube: Any = field(default=None, repr=False)
    controller: Controller = field(init=False, repr=False)
    certificate: Certificate = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        proof = Proof(Exact(self))
        # Only plain numbers are kept, so that a design can be copied and pickled.
        vars(self).update(
            controller=proof.controller,
            certificate=proof.certificate(),
            _rates=Rates(proof.rate(0.0), proof.linear_rate, proof.fastest, proof.rounding),
        )

    def frozen_gains(self, count: int = 7) -> list[Array]:
        """Return `count` gains across the clamp's range, or none if they grow without bound."""
        return frozen_gains(self.controller, count)

    @property
    def is_linear(self) -> bool:
        """Whether the law is one gain everywhere: at μ = 0, or with both clamps at 1."""
        return self.mu == 0 or self.norm_floor == self.norm_ceiling == 1

    def __repr__(self) -> str:
        n, m = self.B.shape
        bounds = ", ".join(
            rounded_text(each, upward=True) for each in self.certificate.state_bounds
        )
        gain = np.array2string(self.linear_gain, precision=4, suppress_small=True, prefix=" " * 7)
        return (
            f"Design(n={n}, m={m}, mu={self.mu:g}, norm_floor={self.norm_floor}, "
            f"norm_ceiling={self.norm_ceiling})\n  gain {gain}\n  bound on each state: {bounds}"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Return a figure of the norm's level sets and of the poles, and save it at any `path`."""
        from qube_homog.presentation.design_figure import draw_design

        return draw_design(self, self.controller).saved(path)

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
        convergence is exponential, and the time to 0 is infinite. Rounding ends the guarantee below
        `certificate.norm_range`, so a `level` of 0 stands for that range's lower end.
        """
        state = as_states(x, len(self.A)).reshape(len(self.A))
        if not level >= 0:
            raise InputError(f"level must be at least 0, but it is {level}.")
        return settling_time(self, vars(self)["_rates"], float(self.controller.norm(state)), level)
