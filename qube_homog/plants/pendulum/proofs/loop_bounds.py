"""Bounds that hold for ever for the sampled loop, once it has settled.

Below the norm's floor, with no knock and nothing clipped, the step is linear. Sums of its impulse
responses then give the worst case of every signal. If those worst cases stay within the limits that
keep the step linear, it stays linear for ever. `docs/certificates.md` lists what is assumed.
"""

import math
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.analysis.linear_loop import SampledLoop, closed_loop
from qube_homog.analysis.responses import MARGIN, Responses
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Feedback
from qube_homog.core.qube import COUNT, INPUT_HISTORY, QUICK_BANDWIDTH, VOLTAGE_LIMIT
from qube_homog.design.sampling import Discrete
from qube_homog.parts.estimators.kalman import (
    LARGEST_DISTURBANCE,
    LARGEST_ZERO_ERROR,
    ZERO_LEARNS_WITHIN,
    Kalman,
)
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.functions import Function
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.pendulum.parameters import (
    ARM_LIMIT,
    GIVE_UP_MARGIN,
    LARGEST_REFERENCE,
    REACTION_TIME,
    Parameters,
)
from qube_homog.plants.pendulum.proofs.filter_error import (
    ASSUMED_ZERO_ERROR,
    Assumed,
    knock_threshold,
)

SOURCES = ("arm encoder", "pendulum encoder", "input disturbance", "pivot friction")
SIGNALS = ("theta", "alpha", "voltage")
_OUTLINE_POINTS = 48
_LARGE_DISPLACEMENT = (2.0, 0.35, 10.0, 10.0)  # as at a catch, or after the largest step
_LOOK, _LONGEST_WAIT = 0.1, 1000.0  # s


class DoesNotCloseError(Exception):
    """The argument fails, for the reason given."""


def settled_gain(controller: QubeController) -> Array:
    constants = controller.norm.law
    if isinstance(controller.law, Function):
        raise DoesNotCloseError("the controller is a function, and nothing can be proved about it")
    if controller.estimator.is_users:
        raise DoesNotCloseError("the proof covers the Kalman filter and the speed filter only")
    # Not a subclass: the proof knows the limits and the clamps of just these parts.
    is_known = type(controller.estimator) in (Kalman, SpeedFilter)
    sampling = controller.design and not controller.gain and controller.design.sampling
    if not (is_known and type(controller.law) in (Gain, Homogeneous)) or (
        sampling and sampling.method != "explicit"
    ):
        raise DoesNotCloseError("the proof covers static laws that are sampled explicitly")
    if controller.rate:
        raise DoesNotCloseError("the proof covers a law that runs at the loop's rate")
    if controller.gain:
        return np.atleast_2d(controller.gain)
    if math.isinf(constants.log_floor):
        raise DoesNotCloseError("the norm has no floor, so the law is nowhere linear")
    return controller.norm.frozen_gain(math.exp(constants.log_floor))


def _nonlinear_torques(plant: Parameters, state: Array, accelerations: Array) -> Array:
    """Bound what the linearisation leaves out of the arm's and the pendulum's equations."""
    _, alpha, arm_speed, speed = state
    inertia, coupling = plant.pendulum_inertia, plant.coupling
    on_arm = alpha**2 * (inertia * accelerations[0] + coupling / 2 * accelerations[1])
    on_arm += alpha * speed * (2 * inertia * arm_speed + coupling * speed)
    on_pivot = alpha**2 * (coupling / 2 * accelerations[0] + plant.gravity_torque * alpha / 6)
    return np.array([on_arm, on_pivot + inertia * alpha * arm_speed**2])


