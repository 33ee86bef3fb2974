"""A constant, a step, a square wave or a sine, with the motion that follows it exactly."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.jit import inlined
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, clip, task_time
from qube_homog.core.modes import Waveform
from qube_homog.core.part import Part, Setting


class _Own(Record):
    waveform: int
    amplitude: float
    period: float
    start: float
    rate_squared: float  # of a sine
    largest_jump: float
    catch_up_speed: float
    # The state and the volts for each rad of the target, and for each rad/s.
    per_angle: Annotated[Array, 5]
    per_speed: Annotated[Array, 5]
    reference: float = 0.0
    lag: float = 0.0  # of the target, after a large jump


@inlined
def _shape(own: _Own, t: float) -> tuple[float, float]:
    """Return the reference, and the speed of a sine."""
    if own.waveform == Waveform.CONSTANT:
        return own.amplitude, 0.0
    if t < own.start:
        return 0.0, 0.0
    cycles = (t - own.start) / own.period
    if own.waveform == Waveform.SINE:
        rate, phase = 2 * math.pi / own.period, 2 * math.pi * cycles
        return own.amplitude * math.sin(phase), own.amplitude * rate * math.cos(phase)
    is_low = own.waveform == Waveform.SQUARE and cycles % 1.0 >= 0.5
    return -own.amplitude if is_low else own.amplitude, 0.0


def _follow(own: _Own, bus: Bus) -> None:
    reference, speed = _shape(own, task_time(bus))
    jump, own.reference = reference - own.reference, reference
    if jump and own.waveform == Waveform.SQUARE:
        bus.jumped_at = bus.time
    own.lag += jump - clip(jump, own.largest_jump)
    own.lag -= clip(own.lag, own.catch_up_speed * bus.dt)
    angle = reference - own.lag
    bus.reference += reference
    bus.feedforward += own.per_angle[4] * angle + own.per_speed[4] * speed
    # The estimate may be for the moment at which this voltage acts, and then the target is too.
    acceleration = -own.rate_squared * angle
    angle, speed = angle + speed * bus.lead, speed + acceleration * bus.lead
    for i in range(4):
        bus.target[i] += own.per_angle[i] * angle + own.per_speed[i] * speed


def _forget(own: _Own, bus: Bus) -> None:
    own.reference = own.lag = 0.0


@dataclass(frozen=True)
class Shape(Part[_Own]):
    """All but a constant wait for `start`, counted from the end of the start-up."""

    waveform: Waveform
    amplitude: float
    period: float
    start: float
    feeds_forward: bool = True
    step, reset = _follow, _forget

    def build(self, setting: Setting) -> _Own:
        plant, limits = setting.plant, setting.plant.limits
        rate = 2 * math.pi / self.period if self.waveform == Waveform.SINE else 0.0
        states, volts = plant.steady_motion(setting.model, np.array([1j * rate]))
        if (needed := abs(self.amplitude * volts[0])) > limits.path_voltage and rate:
            raise InputError(
                f"The {plant.part} cannot follow that sine: it needs {needed:.1f} V, and the limit "
                f"is {limits.path_voltage:g}. Make it slower or smaller."
            )
        motion = np.append(states[0] @ plant.picks, volts * self.feeds_forward)
        return _Own(
            waveform=self.waveform,
            amplitude=self.amplitude,
            period=self.period,
            start=self.start,
            rate_squared=rate**2,
            largest_jump=limits.largest_jump,
            catch_up_speed=limits.catch_up_speed,
            per_angle=motion.real,
            per_speed=motion.imag / (rate or 1.0),
        )
