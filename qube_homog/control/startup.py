"""Before the loop closes: zero the encoders, test their signs, and find the arm's centre."""

import math

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, inlined
from qube_homog.control.estimation import update_angles
from qube_homog.control.modes import Activity, Mode
from qube_homog.control.state import enter, time_in_mode
from qube_homog.qube.dynamics import clip
from qube_homog.qube.parameters import ARM_STOP, COUNT

LONGEST_WAIT = 30.0
_STILL_TIME = 0.6  # longer than one swing
_AVERAGING_TIME = 2.0
_WIDEST_SWING = 80  # counts, peak to peak; the window finds its centre to a fifth of a count

PULSE_VOLTAGE, PULSE_START, PULSE_LENGTH = 2.0, 0.1, 0.05
_BRAKE_START = 0.25
BRAKE_LENGTH = 0.03
TEST_LENGTH = 0.6
STARTUP_TIME = _STILL_TIME + TEST_LENGTH  # from rest, without homing
LEAST_RESPONSE = 4.0  # counts; a Qube gives about 20
_WIDEST_ANSWER = 2.0 / COUNT  # only a pendulum that falls goes further
# The pulse tells the modules apart by their inertia, since the pendulum's cable may be unplugged.
# In counts, it turns an arm by about 20, an arm without its pendulum by up to 60, a disc by 100 to
# 270, and the bare hub by over 330.
DISC_RESPONSES = (78.0, 300.0)
MOST_PULSES = 4
# x(T) − 2 cos(ωT) x(0) + x(−T) is 0 for a free swing. ω lies between the arm-held and arm-free one.
_MARK_WEIGHTS = (1.0, -2 * math.cos(13.0 * PULSE_LENGTH), 1.0)

_HOMING_SPEED = 1.0
_HOMING_STIFFNESS = 6.0
_HOMING_DAMPING = 0.4
_HOMING_VOLTAGE = 2.8  # about twice what the cable and friction take, and far below a stall

_CALMING_GAIN = (-3.6, -6.9, -0.90, -0.13)  # an LQR of the hanging pendulum
_CALMING_VOLTAGE, _CALMS_WITHIN = 1.5, 0.8
_CALM_AFTER, _LONGEST_CALMING = 0.1, 1.5


@inlined
def _hand_over(settings: Record, memory: Record) -> None:
    memory.task_start = memory.time
    enter(memory, Mode.SWING_UP if settings.activity == Activity.BALANCE else Mode.EXCITE)


@inlined
def _begin_task(constants: Record, settings: Record, memory: Record) -> None:
    if constants.own_swing_up or settings.activity == Activity.OPEN_LOOP:
        memory.startup.calms_since = memory.startup.last_motion = memory.time
    else:
        _hand_over(settings, memory)


@inlined
def calm(settings: Record, memory: Record) -> float:
    """Damp the swing that the pulse left, so that a user's swing-up or voltage starts from rest.

    It ends as soon as nothing moves, so dead encoders meet the task's guards at once.
    """
    state, gain, speeds = memory.startup, _CALMING_GAIN, memory.plain_speed
    if memory.moved[0] or memory.moved[1]:
        state.last_motion = memory.time
    is_still = memory.time - state.last_motion > _CALM_AFTER
    is_late = memory.time - state.calms_since > _LONGEST_CALMING
    if is_still or is_late or abs(memory.theta) > _CALMS_WITHIN:
        _hand_over(settings, memory)
        return 0.0
    volts = gain[0] * memory.theta + gain[1] * math.sin(memory.alpha)
    return clip(volts + gain[2] * speeds[0] + gain[3] * speeds[1], _CALMING_VOLTAGE)


@inlined
def settle(memory: Record, dt: float) -> float:
    """Zero the encoders at rest, or on the centre of a small swing. The arm is zeroed only once."""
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
            state.origin[joint] = state.weighted[joint] / state.weight
            state.response[joint] = state.misfit[joint] = state.widest_answer[joint] = 0.0
        memory.zero[1], state.returns_arm = state.origin[1], state.has_arm_zero
        if not state.has_arm_zero:
            memory.zero[0], state.has_arm_zero = state.origin[0], True
        state.marks_taken = 0
        update_angles(memory)
        enter(memory, Mode.PULSE)
    elif window_is_full:
        state.weight, state.window_start, state.swing = 0.0, memory.time, swing
        if time_in_mode(memory) >= LONGEST_WAIT:
            memory.cause = Cause.NEVER_STILL.value
    return 0.0


@inlined
def has_one_silent_encoder(state: Record) -> bool:
    arm, pendulum = state.widest_answer[0], state.widest_answer[1]
    return bool(min(arm, pendulum) < 1 and max(arm, pendulum) >= LEAST_RESPONSE)


