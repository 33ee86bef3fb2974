"""Moves and paths of the arm, with the lean and the voltage that follow them exactly.

In a move, with D = d/dt, one signal y gives the whole motion:

    θ = y − (bp D + Jp D²) y / (m g₀ l),    α = −h D² y / (m g₀ l).

y is a polynomial that starts from rest. It ends where the arm is on its target and the pendulum
rises to upright on its own, which is sooner than where both rest. Of those it has the least input
and input rate.
"""

import functools
import math

import numpy as np
from numpy.polynomial import polynomial

from qube_homog._base.arrays import Array
from qube_homog.parts.references.moves import MOVE_VOLTAGE, PATHS, SHARES, TERMS, MoveShapes
from qube_homog.plants.pendulum.parameters import Parameters

_LARGEST_LEAN = 0.16  # rad, up to which the linear model is good
_RATE_WEIGHT = 0.01  # s
DURATIONS = 0.445 * 1.06 ** np.arange(PATHS)
_AT_REST = 4  # y and its first three derivatives start at 0


def _path(model: Parameters, duration: float, rising_rate: float) -> Array:
    one = np.eye(TERMS)
    D = np.diag(np.arange(1, TERMS), 1) / duration
    pivot = model.pendulum_damping * D + model.pendulum_inertia * D @ D
    theta, alpha = (
        one - pivot / model.gravity_torque,
        -model.coupling / model.gravity_torque * D @ D,
    )
    torque = (model.arm_inertia * D + model.arm_damping * one) @ D @ theta
    volts = (torque - model.coupling * D @ D @ alpha) / model.torque_per_volt
    signals = np.array([theta, alpha, D @ theta, D @ alpha, volts])[..., _AT_REST:]

    on_grid, at_end = polynomial.polyvander(SHARES, TERMS - 1), signals.sum(axis=1)
    ends = np.array([at_end[0], at_end[2], at_end[3] + rising_rate * at_end[1]])
    # The input's jumps at both ends count as rates too.
    jumps = [signals[4, 0], at_end[4] - _rising_volts(model, rising_rate) * at_end[1]]
    effort = np.vstack(
        [
            np.vstack([on_grid, _RATE_WEIGHT * on_grid @ D]) @ signals[4] / math.sqrt(len(SHARES)),
            math.sqrt(_RATE_WEIGHT / duration) * np.array(jumps),
        ]
    )
    left, sizes, right = np.linalg.svd(ends)
    meets, free = right[:3].T @ (left[0] / sizes), right[3:].T
    return np.asarray(signals @ (meets - free @ np.linalg.lstsq(effort @ free, effort @ meets)[0]))


def _rising_volts(model: Parameters, rate: float) -> float:
    return -model.coupling * rate**2 / model.torque_per_volt


@functools.lru_cache(16)
def plan_moves(model: Parameters) -> MoveShapes:
    pivot = [model.pendulum_inertia, model.pendulum_damping, -model.gravity_torque]
    rate = -float(np.roots(pivot).real.min())
    # A slower pendulum needs longer.
    durations = DURATIONS * max(11.0 / model.pendulum_frequency, 1.0)
    paths = np.array([_path(model, duration, rate) for duration in durations])
    peaks = np.abs(paths @ polynomial.polyvander(SHARES, TERMS - 1).T).max(axis=2)
    largest = np.minimum(MOVE_VOLTAGE / peaks[:, 4], _LARGEST_LEAN / peaks[:, 1])
    return MoveShapes(durations, largest, paths, rate, _rising_volts(model, rate))


def follow_path(model: Parameters, arm: Array, s: Array) -> tuple[Array, Array]:
    """Return the spectra of both angles for that of the arm, and the volts in time.

    The pendulum's equation has one bounded solution α for a given θ(t).
    """
    theta, arm_speed, arm_acceleration = (np.fft.irfft(arm * s**k) for k in range(3))
    Jp, h, gravity = model.pendulum_inertia, model.coupling, model.gravity_torque
    alpha = np.zeros(len(theta))
    for _ in range(5):  # what is not linear is a small correction, for any lean that is accepted
        sine, cosine = np.sin(alpha := alpha.clip(-0.4, 0.4)), np.cos(alpha)
        torque = h * cosine * arm_acceleration + gravity * (sine - alpha)
        torque += Jp * sine * cosine * arm_speed.clip(-6, 6) ** 2
        lean = np.fft.rfft(torque) / (Jp * s**2 + model.pendulum_damping * s - gravity)
        alpha = np.fft.irfft(lean)
    speed, acceleration = np.fft.irfft(lean * s), np.fft.irfft(lean * s**2)
    torque = (model.arm_inertia + Jp * sine**2) * arm_acceleration - h * cosine * acceleration
    torque += sine * speed * (2 * Jp * cosine * arm_speed + h * speed)
    torque += model.arm_damping * arm_speed + model.cable_stiffness * theta
    return np.array([arm, lean]), torque / model.torque_per_volt
