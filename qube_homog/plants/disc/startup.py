"""The disc's start-up and its guard. It has no swing-up and no stops."""

from dataclasses import dataclass

from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Record
from qube_homog.core.bus import Bus, enter, stop, time_in_mode, time_is_up, update_angles
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import ONCE_STARTED, Part, Report, Setting
from qube_homog.parts.guards.stillness import (
    RESTING_VOLTAGE,
    TEST_AFTER,
    TEST_TIME,
    Stillness,
    counts_are_frozen,
    growing_signal,
    report_tests,
    time_stillness,
)
from qube_homog.parts.startup import (
    BRAKE_LENGTH,
    DISC_RESPONSES,
    LEAST_RESPONSE,
    MOST_PULSES,
    PULSE_LENGTH,
    PULSE_START,
    PULSE_VOLTAGE,
    TEST_LENGTH,
    Pulses,
    StartUp,
    has_come_to_rest,
    try_again,
)

_URGENCY, _FRICTION_ROOM = 2.0, 1.2


class _Start(Record):
    is_controlled: bool
    pulses: Pulses = ZEROS


@inlined
def _verdict(pulses: Pulses) -> Cause:
    turn, (least, most) = pulses.response[0], DISC_RESPONSES
    if pulses.widest_answer[0] < LEAST_RESPONSE:
        return Cause.ENCODERS_SWAPPED if abs(pulses.response[1]) >= least else Cause.NO_MOTION
    if pulses.widest_answer[1] >= LEAST_RESPONSE or not least <= abs(turn) <= most:
        return Cause.WRONG_MODULE
    return Cause.MOTOR_SIGN if turn < 0 else Cause.RUNNING


@inlined
def _judge_pulse(own: _Start, bus: Bus) -> None:
    """Go on, or stop once a pulse the other way has said the same.

    After one bad answer, a single good one is not trusted: a hand may have pushed an arm.
    """
    pulses, verdict = own.pulses, _verdict(own.pulses).value
    pulses.given += 1
    if not (verdict or pulses.verdict):
        bus.zero[0], bus.task_start = bus.counts[0], bus.time
        update_angles(bus)
        enter(bus, Mode.BALANCE if own.is_controlled else Mode.EXCITE)
    elif verdict == pulses.verdict or pulses.given >= MOST_PULSES:
        bus.cause = bus.cause or verdict or pulses.verdict
    else:
        try_again(pulses, bus, verdict)


@inlined
def _pulse(own: _Start, bus: Bus) -> None:
    """Push as briefly as is safe for an arm, and see whether what turns is as light as a disc."""
    pulses, t = own.pulses, time_in_mode(bus) - PULSE_START
    direction = -1.0 if pulses.given % 2 else 1.0
    for joint in range(2):
        travel = bus.counts[joint] - pulses.origin[joint]
        pulses.widest_answer[joint] = max(pulses.widest_answer[joint], abs(travel))
        # The turn counts from where the pulse began, and up to its end.
        if pulses.marks_taken < 2 and t >= pulses.marks_taken * PULSE_LENGTH:
            pulses.response[joint] = direction * travel - pulses.response[joint]
    pulses.marks_taken += t >= pulses.marks_taken * PULSE_LENGTH
    if time_in_mode(bus) >= TEST_LENGTH:
        _judge_pulse(own, bus)
    elif 0 <= t < PULSE_LENGTH + BRAKE_LENGTH:
        bus.feedback = direction * PULSE_VOLTAGE * (1 if t < PULSE_LENGTH else -1)


def _start_up(own: _Start, bus: Bus) -> None:
    if bus.mode == Mode.PULSE:
        _pulse(own, bus)
    elif has_come_to_rest(own.pulses, bus):
        bus.zero[0] = bus.zero[0] if own.pulses.given else own.pulses.origin[0]
        update_angles(bus)
        enter(bus, Mode.PULSE)


@dataclass(frozen=True)
class DiscStartUp(StartUp[_Start]):
    """A law for the disc would drive an arm into its stop, so it must be sure what is fitted."""

    is_controlled: bool
    step = _start_up

    def build(self, setting: Setting) -> _Start:
        return _Start(is_controlled=self.is_controlled)

    def report(self, own: _Start, bus: Bus, report: Report) -> None:
        if bus.cause != Cause.WRONG_MODULE:
            return
        turn, (least, most) = abs(own.pulses.response[0]), DISC_RESPONSES
        like = "an arm, or a disc with a heavy load" if turn < least else "the bare hub"
        report.detail = (
            f"it turned {turn:.0f} counts, like {like}; a disc turns {least:.0f} to {most:.0f}"
        )
        if own.pulses.widest_answer[1] >= LEAST_RESPONSE:
            report.detail = "the pendulum's encoder moved"
        elif least <= turn <= most:
            report.detail = "their answers differ, as when a hand touches the Qube"


class _Guard(Record):
    duration: float
    least_push: float  # V, which must turn a disc
    stillness: Stillness = ZEROS


def _watch(own: _Guard, bus: Bus) -> None:
    still, is_frozen = own.stillness, counts_are_frozen(own.stillness, bus)
    time_stillness(still, bus, not bus.moved[0], _URGENCY * (abs(bus.voltage) > own.least_push))
    bus.test_signal = growing_signal(still)
    if is_frozen or still.still_time > TEST_AFTER + TEST_TIME:
        stop(bus, Cause.FROZEN_COUNTS)
    if time_is_up(bus, own.duration):
        stop(bus, Cause.COMPLETED)


@dataclass(frozen=True)
class DiscGuard(Part[_Guard]):
    """Ends the run when its time is up, or when the count has stood through an encoder test."""

    duration: float
    step, modes = _watch, ONCE_STARTED

    def build(self, setting: Setting) -> _Guard:
        model = setting.model
        held = model.friction + model.static_friction + max(model.dead_band, 0.0)
        return _Guard(
            duration=self.duration, least_push=max(RESTING_VOLTAGE, _FRICTION_ROOM * held)
        )

    def report(self, own: _Guard, bus: Bus, report: Report) -> None:
        report_tests(own.stillness, bus, report)
