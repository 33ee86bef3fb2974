"""Telling a plant at rest from dead encoders. Each plant's own guard decides when to look."""

import math

from qube_homog._base.jit import inlined
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, clip
from qube_homog.core.modes import Cause
from qube_homog.core.part import Report

FREE_VOLTAGE = 1.2  # what a cable, friction and a dead band can hold against
STUCK_DRIVE = 0.1  # V s beyond that
STUCK_TIME = 0.06
RESTING_VOLTAGE = 0.3
TEST_AFTER, TEST_TIME = 0.6, 0.32
_TEST_RATE = 3.0  # V/s
_TEST_PERIOD = 0.16
ROUTINE = "This is normal."


class Stillness(Record):
    """For how long the counts have stood."""

    frozen_time: float = 0.0
    frozen_drive: float = 0.0
    still_time: float = 0.0
    tests: int = 0
    last_test: float = 0.0


@inlined
def counts_are_frozen(own: Stillness, bus: Bus) -> bool:
    """Tell whether a push that must move the plant has moved no encoder."""
    if bus.moved[0] or bus.moved[1]:
        own.frozen_time = own.frozen_drive = 0.0
    else:
        own.frozen_time += bus.dt
        # With its sign: pushes that alternate move nothing.
        own.frozen_drive += (bus.voltage - clip(bus.voltage, FREE_VOLTAGE)) * bus.dt
    return own.frozen_time > STUCK_TIME and abs(own.frozen_drive) > STUCK_DRIVE


@inlined
def time_stillness(own: Stillness, bus: Bus, at_rest: bool, urgency: float) -> None:
    """Count towards the encoder test at this `urgency`, and through it in real time."""
    is_waiting = own.still_time < TEST_AFTER
    own.still_time = (own.still_time + (urgency if is_waiting else 1.0) * bus.dt) * at_rest
    if own.still_time >= TEST_AFTER:
        own.tests, own.last_test = own.tests + is_waiting, bus.time


@inlined
def growing_signal(own: Stillness) -> float:
    """Return the voltage of the encoder test. Live encoders answer it."""
    t = own.still_time - TEST_AFTER
    return _TEST_RATE * t * math.sin(2 * math.pi * t / _TEST_PERIOD) if t > 0 else 0.0


def report_tests(own: Stillness, bus: Bus, report: Report) -> None:
    report.events["probes"], report.upsets["an encoder test"] = int(own.tests), own.last_test
    report.count(
        "Nothing moved for a while, so the encoders were tested {times} with a small voltage. "
        + ROUTINE,
        own.tests * (bus.cause not in (Cause.FROZEN_COUNTS, Cause.ARM_BLOCKED)),
    )
