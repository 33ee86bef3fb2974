"""An extended Kalman filter, for the pendulum at any angle.

It estimates what the steady filter does: the state, a disturbance at the input, and the error in
the pendulum's zero. The harder the Qube is driven, the less the model counts.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, clip, remember_input, wrap
from qube_homog.core.modes import Mode
from qube_homog.core.part import Part, Setting
from qube_homog.core.qube import COUNT, INPUT_HISTORY
from qube_homog.plants.pendulum.dynamics import PendulumModel, accelerations

_LARGEST_ZERO = 0.04  # rad
_FIRST_DOUBTS = (COUNT, COUNT, 2.0, 2.0, 0.05, 0.0)
_ZERO_DOUBT = 0.012  # rad, once the pendulum has risen; hanging, its zero is right by definition
_RISEN = -0.3  # cos α, so a little below the horizontal
# Noise densities per √s: in rad/s at rest and for each rad/s², and in V at rest and for each volt.
_SPEED_NOISE, _DISTURBANCE_DRIFT = (0.05, 0.002), (0.2, 0.5)
_LOST = 0.05  # rad of innovation, as from a blow
_NUDGE = 1e-5
_Matrix = Annotated[Array, (6, 6)]


class _Own(Record):
    model: PendulumModel
    estimate: Annotated[Array, 6] = ZEROS
    covariance: _Matrix = ZEROS
    slopes: Annotated[Array, (2, 5)] = ZEROS  # of the accelerations
    scratch: Annotated[Array, 6] = ZEROS
    inputs: Annotated[Array, INPUT_HISTORY + 1] = ZEROS
    innovation: Pair = ZEROS
    has_risen: bool = False


@inlined
def _acting(own: _Own, ages: float) -> float:
    """Return the mean voltage at the motor over a period, which left the PC so many before."""
    age = int(ages)
    volts = own.inputs[age] + (ages - age) * (own.inputs[age + 1] - own.inputs[age])
    return float(volts - clip(volts, own.model.dead_band))


@inlined
def _advance(own: _Own, z: Array, volts: float, dt: float) -> None:
    arm, pendulum = accelerations(own.model, z, volts)
    angles = z[0] + dt / 2 * z[2], z[1] + dt / 2 * z[3]
    middle = angles[0], angles[1], z[2] + dt / 2 * arm, z[3] + dt / 2 * pendulum
    arm, pendulum = accelerations(own.model, middle, volts)
    z[0], z[1] = z[0] + dt * middle[2], z[1] + dt * middle[3]
    z[2], z[3] = z[2] + dt * arm, z[3] + dt * pendulum


@inlined
def _predict(own: _Own, volts: float, dt: float) -> None:
    z, P, slopes, nudged = own.estimate, own.covariance, own.slopes, own.scratch
    arm = pendulum = 0.0
    for j in range(5, -1, -1):  # the first pass nudges nothing that matters
        for i in range(5):
            nudged[i] = z[i] + _NUDGE * (i == j)
        found = accelerations(own.model, nudged, volts + nudged[4])
        if j == 5:
            arm, pendulum = found
        else:
            slopes[0, j], slopes[1, j] = (found[0] - arm) / _NUDGE, (found[1] - pendulum) / _NUDGE
    for _ in range(2):  # P ← (F P)ᵀ, twice
        for j in range(6):
            first = second = 0.0
            for i in range(5):
                first, second = first + slopes[0, i] * P[i, j], second + slopes[1, i] * P[i, j]
            P[0, j], P[1, j] = P[0, j] + dt * P[2, j], P[1, j] + dt * P[3, j]
            P[2, j], P[3, j] = P[2, j] + dt * first, P[3, j] + dt * second
        for i in range(6):
            for j in range(i):
                P[i, j], P[j, i] = P[j, i], P[i, j]
    doubt = dt * (_SPEED_NOISE[0] + _SPEED_NOISE[1] * (abs(arm) + abs(pendulum))) ** 2
    P[2, 2], P[3, 3] = P[2, 2] + doubt, P[3, 3] + doubt
    P[4, 4] += dt * (_DISTURBANCE_DRIFT[0] + _DISTURBANCE_DRIFT[1] * abs(volts)) ** 2
    _advance(own, z, volts + z[4], dt)


@inlined
def _correct(own: _Own, joint: int, measured: float) -> None:
    z, P, seen = own.estimate, own.covariance, own.scratch
    own.innovation[joint] = innovation = wrap(measured - z[joint] - joint * z[5])
    for i in range(6):
        seen[i] = P[i, joint] + joint * P[i, 5]
    variance = seen[joint] + joint * seen[5] + COUNT**2 / 12
    for i in range(6):
        z[i] += seen[i] / variance * innovation
        for j in range(6):
            P[i, j] -= seen[i] * seen[j] / variance


@inlined
def _restart(own: _Own, bus: Bus) -> None:
    z, own.has_risen = own.estimate, False
    for joint in range(2):
        z[joint] = bus.angles[joint] - bus.dt * bus.quick_speed[joint]
    z[2], z[3], z[4], z[5] = bus.quick_speed[0], bus.quick_speed[1], 0.0, 0.0
    for i in range(6):
        for j in range(6):
            own.covariance[i, j] = _FIRST_DOUBTS[i] ** 2 * (i == j)
    for age in range(INPUT_HISTORY + 1):
        own.inputs[age] = bus.command


def _estimate(own: _Own, bus: Bus) -> None:
    z, ages = own.estimate, own.model.delay / bus.period
    is_sure = abs(own.innovation[0]) < _LOST and abs(own.innovation[1]) < _LOST
    if bus.nonlinear_at != bus.steps - 1 or not is_sure:
        _restart(own, bus)
    for _ in range(bus.periods):
        own.inputs[INPUT_HISTORY] = own.inputs[INPUT_HISTORY - 1]
        remember_input(own.inputs, bus.command)
        _predict(own, _acting(own, ages), bus.period)
    if not own.has_risen and math.cos(z[1]) > _RISEN:
        own.has_risen = True
        P = own.covariance  # the sum of α and its zero is known as well as before
        P[5, 5], P[1, 5], P[5, 1] = _ZERO_DOUBT**2, -(_ZERO_DOUBT**2), -(_ZERO_DOUBT**2)
        P[1, 1] += _ZERO_DOUBT**2
    for joint in range(2):
        _correct(own, joint, bus.angles[joint])
    if abs(z[5]) > _LARGEST_ZERO:  # more likely the model is wrong, so the zero is given up
        z[1], z[5] = z[1] + z[5], 0.0
        for i in range(6):
            own.covariance[1, i] += own.covariance[5, i]
            own.covariance[5, i] = 0.0
        for i in range(6):
            own.covariance[i, 1] += own.covariance[i, 5]
            own.covariance[i, 5] = 0.0
    z[1] = wrap(z[1])
    for i in range(6):
        bus.nonlinear[i] = z[i]
    bus.nonlinear_at = bus.steps


@dataclass(frozen=True)
class SwingFilter(Part[_Own]):
    """It runs from the test pulse until each catch, on the true counts."""

    step = _estimate
    modes = (Mode.PULSE, Mode.SWING_UP, Mode.RECOVER)

    def build(self, setting: Setting) -> _Own:
        return _Own(model=setting.model)
