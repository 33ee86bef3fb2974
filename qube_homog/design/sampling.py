"""Sampled linear loops, and their delay margins."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigvals, expm, matrix_balance
from scipy.optimize import brentq

from qube_homog._base.arrays import Array

FROZEN_GAINS = 7  # at which a law between its clamps is checked
_MOST_PERIODS = 64  # beyond so long a delay, a fraction of a period only turns the phase
_SLOW_TURN = 0.3  # rad in a period
_MOST_FRACTIONS = 128
_MOST_SCANNED = 200  # periods


class Discrete(NamedTuple):
    """A sampled linear system w⁺ = Aw + By with the output Cw + Dy."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of_gain(cls, gain: Array) -> "Discrete":
        m, n = gain.shape
        return cls(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), gain)

    @classmethod
    def of_signals(cls, step: Array, output: Array) -> "Discrete":
        """Take the next state and the output, each as a matrix on the state and then the input."""
        return cls(*np.hsplit(step, [len(step)]), *np.hsplit(output, [len(step)]))

    def then(self, other: "Discrete") -> "Discrete":
        """Return the system that feeds this one's output into another."""
        A = block_diag(self.A, other.A)
        A[len(self.A) :, : len(self.A)] = other.B @ self.C
        B, C = np.vstack([self.B, other.B @ self.D]), np.hstack([other.D @ self.C, other.C])
        return Discrete(A, B, C, other.D @ self.D)


def zero_order_hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    n, m = B.shape
    step = expm(period * np.block([[A, B], [np.zeros((m, n + m))]]))
    return step[:n, :n], step[:n, n:]


