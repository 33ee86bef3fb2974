"""What stops a run from inside the tick."""

import math

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, inlined
from qube_homog.control.modes import Activity, Mode
from qube_homog.control.state import TRAIL, time_in_mode
from qube_homog.qube.dynamics import clip
from qube_homog.qube.parameters import REACTION_TIME, SERVO_2_MOTOR

FASTEST_ARM = 40.0  # rad/s; the motor reaches 25 between the stops
FASTEST_PENDULUM = 80.0  # a swing from upright reaches 30
LONGEST_SWING_UP = 20.0
LONGEST_SATURATION = 0.5
HEATING_TIME = 10.0  # s; the data sheet gives none, and so small a winding takes about this

_BACK_EMF = SERVO_2_MOTOR.constant
_AMPLIFIER_FAULT, _STALL_DETECTED, _STALL_ERROR = 1, 2, 4
_FAULT_DEBOUNCE = 0.005
# The bits mean something only once the amplifier is up. Start-up holds 0 V for that long.
_STATUS_VALID_AFTER = 0.1
_LONGEST_STALL = 0.25
_IMPACT_SPEEDS = (6.0, 3.5)  # rad/s lost in 4 ms, in all and beyond the pendulum's doing
_OPEN_LOOP_IMPACT_SPEEDS = (3.5, 2.0)  # a small voltage leads the arm to a stop more slowly
_CREEPING_SPEED = 0.5  # rad/s
_BRAKING_SHARE = 0.7  # of the full torque, for a motor that is weaker than calibrated
_FREE_VOLTAGE = 1.2  # what the cable, friction and a dead band can hold against
_STUCK_DRIVE = 0.1  # V s beyond that
_STUCK_TIME = 0.06
_RESTING_VOLTAGE = 0.3
_IDLE_VOLTAGE = 0.02  # less than any Qube's friction
_PROBE_AFTER = 0.6
_URGENCIES = (0.25, 8.0)  # so the wait is 2.4 s at a low voltage, and 75 ms at a high one
_DISC_URGENCY, _FRICTION_ROOM = 2.0, 1.2
_PROBE_RATE = 3.0  # V/s
_PROBE_PERIOD = 0.16
_PROBE_TIME = 0.32
_UNSEEN_ANGLE, _LIVELY_ARM = 0.04, 0.8  # rad, rad/s
_ZERO_DOUBTS = (0.03, 0.11)  # rad, hanging and upright
_MODEL_DOUBT = 0.3
_SPEED_NOISE = 0.5  # rad/s; a little more than one count adds to a filtered speed
_MOST_DITHER = 30  # counts; a balanced pendulum moves up to 25 within one count of the arm


@inlined
def inertias_at(model: Record, alpha: float) -> tuple[float, float]:
    """Return the inertia about the motor's axis, and its coupling with the pendulum."""
    cosine = math.cos(alpha)
    return model.arm_inertia + model.pendulum_inertia * (1 - cosine**2), model.coupling * cosine


@inlined
def stopping_angle(model: Record, settings: Record, memory: Record) -> float:
    """Return how far from its zero the arm would stop if it braked now.

    The motor has to remove momentum, not speed. A passing pendulum jerks the arm but lends it none,
    and one that is free to tip does not have to be stopped with it.
    """
    speed = memory.quick_speed[0]
    if abs(speed) < _CREEPING_SPEED:  # as on most ticks; braking then takes about 1 mrad
        return float(abs(memory.theta + speed * REACTION_TIME))
    inertia, coupling = inertias_at(model, memory.alpha)
    torque = math.copysign(_BRAKING_SHARE * model.torque_per_volt * settings.voltage_limit, speed)
    braking_time = min(
        (inertia * speed - coupling * memory.quick_speed[1]) / torque,
        (inertia - coupling**2 / model.pendulum_inertia) * speed / torque,
    )
    return float(abs(memory.theta + speed * (REACTION_TIME + max(braking_time, 0.0) / 2)))


