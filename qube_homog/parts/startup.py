"""What the start-up of both modules shares: waiting for rest, and the test pulse."""

import math
from typing import cast

from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, enter, stop, time_in_mode
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import Own, Part
from qube_homog.core.step import ControlStep

LONGEST_WAIT = 30.0
_STILL_TIME = 0.6  # longer than one swing
_AVERAGING_TIME = 2.0
_WIDEST_SWING = 80  # counts, peak to peak; the window finds its centre to a fifth of a count

PULSE_VOLTAGE, PULSE_START, PULSE_LENGTH = 2.0, 0.1, 0.05
BRAKE_LENGTH = 0.03
TEST_LENGTH = 0.6
STARTUP_TIME = _STILL_TIME + TEST_LENGTH  # from rest, without homing
LEAST_RESPONSE = 4.0  # counts; a Qube gives about 20
MOST_PULSES = 4
# The pulse tells the modules apart by their inertia, since the pendulum's cable may be unplugged.
# In counts, it turns an arm by about 20, an arm without its pendulum by up to 60, a disc by 100 to
# 270, and the bare hub by over 330.
DISC_RESPONSES = (78.0, 300.0)


class Pulses(Record):
    """The rest before a pulse, and how both of the card's encoders answer it. All in counts."""

    lowest: Pair = ZEROS
    highest: Pair = ZEROS
    weighted: Pair = ZEROS
    weight: float = 0.0
    window_start: float = 0.0
    swing: float = 0.0  # peak to peak
    swinging: bool = False
    origin: Pair = ZEROS
    given: int = 0
    verdict: int = 0  # a Cause, from the last pulse
    widest_answer: Pair = ZEROS
    marks_taken: int = 0
    response: Pair = ZEROS


@inlined
def has_come_to_rest(own: Pulses, bus: Bus) -> bool:
    """Find the `origin` at rest, or on the centre of a small swing."""
    age = bus.time - own.window_start
    weight = math.sin(math.pi * age / _AVERAGING_TIME) ** 4 * bus.dt + 1e-12
    swing = 0.0
    for joint in range(2):
        count = bus.counts[joint]
        if own.weight == 0:
            own.lowest[joint] = own.highest[joint] = count
            own.weighted[joint] = 0.0
        own.lowest[joint] = min(own.lowest[joint], count)
        own.highest[joint] = max(own.highest[joint], count)
        own.weighted[joint] += weight * count
        swing = max(swing, own.highest[joint] - own.lowest[joint])
    own.weight += weight
    own.swing = max(own.swing, swing)
    own.swinging |= swing > 1

    window_is_full = age >= _AVERAGING_TIME
    if (age >= _STILL_TIME and swing <= 1) or (window_is_full and swing <= _WIDEST_SWING):
        for joint in range(2):
            own.origin[joint] = own.weighted[joint] / own.weight
            own.response[joint] = own.widest_answer[joint] = 0.0
        own.marks_taken = 0
        return True
    if window_is_full:
        own.weight, own.window_start, own.swing = 0.0, bus.time, swing
        if time_in_mode(bus) >= LONGEST_WAIT:
            stop(bus, Cause.NEVER_STILL)
    return False


@inlined
def try_again(own: Pulses, bus: Bus, verdict: int) -> None:
    own.verdict, own.weight, own.window_start = verdict, 0.0, bus.time
    enter(bus, Mode.SETTLE)


class StartUp(Part[Own]):
    """Its record has the `pulses`."""

    modes = (Mode.SETTLE, Mode.PULSE, Mode.HOME)


def pulses_of(step: ControlStep) -> Pulses:
    return cast(Pulses, next(step.parts(StartUp))[1].pulses)
