"""Before the loop closes: zero the encoders, test their signs, and find the arm's centre."""

import math
from dataclasses import dataclass

from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, clip, enter, stop, time_in_mode, update_angles
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import Report, Setting
from qube_homog.core.qube import COUNT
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
from qube_homog.plants.pendulum.dynamics import PendulumModel
from qube_homog.plants.pendulum.parameters import ARM_STOP

_BRAKE_START = 0.25
_WIDEST_ANSWER = 2.0 / COUNT  # only a pendulum that falls goes further
# x(T) − 2 cos(ωT) x(0) + x(−T) is 0 for a free swing. ω lies between the arm-held and arm-free one.
_MARK_WEIGHTS = (1.0, -2 * math.cos(13.0 * PULSE_LENGTH), 1.0)

_HOMING_SPEED = 1.0
_HOMING_STIFFNESS = 6.0
_HOMING_DAMPING = 0.4
_HOMING_VOLTAGE = 2.8  # about twice what the cable and friction take, and far below a stall

_CALMING_GAIN = (-3.6, -6.9, -0.90, -0.13)  # an LQR of the hanging pendulum
_CALMING_VOLTAGE, _CALMS_WITHIN = 1.5, 0.8
_CALM_AFTER, _LONGEST_CALMING = 0.1, 1.5
PLUG_IN = "Check the pendulum's cable, which plugs into the top of the Qube."


class _Own(Record):
    model: PendulumModel
    home: bool
    calms: bool
    swings_up: bool
    pulses: Pulses = ZEROS
    misfit: Pair = ZEROS
    has_arm_zero: bool = False
    returns_arm: bool = False  # to a zero that was taken earlier
    stops_found: int = 0
    stops: Pair = ZEROS
    homing_target: float = 0.0
    calms_since: float = 0.0
    last_motion: float = 0.0


@inlined
def _hand_over(own: _Own, bus: Bus) -> None:
    bus.task_start = bus.time
    enter(bus, Mode.SWING_UP if own.swings_up else Mode.EXCITE)


@inlined
def _begin_task(own: _Own, bus: Bus) -> None:
    if own.calms:
        own.calms_since = own.last_motion = bus.time
    else:
        _hand_over(own, bus)


@inlined
def _calm(own: _Own, bus: Bus) -> None:
    """Damp the swing that the pulse left, so that a user's swing-up or voltage starts from rest.

    It ends as soon as nothing moves, so dead encoders meet the task's guards at once.
    """
    gain, speeds = _CALMING_GAIN, bus.plain_speed
    if bus.moved[0] or bus.moved[1]:
        own.last_motion = bus.time
    is_still = bus.time - own.last_motion > _CALM_AFTER
    is_late = bus.time - own.calms_since > _LONGEST_CALMING
    if is_still or is_late or abs(bus.angles[0]) > _CALMS_WITHIN:
        _hand_over(own, bus)
    else:
        volts = gain[0] * bus.angles[0] + gain[1] * math.sin(bus.angles[1])
        bus.feedback = clip(volts + gain[2] * speeds[0] + gain[3] * speeds[1], _CALMING_VOLTAGE)


@inlined
def _has_one_silent_encoder(pulses: Pulses) -> bool:
    arm, pendulum = pulses.widest_answer[0], pulses.widest_answer[1]
    return bool(min(arm, pendulum) < 1 and max(arm, pendulum) >= LEAST_RESPONSE)


@inlined
def _verdict(own: _Own) -> Cause:
    arm, pendulum, widest = own.pulses.response[0], own.pulses.response[1], own.pulses.widest_answer
    if abs(arm) >= DISC_RESPONSES[0] and widest[1] < LEAST_RESPONSE:
        return Cause.WRONG_MODULE
    if max(widest[0], widest[1]) > _WIDEST_ANSWER:
        return Cause.NOT_HANGING
    if min(abs(arm), abs(pendulum)) < LEAST_RESPONSE:
        return Cause.NO_MOTION
    if arm < 0 or pendulum < 0:
        return Cause.MOTOR_SIGN if arm < 0 and pendulum < 0 else Cause.ENCODER_SIGN
    return Cause.ENCODERS_SWAPPED if abs(own.misfit[0]) < abs(own.misfit[1]) else Cause.RUNNING


@inlined
def _judge_pulse(own: _Own, bus: Bus) -> None:
    """Go on, or blame the wiring only once a pulse the other way has said the same.

    One bad answer may come from an arm at its stop, a touch, or a pendulum that stood upright.
    """
    pulses, verdict = own.pulses, _verdict(own).value
    pulses.given, bus.encoders_passed = pulses.given + 1, not verdict
    # An answer too weak to judge says less than the one before it, but a silent encoder says more.
    is_weak = verdict == Cause.NO_MOTION and not _has_one_silent_encoder(pulses)
    telling = pulses.verdict if is_weak and pulses.verdict else verdict
    if not verdict and (own.home or own.returns_arm):
        own.homing_target = bus.angles[0]
        enter(bus, Mode.HOME)
    elif not verdict:
        _begin_task(own, bus)
    elif verdict == pulses.verdict or pulses.given == MOST_PULSES:
        bus.cause = bus.cause or telling
    else:
        try_again(pulses, bus, telling)


