"""The faults that the mock can inject."""

import math
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from qube_homog._base.errors import InputError, suggest


class FaultKind(IntEnum):
    """`docs/safety.md` tells what each does and what follows."""

    NONE = 0
    COUNT_JUMP = auto()
    COUNTER_START = auto()
    SWINGING_START = auto()
    OFF_CENTRE = auto()
    ZERO_ERROR = auto()
    MISSED_SAMPLES = auto()
    NO_WATCHDOG = auto()
    NO_OVERWRITE = auto()
    PUSH = auto()
    NEVER_STILL = auto()
    READ_FAILS = auto()
    WRITE_FAILS = auto()
    NO_SAMPLE = auto()
    READ_BLOCKS = auto()
    UNPLUGGED = auto()
    FROZEN_COUNTS = auto()
    AMPLIFIER_FAULT = auto()
    STALL = auto()
    HELD = auto()
    RUNAWAY = auto()
    ARM_SHOVE = auto()
    OBSTACLE = auto()
    RUBBING_PENDULUM = auto()
    NAN = auto()
    PAUSE = auto()
    WATCHDOG_EXPIRES = auto()
    MOTOR_DEAD = auto()
    MOTOR_REVERSED = auto()
    ENCODER_REVERSED = auto()
    ENCODERS_SWAPPED = auto()
    DISK_FULL = auto()
    SLOW_RECORDER = auto()
    BOARD_NOT_FOUND = auto()
    BOARD_IN_USE = auto()
    BOARD_LEFT_OPEN = auto()
    WRONG_MODULE = auto()
    FROZEN_ARM = auto()
    FROZEN_PENDULUM = auto()


FAULT_NAMES = {kind.name.lower().replace("_", "-"): kind for kind in FaultKind if kind}
_DEFAULT_SIZES = {
    FaultKind.COUNT_JUMP: 65536,  # counts
    FaultKind.COUNTER_START: 2**23 - 5,
    FaultKind.ZERO_ERROR: 6,
    FaultKind.SWINGING_START: 0.5,  # rad
    FaultKind.OFF_CENTRE: 1.2,
    FaultKind.MISSED_SAMPLES: 5,  # samples
    FaultKind.PAUSE: 300,
    FaultKind.PUSH: 10,  # rad/s
    FaultKind.RUNAWAY: 120,
    FaultKind.ARM_SHOVE: 4,
}
_LASTING = (
    "counter-start swinging-start off-centre zero-error no-watchdog no-overwrite never-still "
    "obstacle rubbing-pendulum motor-dead motor-reversed encoder-reversed encoders-swapped "
    "board-not-found board-in-use board-left-open wrong-module"
)
_FROM_THE_START = {FAULT_NAMES[name] for name in _LASTING.split()}
_NEED_A_PENDULUM = (
    "swinging-start off-centre zero-error never-still runaway arm-shove obstacle rubbing-pendulum "
    "encoder-reversed frozen-pendulum"
)
OF_THE_PENDULUM = {FAULT_NAMES[name] for name in _NEED_A_PENDULUM.split()}
MOST_FAULTS = 16
OF_THE_DISK = (FaultKind.DISK_FULL, FaultKind.SLOW_RECORDER)
_DEFAULT_ONSET = 6.0


class Fault(NamedTuple):
    """A fault, its size, and the card's time at which it strikes."""

    kind: FaultKind
    size: float = 0.0
    time: float = 0.0

    @property
    def name(self) -> str:
        return self.kind.name.lower().replace("_", "-")


def parse_fault(text: str, onset: float = _DEFAULT_ONSET) -> Fault:
    """Read NAME[=SIZE][@SECONDS]."""
    rest, _, time = text.partition("@")
    name, _, size = rest.partition("=")
    if name not in FAULT_NAMES:
        raise InputError(f"There is no fault '{name}'. {suggest(name, FAULT_NAMES)}")
    kind = FAULT_NAMES[name]
    if size and kind not in _DEFAULT_SIZES:
        raise InputError(f"The fault {name} has no size. Leave out '={size}'.")
    if kind in _FROM_THE_START:
        onset = 0.0
        if time:
            raise InputError(f"The fault {name} is there from the start. Leave out '@{time}'.")
    try:
        fault = Fault(kind, float(size or _DEFAULT_SIZES.get(kind, 0)), float(time or onset))
    except ValueError:
        fault = Fault(kind, math.nan)
    if not (abs(fault.size) <= 2**31 and 0 <= fault.time < math.inf):
        raise InputError(f"Cannot read the fault '{text}'. Write NAME[=SIZE][@SECONDS]: push=10@6.")
    return fault


def parse_faults(texts: str | Sequence[str] | None) -> tuple[Fault, ...]:
    faults = tuple(map(parse_fault, [texts] if isinstance(texts, str) else texts or ()))
    lasting = [fault.kind for fault in faults if fault.kind in _FROM_THE_START]
    if len(set(lasting)) < len(lasting):
        raise InputError("A fault that is there from the start is given twice. Give it once.")
    if len(faults) > MOST_FAULTS:
        raise InputError(f"There are {len(faults)} faults, and the limit is {MOST_FAULTS}.")
    return faults
