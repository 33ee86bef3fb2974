"""Delay margins of sampled linear loops."""

import math

import numpy as np
from scipy.linalg import expm

from qube_homog._base.arrays import Array


def zero_order_hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    n, m = B.shape
    step = expm(period * np.block([[A, B], [np.zeros((m, n + m))]]))
    return step[:n, :n], step[:n, n:]


def delay_margin(F: Array, G: Array, H: Array, period: float) -> float:
    """Return the least delay in u that destabilises ξ⁺ = Fξ + Gu, u = Hξ, or 0 if it is unstable.

    A delay turns every eigenvalue of the loop's frequency response by the same angle, so the margin
    is the least delay that turns one of unit length onto +1.
    """
    poles = np.linalg.eigvals(F + G @ H)
    if np.abs(poles).max() >= 1:
        return 0.0
    angles = np.geomspace(np.abs(poles - 1).min() / 100, math.pi, 300)
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(F)) - F
    gains = np.linalg.eigvals(H @ np.linalg.solve(shifted, G[None]))
    gains = np.take_along_axis(gains, np.abs(gains).argsort(axis=1), axis=1)
    margin = math.inf
    for k, branch in np.argwhere(np.diff(np.abs(gains) > 1, axis=0)):
        before, after = gains[k : k + 2, branch]
        share = math.log(abs(before)) / math.log(abs(before / after))
        phase = (np.angle(before) + share * np.angle(after / before)) % (2 * math.pi)
        margin = min(margin, period * phase / (angles[k] * (angles[k + 1] / angles[k]) ** share))
    return float(margin)