@inlined
def _pulse(own: _Own, bus: Bus) -> None:
    """Push the arm briefly, and see whether both encoders answer as they should.

    Both counts first move alike, so their signs cannot reveal a swap. But only the pendulum obeys
    p″ + ω²p = (h/Jp) a″, which is tested for each assignment against a smooth window.
    """
    pulses, model, t = own.pulses, own.model, time_in_mode(bus)
    direction = -1.0 if pulses.given % 2 else 1.0
    travel = (bus.counts[0] - pulses.origin[0], pulses.origin[1] - bus.counts[1])
    is_marked = (
        pulses.marks_taken < 3 and t >= PULSE_START + (pulses.marks_taken - 1) * PULSE_LENGTH
    )
    rate = 2 * math.pi / TEST_LENGTH
    window, curvature = 1 - math.cos(rate * t), rate**2 * math.cos(rate * t)
    itself = model.pendulum_inertia * curvature + model.gravity_torque * window
    for joint in range(2):
        pulses.widest_answer[joint] = max(pulses.widest_answer[joint], abs(travel[joint]))
        if is_marked:
            pulses.response[joint] += direction * _MARK_WEIGHTS[pulses.marks_taken] * travel[joint]
        other = model.coupling * curvature * travel[1 - joint]
        own.misfit[joint] += bus.dt * (itself * travel[joint] - other)
    pulses.marks_taken += is_marked

    if t >= TEST_LENGTH:
        _judge_pulse(own, bus)
    elif 0 <= t - PULSE_START < PULSE_LENGTH:
        bus.feedback = direction * PULSE_VOLTAGE
    elif 0 <= t - _BRAKE_START < BRAKE_LENGTH:
        bus.feedback = -direction * PULSE_VOLTAGE


@inlined
def _home(own: _Own, bus: Bus) -> None:
    """Lead the arm slowly to θ = 0. To home, first make that the middle between both stops."""
    pull = _HOMING_STIFFNESS * (own.homing_target - bus.angles[0])
    if own.home and own.stops_found < 2:
        direction = 1.0 if own.stops_found == 0 else -1.0
        own.homing_target += direction * _HOMING_SPEED * bus.dt
        if direction * pull > _HOMING_VOLTAGE:
            own.stops[own.stops_found] = own.homing_target = bus.angles[0]
            own.stops_found += 1
        too_narrow = own.stops_found == 2 and own.stops[0] - own.stops[1] < ARM_STOP
        if too_narrow or abs(bus.angles[0]) > 2.3 * ARM_STOP:
            stop(bus, Cause.HOMING_FAILED)
        elif own.stops_found == 2:
            bus.zero[0] += (own.stops[0] + own.stops[1]) / 2 / COUNT
            update_angles(bus)
            own.homing_target = bus.angles[0]
    else:
        own.homing_target -= clip(own.homing_target, _HOMING_SPEED * bus.dt)
        if abs(pull) > _HOMING_VOLTAGE:
            stop(bus, Cause.ARM_BLOCKED)
        elif own.homing_target == 0:
            _begin_task(own, bus)
    bus.feedback = clip(pull - _HOMING_DAMPING * bus.plain_speed[0], _HOMING_VOLTAGE)


def _start_up(own: _Own, bus: Bus) -> None:
    if own.calms_since:
        _calm(own, bus)
    elif bus.mode == Mode.PULSE:
        _pulse(own, bus)
    elif bus.mode == Mode.HOME:
        _home(own, bus)
    elif has_come_to_rest(own.pulses, bus):  # the arm is zeroed only once
        bus.zero[0] = bus.zero[0] if own.has_arm_zero else own.pulses.origin[0]
        bus.zero[1] = own.pulses.origin[1]
        own.returns_arm, own.has_arm_zero = own.has_arm_zero, True
        own.misfit[0] = own.misfit[1] = 0.0
        update_angles(bus)
        enter(bus, Mode.PULSE)


@dataclass(frozen=True)
class PendulumStartUp(StartUp[_Own]):
    """With `calms`, it also damps the swing that its pulse has left."""

    home: bool
    calms: bool
    swings_up: bool
    step = _start_up

    def build(self, setting: Setting) -> _Own:
        return _Own(model=setting.model, **vars(self))

    def carry_over(self, own: _Own, last: _Own) -> None:
        own.has_arm_zero, own.stops_found = last.has_arm_zero, last.stops_found

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        pulses, report.events["homed"] = own.pulses, bool(self.home and bus.task_start)
        if pulses.verdict == Cause.NOT_HANGING and bus.task_start:
            report.notices.append(
                "The pendulum did not hang at the start, so start-up was repeated."
            )
        elif pulses.swinging and own.has_arm_zero:
            report.notices.append(
                "The pendulum swung at the start; its zero was set once the swing was small."
            )
        if bus.cause == Cause.NO_MOTION and _has_one_silent_encoder(pulses):
            report.detail = "only the pendulum's did"
            report.cure = "The arm's encoder may be faulty."
            if pulses.widest_answer[0] >= LEAST_RESPONSE:
                report.detail, report.cure = "only the arm's did", PLUG_IN
