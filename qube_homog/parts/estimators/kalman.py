"""A steady Kalman filter that predicts over the loop's delay.

It estimates z: the state, a disturbance at the input, and the error in the zero of a joint that
stands up. With v the past inputs, newest first:

    z ← transition z + driving v,     z ← z + correction (angles − measured z),

and the state when the next input arrives is ahead z + in_flight v.
"""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag, solve_discrete_are

from qube_homog._base.arrays import Array
from qube_homog._base.documents import Number, Schema
from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, clip, remember_input
from qube_homog.core.part import Estimator, EstimatorModel, Report, Setting
from qube_homog.core.plant import Channel
from qube_homog.core.qube import INPUT_HISTORY
from qube_homog.design.sampling import input_response, signals_of, zero_order_hold

# A catch or a knock must not be mistaken for an error in the zero.
ZERO_LEARNS_AFTER = 0.3005  # s; between two samples, so that rounding decides nothing
ZERO_LEARNS_WITHIN = 0.3  # rad from upright
# At first it is learnt faster, at the rate 2 / (HEAD_START + the time so far).
HEAD_START, _LONGEST_EARLY = 0.3, 7.0005  # s
CALM_ANGLE = 0.06  # rad; beyond it, that haste would learn the errors of the model
WARY_AFTER, LIGHT_TAP = 1.0005, 3.6e-3  # s, and rad of innovation, after which it pauses too
LARGEST_ZERO_ERROR = 0.12
LARGEST_DISTURBANCE = 3.0  # V
SLIDING_SPEED = 0.02  # rad/s
# The steady filter would follow a knock too slowly, so a critically damped tracker takes it.
_SHOCK_BANDWIDTH = 300.0

_Noise = Annotated[Number, Field(ge=1e-6, le=1e3)]


class EstimatorSettings(Schema):
    """Which estimator runs, and the Kalman filter's noise densities, each per √s."""

    kind: Literal["kalman", "filter"] = "kalman"
    input_noise: _Noise = 0.01  # V s
    pendulum_noise: _Noise = 0.05  # rad/s
    disturbance_drift: _Noise = 0.3  # V
    zero_drift: _Noise = 1e-3  # rad
    friction_share: Annotated[Number, Field(ge=0, le=1.5)] = 0.0  # of the arm's, fed forward
    least_knock: Annotated[Number, Field(ge=0, le=0.02)] = 0.0  # rad of innovation

    def as_kind(self, kind: str) -> "EstimatorSettings":
        return self.model_copy(update={"kind": kind})


class KalmanMatrices(NamedTuple):
    """Those of the equations above, in the plant's own sizes."""

    transition: Array
    driving: Array
    correction: Array
    ahead: Array
    in_flight: Array
    measured: Array

    def early_learning(self, period: float) -> tuple[float, float, float]:
        """Return twice the zero's time constant, how long it is learnt faster, and what is left."""
        step = self.transition - self.correction @ self.measured @ self.transition
        haste = 2 * period / max(-math.log(np.abs(np.linalg.eigvals(step)).max()), 1e-9)
        time = min(max(haste - HEAD_START, 0.0), _LONGEST_EARLY)
        return haste, time, (HEAD_START / (HEAD_START + time)) ** 2


