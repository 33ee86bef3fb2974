"""The pendulum's modes after start-up: when it is caught or lost, and when the arm is braked."""

import math
from dataclasses import dataclass

from qube_homog._base.jit import inlined
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, enter, stop, time_in_mode, time_is_up
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import ONCE_STARTED, Part, Report, Setting
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.plants.pendulum.dynamics import PendulumModel, inertias_at
from qube_homog.plants.pendulum.parameters import (
    GIVE_UP_MARGIN,
    LARGEST_REFERENCE,
    REACTION_TIME,
    Parameters,
)

LONGEST_SWING_UP = 20.0
CATCH_ANGLE, FALL_ANGLE = 0.35, 0.8
_CATCH_MOMENTUM, _LOST_MOMENTUM = 0.83, 1.1
_CATCH_ARM_SHARE = 0.53
_RETURN_STIFFNESS, _RETURN_DAMPING = 6.0, 1.6
# The run ends if the arm passes its limit anyway, or is predicted to pass it by this much.
_OVERSHOOT_ALLOWED = 0.4
_BRAKING_TIMES = (0.4, 1.5)  # s, the least and the most
_BRAKING_SHARE = 0.7  # of the full torque, for a motor that is weaker than calibrated
_NEAR_CENTRE = 0.4
_CREEPING_SPEED = 0.5  # rad/s
_HARMLESS_SPEED, _LONGEST_BLIND = 1.0, 0.15  # rad/s, s
_CATCHING_TIME = 0.3  # s
_COASTING_SPEED = 0.2  # rad/s, from which the arm does not get far


class _Own(Record):
    model: PendulumModel
    duration: float
    arm_limit: float
    is_open_loop: bool
    has_own_swing_up: bool
    unbalanced_time: float = 0.0
    longest_balance: float = 0.0  # s, before a fall
    momentum: float = 0.0  # as a speed of the arm, in the last step of braking
    unseen_momentum: float = 0.0  # the same from the voltage, since the pendulum's count changed
    has_moved: bool = False
    blind_momentum: float = 0.0  # the same, since the arm's count changed
    blind_sign: float = 0.0  # of that, while it is braked in a hurry
    has_put_off: bool = False  # a stop


@inlined
def _falling_mode(model: Parameters, bus: Bus, arm_share: float) -> float:
    """Return, in rad, how far the pendulum is from a path that ends at rest on top."""
    time_constant = math.sqrt(model.pendulum_inertia / model.gravity_torque)
    speed = bus.quick_speed[1] - arm_share * bus.quick_speed[0]
    return float(abs(bus.angles[1] + time_constant * speed))


@inlined
def is_lost(model: Parameters, bus: Bus) -> bool:
    """Tell whether the pendulum is beyond saving, so that a chase would only fling the arm."""
    is_fast = _falling_mode(model, bus, model.coupling / model.pendulum_inertia) > _LOST_MOMENTUM
    return bool(abs(bus.angles[1]) > FALL_ANGLE or is_fast)


@inlined
def _stopping_angle(model: Parameters, bus: Bus) -> float:
    """Return how far from its zero the arm would stop if it braked now.

    The motor has to remove momentum, not speed. A passing pendulum jerks the arm but lends it none,
    and one that is free to tip does not have to be stopped with it.
    """
    speed = bus.quick_speed[0]
    if abs(speed) < _CREEPING_SPEED:  # as in most steps; braking then takes about 1 mrad
        return float(abs(bus.angles[0] + speed * REACTION_TIME))
    inertia, coupling = inertias_at(model, bus.angles[1])
    torque = math.copysign(_BRAKING_SHARE * model.torque_per_volt * bus.voltage_limit, speed)
    braking_time = min(
        (inertia * speed - coupling * bus.quick_speed[1]) / torque,
        (inertia - coupling**2 / model.pendulum_inertia) * speed / torque,
    )
    return float(abs(bus.angles[0] + speed * (REACTION_TIME + max(braking_time, 0.0) / 2)))


