"""The mock card's compiled half: the plant behind C functions with the HIL library's signatures."""

import math

from qube_homog._base.clock import CLOCK, now, sleep_until
from qube_homog._base.jit import Record, inlined, record_type
from qube_homog._base.native import load_shared, record_at
from qube_homog.mock.faults import FaultKind
from qube_homog.qube.dynamics import MODEL, advance, clip, wrap
from qube_homog.qube.parameters import ARM_STOP, COUNT, INPUT_HISTORY

AMPLIFIER_LIMIT = 15.0
_STATIC_FRICTION_FADES = 0.2  # rad/s
DEVICE_NOT_CONNECTED, DRIVER_TIMED_OUT = -1029, -843

CARD = record_type(
    model=MODEL,
    x=("f8", 4),  # in the model's signs, with θ = 0 midway between the stops
    cable_rest="f8",
    # What no calibration measures, and tuning must still be ready for. Both are 0 by default.
    dead_band="f8",  # V
    static_friction="f8",  # N m at rest, beyond the sliding friction
    count_zero=("f8", 2),  # what each encoder reads at θ = 0 and hanging, before rounding
    counts=("i8", 2),
    written="f8",  # in the card's sign
    applied=("f8", INPUT_HISTORY + 1),  # the motor's voltage in each past period, newest first
    amplifier_on="?",
    sampling=("i8", (1,)),
    overwrites="?",
    period="f8",
    samples="i8",
    missed="i8",
    watchdog_timeout="f8",  # 0 while it is stopped
    watchdog_reloaded="f8",
    watchdog_expired="?",
    real_time="?",
    clock=CLOCK,
    started="f8",
    fault="i8",
    fault_size="f8",
    fault_time="f8",
    struck="?",
    widest_arm="f8",
    hardest_hit="f8",
    # Sums of the true θ², α², V² and θ, and their count, over a span of the card's time.
    truth_span=("f8", 2),
    truth=("f8", 5),
)


_ENCODER_BUFFER = record_type(counts=("i4", 2))
_DIGITAL_BUFFER = record_type(levels=("i1", 3))
_ANALOG_BUFFER = record_type(volts="f8")


@inlined
def _suffers(card: Record, kind: FaultKind) -> bool:
    return bool(card.struck and card.fault == kind)


@inlined
def _force_arm(card: Record, speed: float) -> None:
    """Set the arm's speed by a blow, which leaves the pendulum its momentum."""
    x, model = card.x, card.model
    x[3] += model.coupling * math.cos(x[1]) / model.pendulum_inertia * (speed - x[2])
    x[2] = speed


@inlined
def _move_plant(card: Record) -> None:
    """Simulate one period."""
    model, x, applied = card.model, card.x, card.applied
    silence = card.samples * card.period - card.watchdog_reloaded
    if card.watchdog_timeout and silence >= card.watchdog_timeout:
        card.watchdog_expired = True
    if card.watchdog_expired:
        card.written, card.amplifier_on = 0.0, False
    for age in range(len(applied) - 1, 0, -1):
        applied[age] = applied[age - 1]
    volts = -clip(card.written, AMPLIFIER_LIMIT) if card.amplifier_on else 0.0
    applied[0] = volts - clip(volts, card.dead_band)
    if card.fault == FaultKind.MOTOR_REVERSED:
        applied[0] = -applied[0]
    elif card.fault == FaultKind.MOTOR_DEAD:
        applied[0] = 0.0

    whole = int(model.delay / card.period)
    early = model.delay - whole * card.period
    cable = model.cable_stiffness * card.cable_rest
    sliding = model.arm_friction
    model.arm_friction += card.static_friction * max(1 - abs(x[2]) / _STATIC_FRICTION_FADES, 0.0)
    advance(model, x, model.torque_per_volt * applied[whole + 1] + cable, early)
    advance(model, x, model.torque_per_volt * applied[whole] + cable, card.period - early)
    model.arm_friction = sliding
    card.samples += 1

    if abs(x[0]) > ARM_STOP:
        x[0] = math.copysign(ARM_STOP, x[0])
        if x[0] * x[2] > 0:
            card.hardest_hit = max(card.hardest_hit, abs(x[2]))
            _force_arm(card, 0.0)
    card.widest_arm = max(card.widest_arm, abs(x[0]))
    if card.truth_span[0] <= card.samples * card.period < card.truth_span[1]:
        for k, value in enumerate((x[0] ** 2, wrap(x[1]) ** 2, volts**2, x[0], 1.0)):
            card.truth[k] += value


