"""The pendulum's part of the tick: its guards, its start-up, and the swing-up."""

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, inlined
from qube_homog.control.balance import catch
from qube_homog.control.excitation import excite
from qube_homog.control.guards import (
    is_in_open_loop,
    momentum,
    pendulum_fault,
    probe,
    stopping_angle,
)
from qube_homog.control.modes import Activity, Mode
from qube_homog.control.startup import calm, home, pulse, settle
from qube_homog.control.state import enter, time_in_mode, time_is_up
from qube_homog.control.swing import arm_is_back, can_catch, is_lost, return_arm, swing_up
from qube_homog.qube.parameters import GIVE_UP_MARGIN, LARGEST_REFERENCE

# The run ends if the arm passes its limit anyway, or is predicted to pass it by this much.
_OVERSHOOT_ALLOWED = 0.4
_BRAKING_TIMES = (0.4, 1.5)  # s, the least and the most
_NEAR_CENTRE = 0.4
_COASTING_SPEED = 0.2  # rad/s, from which the arm does not get far


@inlined
def _may_coast(model: Record, memory: Record) -> bool:
    """Tell whether the arm would stay about where it is without the motor.

    A swinging pendulum drags it along, unless the momentum of the two together is near 0.
    """
    state = memory.guards
    is_blind = state.brakes_for == Cause.FROZEN_PENDULUM
    before, now = state.momentum, state.unseen.momentum if is_blind else momentum(model, memory)
    state.momentum = now
    return bool(abs(now) < _COASTING_SPEED or now * before < 0)


@inlined
def _brake(memory: Record, cause: Cause) -> None:
    memory.guards.brakes_for = cause.value
    enter(memory, Mode.BRAKE)


@inlined
def _choose_mode(constants: Record, settings: Record, memory: Record) -> None:
    mode = memory.mode
    if mode == Mode.BRAKE:
        is_blind = memory.guards.brakes_for == Cause.FROZEN_PENDULUM
        is_back = abs(memory.theta) < (LARGEST_REFERENCE if is_blind else _NEAR_CENTRE)
        is_calm = _may_coast(constants.model, memory) and is_back
        if (is_calm and is_blind) or time_in_mode(memory) > _BRAKING_TIMES[0 if is_calm else 1]:
            memory.cause = memory.guards.brakes_for
        return
    room = settings.arm_limit - stopping_angle(constants.model, settings, memory)
    # Nothing else holds back a voltage in open loop, so that brakes as early as a recovery does.
    least_room = GIVE_UP_MARGIN if is_in_open_loop(settings, memory) else -_OVERSHOOT_ALLOWED
    if room < least_room or abs(memory.theta) > settings.arm_limit:
        _brake(memory, Cause.ARM_LIMIT)
    elif time_is_up(constants, settings, memory):
        if is_in_open_loop(settings, memory) and not _may_coast(constants.model, memory):
            _brake(memory, Cause.COMPLETED)
        else:
            memory.cause = Cause.COMPLETED.value
    elif mode == Mode.BALANCE:
        if room < GIVE_UP_MARGIN or is_lost(constants.model, memory):
            memory.falls += 1
            memory.longest_balance = max(memory.longest_balance, time_in_mode(memory))
            leave_it = constants.own_swing_up and room >= GIVE_UP_MARGIN
            enter(memory, Mode.SWING_UP if leave_it else Mode.RECOVER)
    elif mode == Mode.SWING_UP:
        if room < GIVE_UP_MARGIN:
            enter(memory, Mode.RECOVER)
        elif can_catch(constants.model, memory):
            catch(memory)
    elif mode == Mode.RECOVER and arm_is_back(memory):
        memory.energy_target, memory.aimed = 0.0, False
        enter(memory, Mode.SWING_UP)


@inlined
def _own_voltage(constants: Record, settings: Record, memory: Record, dt: float) -> float:
    mode = memory.mode
    if mode == Mode.SWING_UP:
        return swing_up(constants.model, memory)
    if mode == Mode.SETTLE:
        return settle(memory, dt)
    if mode <= Mode.HOME.value and memory.startup.calms_since:
        return calm(settings, memory)
    if mode == Mode.PULSE:
        return pulse(constants, settings, memory, dt)
    if mode == Mode.HOME:
        return home(constants, settings, memory, dt)
    if mode == Mode.EXCITE:
        return excite(constants.model, memory) if settings.activity == Activity.EXCITE else 0.0
    return return_arm(memory)


@inlined
def lead_pendulum(
    constants: Record, settings: Record, memory: Record, steps: int
) -> tuple[float, bool]:
    """Return the module's own voltage, and whether the task adds one."""
    fault = pendulum_fault(constants, settings, memory, steps).value
    if fault == Cause.FROZEN_PENDULUM and memory.task_start:  # the arm can still be stopped
        _brake(memory, Cause.FROZEN_PENDULUM)
    else:
        memory.cause = memory.cause or fault
    if memory.task_start and not memory.cause:
        _choose_mode(constants, settings, memory)
    is_swinging = memory.mode == Mode.SWING_UP and constants.own_swing_up
    if memory.mode == Mode.BALANCE or is_swinging or is_in_open_loop(settings, memory):
        return probe(memory), True
    return _own_voltage(constants, settings, memory, steps * constants.sampling.period), False