@inlined
def probe(memory: Record) -> float:
    """Return a growing signal once nothing has moved for a while. Live encoders answer it."""
    t = float(memory.guards.all_still_time - _PROBE_AFTER)
    return _PROBE_RATE * t * math.sin(2 * math.pi * t / _PROBE_PERIOD) if t > 0 else 0.0


@inlined
def _time_stillness(memory: Record, at_rest: bool, urgency: float, dt: float) -> None:
    """Count towards the probe at this `urgency`, and through it in real time."""
    state = memory.guards
    is_waiting = state.all_still_time < _PROBE_AFTER
    state.all_still_time = state.all_still_time + (urgency if is_waiting else 1.0) * dt
    state.all_still_time *= at_rest
    if state.all_still_time >= _PROBE_AFTER:
        state.probes, state.last_probe = state.probes + is_waiting, memory.time


@inlined
def disc_is_blind(model: Record, memory: Record, dt: float) -> bool:
    """Tell whether the count has stood through a probe, under a voltage that should turn a disc."""
    held = (model.arm_friction + model.static_friction) / model.torque_per_volt + model.dead_band
    is_pushed = abs(memory.voltage) > max(_RESTING_VOLTAGE, _FRICTION_ROOM * held)
    _time_stillness(memory, not memory.moved[0], _DISC_URGENCY * is_pushed, dt)
    return bool(memory.guards.all_still_time > _PROBE_AFTER + _PROBE_TIME)


@inlined
def _hit_something(constants: Record, memory: Record, steps: int, is_driven: bool) -> bool:
    speeds = _OPEN_LOOP_IMPACT_SPEEDS if is_driven else _IMPACT_SPEEDS
    state, model, half = memory.guards, constants.model, constants.sampling.impact_span
    span = half * constants.sampling.period
    recoil = model.coupling / model.arm_inertia * math.sin(memory.alpha)
    state.trail_length = state.trail_length + 1 if steps == 1 and memory.task_start else 0
    hit = state.trail_length > 2 * half
    for row, angle in enumerate((memory.theta, memory.theta - recoil)):
        trail = state.trail[row]
        for age in range(TRAIL - 1, 0, -1):
            trail[age] = trail[age - 1]
        trail[0] = angle
        before, after = trail[half] - trail[2 * half], trail[0] - trail[half]
        direction = math.copysign(1.0, state.trail[0, half] - state.trail[0, 2 * half])
        hit &= direction * (before - after) > speeds[row] * span
    # A shove that sets a resting arm moving is no impact.
    was_fast = abs(state.trail[0, half] - state.trail[0, 2 * half])
    return bool(hit and was_fast > speeds[0] * span)


@inlined
def counts_are_frozen(memory: Record, dt: float) -> bool:
    """Tell whether a push that must move the arm has moved neither encoder."""
    state, excess = memory.guards, memory.voltage - clip(memory.voltage, _FREE_VOLTAGE)
    if memory.moved[0] or memory.moved[1]:
        state.frozen_time = state.frozen_drive = 0.0
    else:
        state.frozen_time += dt
        state.frozen_drive += excess * dt  # with its sign: pushes that alternate move nothing
    return bool(state.frozen_time > _STUCK_TIME and abs(state.frozen_drive) > _STUCK_DRIVE)


@inlined
def _arm_is_blocked(model: Record, memory: Record, dt: float) -> bool:
    """Tell whether the arm stands still under a push that the moving pendulum does not cancel."""
    state = memory.guards
    if memory.moved[0] or (state.blocked_drive == 0 and abs(memory.voltage) <= _FREE_VOLTAGE):
        state.blocked_time = state.blocked_drive = 0.0
        return False
    # On an arm at rest the pendulum's torque is the rate of change of h cos α · α′.
    reaction = (
        model.coupling * math.cos(memory.alpha) * memory.quick_speed[1] / model.torque_per_volt
    )
    drive = state.blocked_drive + memory.voltage * dt
    drive += reaction - state.reaction if state.blocked_time else 0.0
    state.blocked_drive, state.reaction = drive - clip(drive, _FREE_VOLTAGE * dt), reaction
    state.blocked_time = state.blocked_time + dt if state.blocked_drive else 0.0
    is_stuck = state.blocked_time > _STUCK_TIME and abs(state.blocked_drive) > _STUCK_DRIVE
    return bool(is_stuck and memory.moved[1])