@inlined
def _momentum(model: Parameters, bus: Bus) -> float:
    inertia, coupling = inertias_at(model, bus.angles[1])
    return float(bus.quick_speed[0] - coupling * bus.quick_speed[1] / inertia)


@inlined
def _follow_momentum(own: _Own, bus: Bus) -> None:
    model = own.model
    if own.has_moved and not bus.moved[1]:
        own.unseen_momentum = _momentum(model, bus)
    else:
        torque = model.torque_per_volt * bus.voltage - model.cable_stiffness * bus.angles[0]
        torque -= model.arm_damping * bus.quick_speed[0]
        own.unseen_momentum += bus.dt * torque / model.arm_inertia
    own.has_moved = bus.moved[1] != 0
    if bus.moved[0]:
        own.blind_momentum = _momentum(model, bus)
    else:
        torque = model.torque_per_volt * bus.voltage - model.arm_damping * own.blind_momentum
        own.blind_momentum += bus.dt * torque / model.arm_inertia


@inlined
def _may_coast(own: _Own, bus: Bus) -> bool:
    """Tell whether the arm would stay about where it is without the motor.

    A swinging pendulum drags it along, unless the momentum of the two together is near 0.
    """
    before, is_blind = own.momentum, bus.brake_for == Cause.FROZEN_PENDULUM
    own.momentum = own.unseen_momentum if is_blind else _momentum(own.model, bus)
    return abs(own.momentum) < _COASTING_SPEED or own.momentum * before < 0


@inlined
def brake(bus: Bus, cause: Cause) -> None:
    bus.brake_for = cause.value
    enter(bus, Mode.BRAKE)


@inlined
def _is_too_fast_to_stop(own: _Own, bus: Bus) -> bool:
    is_swinging = bus.mode == Mode.SWING_UP or bus.mode == Mode.RECOVER
    is_swinging |= bus.mode == Mode.BALANCE and time_in_mode(bus) < _CATCHING_TIME
    return bool(is_swinging and abs(own.blind_momentum) > _HARMLESS_SPEED)


@inlined
def _put_off_the_stop(own: _Own, bus: Bus) -> None:
    """A swing-up is so fast that the arm would coast into an end stop. So it is braked first."""
    cause = bus.cause
    is_blind = cause == Cause.IMPACT or cause == Cause.ARM_BLOCKED or cause == Cause.FROZEN_COUNTS
    is_urgent = (is_blind and bus.moved[0] == 0) or cause == Cause.SIGNAL
    can_wait = cause == Cause.OVERHEATING or cause == Cause.SWING_UP_TIMEOUT
    can_wait |= cause == Cause.COMPLETED and bus.mode != Mode.BALANCE
    if (is_urgent or can_wait) and _is_too_fast_to_stop(own, bus):
        own.has_put_off, own.blind_sign = True, is_urgent * math.copysign(1.0, own.blind_momentum)
        bus.brake_for, bus.cause = cause, 0
        enter(bus, Mode.BRAKE)
    elif own.has_put_off and (can_wait or (is_urgent and own.blind_sign != 0)):
        bus.cause = 0
    elif own.has_put_off and is_blind and bus.brake_for != Cause.COMPLETED:
        bus.cause = bus.brake_for  # the first cause stands


@inlined
def _end_braking(own: _Own, bus: Bus) -> None:
    is_blind = bus.brake_for == Cause.FROZEN_PENDULUM
    is_back = abs(bus.angles[0]) < (LARGEST_REFERENCE if is_blind else _NEAR_CENTRE)
    is_calm = _may_coast(own, bus) and (is_back or own.has_put_off)
    is_late = time_in_mode(bus) > _BRAKING_TIMES[0 if is_calm else 1]
    if own.blind_sign:  # an arm that answers was only held
        is_over = own.blind_momentum * own.blind_sign <= 0
        is_over |= bus.moved[0] != 0 and bus.brake_for != Cause.SIGNAL
        bus.cause = bus.brake_for * (is_over or time_in_mode(bus) > _LONGEST_BLIND)
    elif is_late or (is_calm and (is_blind or own.has_put_off)):
        bus.cause = bus.brake_for