@inlined
def _strike(card: Record) -> int:
    """Apply the fault at its onset, and return how many samples it makes the reader miss."""
    card.struck = True
    fault, size = card.fault, card.fault_size
    if fault in (FaultKind.PUSH.value, FaultKind.RUNAWAY.value):
        card.x[3] += size
    elif fault == FaultKind.COUNT_JUMP:
        card.count_zero[0] += size
        card.count_zero[1] -= size
    elif fault == FaultKind.WATCHDOG_EXPIRES:
        card.watchdog_expired = True
    return int(size) if fault in (FaultKind.MISSED_SAMPLES.value, FaultKind.PAUSE.value) else 0


@inlined
def _apply_lasting_faults(card: Record) -> None:
    x = card.x
    if card.fault == FaultKind.ZERO_ERROR and math.cos(x[1]) > 0:
        # The zero is taken hanging, so the encoder slips on the way up.
        card.count_zero[1] += card.fault_size
        card.fault_size = 0.0
    elif card.fault == FaultKind.NEVER_STILL:
        x[1] = math.pi + 0.5 * math.sin(3.0 * card.samples * card.period)
        x[2] = x[3] = 0.0
    elif card.fault == FaultKind.OBSTACLE and abs(x[2]) > 7:
        _force_arm(card, 0.0)
    elif _suffers(card, FaultKind.ARM_SHOVE) and card.widest_arm < 1.7:
        _force_arm(card, card.fault_size)
    elif _suffers(card, FaultKind.HELD):
        # A hand tilts the pendulum and lets the arm creep.
        x[2], x[3] = 0.0, 1.0 if abs(math.sin(x[1])) < 0.55 else -0.5


@inlined
def wait_for_sample(card: Record) -> int:
    """Sleep until the next sample is due, and return how many periods to simulate."""
    deadline = card.started + (card.samples + 1) * card.period
    sleep_until(card.clock, deadline)
    return 1 + int((now(card.clock) - deadline) / card.period) if card.overwrites else 1


def task_read(
    task: int, _samples: int, _analog: int, encoder: int, digital: int, _other: int
) -> int:
    card = record_at(task, CARD)
    skipped = 0
    if not card.struck and card.samples * card.period >= card.fault_time:
        skipped = _strike(card)
    if _suffers(card, FaultKind.READ_FAILS):
        return DRIVER_TIMED_OUT
    if _suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    while _suffers(card, FaultKind.READ_BLOCKS) and load_shared(card.sampling):
        sleep_until(card.clock, now(card.clock) + card.period)
    if _suffers(card, FaultKind.NO_SAMPLE) or not load_shared(card.sampling):
        return 0

    steps = 1 + skipped
    if card.real_time:
        sleep_until(card.clock, card.started + (card.samples + steps) * card.period)
        steps = wait_for_sample(card)
    card.missed += steps - 1
    for _ in range(steps):
        _move_plant(card)
        _apply_lasting_faults(card)

    if not _suffers(card, FaultKind.FROZEN_COUNTS):
        card.counts[0] = math.floor(card.count_zero[0] - card.x[0] / COUNT + 0.5)
        card.counts[1] = math.floor(card.count_zero[1] + (card.x[1] - math.pi) / COUNT + 0.5)
    counts = record_at(encoder, _ENCODER_BUFFER).counts
    for channel in range(2):
        count = card.counts[1 - channel if card.fault == FaultKind.ENCODERS_SWAPPED else channel]
        counts[channel] = (count + 0x800000 & 0xFFFFFF) - 0x800000  # the counters have 24 bits
    if card.fault == FaultKind.ENCODER_REVERSED:
        counts[1] = -counts[1]
    status = record_at(digital, _DIGITAL_BUFFER).levels
    status[0] = _suffers(card, FaultKind.AMPLIFIER_FAULT)
    status[1] = status[2] = _suffers(card, FaultKind.STALL)
    return 1


def write_analog(handle: int, _channels: int, _count: int, volts: int) -> int:
    card = record_at(handle, CARD)
    if _suffers(card, FaultKind.WRITE_FAILS):
        return DRIVER_TIMED_OUT
    if _suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    if not card.watchdog_expired:
        card.written = record_at(volts, _ANALOG_BUFFER).volts
    return 0


def get_buffer_overflows(task: int) -> int:
    return int(record_at(task, CARD).missed)


def watchdog_reload(handle: int) -> int:
    card = record_at(handle, CARD)
    card.watchdog_reloaded = card.samples * card.period
    return 0 if card.watchdog_expired else 1