@inlined
def momentum(model: Record, memory: Record) -> float:
    """Return the momentum about the motor's axis, as a speed of the arm."""
    inertia, coupling = inertias_at(model, memory.alpha)
    return float(memory.quick_speed[0] - coupling * memory.quick_speed[1] / inertia)


@inlined
def _witness(model: Record, memory: Record, dt: float) -> None:
    """Integrate by how much the counts miss the pendulum's equation, while one of them stands.

    All that friction, a wrong zero or a wrong model could explain is taken off.
    """
    state, speeds = memory.guards.unseen, memory.quick_speed
    sine, cosine = math.sin(memory.alpha), math.cos(memory.alpha)
    torque = sine * (model.gravity_torque + model.pendulum_inertia * cosine * speeds[0] ** 2)
    impulse = torque * dt + model.coupling * cosine * (speeds[0] - state.last_speed[0])
    missed = impulse / model.pendulum_inertia - (speeds[1] - state.last_speed[1])
    doubt = _ZERO_DOUBTS[1 if cosine > 0 else 0] * model.gravity_torque
    doubt += _MODEL_DOUBT * abs(torque) + 2 * model.pendulum_friction
    for joint in range(2):
        speed = (state.speed[joint] + missed) * state.is_tested[joint]
        state.speed[joint] = speed = speed - clip(speed, doubt / model.pendulum_inertia * dt)
        beyond = speed - clip(speed, _SPEED_NOISE)
        state.angle[joint] = state.angle[joint] + beyond * dt if speed else 0.0
        state.lasted[joint] = state.lasted[joint] + dt if speed else 0.0


@inlined
def _frozen_encoder(model: Record, memory: Record, dt: float) -> Cause:
    """Name an encoder that stands, although the other one shows that its joint must move."""
    state, speeds = memory.guards.unseen, memory.quick_speed
    # A hand may move the pendulum past a resting arm, or hold it beside one.
    state.is_tested[0] |= abs(memory.voltage) > _RESTING_VOLTAGE
    state.is_tested[1] |= abs(speeds[0]) > _LIVELY_ARM
    for joint in range(2):
        state.time[joint] += dt
        if memory.moved[joint]:
            state.time[joint] = state.speed[joint] = state.angle[joint] = 0.0
            state.lasted[joint], state.is_tested[joint] = 0.0, False
    state.dither = 0 if memory.moved[0] else state.dither + abs(memory.moved[1])
    if state.is_tested[0] or state.is_tested[1]:
        _witness(model, memory, dt)
    if state.time[1] > 1.5 * dt:
        torque = model.torque_per_volt * memory.voltage - model.cable_stiffness * memory.theta
        state.momentum += dt * (torque - model.arm_damping * speeds[0]) / model.arm_inertia
    elif state.time[1]:
        state.momentum = momentum(model, memory)
    state.last_speed[0], state.last_speed[1] = speeds[0], speeds[1]
    for joint in range(2):
        is_alone = state.lasted[joint] > _STUCK_TIME and state.time[1 - joint] < _STUCK_TIME / 4
        if is_alone and abs(state.angle[joint]) > _UNSEEN_ANGLE:
            return Cause.FROZEN_PENDULUM if joint else Cause.ARM_BLOCKED
    return Cause.RUNNING


@inlined
def watch_motor(settings: Record, memory: Record, status: int, dt: float) -> Cause:
    """Advance the guards that both modules have, and return any fault that the card reports."""
    state, drive = memory.guards, abs(memory.voltage)
    status *= memory.time >= _STATUS_VALID_AFTER
    state.fault_time = state.fault_time + dt if status & (_AMPLIFIER_FAULT | _STALL_ERROR) else 0.0
    state.stall_time = state.stall_time + dt if status & _STALL_DETECTED else 0.0
    # Leaky, so that a voltage that flips between the limits counts too.
    leak = dt if drive >= settings.voltage_limit else -dt / 2
    state.saturated_time = max(state.saturated_time + leak, 0.0)
    current = (memory.voltage - _BACK_EMF * memory.quick_speed[0]) / settings.continuous_voltage
    state.heat += dt * (1 / HEATING_TIME) * (current * current - state.heat)
    if state.fault_time > _FAULT_DEBOUNCE:
        return Cause.AMPLIFIER_FAULT if status & _AMPLIFIER_FAULT else Cause.STALL
    return Cause.STALL if state.stall_time > _LONGEST_STALL else Cause.RUNNING