@inlined
def _choose_mode(own: _Own, bus: Bus) -> None:
    model, theta = own.model, abs(bus.angles[0])
    room = own.arm_limit - _stopping_angle(model, bus)
    # Nothing else holds back a voltage in open loop, so that brakes as early as a recovery does.
    if (
        room < (GIVE_UP_MARGIN if own.is_open_loop else -_OVERSHOOT_ALLOWED)
        or theta > own.arm_limit
    ):
        brake(bus, Cause.ARM_LIMIT)
    elif time_is_up(bus, own.duration):
        if own.is_open_loop and not _may_coast(own, bus):
            brake(bus, Cause.COMPLETED)
        else:
            stop(bus, Cause.COMPLETED)
    elif bus.mode == Mode.BALANCE:
        if room < GIVE_UP_MARGIN or is_lost(model, bus):
            bus.falls += 1
            own.longest_balance = max(own.longest_balance, time_in_mode(bus))
            leave_it = own.has_own_swing_up and room >= GIVE_UP_MARGIN
            enter(bus, Mode.SWING_UP if leave_it else Mode.RECOVER)
    elif bus.mode == Mode.SWING_UP:
        is_near = abs(bus.angles[1]) < CATCH_ANGLE and bus.time > bus.catch_after
        if room < GIVE_UP_MARGIN:
            enter(bus, Mode.RECOVER)
        elif is_near and _falling_mode(model, bus, _CATCH_ARM_SHARE) < _CATCH_MOMENTUM:
            enter(bus, Mode.BALANCE)
    elif bus.mode == Mode.RECOVER and theta < _NEAR_CENTRE and abs(bus.quick_speed[0]) < 3.0:
        enter(bus, Mode.SWING_UP)


def _lead(own: _Own, bus: Bus) -> None:
    if bus.mode == Mode.BALANCE and time_in_mode(bus) > 1.0:
        own.unbalanced_time = 0.0
    elif bus.mode <= Mode.RECOVER.value:
        own.unbalanced_time += bus.dt
    if own.unbalanced_time > LONGEST_SWING_UP:
        stop(bus, Cause.SWING_UP_TIMEOUT)
    if bus.is_interrupted:
        stop(bus, Cause.SIGNAL)
    _follow_momentum(own, bus)
    _put_off_the_stop(own, bus)
    if bus.cause:
        return
    if bus.mode == Mode.BRAKE:
        _end_braking(own, bus)
    else:
        _choose_mode(own, bus)
        _put_off_the_stop(own, bus)
    bus.needs_a_brake = own.blind_sign != 0 or _is_too_fast_to_stop(own, bus)
    if bus.mode == Mode.RECOVER or bus.mode == Mode.BRAKE:  # whatever the pendulum does
        bus.feedback = -_RETURN_STIFFNESS * bus.angles[0] - _RETURN_DAMPING * bus.quick_speed[0]
        bus.feedback = -own.blind_sign * VOLTAGE_LIMIT if own.blind_sign else bus.feedback
        bus.test_signal = 0.0


@dataclass(frozen=True)
class PendulumModes(Part[_Own]):
    """While it recovers or brakes, it leads the arm back to its zero."""

    duration: float
    arm_limit: float
    is_open_loop: bool
    has_own_swing_up: bool
    step, modes = _lead, ONCE_STARTED

    def build(self, setting: Setting) -> _Own:
        return _Own(model=setting.model, **vars(self))

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        report.count("The pendulum fell {times}.", bus.falls)
        report.longest_balance = own.longest_balance
        if caught := float(bus.first_catch):
            report.events["upright_after"] = round(caught - float(bus.task_start), 3)
            report.events["upright_at"] = round(caught, 6)
