"""A design: one immutable object that cannot exist unless it passes its own checks."""

import copy
import math
import os
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numba.extending import typeof_impl
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_positive, as_states, rounded_text
from qube_homog._base.errors import InputError, import_control
from qube_homog.design.proving.additions import Sampling
from qube_homog.design.proving.certificate import Certificate
from qube_homog.design.proving.guarantees import Side, WholeClaim, certify
from qube_homog.design.proving.rounding import settling_time
from qube_homog.design.running.frozen import frozen_controllers, frozen_gains
from qube_homog.design.running.stepping import Dynamics, SampledController
from qube_homog.design.sampling import FROZEN_GAINS, delay_margin
from qube_homog.homogeneity.in_numba import type_of_a_design
from qube_homog.homogeneity.law import Controller

if TYPE_CHECKING:
    from qube_homog.plants.disc.parameters import DiscCalibration
    from qube_homog.plants.pendulum.setup import QubeSetup


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Design(WholeClaim):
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
        The limits on r. None means no limit.
    max_pole_radius, max_input
        Limits that the design was asked to keep, if any.
    C, E
        The output z = Cx + Eu whose ellipsoid was minimised, if any.
    mu_outside
        The degree beyond the ellipsoid, if it differs.
    integrator, surface, observer, sampling
        Integral action, a sliding surface, an observer, and a method with its period, each if it
        has one.
    integral_weight
        With integral action u gains v, where v′ = −integral_weight · Bᵀ∇W for the law's Lyapunov
        function W. On the ellipsoid that is along `integral_gain`.
    qube, disc
        Calibration and estimator, in a design for the Qube's pendulum. The calibration, in one for
        its disc.
    P, G_d, Y0, linear_gain, integral_gain
        X⁻¹, I + μ G0, K0 (G0 − I), the total gain K0 + K, and the integrator's gain, if any.
    plant, system, is_linear
        (A, B, D) of the whole plant, the plant that the law is for, and whether that is one gain.
    controller
        The static law, callable on one state or a batch. `controller.norm(x)` is r. A numba
        function can call it on one state.
    certificate
        Residuals, margins and guarantees.
    """

    qube: "QubeSetup | None" = None
    disc: "DiscCalibration | None" = None
    controller: Controller = field(init=False)
    certificate: Certificate = field(init=False)
    _sides: list[Side] = field(init=False)
    _found: tuple[str, ...] = field(init=False, default=())  # notes from its search

    def __post_init__(self) -> None:
        super().__post_init__()
        controller, certificate, sides = certify(self)
        # Only plain numbers are kept, so that a design can be copied and pickled.
        vars(self).update(controller=controller, certificate=certificate, _sides=sides)
        if self.sampling:
            self.sampled()  # refuses a method that does not apply

    @property
    def integral_gain(self) -> Array | None:
        """The K̂_i of v′ = r^(1+2μ) K̂_i z / (zᵀPG_d z), with z = d(−ln r)x."""
        return None if self.integral_weight is None else -self.integral_weight @ self.B.T @ self.P

    def sampled(
        self,
        period: float | None = None,
        method: str | None = None,
        saturation: float | None = None,
    ) -> SampledController:
        """Return the whole controller, with any integrator and observer, to call once a `period`.

        `method` is "explicit", "semi-implicit" or "consistent"; the last needs an unclamped direct
        design. Both default to the design's own `sampling`. `saturation` limits each input, and
        stops the integrator there.
        """
        if period is None and self.sampling is None:
            raise InputError("This design has no sampling of its own. Give a period, in seconds.")
        own = self.sampling or Sampling("explicit", math.nan)
        chosen = Sampling(method or own.method, own.period if period is None else period)
        return SampledController(self, self.controller, chosen, saturation)

    def to_control(self, saturation: float | None = None) -> Any:
        """Return the continuous controller as a python-control nonlinear system.

        Its inputs are x, or y under an observer, and its outputs are u, limited by any
        `saturation`. Close the loop with `sign=+1`.
        """
        control = import_control()
        own = Dynamics(self, self.controller, saturation)
        count, name = own.estimated + own.integrated, "y" if self.observer else "x"
        return control.nlsys(
            (lambda _t, w, y, _parameters: own.derivative(w, y)) if count else None,
            lambda _t, w, y, _parameters: own.output(w, y),
            inputs=[f"{name}[{k}]" for k in range(len(own.measured))],
            outputs=[f"u[{k}]" for k in range(own.B.shape[1])],
            states=count or None,
            dt=0,
        )

    def frozen_gains(self, count: int = 7) -> list[Array]:
        """Return `count` gains between floor and ceiling, or none if they grow without bound."""
        return frozen_gains(self.controller, count)

    @property
    def is_linear(self) -> bool:
        """Whether the law is one gain everywhere: at μ = 0, or with both clamps at 1."""
        return self.mu == 0 == (self.mu_outside or 0) or self.norm_floor == self.norm_ceiling == 1

    def __repr__(self) -> str:
        n, m = self.plant[1].shape
        extras = {"mu_outside": self.mu_outside, "sampling": self.sampling and self.sampling.method}
        parts = [f", {name}={value}" for name, value in extras.items() if value]
        parts += [
            f", with {name}"
            for name in ("integral_weight", "surface", "observer")
            if getattr(self, name) is not None
        ]
        bounds = ", ".join(
            rounded_text(each, upward=True) for each in self.certificate.state_bounds
        )
        gain = np.array2string(
            self.controller.law.linear_gain, precision=4, suppress_small=True, prefix=" " * 7
        )
        return (
            f"Design(n={n}, m={m}, mu={self.mu:g}, norm_floor={self.norm_floor}, "
            f"norm_ceiling={self.norm_ceiling}{''.join(parts)})\n  gain {gain}\n"
            f"  bound on each {'sigma' if self.surface else 'state'}: {bounds}"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Return a figure of the norm's level sets and of the poles, and save it at any `path`."""
        from qube_homog.presentation.design_figure import draw_design

        return draw_design(self, self.controller).saved(path)

    def delay_margin(self, sample_period: float) -> float:
        """Return the least delay margin, in seconds, of the sampled loop over the frozen gains.

        It covers the whole controller, with any integrator and observer, and holds its input for
        `sample_period`. It is a check and not a proof: the real gains vary. The result is 0 if a
        frozen loop is unstable, or if no clamp bounds a gain. On the side where a gain falls, a
        missing clamp is taken as 1.
        """
        period = as_positive("sample_period", sample_period)
        regulators = frozen_controllers(self, self.controller, period, FROZEN_GAINS)
        return min(
            (delay_margin(*self.plant[:2], each, period) for each in regulators), default=0.0
        )

    def settling_time(self, x: ArrayLike, level: float = 0.0) -> float:
        """Bound the time from the state `x` until the norm is at most `level`, without disturbance.

        For μ < 0 and no clamp the bound to 0 is r^(−μ) / (−μρ). Where the law is linear,
        convergence is exponential, and the time to 0 is infinite. Rounding ends the guarantee below
        `certificate.norm_range`, so a `level` of 0 stands for that range's lower end. The time to 0
        is also infinite if no input reaches some states. With an integrator or an observer, no
        time is proved, and every one is infinite.
        """
        n = len(self.plant[0])
        start, sides = float(self.controller.norm(as_states(x, n).reshape(n))), self._sides
        if not level >= 0:
            raise InputError(f"level must be at least 0, but it is {level}.")
        spans = [(start, level)]
        if self.mu_outside:
            spans = [(min(start, 1.0), level), (start, max(level, 1.0))]
        times = [
            settling_time(side.claim, side.rates, high, low)
            for side, (high, low) in zip(sides, spans, strict=False)
        ]
        return sum(times) if times else math.inf


typeof_impl.register(Design)(type_of_a_design)


def _copy(design: Design, **unproved: object) -> Design:
    result = copy.copy(design)
    vars(result).update(unproved)
    return result


def with_findings(design: Design, *notes: str, excess: float | None = None) -> Design:
    """Return the design with what its search knows. Its numbers alone, as in a file, do not."""
    certificate = replace(design.certificate, notes=design.certificate.notes + notes, excess=excess)
    return _copy(design, certificate=certificate, _found=notes)


def with_setup(design: Design, setup: "QubeSetup") -> Design:
    """Return a design for the Qube. Its certificate does not depend on the setup, and is kept."""
    return _copy(design, qube=setup)


def with_disc(design: Design, calibration: "DiscCalibration") -> Design:
    return _copy(design, disc=calibration)


def with_parts(design: Design, **parts: Any) -> Design:
    """Return the design with parts that leave its law and its ellipsoid as they were found."""
    return with_findings(replace(design, **parts), *design._found, excess=design.certificate.excess)


def warned(design: Design, *notes: str) -> Design:
    """Return the design with notes that are too grave to be only notes."""
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return with_findings(design, *notes)
