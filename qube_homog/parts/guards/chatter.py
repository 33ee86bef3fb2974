"""Noticing that the loop chatters, as it does when the Kalman filter's model is far off."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.records import ZEROS, Record
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Mode
from qube_homog.core.part import Part, Report, Setting
from qube_homog.core.qube import QUICK_BANDWIDTH
from qube_homog.core.step import MOST_LINEUPS

# Chatter is a voltage whose part above 150 rad/s stays large. Real Qubes under this loop hold
# 0.1 V there, and the recordings that are driven by random signals 0.22 V.
CHATTER_VOLTAGE = 0.6  # RMS
CHATTER_TIME = 0.9  # s; a catch or a knock rings for less
_RINGING_TIME = 0.15  # s after a jump of the reference
_SMOOTHING = 25.0  # rad/s
_ANSWER = 3.0  # V with which a sound loop may answer 1 V of a disturbance that the user adds


class _Own(Record):
    keep: float
    retreats: Annotated[Array, MOST_LINEUPS, "i8"]
    slow_voltage: float = 0.0
    slow_disturbance: float = 0.0
    feedforward: float = 0.0  # of the last step
    power: float = 0.0
    quiet_at: float = 0.0
    was_endured: bool = False
    times: Annotated[Array, MOST_LINEUPS] = ZEROS  # at which it went to each lineup


def _watch(own: _Own, bus: Bus) -> None:
    """Take in the last voltage, and back off one step each time that chatter has lasted."""
    feedback, own.feedforward = bus.command - own.feedforward, bus.feedforward
    fast = own.keep * (feedback - own.slow_voltage)
    own.slow_voltage = feedback - fast
    asked = own.keep * (bus.disturbance - own.slow_disturbance)
    own.slow_disturbance = bus.disturbance - asked
    own.power += min(_SMOOTHING * bus.dt, 1.0) * (fast**2 - (_ANSWER * asked) ** 2 - own.power)
    if own.power < CHATTER_VOLTAGE**2:
        own.quiet_at = bus.time
    elif bus.time - bus.jumped_at < _RINGING_TIME:  # the reference asked for it
        own.quiet_at += bus.dt
    elif bus.time - max(own.quiet_at, bus.mode_start) > CHATTER_TIME:
        if own.retreats[bus.lineup]:
            bus.lineup = own.retreats[bus.lineup]
            own.times[bus.lineup] = own.quiet_at = bus.time
        else:
            own.was_endured = True


class Retreat(NamedTuple):
    """From some lineups to a safer one."""

    starts: tuple[int, ...]
    lineup: int
    name: str
    words: str


@dataclass(frozen=True)
class ChatterGuard(Part[_Own]):
    """Where there is no retreat, it only tells, with a `hint` on what else to try."""

    controller: str
    retreats: tuple[Retreat, ...] = ()
    hint: str = ""
    step, modes = _watch, (Mode.BALANCE,)

    def build(self, setting: Setting) -> _Own:
        retreats = np.zeros(MOST_LINEUPS, int)
        for each in self.retreats:
            retreats[list(each.starts)] = each.lineup
        return _Own(keep=math.exp(-QUICK_BANDWIDTH * setting.period), retreats=retreats)

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        taken = [(float(own.times[each.lineup]), each) for each in self.retreats]
        taken = [(time, each) for time, each in taken if time]
        report.events["backed_off"] = [
            {"time": round(t, 6), "step": each.name} for t, each in taken
        ]
        report.steady_from = max([report.steady_from, *(time for time, _ in taken)])
        report.notices += [
            f"The voltage chattered, so at {time:.1f} s {self.controller} {each.words}. Either the "
            "Qube is far from its model, so run qube-homog calibrate, or the design's gain is too "
            "high."
            for time, each in taken
        ]
        if own.was_endured:
            report.notices.append(
                f"The voltage of {self.controller} chattered, which heats the motor. Lower the "
                f"gain{self.hint * (not taken)} or run qube-homog calibrate."
            )
