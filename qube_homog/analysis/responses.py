"""The worst case of each signal of a linear loop, from sums of its impulse responses."""

import math

import numpy as np
from scipy.linalg import matrix_balance

from qube_homog._base.arrays import Array
from qube_homog.analysis.linear_loop import SampledLoop
from qube_homog.design.sampling import zero_order_hold

MARGIN = 1.02  # each set is this much larger than the least one, so it is reached in finite time
_MOST_LEAPS, _ROUGH_LEAPS = 1024, 32
_ONE_MODE = 1e-7  # the second singular value of a power, below which the rest is summed cheaply


class Responses:
    """All that each source can do to each signal, as the generators of a zonotope.

    The sources are both encoders' errors, and the columns of the loop's `torques`, each of
    size 1. A torque may vary within a period: the trapezoid rule bounds its effect, with the
    rule's own error as further generators. A `rough` result has no tail, and proves nothing.
    """

    def __init__(self, loop: SampledLoop, rough: bool = False) -> None:
        size, h = len(loop.step), loop.period
        power = loop.step[:, :size]
        flow = zero_order_hold(loop.A, loop.torques, h)[0]
        reach = zero_order_hold(np.abs(loop.A), loop.torques, h)[0]
        bending = h**3 / 12 * reach @ np.abs(loop.A @ loop.A @ loop.torques)
        entries = np.hstack([h / 2 * loop.torques, h / 2 * flow @ loop.torques, np.eye(4)])
        first = np.hstack([loop.step[:, size:], np.pad(entries, ((0, size - 4), (0, 0)))])
        # How large each generator is for a unit of each source.
        each = np.eye(2 + len(loop.torques.T))
        self._shares = np.vstack([each, each[2:], np.pad(bending, ((0, 0), (2, 0)))])

        # Step 128 j + i of a response is leaps[j] times the i-th of its first steps.
        power, (self._scale, _) = matrix_balance(power, permute=False, separate=True)
        self._first, self._width = first / self._scale[:, None], len(first.T)
        for _ in range(7):
            self._first, power = np.hstack([self._first, power @ self._first]), power @ power
        leaps, most, self._near = np.eye(size)[None], _ROUGH_LEAPS if rough else _MOST_LEAPS, None
        while 1e-7 < (left := float(np.linalg.norm(power))) < 1e12 and len(leaps) < most:
            if self._near is None and np.linalg.svd(power, compute_uv=False)[1] < _ONE_MODE:
                self._near, later = leaps, power @ self._first
            leaps, power = np.concatenate([leaps, leaps @ power]), power @ power
        self.is_stable = bool(
            np.abs(np.linalg.eigvals(power)).max() < 1 if rough and left < 1e12 else left < 1e-4
        )
        if self._near is None:
            self._near, later = leaps, 0 * self._first

        # Beyond the near leaps one slow mode is left, and so one direction. What lies across it,
        # and the stretches that follow, each at most `left` times the one before, count by length.
        def summed(lengths: Array) -> Array:
            return np.asarray(lengths.reshape(-1, self._width).sum(axis=0))

        direction = np.linalg.eigh(later @ later.T)[1][:, -1]
        along, far = direction @ later, len(leaps) - len(self._near)
        self._far, self._along = leaps[:far] @ direction, summed(np.abs(along))
        left, norms = (
            left if self.is_stable and not rough else 0.0,
            np.linalg.norm(leaps, axis=(1, 2)),
        )
        across = np.linalg.norm(later - np.outer(direction, along), axis=0)
        self._tails = norms[:far].sum() * summed(across)
        self._tails += norms.sum() * summed(np.linalg.norm(self._first, axis=0)) * left / (1 - left)

    def _responses(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's response at each near step to each generator, and the rows on s."""
        on_state = rows[:, : len(self._scale)] * self._scale
        ahead = np.swapaxes(on_state @ self._near, 0, 1).reshape(-1, len(self._scale))
        return (ahead @ self._first).reshape(len(rows), -1, self._width), on_state

    def generators(self, rows: Array, sizes: Array) -> tuple[Array, float]:
        """Return the generators of a signal's set, and a radius that covers its far tail."""
        (near, on_state), weights = self._responses(rows), self._shares @ sizes
        parts = [
            rows[:, -2:] * sizes[:2],
            (near * weights).reshape(len(rows), -1),
            on_state @ self._far.T * (self._along @ weights),
        ]
        return np.hstack(parts), float(np.linalg.norm(on_state, 2) * self._tails @ weights)

    def peaks(self, rows: Array) -> Array:
        """Return the worst case of each row, for a unit of each source."""
        near, on_state = self._responses(rows)
        sums = np.ones(near.shape[1]) @ np.abs(near, out=near)
        sums += np.outer(np.abs(on_state @ self._far.T).sum(axis=1), self._along)
        sums += np.linalg.norm(on_state, axis=1, keepdims=True) * self._tails
        sums[:, :2] += np.abs(rows[:, -2:])
        return np.asarray(sums @ self._shares)

    def longest(self, rows: Array, sizes: Array) -> float:
        """Bound the length of a signal over its whole set.

        For generators g and any p > 0, the set lies in the ellipsoid Σp · Σggᵀ/p. A second choice
        of p favours the long axis of the first.
        """
        (generators, radius), shape = self.generators(rows, sizes), np.eye(len(rows))
        least = math.inf
        for _ in range(2):
            weights = np.sqrt(np.einsum("ik,ik->k", generators, shape @ generators).clip(1e-200))
            shape = weights.sum() * (generators / weights) @ generators.T
            least = min(least, math.sqrt(np.linalg.eigvalsh(shape)[-1]))
        return least + radius