@inlined
def _verdict(state: Record) -> Cause:
    arm, pendulum = state.response[0], state.response[1]
    if abs(arm) >= DISC_RESPONSES[0] and state.widest_answer[1] < LEAST_RESPONSE:
        return Cause.WRONG_MODULE
    if max(state.widest_answer[0], state.widest_answer[1]) > _WIDEST_ANSWER:
        return Cause.NOT_HANGING
    if min(abs(arm), abs(pendulum)) < LEAST_RESPONSE:
        return Cause.NO_MOTION
    if arm < 0 or pendulum < 0:
        return Cause.MOTOR_SIGN if arm < 0 and pendulum < 0 else Cause.ENCODER_SIGN
    is_swapped = abs(state.misfit[0]) < abs(state.misfit[1])
    return Cause.ENCODERS_SWAPPED if is_swapped else Cause.RUNNING


@inlined
def _judge_pulse(constants: Record, settings: Record, memory: Record) -> None:
    """Go on, or blame the wiring only once a pulse the other way has said the same.

    One bad answer may come from an arm at its stop, a touch, or a pendulum that stood upright.
    """
    state = memory.startup
    verdict = _verdict(state).value
    state.pulses += 1
    # An answer too weak to judge says less than the one before it, but a silent encoder says more.
    is_weak = verdict == Cause.NO_MOTION and not has_one_silent_encoder(state)
    telling = state.verdict if is_weak and state.verdict else verdict
    if not verdict and (settings.home or state.returns_arm):
        state.homing_target = memory.theta
        enter(memory, Mode.HOME)
    elif not verdict:
        _begin_task(constants, settings, memory)
    elif verdict == state.verdict or state.pulses == MOST_PULSES:
        memory.cause = telling
    else:
        state.verdict, state.weight, state.window_start = telling, 0.0, memory.time
        enter(memory, Mode.SETTLE)


@inlined
def pulse(constants: Record, settings: Record, memory: Record, dt: float) -> float:
    """Push the arm briefly, and see whether both encoders answer as they should.

    Both counts first move alike, so their signs cannot reveal a swap. But only the pendulum obeys
    p″ + ω²p = (h/Jp) a″, which is tested for each assignment against a smooth window.
    """
    state, model, t = memory.startup, constants.model, time_in_mode(memory)
    direction = -1.0 if state.pulses % 2 else 1.0
    travel = (memory.counts[0] - state.origin[0], state.origin[1] - memory.counts[1])
    for joint in range(2):
        state.widest_answer[joint] = max(state.widest_answer[joint], abs(travel[joint]))

    if state.marks_taken < 3 and t >= PULSE_START + (state.marks_taken - 1) * PULSE_LENGTH:
        for joint in range(2):
            state.response[joint] += direction * _MARK_WEIGHTS[state.marks_taken] * travel[joint]
        state.marks_taken += 1
    rate = 2 * math.pi / TEST_LENGTH
    window, curvature = 1 - math.cos(rate * t), rate**2 * math.cos(rate * t)
    for joint in range(2):
        own = model.pendulum_inertia * curvature + model.gravity_torque * window
        other = model.coupling * curvature
        state.misfit[joint] += dt * (own * travel[joint] - other * travel[1 - joint])

    if t >= TEST_LENGTH:
        _judge_pulse(constants, settings, memory)
    if 0 <= t - PULSE_START < PULSE_LENGTH:
        return direction * PULSE_VOLTAGE
    return -direction * PULSE_VOLTAGE if 0 <= t - _BRAKE_START < BRAKE_LENGTH else 0.0


@inlined
def home(constants: Record, settings: Record, memory: Record, dt: float) -> float:
    """Lead the arm slowly to θ = 0. To home, first make that the middle between both stops."""
    state = memory.startup
    pull = _HOMING_STIFFNESS * (state.homing_target - memory.theta)
    if settings.home and state.stops_found < 2:
        direction = 1.0 if state.stops_found == 0 else -1.0
        state.homing_target += direction * _HOMING_SPEED * dt
        if direction * pull > _HOMING_VOLTAGE:
            state.stops[state.stops_found] = state.homing_target = memory.theta
            state.stops_found += 1
        too_narrow = state.stops_found == 2 and state.stops[0] - state.stops[1] < ARM_STOP
        if too_narrow or abs(memory.theta) > 2.3 * ARM_STOP:
            memory.cause = Cause.HOMING_FAILED.value
        elif state.stops_found == 2:
            memory.zero[0] += (state.stops[0] + state.stops[1]) / 2 / COUNT
            update_angles(memory)
            state.homing_target = memory.theta
    else:
        state.homing_target -= clip(state.homing_target, _HOMING_SPEED * dt)
        if abs(pull) > _HOMING_VOLTAGE:
            memory.cause = Cause.ARM_BLOCKED.value
        elif state.homing_target == 0:
            _begin_task(constants, settings, memory)
    return clip(pull - _HOMING_DAMPING * memory.plain_speed[0], _HOMING_VOLTAGE)
