"""Angles as people log them: in radians, degrees or counts, wrapped, or with a rounded factor."""

import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.core.qube import COUNT, COUNTS_PER_TURN

COUNT_IN = {"rad": COUNT, "deg": 360 / COUNTS_PER_TURN, "counts": 1.0}
_SAMPLE_SIZE = 20000


def _off_grid(values: Array) -> Array:
    return np.asarray(np.abs(values - np.rint(values)))


def _misfit(values: Array, factor: float) -> float:
    """Return how far, in counts, changes of the angle lie from whole multiples of `factor`."""
    changes = np.concatenate([values[lag:] - values[:-lag] for lag in (1, 7, 31)])
    changes = changes[(changes != 0) & (np.abs(changes) < factor * COUNTS_PER_TURN / 2)]
    changes = changes[:: len(changes) // _SAMPLE_SIZE + 1]
    if len(changes) < 6 or np.median(np.abs(changes)) < 0.6 * factor:
        return math.inf
    return float(np.percentile(_off_grid(changes / factor), 90))


def _excerpts(values: Array) -> Array:
    """Return, of a long signal, short stretches from all over its motion."""
    if len(values) <= 5 * _SAMPLE_SIZE:
        return values
    moving = np.append(0, np.flatnonzero(values[1:] != values[:-1]))
    return np.concatenate([values[k : k + 1000] for k in moving[:: len(moving) // 50 + 1]])


def count_factor(values: Array, unit: str) -> float | None:
    """Return the size of one count in the logged numbers, if they lie on the encoder's grid."""
    exact, values = COUNT_IN[unit], _excerpts(values)
    misfit = _misfit(values, exact)
    scales = 10.0 ** (np.arange(5) - math.floor(math.log10(exact)))
    rounded = {*(np.rint(exact * scales) / scales), *(np.floor(exact * scales) / scales)}
    if unit == "rad":
        rounded |= {2 * pi / COUNTS_PER_TURN for pi in (3.14, 3.1415, 3.1416)}
    rivals = [(_misfit(values, f), f) for f in rounded if 1e-6 < abs(f / exact - 1) < 0.04]
    rival_misfit, rival = min(rivals, default=(math.inf, exact))
    # Numbers printed with few decimals lie on a rounded grid too, but then also on a finer one.
    if rival_misfit < min(0.02, misfit / 5) and _off_grid(np.diff(values) / rival).mean() < 0.01:
        return float(rival)
    return exact if misfit < 0.12 else None


def unit_from_grid(values: Array) -> str | None:
    """Return the unit in which the values are whole encoder counts."""
    # A coarse grid is the stronger evidence: any number is near some multiple of a fine one.
    return next((unit for unit in ("counts", "deg", "rad") if count_factor(values, unit)), None)


def to_radians(values: Array, unit: str) -> tuple[Array, str]:
    """Return the unwrapped angle, and a remark if a rounded factor was put right."""
    exact = COUNT_IN[unit]
    factor = count_factor(values, unit) or exact
    counts, remark = values / exact, ""
    if factor != exact:
        # Wrapping, or moving the zero to upright, added true half turns after the rounded factor.
        half_turns = np.zeros(len(values))
        for option in (1, -1, 2, -2, 3, -3):
            shifted = (values - option * exact * COUNTS_PER_TURN / 2) / factor
            current = (values - half_turns * exact * COUNTS_PER_TURN / 2) / factor
            half_turns[_off_grid(shifted) < _off_grid(current) - 0.02] = option
        offset = half_turns * COUNTS_PER_TURN / 2
        counts = (values - offset * exact) / factor + offset
        remark = f", with the rounded factor {factor:.6g} per count corrected"
    return np.unwrap(counts, period=COUNTS_PER_TURN) * COUNT, remark
