"""Feedback about the reference: it balances the pendulum, or holds the disc."""

import math

from qube_homog._base.jit import Record, inlined
from qube_homog.control.calling import ask, is_due
from qube_homog.control.estimation import propagate, restart_kalman
from qube_homog.control.following import follow_path
from qube_homog.control.modes import BackOff, Mode, Waveform
from qube_homog.control.moving import follow_moves, forget_moves
from qube_homog.control.state import enter, task_time
from qube_homog.control.stepping import take_step
from qube_homog.homogeneity.law import evaluate
from qube_homog.qube.dynamics import clip
from qube_homog.qube.feedback import Feedback

SLIDING_SPEED = 0.02  # rad/s


@inlined
def _reference(settings: Record, t: float) -> tuple[float, float, float]:
    """Return the arm's reference, with the speed and acceleration of a sine."""
    amplitude = settings.reference_amplitude
    if settings.waveform == Waveform.CONSTANT:
        return amplitude, 0.0, 0.0
    if t < settings.reference_start or settings.waveform >= Waveform.MOVE.value:
        return 0.0, 0.0, 0.0
    cycles = (t - settings.reference_start) / settings.reference_period
    if settings.waveform == Waveform.SINE:
        rate, phase = 2 * math.pi / settings.reference_period, 2 * math.pi * cycles
        angle = amplitude * math.sin(phase)
        return angle, amplitude * rate * math.cos(phase), -(rate**2) * angle
    low = settings.waveform == Waveform.SQUARE and cycles % 1.0 >= 0.5
    return -amplitude if low else amplitude, 0.0, 0.0


@inlined
def _goal(settings: Record, t: float) -> float:
    """Return where planned moves are to lead: by the scope's shift, and by any `move:`."""
    shift, amplitude = settings.reference_offset, settings.reference_amplitude
    limit = settings.largest_reference
    if settings.waveform == Waveform.MOVE:
        return clip(shift + amplitude * (t >= settings.reference_start), limit)
    # The sum with the other reference must stay within the limit.
    alternates = settings.waveform != Waveform.CONSTANT and settings.waveform != Waveform.STEP
    least, most = (-abs(amplitude), abs(amplitude)) if alternates else (amplitude, amplitude)
    return float(max(min(shift, limit - most), -limit - least))


@inlined
def catch(memory: Record) -> None:
    enter(memory, Mode.BALANCE)
    restart_kalman(memory)
    memory.target_lag = 0.0
    memory.reference = 0.0
    forget_moves(memory)
    if memory.first_catch == 0:
        memory.first_catch = memory.time


@inlined
def logged_reference(memory: Record) -> float:
    return float(memory.reference + memory.move.planned[0] + memory.path.reference)


@inlined
def uses_kalman(constants: Record, settings: Record, memory: Record) -> bool:
    is_chosen = constants.uses_kalman[settings.feedback]
    return bool(is_chosen and memory.chatter.step != BackOff.SPEED_FILTER)


@inlined
def balance(constants: Record, settings: Record, memory: Record, dt: float) -> float:
    model, x, feedback = constants.model, memory.error, settings.feedback
    back_off = memory.chatter.step if constants.uses_kalman[feedback] else BackOff.NONE.value
    reference, speed, acceleration = _reference(settings, task_time(memory))
    if memory.mode == Mode.BALANCE:
        follow_moves(constants.moves, memory, _goal(settings, task_time(memory)), dt)
    else:  # under a controller's own swing-up
        forget_moves(memory)
    is_predicted = uses_kalman(constants, settings, memory)
    is_stepped = constants.stepped.resume != 0 and feedback == Feedback.FUNCTION
    is_observed = is_stepped and constants.stepped.has_observer
    if is_stepped:
        memory.stepped.dt = dt
        take_step(constants.stepped.resume, constants, memory)
    if settings.waveform == Waveform.PATH:
        follow_path(constants, memory, is_predicted or is_observed)
    planned, path = memory.move.planned, memory.path.planned
    jump = reference - memory.reference
    memory.target_lag += jump - clip(jump, settings.largest_jump)
    memory.target_lag -= clip(memory.target_lag, settings.catch_up_speed * dt)
    memory.reference = reference
    if jump and settings.waveform == Waveform.SQUARE:
        memory.chatter.jumped_at = memory.time
    target = reference - memory.target_lag + planned[0] + path[0]

    # The lean, and the torque, with which the linear model follows the target exactly.
    rate_squared = lean = 0.0
    if settings.waveform == Waveform.SINE:
        rate_squared = (2 * math.pi / settings.reference_period) ** 2
        lean = -model.coupling / (model.gravity_torque + model.pendulum_inertia * rate_squared)
    torque = model.cable_stiffness * target + model.arm_damping * speed
    torque += (model.arm_inertia + model.coupling * lean * rate_squared) * acceleration
    memory.chatter.feedforward = volts = torque / model.torque_per_volt + planned[4] + path[4]

    if is_predicted:
        propagate(constants.kalman.ahead, constants.kalman.in_flight, memory, x)
        memory.friction_offset = constants.friction_voltage * clip(x[2] / SLIDING_SPEED, 1.0)
        volts += memory.friction_offset - constants.module.cancelled_share * memory.estimate[4]
        planned_speeds = planned[2], planned[3]
        # The estimate is for the moment at which this voltage acts, so a sine's target is too.
        target, speed = target + speed * model.delay, speed + acceleration * model.delay
    elif is_observed:
        for i in range(4):
            x[i] = memory.stepped.estimate[i]
        if constants.stepped.cancels_offset:
            memory.friction_offset = constants.friction_voltage * clip(x[2] / SLIDING_SPEED, 1.0)
            volts += memory.friction_offset - memory.stepped.estimate[4]
        planned_speeds = planned[2], planned[3]
    else:
        x[0], x[1] = memory.theta, memory.alpha
        x[2], x[3] = memory.plain_speed[0], memory.plain_speed[1]
        planned_speeds = memory.move.filtered[0], memory.move.filtered[1]
    for i in range(4):
        memory.state[i] = x[i]
    x[0] -= target
    x[1] -= lean * acceleration + planned[1] + path[1]
    x[2] -= speed + planned_speeds[0] + path[2]
    x[3] += lean * rate_squared * speed - planned_speeds[1] - path[3]

    # The norm is logged under every controller.
    memory.log_norm = evaluate(
        constants.law, x, memory.log_norm, memory.modal, memory.scaled, memory.control
    )
    if back_off == BackOff.SPEED_FILTER:
        for i in range(4):
            volts += x[i] * constants.fallback_gain[i]
        return float(volts)
    if is_stepped:
        memory.stepped.volts, memory.stepped.limit = volts, settings.voltage_limit
        take_step(constants.stepped.answer, constants, memory)
        return float(memory.stepped.volts)
    calls, is_sampled = memory.calls, is_due(constants, memory, dt)
    if feedback == Feedback.FUNCTION:
        if is_sampled:
            ask(constants, memory, logged_reference(memory))
        return float(calls.volts + (planned[4] + path[4] if constants.own_swing_up else volts))
    held = calls.volts
    if is_sampled:
        is_below_floor = back_off == BackOff.RAISED_FLOOR and memory.log_norm < 0
        calls.volts = memory.control[0]
        if feedback != Feedback.HOMOGENEOUS or is_below_floor:
            calls.volts = 0.0
            for i in range(4):
                calls.volts += x[i] * constants.gains[feedback, i]
    # At a rate of its own, a law acts a tick later, as a function must. So all compare fairly.
    return float(volts + (held if constants.own_period else calls.volts))
