"""Test signals: the calibration experiment, and the disturbances of a comparison."""

import math

from qube_homog._base.jit import Record, inlined
from qube_homog.control.state import task_time
from qube_homog.control.swing import pump
from qube_homog.qube.dynamics import clip

_RAMPS_END = 20.0
_CHIRP_END = 40.0
_SWING_TIME = 3.0
_DECAY_TIME = 10.0
EXPERIMENT_LENGTH = _CHIRP_END + 2 * (_SWING_TIME + _DECAY_TIME)

_RAMP_REACH = 0.7
_RAMP_SPEEDS = (0.3, 1.8)
_CHIRP_HERTZ = (0.7, 12.0)
_CHIRP_VOLTS = (0.6, 3.0)
_LARGEST_VOLTAGE = 4.0


@inlined
def excite(model: Record, memory: Record) -> float:
    """Return the voltage of the calibration experiment. The pendulum hangs throughout."""
    t, theta, speed = task_time(memory), memory.theta, memory.plain_speed[0]
    if t < _RAMPS_END:
        # Sweeps of rising speed tell the cable, dry friction and viscous friction apart.
        slow, fast = _RAMP_SPEEDS
        distance = slow * t + (fast - slow) * t**2 / (2 * _RAMPS_END)
        target = _RAMP_REACH * (abs((distance / _RAMP_REACH - 1) % 4 - 2) - 1)
        volts = 4.0 * (target - theta) - 0.3 * speed
    elif t < _CHIRP_END:
        length = _CHIRP_END - _RAMPS_END
        share, span = (t - _RAMPS_END) / length, math.log(_CHIRP_HERTZ[1] / _CHIRP_HERTZ[0])
        cycles = _CHIRP_HERTZ[0] * length * math.expm1(span * share) / span
        amplitude = _CHIRP_VOLTS[0] + (_CHIRP_VOLTS[1] - _CHIRP_VOLTS[0]) * share**2
        volts = amplitude * math.sin(2 * math.pi * cycles) - 1.5 * theta - 0.15 * speed
    elif (t - _CHIRP_END) % (_SWING_TIME + _DECAY_TIME) < _SWING_TIME:
        volts = pump(model, memory, -1.5, 1.5)
    else:
        volts = 0.0
    return clip(volts, _LARGEST_VOLTAGE)


@inlined
def disturbance(settings: Record, memory: Record) -> float:
    """Return the voltage that is added behind the controller's back while it balances."""
    t, volts = task_time(memory), 0.0
    if settings.disturbance_amplitude:
        phase = 2 * math.pi * t / settings.disturbance_period
        volts += settings.disturbance_amplitude * math.sin(phase)
    if 0 <= t - settings.upset_start < settings.upset_length:
        volts += settings.upset_voltage
    return volts
