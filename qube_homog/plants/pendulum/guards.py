"""The pendulum's own guards: against an impact, a blocked arm, and dead encoders."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Counts, Pair, Record
from qube_homog.core.bus import Bus, clip, stop, time_in_mode
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import ALWAYS, ONCE_STARTED, Part, Report, Setting
from qube_homog.core.qube import PERIOD
from qube_homog.parts.guards.stillness import (
    FREE_VOLTAGE,
    RESTING_VOLTAGE,
    STUCK_DRIVE,
    STUCK_TIME,
    TEST_AFTER,
    TEST_TIME,
    Stillness,
    counts_are_frozen,
    growing_signal,
    report_tests,
    time_stillness,
)
from qube_homog.plants.pendulum.dynamics import PendulumModel
from qube_homog.plants.pendulum.sequence import brake

_IMPACT_SPEEDS = (6.0, 3.5)  # rad/s lost in 4 ms, in all and beyond the pendulum's doing
_OPEN_LOOP_IMPACT_SPEEDS = (3.5, 2.0)  # a small voltage leads the arm to a stop more slowly
_TRAIL = 9
_IDLE_VOLTAGE = 0.02  # less than any Qube's friction
_URGENCIES = (0.25, 8.0)  # so the wait is 2.4 s at a low voltage, and 75 ms at a high one
_MOST_DITHER = 30  # counts; a balanced pendulum moves up to 25 within one count of the arm
_USUAL_HOLD, _DOUBTFUL_PUSH = 0.45, 0.015  # V that a real arm's friction holds, and V s beyond it
_HEAD_START = 0.12  # s of the encoder test that are skipped, if the arm is in doubt
_UNSEEN_ANGLE, _LIVELY_ARM = 0.04, 0.8  # rad, rad/s
_LONGEST_HANG, _TELLING_TIME, _TELLING_TRAVEL = 0.4, 2.0, 10  # s, s, counts
_ZERO_DOUBTS = (0.03, 0.11)  # rad, hanging and upright
_MODEL_DOUBT = 0.3
_SPEED_NOISE = 0.5  # rad/s; a little more than one count adds to a filtered speed


class _Impact(Record):
    recoil: float  # of the arm, for each sin α
    half: int  # samples
    least_losses: Pair  # rad, over so many
    trail: Annotated[Array, (2, _TRAIL)] = ZEROS
    length: int = 0


def _watch_for_impact(own: _Impact, bus: Bus) -> None:
    half, theta = own.half, bus.angles[0]
    own.length = own.length + 1 if bus.periods == 1 else 0
    for row, angle in enumerate((theta, theta - own.recoil * math.sin(bus.angles[1]))):
        for age in range(_TRAIL - 1, 0, -1):
            own.trail[row, age] = own.trail[row, age - 1]
        own.trail[row, 0] = angle
    # A shove that sets a resting arm moving is no impact.
    travel = own.trail[0, half] - own.trail[0, 2 * half]
    hit = own.length > 2 * half and abs(travel) > own.least_losses[0]
    for row in range(2):
        trail = own.trail[row]
        before, after = trail[half] - trail[2 * half], trail[0] - trail[half]
        hit &= math.copysign(1.0, travel) * (before - after) > own.least_losses[row]
    if hit:
        stop(bus, Cause.IMPACT)


@dataclass(frozen=True)
class ImpactGuard(Part[_Impact]):
    """Homing leans on the stops, so it begins only after that."""

    is_open_loop: bool
    step, modes = _watch_for_impact, ONCE_STARTED

    def build(self, setting: Setting) -> _Impact:
        half = round(_TRAIL // 2 * PERIOD / setting.period)
        speeds = _OPEN_LOOP_IMPACT_SPEEDS if self.is_open_loop else _IMPACT_SPEEDS
        return _Impact(
            recoil=setting.model.coupling / setting.model.arm_inertia,
            half=half,
            least_losses=np.array(speeds) * (half * setting.period),
        )


class _Standing(Record):
    model: PendulumModel
    holding_voltage: float
    resting_modes: int  # a bit for each in which all may stand still, and is then tested
    stillness: Stillness = ZEROS
    # Since the arm's count last changed.
    dither: int = 0
    push: float = 0.0
    blocked_time: float = 0.0
    blocked_drive: float = 0.0
    reaction: float = 0.0


@inlined
def _arm_is_blocked(own: _Standing, bus: Bus) -> bool:
    """Tell whether the arm stands still under a push that the moving pendulum does not cancel."""
    if bus.moved[0] or (own.blocked_drive == 0 and abs(bus.voltage) <= FREE_VOLTAGE):
        own.blocked_time = own.blocked_drive = 0.0
        return False
    # On an arm at rest the pendulum's torque is the rate of change of h cos α · α′.
    momentum = own.model.coupling * math.cos(bus.angles[1]) * bus.quick_speed[1]
    reaction, drive = momentum / own.model.torque_per_volt, own.blocked_drive + bus.voltage * bus.dt
    drive += reaction - own.reaction if own.blocked_time else 0.0
    own.blocked_drive, own.reaction = drive - clip(drive, FREE_VOLTAGE * bus.dt), reaction
    own.blocked_time = own.blocked_time + bus.dt if own.blocked_drive else 0.0
    is_stuck = own.blocked_time > STUCK_TIME and abs(own.blocked_drive) > STUCK_DRIVE
    return bool(is_stuck and bus.moved[1])


def _watch_standing_counts(own: _Standing, bus: Bus) -> None:
    still, drive, is_balancing = own.stillness, abs(bus.voltage), bus.mode == Mode.BALANCE
    may_rest = own.resting_modes >> bus.mode & 1
    own.dither = 0 if bus.moved[0] else own.dither + abs(bus.moved[1])
    own.push += (bus.voltage - own.holding_voltage * bus.angles[0]) * bus.dt
    own.push = 0.0 if bus.moved[0] else own.push - clip(own.push, _USUAL_HOLD * bus.dt)
    # Only a moving arm can keep a pendulum up, so the arm's encoder alone must then answer a test.
    is_doubted = is_balancing and (own.dither > _MOST_DITHER or abs(own.push) > _DOUBTFUL_PUSH)
    # Else it was knocked, or the arm only turns round.
    if is_doubted and abs(bus.quick_speed[1]) < _LIVELY_ARM and abs(bus.quick_speed[0]) < 1e-3:
        still.tests += still.still_time < TEST_AFTER
        still.still_time = max(still.still_time, TEST_AFTER + _HEAD_START)
    is_arm_alone = is_doubted or bus.mode == Mode.EXCITE or still.still_time >= TEST_AFTER
    is_still = bus.moved[0] == 0 and (bus.moved[1] == 0 or is_arm_alone)
    # The harder the motor pushes an arm that may be running blind, the sooner the test comes.
    urgency = min(max((drive / RESTING_VOLTAGE) ** 2, _URGENCIES[0]), _URGENCIES[1])
    # A controller that leaves the pendulum hanging, at no voltage, can do no harm blind.
    urgency = urgency * (is_balancing or drive > _IDLE_VOLTAGE) if may_rest else 1.0
    is_watched = may_rest or bus.mode <= Mode.RECOVER.value
    time_stillness(still, bus, bool(is_watched and is_still), urgency)
    bus.test_signal = growing_signal(still)
    if counts_are_frozen(still, bus):
        stop(bus, Cause.FROZEN_COUNTS)
    if still.still_time > may_rest * TEST_AFTER + TEST_TIME:
        has_swung = is_arm_alone and still.frozen_time < TEST_TIME - _HEAD_START
        stop(bus, Cause.ARM_BLOCKED if has_swung else Cause.FROZEN_COUNTS)
    if _arm_is_blocked(own, bus):
        stop(bus, Cause.ARM_BLOCKED)


@dataclass(frozen=True)
class StandingCountsGuard(Part[_Standing]):
    """Start-up judges its own pushes."""

    resting_modes: tuple[Mode, ...]
    step, modes = _watch_standing_counts, ONCE_STARTED

    def build(self, setting: Setting) -> _Standing:
        return _Standing(
            model=setting.model,
            holding_voltage=setting.plant.holding_voltage(setting.model),
            resting_modes=sum(1 << m for m in self.resting_modes),
        )

    def report(self, own: _Standing, bus: Bus, report: Report) -> None:
        report_tests(own.stillness, bus, report)


class _Unseen(Record):
    """For each encoder, the motion that the other one has witnessed since its count changed."""

    model: PendulumModel
    least_push: float  # V, from which the arm is tested
    longest_hang: float  # s of the swing-up for which the pendulum's count may stand
    time: Pair = ZEROS
    speed: Pair = ZEROS
    angle: Pair = ZEROS
    lasted: Pair = ZEROS  # s, of that motion
    is_tested: Counts = ZEROS
    last_speed: Pair = ZEROS
    arm_travel: int = 0  # counts, since the pendulum's changed


@inlined
def _witness(own: _Unseen, bus: Bus) -> None:
    """Integrate by how much the counts miss the pendulum's equation, while one of them stands.

    All that friction, a wrong zero or a wrong model could explain is taken off.
    """
    model, speeds, dt = own.model, bus.quick_speed, bus.dt
    sine, cosine = math.sin(bus.angles[1]), math.cos(bus.angles[1])
    torque = sine * (model.gravity_torque + model.pendulum_inertia * cosine * speeds[0] ** 2)
    impulse = torque * dt + model.coupling * cosine * (speeds[0] - own.last_speed[0])
    missed = impulse / model.pendulum_inertia - (speeds[1] - own.last_speed[1])
    doubt = _ZERO_DOUBTS[1 if cosine > 0 else 0] * model.gravity_torque
    doubt += _MODEL_DOUBT * abs(torque) + 2 * model.pendulum_friction
    for joint in range(2):
        speed = (own.speed[joint] + missed) * own.is_tested[joint]
        own.speed[joint] = speed = speed - clip(speed, doubt / model.pendulum_inertia * dt)
        beyond = speed - clip(speed, _SPEED_NOISE)
        own.angle[joint] = own.angle[joint] + beyond * dt if speed else 0.0
        own.lasted[joint] = own.lasted[joint] + dt * (beyond != 0) if speed else 0.0


def _watch_each_encoder(own: _Unseen, bus: Bus) -> None:
    if not bus.encoders_passed:
        return
    # A hand may move the pendulum past a resting arm, or hold it beside one.
    own.is_tested[0] |= abs(bus.voltage) > own.least_push
    own.is_tested[1] |= abs(bus.quick_speed[0]) > _LIVELY_ARM
    for joint in range(2):
        own.time[joint] += bus.dt
        if bus.moved[joint]:
            own.time[joint] = own.speed[joint] = own.angle[joint] = own.lasted[joint] = 0.0
            own.is_tested[joint] = False
    if own.is_tested[0] or own.is_tested[1]:
        _witness(own, bus)
    own.arm_travel = 0 if bus.moved[1] else own.arm_travel + abs(bus.moved[0])
    # Without the pendulum's speed a swing-up pushes too gently for the witness above.
    has_hung = bus.mode == Mode.SWING_UP and min(own.time[1], time_in_mode(bus)) > own.longest_hang
    if has_hung and own.arm_travel > _TELLING_TRAVEL:
        brake(bus, Cause.FROZEN_PENDULUM)
    for joint in range(2):
        own.last_speed[joint] = bus.quick_speed[joint]
        is_alone = own.lasted[joint] > STUCK_TIME and own.time[1 - joint] < STUCK_TIME / 4
        if is_alone and abs(own.angle[joint]) > _UNSEEN_ANGLE:
            if not (joint and bus.task_start):
                stop(bus, Cause.FROZEN_PENDULUM if joint else Cause.ARM_BLOCKED)
            elif bus.brake_for != Cause.FROZEN_PENDULUM:  # the arm can still be stopped
                brake(bus, Cause.FROZEN_PENDULUM)


@dataclass(frozen=True)
class DeadEncoderGuard(Part[_Unseen]):
    """Names an encoder that stands, although the other one shows that its joint must move."""

    is_open_loop: bool  # where friction may hold the arm under a small voltage, through a tap
    swings_at_once: bool = False  # as our own swing-up does
    step, modes = _watch_each_encoder, ALWAYS

    def build(self, setting: Setting) -> _Unseen:
        return _Unseen(
            model=setting.model,
            least_push=FREE_VOLTAGE if self.is_open_loop else RESTING_VOLTAGE,
            longest_hang=_LONGEST_HANG if self.swings_at_once else math.inf,
        )

    def report(self, own: _Unseen, bus: Bus, report: Report) -> None:
        is_unseen = own.time[1] > _TELLING_TIME and own.arm_travel > _TELLING_TRAVEL
        if is_unseen and bus.cause == Cause.COMPLETED:
            report.notices.append(
                f"The pendulum's count did not change in the last {own.time[1]:.0f} s, although "
                "the arm moved. If the pendulum moved too, check its cable."
            )
