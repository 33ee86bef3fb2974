"""The guards of every plant: the card's fault bits, runaway speed, saturation and heat."""

import math
from dataclasses import dataclass

import numpy as np

from qube_homog._base.records import Pair, Record
from qube_homog.core.bus import Bus, stop
from qube_homog.core.modes import Cause
from qube_homog.core.part import ALWAYS, Part, Setting
from qube_homog.core.qube import VOLTAGE_LIMIT, Motor

LONGEST_SATURATION = 0.5
HEATING_TIME = 10.0  # s; the data sheet gives none, and so small a winding takes about this
_AMPLIFIER_FAULT, _STALL_DETECTED, _STALL_ERROR = 1, 2, 4
_FAULT_DEBOUNCE = 0.005
# The bits mean something only once the amplifier is up. Start-up holds 0 V for that long.
_STATUS_VALID_AFTER = 0.1
_LONGEST_STALL = 0.25


class _Own(Record):
    fastest: Pair
    longest_saturation: float
    back_emf: float
    continuous_voltage: float  # what drives the most continuous current through the motor at rest
    fault_time: float = 0.0
    stall_time: float = 0.0
    saturated_time: float = 0.0
    heat: float = 0.0  # the mean square of the current, over that of the continuous one


def _watch(own: _Own, bus: Bus) -> None:
    dt, status = bus.dt, bus.status * (bus.time >= _STATUS_VALID_AFTER)
    own.fault_time = own.fault_time + dt if status & (_AMPLIFIER_FAULT | _STALL_ERROR) else 0.0
    own.stall_time = own.stall_time + dt if status & _STALL_DETECTED else 0.0
    current = (bus.voltage - own.back_emf * bus.quick_speed[0]) / own.continuous_voltage
    own.heat += dt * (1 / HEATING_TIME) * (current * current - own.heat)
    # A lowered limit may be used for long, if the motor bears that current for ever.
    is_at_limit = max(abs(bus.voltage), abs(bus.command)) >= bus.voltage_limit
    is_at_limit &= bus.voltage_limit == VOLTAGE_LIMIT or abs(current) > 1
    # Leaky, so that a voltage that flips between the limits counts too.
    own.saturated_time = max(own.saturated_time + (dt if is_at_limit else -dt / 2), 0.0)
    if own.fault_time > _FAULT_DEBOUNCE:
        stop(bus, Cause.AMPLIFIER_FAULT if status & _AMPLIFIER_FAULT else Cause.STALL)
    if own.stall_time > _LONGEST_STALL:
        stop(bus, Cause.STALL)
    if abs(bus.quick_speed[0]) > own.fastest[0] or abs(bus.quick_speed[1]) > own.fastest[1]:
        stop(bus, Cause.RUNAWAY)
    if own.saturated_time > own.longest_saturation:
        stop(bus, Cause.SATURATION)
    if own.heat > 1:
        stop(bus, Cause.OVERHEATING)


@dataclass(frozen=True)
class MotorGuard(Part[_Own]):
    """In open loop the full voltage is what was asked for, and only the heat limits it."""

    motor: Motor
    is_open_loop: bool
    step, modes = _watch, ALWAYS

    def build(self, setting: Setting) -> _Own:
        return _Own(
            fastest=np.resize([each.fastest for each in setting.plant.channels], 2),
            longest_saturation=math.inf if self.is_open_loop else LONGEST_SATURATION,
            back_emf=self.motor.constant,
            continuous_voltage=self.motor.resistance * self.motor.continuous_current,
        )

    def carry_over(self, own: _Own, last: _Own) -> None:
        own.heat = last.heat
