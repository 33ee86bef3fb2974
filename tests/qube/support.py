"""Attacks on the compiled control step."""

import numpy as np

from qube_homog.core.modes import Mode, Waveform
from qube_homog.core.qube import COUNT, INPUT_HISTORY, SERVO_2_MOTOR
from qube_homog.core.step import step as take_step
from qube_homog.design.sampling import input_response, zero_order_hold
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.parts.laws.hold import Hold
from qube_homog.parts.references.shape import Shape
from qube_homog.plants.pendulum.sequence import PendulumModes
from tests.support import midway

H, STEPS = 1e-3, 5000


def balancing(controller, period=H):
    """Return a step whose encoders read whatever `measure` says."""
    shape, modes = Shape(Waveform.CONSTANT, 0.0, 1.0, 0.0), PendulumModes(1e3, 1.6, False, False)
    laws = [controller.law, *[Hold()] * bool(controller.rate)]
    guard = MotorGuard(SERVO_2_MOTOR, False)
    made = midway(controller, guard, modes, controller.estimator, shape, *laws, period=period)
    made[Shape].largest_jump = np.inf
    return made


def measure(bus, angles, last):
    """Take a step. The zero carries the whole angle, so any error within a count can be chosen."""
    bus["zero"][:] = (np.array([0, np.pi]) - angles) / COUNT
    bus["plain_speed"] += (angles - last) / bus["period"] * np.expm1(50 * bus["period"])
    return take_step(bus, 0, 0, 0, 1)


def drive(settled, sources, step=0.0, zero_error=0.0, reference=0.0):
    """Close the compiled step around the linear plant, under given errors and torques.

    The friction feedforward is part of the disturbance, so the plant gets the rest of the voltage.
    """
    plant, made = settled.plant, balancing(settled.controller)
    A, B = plant.linear_model()
    F, by_torque = zero_order_hold(A, settled.loop.torques, H)
    by_input = input_response(A, B, plant.delay, H, H, INPUT_HISTORY)
    bus, shape, kalman = made.bus, made[Shape], made.find(Kalman)
    seen = (np.zeros(2), np.zeros(6)) if kalman is None else (kalman.innovation, kalman.estimate)
    x, rows, inputs = np.array([reference, 0, 0, 0.0]), [], bus.inputs
    last = x[:2] + np.array([0, zero_error])
    for k, source in enumerate(sources):
        shape["amplitude"] = reference + step * (k >= 1500)
        angles = x[:2] + source[:2] + np.array([0, zero_error])
        volts, last = measure(bus, angles, last), angles
        rows.append([x[0] - reference, x[1], volts, bus["log_norm"], *seen[0], seen[1][5]])
        x = F @ x + by_input @ inputs + by_torque @ source[2:]
    assert (bus.cause, bus.mode) == (0, Mode.BALANCE)
    return np.array(rows)


def worst_sources(settled, row, steps=STEPS):
    """Return the sources that push a signal furthest at the last step."""
    loop, size = settled.loop, len(settled.loop.step)
    torques = zero_order_hold(loop.A, loop.torques, H)[1]
    entry = np.hstack([loop.step[:, size:], np.pad(torques, ((0, size - 4), (0, 0)))])
    effects, ahead = [np.pad(row[size:], (0, 2))], row[:size]
    for _ in range(steps - 1):
        effects.append(ahead @ entry)
        ahead = ahead @ loop.step[:, :size]
    return np.sign(effects[::-1]) * settled.assumed
