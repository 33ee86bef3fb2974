"""The simulated Qube itself, which every face of the mock moves on and reads."""

import math
from typing import Annotated

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock
from qube_homog._base.jit import inlined, kernel
from qube_homog._base.records import ZEROS, Counts, Pair, Record, Shared
from qube_homog.core.bus import clip, wrap
from qube_homog.core.qube import COUNT
from qube_homog.mock.faults import MOST_FAULTS, FaultKind
from qube_homog.plants.disc.parameters import DiscModel, turn
from qube_homog.plants.pendulum.dynamics import PendulumModel, advance

AMPLIFIER_LIMIT = 15.0
LIFT_TIME = 0.8
_STATIC_FRICTION_FADES = 0.2  # rad/s
_RESTITUTION = 1 / 3  # a real arm that hit its stop at 9.5 rad/s left it at 3.1
_SLOWEST_REBOUND = 0.5  # rad/s; more than a push against the stop gains between two looks
_LONGEST_PIECE = 1e-3  # s between looks at the stops, the watchdog and the faults
_INSTANT = 1e-9
_MOST_IN_FLIGHT = 64
_STALL_VOLTAGE, _STALL_SPEED = 5.0, 1.0


class SimulatedQube(Record):
    """The plant, its card and its faults."""

    joints: int = 0  # 1 with the disc
    model: PendulumModel = ZEROS
    disc: DiscModel = ZEROS
    dead_band: float = 0.0
    delay: float = 0.0
    x: Annotated[Array, 4] = ZEROS  # in the model's signs, with θ = 0 midway between the stops
    time: float = 0.0
    stop: float = 0.0  # rad, infinite with the inertia disc
    cable_rest: float = 0.0
    count_zero: Pair = ZEROS  # what each encoder reads at θ = 0 and hanging, before rounding
    counts: Counts = ZEROS
    written: float = 0.0  # in the card's sign
    compensation: float = 0.0  # V that a Servo 3's driver adds
    amplifier_on: bool = False
    # Changes of the voltage on their way to the motor: when each arrives, and its value.
    in_flight: Annotated[Array, (_MOST_IN_FLIGHT, 2)] = ZEROS
    sent: int = 0
    arrived: int = 0
    last_sent: float = 0.0
    acting: float = 0.0
    stalled_for: float = 0.0
    sampling: Shared = ZEROS
    overwrites: bool = False
    period: float = 0.0
    samples: int = 0
    missed: int = 0
    samples_to_skip: int = 0
    watchdog_timeout: float = 0.0  # 0 while it is stopped
    watchdog_reloaded: float = 0.0
    watchdog_expired: bool = False
    expiry_voltage: float = 0.0
    expiry_amplifier: bool = False
    # The outputs from before the watchdog expired, which come back when it is cleared.
    is_locked: bool = False
    locked_voltage: float = 0.0
    locked_amplifier: bool = False
    real_time: bool = False
    clock: Clock = ZEROS
    started: float = 0.0
    schedule: Annotated[Array, (MOST_FAULTS + 1, 3)] = (
        ZEROS  # each fault's kind, size and time, in order
    )
    next_fault: int = 0
    struck: int = 0  # a bit for each kind
    sizes: Annotated[Array, len(FaultKind)] = ZEROS
    lift_start: float = 0.0
    lifted_from: float = 0.0
    widest_arm: float = 0.0
    hardest_hit: float = 0.0
    # Sums of the true θ², α², V² and θ, and their count, over a span of the card's time.
    truth_span: Pair = ZEROS
    truth: Annotated[Array, 5] = ZEROS
    # For settling: the last time that the true θ was outside a band, and the greatest voltage.
    band: Pair = ZEROS
    last_outside: float = 0.0
    peak_voltage: float = 0.0


@inlined
def suffers(card: SimulatedQube, kind: FaultKind) -> bool:
    return bool(card.struck >> kind.value & 1)


