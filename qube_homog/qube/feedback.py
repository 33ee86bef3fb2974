"""The kinds of law that can balance the Qube."""

from enum import IntEnum

VENDOR_GAIN = (2.0, -35.0, 1.5, -3.0)


class Feedback(IntEnum):
    """A law's place in the tick's table. The numbers are those of the log's `controller` column.

    To the tick, all but the first and the last are plain gains.
    """

    HOMOGENEOUS = 0
    LINEAR = 1  # the design at μ = 0
    VENDOR = 2
    GAIN = 3  # any other
    FUNCTION = 4


SWITCHABLE = (Feedback.HOMOGENEOUS, Feedback.LINEAR, Feedback.VENDOR)
"""Those that every run can change to."""
