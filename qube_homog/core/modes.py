"""The control step's enumerations. Importing them needs no compiler."""

from enum import IntEnum, auto


class Mode(IntEnum):
    """What the control step is doing. The numbers are those of the log's `mode` column."""

    SETTLE = 0
    PULSE = 1
    HOME = 2
    SWING_UP = 3
    BALANCE = 4
    RECOVER = 5
    BRAKE = 6
    EXCITE = 7


class Activity(IntEnum):
    """What follows the start-up."""

    BALANCE = 0
    EXCITE = 1
    REST = 2
    OPEN_LOOP = 3


class Waveform(IntEnum):
    """The shape of a reference, or of a voltage."""

    CONSTANT = 0
    STEP = 1
    SQUARE = 2
    SINE = 3
    MOVE = 4
    PATH = 5
    CHIRP = 6
    PULSE = 7
    # From here on, each is a table that repeats.
    PRBS = 8
    RANDOM = 9
    WORST = 10  # for the linear loop


class Feedback(IntEnum):
    """The kind of law in force. The numbers are those of the log's `controller` column."""

    HOMOGENEOUS = 0
    LINEAR = 1  # the design at μ = 0
    VENDOR = 2
    GAIN = 3  # any other
    FUNCTION = 4  # or a design with states of its own


SWITCHABLE = (Feedback.HOMOGENEOUS, Feedback.LINEAR, Feedback.VENDOR)
"""Those that every run can change to."""


class Cause(IntEnum):
    """Why a run ends. `runtime.endings` has the words for each."""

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
    GUARD = auto()  # any further one, which says why in its report