@inlined
def _force_arm(card: SimulatedQube, speed: float) -> None:
    """Set the arm's speed by a blow, which leaves the pendulum its momentum."""
    x, model = card.x, card.model
    x[3] += model.coupling * math.cos(x[1]) / model.pendulum_inertia * (speed - x[2])
    x[2] = speed


@inlined
def _send(card: SimulatedQube) -> float:
    """Put the amplifier's voltage on its way to the motor, and return it in the model's sign."""
    if card.watchdog_timeout and card.time - card.watchdog_reloaded >= card.watchdog_timeout:
        card.watchdog_expired = True
    if card.watchdog_expired:
        if not card.is_locked:
            card.is_locked = True
            card.locked_voltage, card.locked_amplifier = card.written, card.amplifier_on
        card.written, card.amplifier_on = card.expiry_voltage, card.expiry_amplifier
    wanted = card.written + math.copysign(card.compensation, card.written) if card.written else 0.0
    volts = -clip(wanted, AMPLIFIER_LIMIT) if card.amplifier_on else 0.0
    is_dead = suffers(card, FaultKind.MOTOR_DEAD)
    useful = 0.0 if is_dead else volts - clip(volts, card.dead_band)
    if suffers(card, FaultKind.MOTOR_REVERSED):
        useful = -useful
    if useful != card.last_sent and card.sent - card.arrived < _MOST_IN_FLIGHT:
        slot = card.sent % _MOST_IN_FLIGHT
        card.in_flight[slot, 0], card.in_flight[slot, 1] = card.time + card.delay, useful
        card.sent, card.last_sent = card.sent + 1, useful
    return volts


@inlined
def _advance(card: SimulatedQube, sticking: float, duration: float) -> None:
    """Move what is fitted, with this share of its static friction."""
    arm, disc = card.model, card.disc
    sliding = arm.arm_friction, disc.friction
    arm.arm_friction += arm.static_friction * sticking
    disc.friction += disc.static_friction * sticking
    if card.joints == 1:
        turn(disc, card.x, card.acting, duration)
    else:
        torque = arm.torque_per_volt * card.acting + arm.cable_stiffness * card.cable_rest
        advance(arm, card.x, torque, duration)
    arm.arm_friction, disc.friction = sliding


@inlined
def _move(card: SimulatedQube, until: float) -> None:
    x, volts, length = card.x, _send(card), until - card.time
    sticking = max(1 - abs(x[2]) / _STATIC_FRICTION_FADES, 0.0)
    while card.time < until:
        slot, end = card.arrived % _MOST_IN_FLIGHT, until
        if card.arrived < card.sent:
            if card.in_flight[slot, 0] < card.time + _INSTANT:
                card.acting, card.arrived = card.in_flight[slot, 1], card.arrived + 1
                continue
            if card.in_flight[slot, 0] < until - _INSTANT:
                end = card.in_flight[slot, 0]
        _advance(card, sticking, end - card.time)
        card.time = end

    if abs(x[0]) > card.stop:
        x[0] = math.copysign(card.stop, x[0])
        if x[0] * x[2] > 0:
            card.hardest_hit = max(card.hardest_hit, abs(x[2]))
            _force_arm(card, -_RESTITUTION * x[2] if abs(x[2]) > _SLOWEST_REBOUND else 0.0)
    card.widest_arm = max(card.widest_arm, abs(x[0]))
    is_stalled = abs(volts) > _STALL_VOLTAGE and abs(x[2]) < _STALL_SPEED
    card.stalled_for = card.stalled_for + length if is_stalled else 0.0
    card.peak_voltage = max(card.peak_voltage, abs(volts))
    if not card.band[0] <= x[0] <= card.band[1]:
        card.last_outside = card.time
    if card.truth_span[0] <= card.time < card.truth_span[1]:
        alpha, sums = wrap(x[1]), card.truth
        sums[0] += x[0] * x[0]
        sums[1] += alpha * alpha
        sums[2] += volts * volts
        sums[3] += x[0]
        sums[4] += 1.0