@functools.lru_cache(64)
def kalman_matrices(
    channels: tuple[Channel, ...], model: Any, period: float, settings: EstimatorSettings
) -> KalmanMatrices:
    (A, B), delay, joints = model.linear_model(), model.delay, len(channels)
    n, has_zero = len(A), channels[-1].stands_up
    flow = block_diag(A, np.zeros((1 + has_zero,) * 2))
    flow[:n, n : n + 1] = B
    entry, measured = np.pad(B, ((0, 1 + has_zero), (0, 0))), np.eye(joints, len(flow))
    measured[-1, -1] += has_zero
    drifts = [settings.pendulum_noise] * (joints - 1) + [settings.disturbance_drift]
    drifts += [settings.zero_drift] * has_zero
    sources = np.hstack([settings.input_noise * entry, np.eye(len(flow))[:, joints + 1 :] * drifts])
    transition = zero_order_hold(flow, entry, period)[0]
    # Noise is measured in units of the encoders' own, which keeps the Riccati equation scaled.
    noise = sources @ sources.T * period / (channels[0].per_count ** 2 / 12)
    covariance = solve_discrete_are(transition.T, measured.T, noise, np.eye(joints))
    innovation = measured @ covariance @ measured.T + np.eye(joints)
    in_flight = input_response(flow, entry, delay, period, delay, INPUT_HISTORY)
    return KalmanMatrices(
        transition=transition,
        driving=input_response(flow, entry, delay, period, period, INPUT_HISTORY),
        correction=covariance @ measured.T @ np.linalg.inv(innovation),
        ahead=zero_order_hold(flow, entry, delay)[0][:n],
        in_flight=np.roll(in_flight[:n], -1, axis=1),
        measured=measured,
    )


class _Own(Record):
    transition: Annotated[Array, (6, 6)]
    driving: Annotated[Array, (6, INPUT_HISTORY)]
    correction: Annotated[Array, (6, 2)]
    ahead: Annotated[Array, (4, 6)]
    in_flight: Annotated[Array, (4, INPUT_HISTORY)]
    ages: int  # of the inputs that still act
    delay: float
    knock_threshold: float
    shock_gains: Pair
    friction_voltage: float
    cancelled_share: float  # of the disturbance
    early_haste: float
    early_time: float
    estimate: Annotated[Array, 6] = ZEROS
    predicted: Annotated[Array, 6] = ZEROS
    inputs: Annotated[Array, INPUT_HISTORY] = ZEROS  # as of the sample that is predicted from
    innovation: Pair = ZEROS
    is_fresh: bool = False
    zero_learns_from: float = 0.0
    learnt_for: float = 0.0  # s
    wary_until: float = 0.0
    first_quiet: float = 0.0  # when the zero was first learnt after the last catch


@inlined
def _propagate(own: _Own, from_state: Array, from_inputs: Array, result: Array) -> None:
    for i in range(len(result)):
        total = 0.0
        for j in range(6):
            total += from_state[i, j] * own.estimate[j]
        for age in range(INPUT_HISTORY):  # a fixed length lets the compiler unroll it
            if age == own.ages:
                break
            total += from_inputs[i, age] * own.inputs[age]
        result[i] = total


@inlined
def _update(own: _Own, bus: Bus) -> None:
    z = own.estimate
    for _ in range(bus.periods):
        remember_input(own.inputs, bus.inputs[0])
        _propagate(own, own.transition, own.driving, own.predicted)
        for i in range(6):
            z[i] = own.predicted[i]
    innovations = (bus.sensed[0] - z[0], bus.sensed[1] - z[1] - z[5])
    learns_zero = bus.time > own.zero_learns_from and abs(z[1]) < ZERO_LEARNS_WITHIN
    zero = z[5]
    for joint, innovation in enumerate(innovations):
        usual = clip(innovation, own.knock_threshold)
        own.innovation[joint] = innovation
        if usual != innovation:
            own.zero_learns_from, learns_zero = bus.time + ZERO_LEARNS_AFTER, False
            z[joint] += own.shock_gains[0] * (innovation - usual)
            z[joint + 2] += own.shock_gains[1] * (innovation - usual) / bus.periods
        for i in range(6):
            z[i] += own.correction[i, joint] * usual
    # α takes what the zero does not. Their sum, and so the next innovation, then does not depend on
    # whether the zero is being learnt. The proof that the filter settles rests on that.
    if learns_zero:
        haste = 1.0
        if own.learnt_for < own.early_time and abs(z[1]) < CALM_ANGLE:
            haste = own.early_haste / (own.learnt_for + HEAD_START)
            if own.learnt_for > WARY_AFTER and abs(innovations[1]) > LIGHT_TAP:
                own.wary_until = own.learnt_for + ZERO_LEARNS_AFTER
            haste = haste if own.learnt_for >= own.wary_until else 1.0
            own.learnt_for += bus.dt
        zero = clip(zero + haste * (z[5] - zero), LARGEST_ZERO_ERROR)
        own.first_quiet = min(own.first_quiet, bus.time)
    z[1], z[4], z[5] = z[1] + (z[5] - zero), clip(z[4], LARGEST_DISTURBANCE), zero


