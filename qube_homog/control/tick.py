"""The tick: one sample in, one voltage out, and no other effect than on its memory."""

import math

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, inlined, kernel
from qube_homog.control.balance import balance, catch, uses_kalman
from qube_homog.control.calling import take_answer
from qube_homog.control.chatter import watch_for_chatter
from qube_homog.control.estimation import measure, remember_input, update_kalman
from qube_homog.control.excitation import disturbance, excite
from qube_homog.control.guards import find_fault, probe, stopping_angle
from qube_homog.control.modes import Activity, Mode
from qube_homog.control.response import watch_response
from qube_homog.control.startup import calm, home, pulse, settle
from qube_homog.control.state import enter, task_time, time_in_mode
from qube_homog.control.swing import arm_is_back, can_catch, is_lost, return_arm, swing_up
from qube_homog.qube.dynamics import clip
from qube_homog.qube.parameters import GIVE_UP_MARGIN

# The run ends if the arm passes its limit anyway, or is predicted to pass it by this much.
_OVERSHOOT_ALLOWED = 0.4
_BRAKING_TIME = 0.4


@inlined
def _choose_mode(constants: Record, settings: Record, memory: Record) -> None:
    mode = memory.mode
    if mode == Mode.BRAKE:
        if time_in_mode(memory) > _BRAKING_TIME:
            memory.cause = Cause.ARM_LIMIT.value
        return
    room = settings.arm_limit - stopping_angle(constants.model, settings, memory)
    if room < -_OVERSHOOT_ALLOWED or abs(memory.theta) > settings.arm_limit:
        enter(memory, Mode.BRAKE)
    elif task_time(memory) > settings.duration + constants.sampling.period / 2:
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
def _command(constants: Record, settings: Record, memory: Record, dt: float) -> float:
    mode, memory.friction_offset = memory.mode, 0.0
    if mode == Mode.BALANCE or (mode == Mode.SWING_UP and constants.own_swing_up):
        return balance(constants, settings, memory, dt) + probe(memory)
    if mode == Mode.SWING_UP:
        return swing_up(constants.model, memory)
    if mode == Mode.SETTLE:
        return settle(memory, dt)
    if mode <= Mode.HOME.value and memory.startup.calms_since:
        return calm(memory)
    if mode == Mode.PULSE:
        return pulse(constants, settings, memory, dt)
    if mode == Mode.HOME:
        return home(constants, settings, memory, dt)
    if mode == Mode.EXCITE:
        return excite(constants.model, memory) if settings.activity == Activity.EXCITE else 0.0
    return return_arm(memory)


@kernel
def tick(
    constants: Record,
    settings: Record,
    memory: Record,
    arm_count: int,
    pendulum_count: int,
    status: int,
    steps: int,
) -> float:
    """Return the voltage for a sample that is `steps` periods after the last.

    Counts and voltage are in the model's signs, and `status` holds the card's fault bits. Once
    `memory.cause` is set the run is over, and the voltage is 0.
    """
    if memory.cause:
        return 0.0
    measure(constants.sampling, memory, arm_count, pendulum_count, steps)
    memory.cause = find_fault(constants, settings, memory, status, steps).value
    if memory.mode == Mode.BALANCE and constants.has_kalman:
        update_kalman(constants, memory, steps)
    if memory.mode == Mode.BALANCE:
        may_back_off = settings.backs_off and uses_kalman(constants, settings, memory)
        watch_for_chatter(constants, memory, steps * constants.sampling.period, may_back_off)
    if memory.calls.is_waiting and not memory.cause:
        take_answer(constants, memory)
    if memory.task_start and not memory.cause:
        _choose_mode(constants, settings, memory)
    memory.state[0], memory.state[1] = memory.theta, memory.alpha
    memory.state[2], memory.state[3] = memory.quick_speed[0], memory.quick_speed[1]
    command = _command(constants, settings, memory, steps * constants.sampling.period)
    hidden = disturbance(settings, memory) if memory.mode == Mode.BALANCE else 0.0
    total = command + hidden + memory.quick_speed[0] + memory.quick_speed[1]
    if not (math.isfinite(total) or memory.cause == Cause.CONTROLLER_FAILED):
        memory.cause = Cause.NOT_A_NUMBER.value
    if memory.cause:
        return 0.0
    memory.voltage = command = clip(command, settings.voltage_limit)
    remember_input(memory, command - memory.friction_offset)
    volts = clip(command + hidden, settings.voltage_limit)
    watch_response(settings, memory, volts)
    return volts
