"""The experiment with which the pendulum is calibrated."""

import math
from dataclasses import dataclass

from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, clip, task_time
from qube_homog.core.modes import Mode
from qube_homog.core.part import Part, Setting
from qube_homog.plants.pendulum.dynamics import PendulumModel
from qube_homog.plants.pendulum.swing_up import CAUTIOUS, PumpingLaw, pump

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


class _Own(Record):
    model: PendulumModel
    law: PumpingLaw


def _excite(own: _Own, bus: Bus) -> None:
    t, theta, speed = task_time(bus), bus.angles[0], bus.plain_speed[0]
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
        x = theta, bus.angles[1], bus.quick_speed[0], bus.quick_speed[1]
        volts = pump(own.model, own.law, x, -1.5, 1.5)
    else:
        volts = 0.0
    bus.feedback = clip(volts, _LARGEST_VOLTAGE)


@dataclass(frozen=True)
class Experiment(Part[_Own]):
    """The pendulum hangs throughout."""

    step, modes = _excite, (Mode.EXCITE,)

    def build(self, setting: Setting) -> _Own:
        return _Own(model=setting.model, law=CAUTIOUS)
