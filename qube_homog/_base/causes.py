"""Why a run ends. The tick, the loop and the supervisor share these codes."""

from enum import IntEnum, auto


class Cause(IntEnum):
    """The reason for a stop. `runtime.endings` has the words for each."""

    RUNNING = 0
    COMPLETED = auto()
    STOP_BUTTON = auto()
    SIGNAL = auto()
    NEVER_STILL = auto()
    NO_MOTION = auto()
    MOTOR_SIGN = auto()
    ENCODER_SIGN = auto()
    ENCODERS_SWAPPED = auto()
    HOMING_FAILED = auto()
    AMPLIFIER_FAULT = auto()
    STALL = auto()
    SATURATION = auto()
    RUNAWAY = auto()
    ARM_LIMIT = auto()
    IMPACT = auto()
    FROZEN_COUNTS = auto()
    SWING_UP_TIMEOUT = auto()
    NOT_A_NUMBER = auto()
    PAUSE = auto()
    WATCHDOG = auto()
    READ_FAILED = auto()
    NO_SAMPLE = auto()
    READ_BLOCKED = auto()
    WRITE_FAILED = auto()
    START_FAILED = auto()
    SHUTDOWN_FAILED = auto()
    DISK_FULL = auto()
    RECORDER_BEHIND = auto()
    EXCEPTION = auto()
    CONTROLLER_FAILED = auto()
    CONTROLLER_HUNG = auto()
    ARM_BLOCKED = auto()
    OVERHEATING = auto()
    NOT_HANGING = auto()
    CRASH = auto()
    PROGRAM_ENDED = auto()
    WRONG_MODULE = auto()
    FROZEN_PENDULUM = auto()
