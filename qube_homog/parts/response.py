"""Following the response to a step or a move, so that a run of any length has its figures."""

import math
from dataclasses import dataclass

from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, task_time
from qube_homog.core.modes import Mode
from qube_homog.core.part import ONCE_STARTED, Part, Report, Setting

SETTLING_BAND = 0.02  # rad


class _Own(Record):
    amplitude: float
    start: float
    steadies: bool  # the steady figures begin only after it
    length: float = 0.0  # s since the step
    last_outside: float = 0.0
    overshoot: float = 0.0  # rad
    final_error: float = 0.0
    peak_voltage: float = 0.0
    is_spoilt: bool = False  # by a fall, or by a shift of the reference


def _watch(own: _Own, bus: Bus) -> None:
    if task_time(bus) < own.start or bus.cause:
        return
    beyond = (bus.angles[0] - own.amplitude) * math.copysign(1.0, own.amplitude)
    own.length = task_time(bus) - own.start
    if own.length >= bus.period:  # the last voltage came after the step
        own.peak_voltage = max(own.peak_voltage, abs(bus.voltage))
    own.is_spoilt |= bus.mode != Mode.BALANCE or bus.shift != 0
    own.final_error, own.overshoot = abs(beyond), max(own.overshoot, beyond)
    if abs(beyond) > SETTLING_BAND:
        own.last_outside = own.length


@dataclass(frozen=True)
class Response(Part[_Own]):
    """It has settled if it ends with 1 s in its band."""

    name: str
    amplitude: float
    start: float
    step, modes = _watch, ONCE_STARTED

    def build(self, setting: Setting) -> _Own:
        return _Own(
            amplitude=self.amplitude, start=self.start, steadies=not setting.plant.swings_up
        )

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        if own.length and own.steadies:
            report.steady_from = max(report.steady_from, bus.task_start + own.start)
        if own.is_spoilt and not bus.shift:
            report.notices.append(
                f"The {self.name} has no settling time, since the pendulum was not balanced all "
                "the time after it."
            )
        if own.length and own.amplitude and not own.is_spoilt:
            has_settled = own.length - own.last_outside >= 1.0
            report.response = {
                "size": self.amplitude,
                "band": SETTLING_BAND,
                "settling_time": round(float(own.last_outside), 6) if has_settled else None,
                "overshoot": float(own.overshoot) / abs(self.amplitude),
                "peak_voltage": float(own.peak_voltage),
                "final_error": float(own.final_error),
            }
