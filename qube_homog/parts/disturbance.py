"""A voltage that is added behind the estimator's back, while the law is in charge."""

import math
from dataclasses import dataclass

from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, task_time
from qube_homog.core.modes import Mode
from qube_homog.core.part import ONCE_STARTED, Part, Setting


class _Own(Record):
    amplitude: float
    period: float
    pulse_voltage: float
    pulse_start: float
    pulse_length: float


def _disturb(own: _Own, bus: Bus) -> None:
    t, volts = task_time(bus), 0.0
    if own.amplitude:
        volts += own.amplitude * math.sin(2 * math.pi * t / own.period)
    if 0 <= t - own.pulse_start < own.pulse_length:
        volts += own.pulse_voltage
    bus.disturbance += volts * (bus.mode == Mode.BALANCE)  # so the mock's NaN passes in any mode


@dataclass(frozen=True)
class Disturbance(Part[_Own]):
    """A sine and a pulse. Times count from the end of the start-up."""

    amplitude: float = 0.0
    period: float = 2.0
    pulse_voltage: float = 0.0
    pulse_start: float = 0.0
    pulse_length: float = 0.0
    step, modes = _disturb, ONCE_STARTED

    def build(self, setting: Setting) -> _Own:
        return _Own(**vars(self))
