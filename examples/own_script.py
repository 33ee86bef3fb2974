"""A plain script for Quanser's SDK, which balances once a hand has raised the pendulum.

Without a Qube: qube-homog mock --lift examples/own_script.py 5
"""

import sys

import numpy as np
from quanser.hardware import HIL, Clock

RATE, COUNT = 500, 2 * np.pi / 2048
GAIN = np.array([2, -35, 1.5, -3])

seconds = float(sys.argv[1]) if sys.argv[1:] else 5.0
motor, encoders = np.array([0], np.uint32), np.array([0, 1], np.uint32)
counts, lagged = np.zeros(2, np.int32), np.zeros(2)
card = HIL("qube_servo2_usb", "0")
try:
    card.set_encoder_counts(encoders, 2, counts)
    card.write_digital(motor, 1, np.array([1], np.int8))
    task = card.task_create_encoder_reader(RATE, encoders, 2)
    card.task_start(task, Clock.HARDWARE_CLOCK_0, RATE, round(seconds * RATE))
    while card.task_read_encoder(task, 1, counts):
        angles = np.array([-counts[0] * COUNT, counts[1] * COUNT % (2 * np.pi) - np.pi])
        speeds = 50 * (angles - lagged)
        lagged += speeds / RATE
        volts = GAIN @ [*angles, *speeds] if abs(angles[1]) < 0.17 else 0.0
        card.write_analog(motor, 1, np.array([-np.clip(volts, -10, 10)]))
finally:
    card.write_analog(motor, 1, np.zeros(1))
    card.write_digital(motor, 1, np.zeros(1, np.int8))
    card.close()