@inlined
def overload(settings: Record, memory: Record) -> Cause:
    # In open loop the full voltage is what was asked for, and only the heat limits it.
    is_chosen = settings.activity == Activity.OPEN_LOOP
    if memory.guards.saturated_time > LONGEST_SATURATION and not is_chosen:
        return Cause.SATURATION
    return Cause.OVERHEATING if memory.guards.heat > 1 else Cause.RUNNING


@inlined
def is_in_open_loop(settings: Record, memory: Record) -> bool:
    return bool(memory.mode == Mode.EXCITE and settings.activity == Activity.OPEN_LOOP)


@inlined
def pendulum_fault(constants: Record, settings: Record, memory: Record, steps: int) -> Cause:
    """Advance the pendulum's guards by one sample, and return the first that trips."""
    state, dt, drive = memory.guards, steps * constants.sampling.period, abs(memory.voltage)
    balancing, is_driven = memory.mode == Mode.BALANCE, is_in_open_loop(settings, memory)
    # Start-up judges its own pushes, and homing leans on the stops.
    is_frozen = memory.task_start != 0 and counts_are_frozen(memory, dt)
    is_blocked = memory.task_start != 0 and _arm_is_blocked(constants.model, memory, dt)
    is_tested = memory.mode > Mode.PULSE.value or memory.startup.calms_since != 0
    frozen = _frozen_encoder(constants.model, memory, dt) if is_tested else Cause.RUNNING
    is_active = Mode.SWING_UP.value <= memory.mode <= Mode.RECOVER.value
    # Only a moving arm can keep a pendulum up, so the arm's encoder alone must then answer a probe.
    is_doubted = balancing and state.unseen.dither > _MOST_DITHER
    if is_doubted and abs(memory.quick_speed[1]) < _LIVELY_ARM:  # else it was knocked
        state.probes += state.all_still_time < _PROBE_AFTER
        state.all_still_time = max(state.all_still_time, _PROBE_AFTER)
    is_still = memory.moved[0] == 0 and (memory.moved[1] == 0 or is_doubted)
    at_rest = (is_active or is_driven) and is_still
    # The harder the motor pushes an arm that may be running blind, the sooner the probe comes.
    may_rest = balancing or is_driven or constants.own_swing_up
    urgency = min(max((drive / _RESTING_VOLTAGE) ** 2, _URGENCIES[0]), _URGENCIES[1])
    # A controller that leaves the pendulum hanging, at no voltage, can do no harm blind.
    urgency = urgency * (balancing or drive > _IDLE_VOLTAGE) if may_rest else 1.0
    _time_stillness(memory, at_rest, urgency, dt)
    if balancing and time_in_mode(memory) > 1.0:
        state.unbalanced_time = 0.0
    elif is_active:
        state.unbalanced_time += dt
    impact = _hit_something(constants, memory, steps, is_driven)

    if abs(memory.quick_speed[0]) > FASTEST_ARM or abs(memory.quick_speed[1]) > FASTEST_PENDULUM:
        return Cause.RUNAWAY
    if impact:
        return Cause.IMPACT
    if is_frozen or state.all_still_time > (_PROBE_AFTER if may_rest else 0.0) + _PROBE_TIME:
        return Cause.ARM_BLOCKED if is_doubted else Cause.FROZEN_COUNTS
    if is_blocked:
        return Cause.ARM_BLOCKED
    if frozen != Cause.RUNNING and state.brakes_for != frozen:
        return frozen
    if state.unbalanced_time > LONGEST_SWING_UP:
        return Cause.SWING_UP_TIMEOUT
    return overload(settings, memory)