def _restart(own: _Own, bus: Bus) -> None:
    """Start from the swing-up's filter or the measurement, and keep what is known of the zero."""
    z = own.estimate
    z[0], z[1] = bus.sensed[0], bus.sensed[1] - z[5]
    z[2], z[3], z[4] = bus.quick_speed[0], bus.quick_speed[1], 0.0
    is_handed_over = bus.nonlinear_at == bus.steps - 1
    if is_handed_over:
        last, zero = bus.nonlinear, z[5] if own.learnt_for else bus.nonlinear[5]
        z[0], z[1], z[2], z[3], z[5] = last[0], last[1] + last[5] - zero, last[2], last[3], zero
    for age in range(INPUT_HISTORY):
        own.inputs[age] = bus.inputs[min(age + is_handed_over, INPUT_HISTORY - 1)]
    own.zero_learns_from = bus.time + ZERO_LEARNS_AFTER * (not is_handed_over)
    own.first_quiet = math.inf
    own.is_fresh = not is_handed_over  # which is a sample old


def _estimate(own: _Own, bus: Bus) -> None:
    if not own.is_fresh:
        _update(own, bus)
    own.is_fresh, bus.lead, bus.speeds_lag = False, own.delay, False
    _propagate(own, own.ahead, own.in_flight, bus.state)
    bus.friction_offset = own.friction_voltage * clip(bus.state[2] / SLIDING_SPEED, 1.0)
    bus.compensation = bus.friction_offset - own.cancelled_share * own.estimate[4]


@dataclass(frozen=True)
class Kalman(Estimator[_Own]):
    """It also cancels friction, and the disturbance where the plant allows."""

    settings: EstimatorSettings
    name, step, reset = "kalman", _estimate, _restart

    def matrices(self, setting: Setting) -> KalmanMatrices:
        return kalman_matrices(setting.plant.channels, setting.model, setting.period, self.settings)

    def build(self, setting: Setting) -> _Own:
        plant, own = setting.plant, self.matrices(setting)
        into = np.eye(6)[:, [*plant.states, 4, 5][: len(own.transition)]]
        haste, early_time, _ = own.early_learning(setting.period)
        pole = math.exp(-_SHOCK_BANDWIDTH * setting.period)
        return _Own(
            transition=into @ own.transition @ into.T,
            driving=into @ own.driving,
            correction=into @ own.correction @ np.eye(len(own.measured), 2),
            ahead=plant.picks.T @ own.ahead @ into.T,
            in_flight=plant.picks.T @ own.in_flight,
            ages=int(np.flatnonzero(own.driving.any(axis=0))[-1]) + 1,
            delay=setting.model.delay,
            knock_threshold=plant.knock_threshold(setting, self.settings),
            shock_gains=np.array([1 - pole**2, (1 - pole) ** 2 / setting.period]),
            friction_voltage=self.settings.friction_share * plant.friction_voltage(setting.model),
            early_haste=haste,
            early_time=early_time * plant.channels[-1].stands_up,
            cancelled_share=plant.cancels_disturbance,
        )

    def linear(self, setting: Setting, gains: int) -> list[EstimatorModel]:
        own, n = self.matrices(setting), len(setting.plant.states)
        memory, angles, past = signals_of(len(own.transition), n // 2, INPUT_HISTORY)
        predicted = own.transition @ memory + own.driving @ past
        innovation = angles - own.measured @ predicted
        z = predicted + own.correction @ innovation
        estimate = own.ahead @ z + own.in_flight @ past
        cancelled = -z[n : n + 1] * setting.plant.cancels_disturbance
        return [EstimatorModel(z, estimate, cancelled, {"innovation": innovation, "filter": z})]

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        report.events["estimated_zero_error"] = float(own.estimate[5])