def signals_of(*sizes: int) -> list[Array]:
    """Return the matrices that pick vectors of these sizes out of all of them, stacked."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))


def input_response(
    A: Array, B: Array, delay: float, period: float, horizon: float, ages: int
) -> Array:
    """Return what each past input adds to the state over `horizon`, with the first one due now."""
    response = np.zeros((len(A), ages))
    for age in range(ages):
        arrives = delay - age * period
        start, end = max(arrives, 0.0), min(arrives + period, horizon)
        if end > start:
            held = zero_order_hold(A, B, end - start)[1]
            response[:, age] = (zero_order_hold(A, B, horizon - end)[0] @ held)[:, 0]
    return response


def sampled_plant(A: Array, B: Array, period: float, delay: float) -> Discrete:
    """Return the map from the held input, which acts after a delay, to the sampled state."""
    (n, m), (whole, part) = B.shape, divmod(delay, period)
    (F, G), late = zero_order_hold(A, B, period), zero_order_hold(A, B, period - part)[1]
    waiting = (int(whole) + (part > 0)) * m
    # The columns act on the state, the new input, and the waiting inputs from the newest on.
    step = np.zeros((n + waiting, n + m + waiting))
    step[:n, :n], step[n:, n : n + waiting] = F, np.eye(waiting)
    step[:n, n + int(whole) * m :] = np.hstack([late, G - late] if part > 0 else [G])
    inputs = np.arange(n, n + m)
    return Discrete(
        np.delete(step, inputs, 1), step[:, inputs], np.eye(n, n + waiting), np.zeros((n, m))
    )


def _is_stable(loop: Discrete) -> bool:
    closed = loop.A + loop.B @ loop.C
    return bool(np.isfinite(closed).all() and np.abs(np.linalg.eigvals(closed)).max() < 1)


def _crossing_angles(loop: Discrete) -> Array:
    """Return angles among which is every one at which the loop has an eigenvalue of length 1.

    There L(z) ⊗ L(1/z) has the eigenvalue 1, so z is an eigenvalue of a pencil. No grid is needed,
    and no narrow resonance is missed.
    """
    size, one = len(loop.A), np.eye(loop.B.shape[1])
    whole = np.block([[loop.A - np.eye(size), loop.B], [loop.C, 0 * one]])
    whole = matrix_balance(whole, permute=False)[0]
    change, G, H = whole[:size, :size], whole[:size, size:], whole[size:, :size]
    first, second = np.kron(change, one), np.kron(one, change)
    forth, back = np.kron(G, one) @ np.kron(one, H), np.kron(one, G) @ np.kron(H, one)
    zero, identity = np.zeros_like(first), np.eye(len(first))
    # It is written in z − 1, since fast sampling gathers every z near 1.
    shifts = eigvals(
        np.block([[first, forth], [-back, -second]]),
        np.block([[identity, zero], [back, identity + second]]),
    )
    return np.asarray(np.abs(np.angle(1 + shifts[np.isfinite(shifts)])))


def _phase_margin(loop: Discrete) -> float:
    """Return the least delay, in periods, that turns an eigenvalue of L onto 1."""

    def gains(angles: Array) -> Array:
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(loop.A)) - loop.A
        found = np.linalg.eigvals(loop.C @ np.linalg.solve(shifted, loop.B[None]))
        return np.take_along_axis(found, np.abs(found).argsort(axis=1), axis=1)

    def excess(angle: float, branch: int) -> float:
        # An end of a bracket may lie on the crossing, where a second evaluation could differ.
        lengths = on_grid[angle] if angle in on_grid else np.abs(gains(np.array([angle]))[0])
        return float(lengths[branch]) - 1

    lowest = np.abs(np.linalg.eigvals(loop.A + loop.B @ loop.C) - 1).min() * 1e-4
    marks = np.unique([lowest, *_crossing_angles(loop).clip(lowest), math.pi])
    between = np.sqrt(marks[:-1] * marks[1:])
    angles = np.unique([*between, *np.geomspace(lowest, math.pi * (1 - 1e-9), 12)])
    margin, on_grid = math.inf, dict(zip(angles.tolist(), np.abs(gains(angles)), strict=True))
    for k, branch in np.argwhere(np.diff(np.array([*on_grid.values()]) > 1, axis=0)):
        angle = brentq(excess, *angles[k : k + 2], (branch,), xtol=1e-300, rtol=1e-10)
        # Two eigenvalues may have one length, as a conjugate pair has.
        crossing = gains(np.array([angle]))[0]
        crossing = crossing[np.abs(np.abs(crossing) - abs(crossing[branch])) < 1e-7]
        margin = min(margin, float((np.angle(crossing) % (2 * math.pi)).min()) / angle)
    return margin


def delay_margin(
    A: Array, B: Array, regulator: Discrete, period: float, delay: float = 0.0, rough: bool = False
) -> float:
    """Return the least further delay in u that destabilises x′ = Ax + Bu, or 0 if it is unstable.

    The regulator gets x once a period, and its output is held. A `rough` result is from the phase.
    """

    def loop(more: float) -> Discrete:
        return sampled_plant(A, B, period, delay + more).then(regulator)

    with np.errstate(all="ignore"):  # over a very long period the plant overflows
        if not _is_stable(loop(0.0)):
            return 0.0
    # The phase tells exactly what whole periods of delay do. A fraction of one mostly turns the
    # phase too, but it can change how a fast oscillation is aliased, so then each is looked at.
    turn = period * np.abs(np.linalg.eigvals(A).imag).max()
    count = 1 if turn < _SLOW_TURN else min(8 + math.ceil(4 * turn), _MOST_FRACTIONS)
    fractions = np.arange(count) / count
    loops = [loop(each * period) for each in fractions]
    wholes = np.array([_phase_margin(each) if _is_stable(each) else 0.0 for each in loops])
    margin = period * float((fractions + wholes).min())
    if rough or margin > _MOST_PERIODS * period:
        return margin

    # The poles of the delayed loop have the last word.
    tries = margin * np.array([0, 0.25, 0.5, 0.75, 0.9, 0.98, 0.999, 1.001, 1.02, 1.1, 1.5, 2.0])
    if count > 1:
        first_doubt = (fractions + np.ceil(wholes)).min()
        tries = period * (first_doubt + np.arange(-1, 2 * count) / count)
    for low, high in itertools.pairwise(tries.tolist()):
        if not _is_stable(loop(high)):
            while high - low > 1e-4 * max(high, 1e-6 * period):
                middle = (low + high) / 2
                low, high = (middle, high) if _is_stable(loop(middle)) else (low, middle)
            return float(low)
    return margin


def periodic_delay_margin(
    A: Array, B: Array, steps: Sequence[Discrete], period: float, delay: float
) -> float:
    """Return the same for a controller that takes these `steps` in turn, from the poles alone.

    A pole may stay at 1, as under a law for a speed. The result is NaN where the loop bears any
    delay that can be examined.
    """
    kinds = {id(each): each for each in steps}

    def is_stable(more: float) -> bool:
        plant = sampled_plant(A, B, period, delay + more)

        @functools.cache  # a long schedule repeats few stretches
        def flow(stretch: tuple[int, ...]) -> Array:
            if half := len(stretch) // 2:
                return np.asarray(flow(stretch[half:]) @ flow(stretch[:half]))
            loop = plant.then(kinds[stretch[0]])
            return np.asarray(loop.A + loop.B @ loop.C)

        with np.errstate(all="ignore"):
            whole = flow(tuple(map(id, steps)))
        return bool(np.isfinite(whole).all() and np.abs(np.linalg.eigvals(whole)).max() < 1 + 1e-9)

    low = high = 0.0
    while is_stable(high):
        low, high = high, high + max(period / 2, high / 8)
        if high > _MOST_SCANNED * period:
            return math.nan
    while high - low > 1e-4 * max(high, period):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low
