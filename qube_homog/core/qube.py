"""What holds for the Qube itself, whatever is fitted to it."""

import math
from typing import NamedTuple

from qube_homog._base.documents import Schema
from qube_homog._base.errors import InputError

COUNTS_PER_TURN = 2048
COUNT = 2 * math.pi / COUNTS_PER_TURN
SLOWEST_LOOP, FASTEST_LOOP = 250.0, 1000.0  # Hz
PERIOD = 1 / FASTEST_LOOP  # the default, and the shortest
VOLTAGE_LIMIT = 10.0
LONGEST_DELAY = 6e-3
MOTOR_LAG = 1.16e-3 / 8.4  # s; the manual's inductance over its resistance
LARGEST_DEAD_BAND = 2.0  # V
INPUT_HISTORY = round(LONGEST_DELAY / PERIOD) + 1
FILTER_BANDWIDTH = 50.0  # rad/s, of the vendor's speed filter 50s/(s + 50)
QUICK_BANDWIDTH = 150.0  # swing-up and the guards need less lag than that


class Motor(NamedTuple):
    """From a Qube's manual, in Ω, V s/rad and A."""

    resistance: float
    constant: float
    continuous_current: float


SERVO_2_MOTOR = Motor(8.4, 0.042, 0.5)
MOTORS = {"qube_servo2_usb": SERVO_2_MOTOR, "qube_servo3_usb": Motor(7.5, 0.0422, 0.5)}


def too_long_a_delay(delay: float) -> str:
    return (
        f"Warning: The loop's delay is {1e3 * delay:.1f} ms, and a calibration can hold only "
        f"{1e3 * LONGEST_DELAY:g} ms. Use a faster link."
    )


def loop_period(loop_rate: float) -> float:
    if not SLOWEST_LOOP <= loop_rate <= FASTEST_LOOP:
        raise InputError(
            f"The loop rate is {loop_rate:g} Hz. Give --loop-rate from {SLOWEST_LOOP:g} to "
            f"{FASTEST_LOOP:g}."
        )
    return 1 / loop_rate


class Board(Schema):
    """The card on which a calibration was measured."""

    type: str
    options: str = ""

    def __str__(self) -> str:
        return f"{self.type} with options {self.options}" if self.options else self.type
