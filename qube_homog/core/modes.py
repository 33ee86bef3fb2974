"""The control step's enumerations. Importing them needs no compiler."""

from enum import IntEnum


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
    """The shape of a reference, or of the voltage in open loop."""

    CONSTANT = 0
    STEP = 1
    SQUARE = 2
    SINE = 3
    MOVE = 4
    PATH = 5
    CHIRP = 6


class Feedback(IntEnum):
    """The kind of law in force. The numbers are those of the log's `controller` column."""

    HOMOGENEOUS = 0
    LINEAR = 1  # the design at μ = 0
    VENDOR = 2
    GAIN = 3  # any other
    FUNCTION = 4  # or a design with states of its own


SWITCHABLE = (Feedback.HOMOGENEOUS, Feedback.LINEAR, Feedback.VENDOR)
"""Those that every run can change to."""
