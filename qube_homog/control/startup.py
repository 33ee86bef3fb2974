"""Before the loop closes: zero the encoders, test their signs, and find the arm's centre."""

import math

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, inlined
from qube_homog.control.estimation import update_angles
from qube_homog.control.state import Mode, Task, enter, time_in_mode
from qube_homog.qube.dynamics import clip
from qube_homog.qube.parameters import ARM_STOP, COUNT

LONGEST_WAIT = 30.0
_STILL_TIME = 0.6  # longer than one swing
_AVERAGING_TIME = 2.0
_WIDEST_SWING = 80  # counts, peak to peak; the window finds its centre to a fifth of a count

_PULSE_VOLTAGE = 2.0
_PULSE_START = 0.1
_PULSE_LENGTH = 0.05
_BRAKE_START = 0.25
_BRAKE_LENGTH = 0.03
_TEST_LENGTH = 0.6
STARTUP_TIME = _STILL_TIME + _TEST_LENGTH  # from rest, without homing
_LEAST_RESPONSE = 4.0  # counts; a Qube gives about 20
# x(T) − 2 cos(ωT) x(0) + x(−T) is 0 for a free swing. ω lies between the arm-held and arm-free one.
_MARK_WEIGHTS = (1.0, -2 * math.cos(13.0 * _PULSE_LENGTH), 1.0)

_HOMING_SPEED = 1.0
_HOMING_STIFFNESS = 6.0
_HOMING_DAMPING = 0.4
_HOMING_VOLTAGE = 2.8  # about twice what the cable and friction take, and far below a stall


@inlined
def _begin_task(settings: Record, memory: Record) -> None:
    memory.task_start = memory.time
    enter(memory, Mode.SWING_UP if settings.task == Task.BALANCE else Mode.EXCITE)


@inlined
def settle(memory: Record, dt: float) -> float:
    """Zero both encoders at rest, or on the centre of a small swing."""
    state = memory.startup
    age = memory.time - state.window_start
    weight = math.sin(math.pi * age / _AVERAGING_TIME) ** 4 * dt + 1e-12
    swing = 0.0
    for joint in range(2):
        count = memory.counts[joint]
        if state.weight == 0:
            state.lowest[joint] = state.highest[joint] = count
            state.weighted[joint] = 0.0
        state.lowest[joint] = min(state.lowest[joint], count)
        state.highest[joint] = max(state.highest[joint], count)
        state.weighted[joint] += weight * count
        swing = max(swing, state.highest[joint] - state.lowest[joint])
    state.weight += weight
    state.swing = max(state.swing, swing)
    state.swinging |= swing > 1

    window_is_full = age >= _AVERAGING_TIME
    if (age >= _STILL_TIME and swing <= 1) or (window_is_full and swing <= _WIDEST_SWING):
        for joint in range(2):
            memory.zero[joint] = state.weighted[joint] / state.weight
            state.response[joint] = state.misfit[joint] = 0.0
        state.marks_taken = 0
        update_angles(memory)
        enter(memory, Mode.PULSE)
    elif window_is_full:
        state.weight, state.window_start, state.swing = 0.0, memory.time, swing
        if time_in_mode(memory) >= LONGEST_WAIT:
            memory.cause = Cause.NEVER_STILL.value
    return 0.0


@inlined
def _judge_pulse(settings: Record, memory: Record) -> None:
    state = memory.startup
    arm, pendulum = state.response[0], state.response[1]
    if min(abs(arm), abs(pendulum)) < _LEAST_RESPONSE:
        if state.reversed_pulse:
            memory.cause = Cause.NO_MOTION.value
        else:  # the arm may be resting against a stop
            state.reversed_pulse, state.weight, state.window_start = True, 0.0, memory.time
            enter(memory, Mode.SETTLE)
    elif arm < 0 and pendulum < 0:
        memory.cause = Cause.MOTOR_SIGN.value
    elif arm < 0 or pendulum < 0:
        memory.cause = Cause.ENCODER_SIGN.value
    elif abs(state.misfit[0]) < abs(state.misfit[1]):
        memory.cause = Cause.ENCODERS_SWAPPED.value
    elif settings.home:
        state.homing_target = memory.theta
        enter(memory, Mode.HOME)
    else:
        _begin_task(settings, memory)


@inlined
def pulse(model: Record, settings: Record, memory: Record, dt: float) -> float:
    """Push the arm briefly, and see whether both encoders answer as they should.

    Both counts first move alike, so their signs cannot reveal a swap. But only the pendulum obeys
    p″ + ω²p = (h/Jp) a″, which is tested for each assignment against a smooth window.
    """
    state, t = memory.startup, time_in_mode(memory)
    direction = -1.0 if state.reversed_pulse else 1.0
    travel = (memory.counts[0] - memory.zero[0], memory.zero[1] - memory.counts[1])

    if state.marks_taken < 3 and t >= _PULSE_START + (state.marks_taken - 1) * _PULSE_LENGTH:
        for joint in range(2):
            state.response[joint] += direction * _MARK_WEIGHTS[state.marks_taken] * travel[joint]
        state.marks_taken += 1
    rate = 2 * math.pi / _TEST_LENGTH
    window, curvature = 1 - math.cos(rate * t), rate**2 * math.cos(rate * t)
    for joint in range(2):
        own = model.pendulum_inertia * curvature + model.gravity_torque * window
        other = model.coupling * curvature
        state.misfit[joint] += dt * (own * travel[joint] - other * travel[1 - joint])

    if t >= _TEST_LENGTH:
        _judge_pulse(settings, memory)
    if 0 <= t - _PULSE_START < _PULSE_LENGTH:
        return direction * _PULSE_VOLTAGE
    return -direction * _PULSE_VOLTAGE if 0 <= t - _BRAKE_START < _BRAKE_LENGTH else 0.0


@inlined
def home(settings: Record, memory: Record, dt: float) -> float:
    """Lead the arm slowly to each stop, and then to the middle, which becomes θ = 0."""
    state = memory.startup
    pull = _HOMING_STIFFNESS * (state.homing_target - memory.theta)
    if state.stops_found < 2:
        direction = 1.0 if state.stops_found == 0 else -1.0
        state.homing_target += direction * _HOMING_SPEED * dt
        if direction * pull > _HOMING_VOLTAGE:
            state.stops[state.stops_found] = state.homing_target = memory.theta
            state.stops_found += 1
        too_narrow = state.stops_found == 2 and state.stops[0] - state.stops[1] < ARM_STOP
        if too_narrow or abs(memory.theta) > 2.3 * ARM_STOP:
            memory.cause = Cause.HOMING_FAILED.value
    else:
        centre = (state.stops[0] + state.stops[1]) / 2
        state.homing_target += _HOMING_SPEED * dt
        if state.homing_target >= centre:
            memory.zero[0] += centre / COUNT
            update_angles(memory)
            _begin_task(settings, memory)
    return clip(pull - _HOMING_DAMPING * memory.plain_speed[0], _HOMING_VOLTAGE)