class Settled:
    """The set in which one controller keeps one plant, by default its own model."""

    def __init__(
        self,
        controller: QubeController,
        period: float,
        plant: Parameters | None = None,
        rough: bool = False,
    ) -> None:
        self.controller, self.estimator = controller, controller.estimator_settings
        self.plant: Parameters = plant or controller.calibration.parameters
        self.gain = settled_gain(controller)
        loop = self._loop_at(self.gain, period)
        self.loop, assumed, self.assumed = self._with_sources(loop)
        self.responses = Responses(self.loop, rough)
        if not self.responses.is_stable:
            raise DoesNotCloseError(
                "the sampled loop is unstable at its settled gain, or very slow"
            )

        self.friction, self.feedforward, self.holding = assumed
        self.disturbance = assumed.disturbance
        # The Kalman filter learns the pendulum's zero. Under the speed filter its error stays, as
        # a constant error of that encoder, and holds the arm off its target.
        size = len(self.loop.step)
        at_rest = np.linalg.solve(np.eye(size) - self.loop.step[:, :size], self.loop.step[:, -1])
        zero_error = ASSUMED_ZERO_ERROR * (self.estimator.kind == "filter")
        self._under_wrong_zero = zero_error * np.append(at_rest, [0.0, 1.0])
        self._offsets = self.offset(np.vstack([loop.signals["state"], loop.signals["voltage"]]))
        self.per_unit = {
            name: MARGIN * self.responses.peaks(rows)
            for name, rows in self.loop.signals.items()
            if name != "estimate" and not (rough and name == "filter")
        }
        self.sizes = self._fixed_point()

    def _loop_at(self, gain: Array, period: float) -> SampledLoop:
        setting = self.controller.setting(period)
        estimator = (self.controller.estimator.linear(setting, 1) or [])[0]
        law = Discrete.of_gain(gain)
        return closed_loop(setting, estimator, law, self.plant, self.plant.torque_entry())

    def _with_sources(self, loop: SampledLoop) -> tuple[SampledLoop, Assumed, Array]:
        """Return the loop with all that acts on it, what is assumed, and each source's size."""
        assumed = Assumed.of(self.controller.calibration, self.estimator)
        return loop, assumed, assumed.sizes(self.plant)

    def _between_samples(self, sizes: Array) -> tuple[Array, Array, float]:
        """Return bounds on the state at all times, on its rate, and on the voltage."""
        # A wrong zero moves the point of rest, and so adds nothing to any motion.
        state, h = self.per_unit["state"] @ sizes, self.loop.period
        volts, flow = float((self.per_unit["voltage"] @ sizes)[0]), np.abs(self.loop.A)
        entries = np.abs(self.loop.torques)
        pushed = entries @ sizes[2:] + entries[:, 0] * volts * self.plant.torque_per_volt
        between = np.linalg.solve(np.eye(4) - h / 2 * flow, state + h / 2 * pushed)
        return between, flow @ between + pushed, volts

    def _worst(self, sizes: Array) -> tuple[Array, float, Array]:
        """Return bounds on the state and the voltage, and on what they add to each source."""
        state, rates, volts = self._between_samples(sizes)
        state[:2] = self.per_unit["state"][:2] @ sizes + self.loop.period**2 / 8 * rates[2:]
        return state, volts, np.pad(_nonlinear_torques(self.plant, state, rates[2:]), (2, 0))

    def _fixed_point(self) -> Array:
        """Return sizes of the sources that the set which they cause does not exceed."""
        allowed = np.zeros(len(self.assumed))
        for _ in range(60):
            sizes = self.assumed + allowed
            self.state, self.voltage, needed = self._worst(sizes)
            if (needed <= allowed).all():
                self._motion = self.state[:2]
                self.state = self.state + self._offsets[:4]
                self.voltage += float(self._offsets[4])
                return np.asarray(sizes)
            if self.state[1] > 0.5:
                break
            allowed = 1.015 * needed
        raise DoesNotCloseError("the bounds would be too large for the linear model to hold")

    def offset(self, rows: Array) -> Array:
        """Return the most by which a wrong zero holds each row away from 0."""
        return np.asarray(np.abs(rows @ self._under_wrong_zero))

    def worst(self, signal: str) -> Array:
        return np.asarray(self.per_unit[signal] @ self.sizes)

    def reach(self, norm: float) -> float:
        """Return how far the estimate can get towards the level set of a norm, where 1 is on it."""
        rows = self.controller.norm.level_metric(norm) @ self.loop.signals["estimate"]
        offset = float(np.linalg.norm(self.offset(rows)))
        return MARGIN * self.responses.longest(rows, self.sizes) + offset

    @property
    def largest_reference(self) -> float:
        """The most at which the guard of the arm's limit does not give the pendulum up."""
        # The guard's speeds are averages of past ones, with up to a count's rounding each period.
        _, _, arm_speed, speed = self.state + COUNT * QUICK_BANDWIDTH
        plant = self.controller.calibration.parameters
        momentum = plant.arm_inertia * arm_speed + plant.coupling * speed
        braking = arm_speed * (REACTION_TIME + momentum / (plant.torque_per_volt * VOLTAGE_LIMIT))
        room = ARM_LIMIT - GIVE_UP_MARGIN - self.state[0] - COUNT - braking
        return float(min(room, LARGEST_REFERENCE))

    @property
    def total_voltage(self) -> float:
        return self.voltage + self.feedforward + self.holding + self.cable_voltage

    @property
    def cable_voltage(self) -> float:
        """The feedforward that holds the arm against its cable at the largest reference."""
        cable = self.plant.cable_stiffness / self.plant.torque_per_volt
        return cable * max(self.largest_reference, 0.0)

    def waiting_time(self, zero_error: float = 0.0) -> float:
        """Return how long a large displacement, and an error of the learnt zero, take to fade.

        They have faded once they fit into the `MARGIN`. It is the answer of the linear loop at the
        slower of the settled and the linear gain, and so an estimate. It is infinite if they
        have not faded by the end of the search.
        """
        size, period, times = len(self.loop.step), self.loop.period, []
        kept = 4 + INPUT_HISTORY
        is_homogeneous = self.controller.law.kind == Feedback.HOMOGENEOUS
        for gain in (self.gain, *[self.controller.norm.law.linear_gain] * is_homogeneous):
            loop = self._loop_at(gain, period)
            starts = np.zeros((size, 5))
            starts[:4, :4] = starts[kept : kept + 4, :4] = np.diag(_LARGE_DISPLACEMENT)
            if self.estimator.kind == "kalman":
                starts[[kept + 1, kept + 5], 4] = -zero_error, zero_error
            steps = round(_LOOK / period)
            leap, time, last = np.linalg.matrix_power(loop.step[:, :size], steps), 0.0, 0.0
            while time < last + 3 and time < _LONGEST_WAIT:
                starts, time = leap @ starts, time + steps * period
                if not (np.abs(starts[:2]).sum(axis=1) < (1 - 1 / MARGIN) * self._motion).all():
                    last = time
            times.append(last + _LOOK if time >= last + 3 else math.inf)
        return max(times)

    def uses(self) -> dict[str, float]:
        """Return the share of each limit of the linear regime that the set takes up."""
        shares = {"the voltage limit": self.total_voltage / VOLTAGE_LIMIT}
        shares["the arm's limit"] = 1 - self.largest_reference / (ARM_LIMIT - GIVE_UP_MARGIN)
        if self.estimator.kind == "kalman":
            threshold = knock_threshold(
                self.controller.calibration, self.estimator, self.loop.period
            )
            shares["the knock tracker's threshold"] = self.worst("innovation").max() / threshold
        if "filter" in self.per_unit:
            _, alpha, _, _, disturbance, zero = self.worst("filter")
            shares |= {
                "the angle within which the zero is learnt": alpha / ZERO_LEARNS_WITHIN,
                "the largest disturbance estimate": (disturbance + self.holding)
                / LARGEST_DISTURBANCE,
                "the largest zero estimate": (zero + ASSUMED_ZERO_ERROR) / LARGEST_ZERO_ERROR,
            }
        if self.controller.law.kind == Feedback.HOMOGENEOUS:
            floor = math.exp(self.controller.norm.law.log_floor)
            shares["the level set of the norm's floor"] = self.reach(floor)
        return {name: float(share) for name, share in shares.items()}

    def require_closed(self) -> dict[str, float]:
        shares = self.uses()
        for name, share in shares.items():
            if not share < 1:
                raise DoesNotCloseError(
                    f"the proof fails, because the worst case reaches {share:.3g} times {name}"
                )
        return shares

    def outline(self) -> Array:
        """Return the corners of a polygon around the set's shadow on θ and α."""
        turn = np.linspace(0, np.pi, _OUTLINE_POINTS // 2, endpoint=False)
        normals = np.column_stack([np.cos(turn), np.sin(turn)]) / self.state[:2]
        rows = normals @ self.loop.signals["state"][:2]
        peaks = np.vstack([self.responses.peaks(row[None]) for row in rows])  # each takes megabytes
        widths = MARGIN * peaks @ self.sizes + self.offset(rows)
        normals, widths = np.vstack([normals, -normals]), np.tile(widths, 2)
        pairs = np.stack([normals, np.roll(normals, -1, axis=0)], axis=1)
        sides = np.column_stack([widths, np.roll(widths, -1)])
        return np.linalg.solve(pairs, sides[..., None])[..., 0]


def loop_bounds(controller: QubeController, period: float) -> dict[str, Any]:
    """Return the bounds `theta`, `alpha` and `voltage`, which are None if there is a `reason`."""
    try:
        settled = Settled(controller, period)
        shares = settled.require_closed()
    except DoesNotCloseError as error:
        return {**dict.fromkeys(SIGNALS), "reason": str(error)}
    bounds = np.array([*settled.state[:2], settled.total_voltage])
    per_unit = np.vstack([settled.per_unit["state"][:2], settled.per_unit["voltage"]])
    parts = dict(zip(SOURCES, (per_unit * settled.assumed).T, strict=True))
    parts["linearisation"] = per_unit @ (settled.sizes - settled.assumed)
    rows = np.vstack([settled.loop.signals["state"][:2], settled.loop.signals["voltage"]])
    parts["pendulum's zero"] = settled.offset(rows)
    parts["cable at the reference"] = np.array([0.0, 0.0, settled.cable_voltage])
    parts["feedforward, holding, between samples"] = bounds - sum(parts.values())
    early, left = 0.0, 1.0
    if isinstance(controller.estimator, Kalman):
        matrices = controller.estimator.matrices(controller.setting(period))
        _, early, left = matrices.early_learning(period)
    return {
        **dict(zip(SIGNALS, bounds.tolist(), strict=True)),
        "reason": None,
        "loop_rate": round(1 / period, 9),
        "largest_reference": settled.largest_reference,
        "waiting_times": {
            "first catch": early + settled.waiting_time(left * ASSUMED_ZERO_ERROR),
            "later catch": early + settled.waiting_time(ASSUMED_ZERO_ERROR + LARGEST_ZERO_ERROR),
            "upset": settled.waiting_time(),
        },
        "disturbance_bound": settled.disturbance,
        "friction": settled.friction,
        "feedforward": settled.feedforward,
        "contributions": {
            source: dict(zip(SIGNALS, part.tolist(), strict=True)) for source, part in parts.items()
        },
        "limits_used": shares,
        "outline": settled.outline().round(6).tolist(),
    }