@inlined
def strike(card: SimulatedQube) -> None:
    """Apply each fault whose time has come."""
    while card.schedule[card.next_fault, 2] < card.time + _INSTANT:
        kind, size = int(card.schedule[card.next_fault, 0]), card.schedule[card.next_fault, 1]
        card.next_fault += 1
        card.struck |= 1 << kind
        card.sizes[kind] = size
        if kind == FaultKind.PUSH or kind == FaultKind.RUNAWAY:
            card.x[1 + card.joints] += size
        elif kind == FaultKind.COUNT_JUMP:
            card.count_zero[0] += size
            card.count_zero[1] -= size
        elif kind == FaultKind.WATCHDOG_EXPIRES:
            card.watchdog_expired = True
        elif kind == FaultKind.MISSED_SAMPLES or kind == FaultKind.PAUSE:
            card.samples_to_skip += int(size)


@inlined
def _interfere(card: SimulatedQube, arm_before: float) -> None:
    """Apply what lasts: faults, and the hand that lifts the pendulum."""
    x = card.x
    if suffers(card, FaultKind.ZERO_ERROR) and math.cos(x[1]) > 0:
        # The zero is taken hanging, so the encoder slips on the way up.
        card.count_zero[1] += card.sizes[FaultKind.ZERO_ERROR.value]
        card.sizes[FaultKind.ZERO_ERROR.value] = 0.0
    if suffers(card, FaultKind.NEVER_STILL):
        x[1], x[2], x[3] = math.pi + 0.5 * math.sin(3.0 * card.time), 0.0, 0.0
    if suffers(card, FaultKind.OBSTACLE) and abs(x[2]) > 7:
        _force_arm(card, 0.0)
    if suffers(card, FaultKind.ARM_SHOVE) and card.widest_arm < 1.7:
        _force_arm(card, card.sizes[FaultKind.ARM_SHOVE.value])
    if suffers(card, FaultKind.HELD) and card.joints == 1:
        x[0], x[2] = arm_before, 0.0
    elif suffers(card, FaultKind.HELD):  # a hand tilts the pendulum and lets the arm creep
        x[2], x[3] = 0.0, 1.0 if abs(math.sin(x[1])) < 0.55 else -0.5
    if card.time < card.lift_start:
        card.lifted_from = x[1]
    else:
        share = min((card.time - card.lift_start) / LIFT_TIME, 1.0)
        way = -card.lifted_from % (2 * math.pi)
        x[0], x[1] = arm_before, card.lifted_from + way * share * share * (3 - 2 * share)
        x[2], x[3] = 0.0, way * 6 * share * (1 - share) / LIFT_TIME
        if share == 1:
            card.lift_start = math.inf


@inlined
def next_look(card: SimulatedQube, time: float) -> float:
    return time if time - card.time < 1.01 * _LONGEST_PIECE else float(card.time + _LONGEST_PIECE)


@kernel
def run_until(card: SimulatedQube, time: float) -> None:
    """Simulate up to a time on the card's clock, and update the encoders' counts."""
    x = card.x
    while card.time < time - _INSTANT:
        strike(card)
        arm = x[0]
        _move(card, next_look(card, time))
        _interfere(card, arm)
    if suffers(card, FaultKind.FROZEN_COUNTS):
        return
    if not suffers(card, FaultKind.FROZEN_ARM):
        card.counts[0] = math.floor(card.count_zero[0] - x[0] / COUNT + 0.5)
    if not suffers(card, FaultKind.FROZEN_PENDULUM):
        card.counts[1] = math.floor(card.count_zero[1] + (x[1] - math.pi) / COUNT + 0.5)


@inlined
def encoder(card: SimulatedQube, channel: int) -> int:
    """Return what a channel reads through its wiring and its 24 bits."""
    count = card.counts[1 - channel if suffers(card, FaultKind.ENCODERS_SWAPPED) else channel]
    if channel and suffers(card, FaultKind.ENCODER_REVERSED):
        count = -count
    return int((count + 0x800000 & 0xFFFFFF) - 0x800000)
