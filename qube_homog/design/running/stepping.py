"""A design's controller with its own states, in continuous time and sampled.

Its states are the observer's estimate x̂ and the integrator's v, where it has them.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from qube_homog._base.arrays import Array, as_positive, as_states, symmetric
from qube_homog._base.errors import InputError
from qube_homog._base.exact import Frame
from qube_homog.design.proving.additions import Sampling
from qube_homog.design.proving.guarantees import WholeClaim
from qube_homog.design.sampling import zero_order_hold
from qube_homog.homogeneity.law import Controller
from qube_homog.homogeneity.modes import levels_of


class Dynamics:
    """Maps the controller's states w and a measurement y to the input and to w′."""

    def __init__(self, design: WholeClaim, law: Controller, saturation: float | None) -> None:
        self.law, self.observer, self.integrator = law, design.observer, design.integrator
        self.A, self.B, _ = design.plant
        self.limit = math.inf if saturation is None else as_positive("saturation", saturation)
        self.model = self.observer and self.observer.model(self.A, self.B)
        self.estimated = len(self.model.A) if self.model else 0
        self.integrated = self.B.shape[1] if self.integrator else 0
        self.measured = self.observer.C if self.observer else np.eye(len(self.A))

    def state(self, w: Array, y: Array) -> Array:
        return w[: len(self.A)] if self.estimated else y

    def added(self, w: Array) -> Array:
        """Return what is added to the law: the integrator's v, less the inputs' offsets."""
        n, m = self.B.shape
        offsets = w[n : n + m] if self.observer and self.observer.input_offsets else np.zeros(m)
        return (w[self.estimated :] if self.integrator else 0.0) - offsets

    def observed(self, estimate: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the estimate's rate of change, and the matrix of its error's dynamics."""
        if not (self.model and self.observer):
            return np.zeros(0), np.zeros((0, 0))
        A, B, C = self.model
        gain = self.observer.gain(math.hypot(*(error := C @ estimate - y)))
        return A @ estimate + B @ u + gain @ error, A + gain @ C

    def output(self, w: Array, y: Array) -> Array:
        return (self.law(self.state(w, y)) + self.added(w)).clip(-self.limit, self.limit)

    def integrand(self, x: Array, u: Array) -> Array:
        if not self.integrator:
            return np.zeros(0)
        rate = self.integrator.from_gradient @ self.law.energy_gradient(x)
        # Anti-windup: an input at its limit is not integrated further into it.
        return np.where((np.abs(u) >= self.limit) & (rate * u > 0), 0.0, rate)

    def derivative(self, w: Array, y: Array) -> Array:
        u = self.output(w, y)
        change = self.observed(w[: self.estimated], y, u)[0]
        return np.concatenate([change, self.integrand(self.state(w, y), u)])


class _Consistent:
    """Plans the k inputs that put the sampled plant back on the continuous trajectory."""

    def __init__(self, design: WholeClaim, law: Controller, period: float) -> None:
        frame, self._law, self._mu = Frame.of(design.X), law, design.mu
        loop, generator = frame.map(design.A + design.B @ design.linear_gain), frame.map(design.G_d)
        self._rate = float(-np.trace(loop) / np.trace(generator))
        is_equality = np.linalg.norm(
            symmetric(loop + self._rate * generator)
        ) < 1e-6 * np.linalg.norm(loop)
        for fails, what in (
            (design.mu == 0, "mu other than 0"),
            (design.norm_floor or design.norm_ceiling, "a norm without clamps"),
            (design.mu_outside is not None, "one degree"),
            (design.integrator or design.observer, "the exact state, with no integrator"),
            (design.surface, "a law on the whole state"),
            (not is_equality, "the equality of direct_design, on a controllable plant"),
        ):
            if fails:
                raise InputError(f"Consistent sampling needs {what}. Use semi-implicit sampling.")
        self._count = int(levels_of(design.G0)[-1]) + 1
        self._horizon = self._count * period
        F, G = zero_order_hold(design.A, design.B, period)
        powers = [np.linalg.matrix_power(F, k) for k in range(self._count + 1)]
        reach = np.hstack([power @ G for power in powers[-2::-1]])
        # Each level is reached by one more power of the period.
        rows = law.law.to_modal / period ** law.law.levels[:, None]
        if np.linalg.cond(rows @ reach) > 1e12:
            raise InputError("At this period the sampled plant is not controllable. Shorten it.")
        self._steer, self._free = np.linalg.pinv(rows @ reach) @ rows, powers[-1]
        metric = law.level_metric(1.0)
        turn = metric @ (design.A + design.B @ design.linear_gain + self._rate * design.G_d)
        turn = turn @ np.linalg.inv(metric)
        self._turn = (turn - turn.T) / 2  # on the ellipsoid the motion is a rotation

    def inputs(self, x: Array) -> list[Array]:
        r, mu, target = float(self._law.norm(x)), self._mu, np.zeros(len(x))
        if r > 0 and (growth := mu * self._rate * self._horizon * r**mu) > -1:
            angle = math.log1p(growth) / (mu * self._rate)
            turned = expm(angle * self._turn) @ self._law.level_metric(r) @ x
            target = np.linalg.solve(
                self._law.level_metric(r * math.exp(-self._rate * angle)), turned
            )
        return list((self._steer @ (target - self._free @ x)).reshape(self._count, -1))


class SampledController:
    """Call it once a period with the state, or with y = Cx under an observer, and hold its u.

    Attributes
    ----------
    estimate, integral
        The observer's x̂ with any offsets after it, and the integrator's v. Either may be empty.
    method, period
        How it is sampled, and how often, in s.
    """

    def __init__(
        self, design: WholeClaim, law: Controller, sampling: Sampling, saturation: float | None
    ) -> None:
        self.method, self.period = sampling.checked()
        self._dynamics = Dynamics(design, law, saturation)
        self._planner = (
            _Consistent(design, law, self.period) if self.method == "consistent" else None
        )
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self.estimate = np.zeros(self._dynamics.estimated)
        self.integral = np.zeros(self._dynamics.integrated)
        self._planned: list[Array] = []

    def _static(self, x: Array) -> Array:
        own, law = self._dynamics, self._dynamics.law
        if self._planner:
            self._planned = self._planned or self._planner.inputs(x)
            return self._planned.pop(0)
        if self.method == "explicit":
            return law(x)
        # Once the frozen poles are far beyond the sampling rate, nothing changes with r.
        least = (1e-6 * self.period) ** (-1 / law.law.mu) if law.law.mu < 0 else 0.0
        gain = law.frozen_gain(law.clamped(max(float(law.norm(x)), least, 1e-300)))
        return gain @ np.linalg.solve(np.eye(len(x)) - self.period * (own.A + own.B @ gain), x)

    def __call__(self, y: ArrayLike) -> Array:
        own, h = self._dynamics, self.period
        measured = as_states(y, len(own.measured)).reshape(len(own.measured))
        w = np.concatenate([self.estimate, self.integral])
        x = own.state(w, measured)
        u = (self._static(x) + own.added(w)).clip(-own.limit, own.limit)
        self.integral = self.integral + h * own.integrand(x, u)
        if own.observer:
            change, loop = own.observed(self.estimate, measured, u)
            if self.method == "semi-implicit":
                change = np.linalg.solve(np.eye(len(loop)) - h * loop, change)
            self.estimate = self.estimate + h * change
        return np.asarray(u)
