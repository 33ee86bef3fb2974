"""Histograms of the loop's timing, which take the same memory for a run of any length."""

import math
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import Record

# Even bins come first. Each of the rest is 1 % wider than the last, which reaches past any wait.
_EVEN_BINS, _BINS, _GROWTH = 4096, 6144, 0.01


class Histogram(Record):
    """Counts of durations, in bins of one resolution."""

    counts: Annotated[Array, _BINS, "i8"]
    worst: float
    resolution: float


@inlined
def tally(histogram: Histogram, seconds: float) -> None:
    place = seconds / histogram.resolution
    if place > _EVEN_BINS:
        place = _EVEN_BINS + math.log(place / _EVEN_BINS) / _GROWTH
    histogram.counts[max(0, min(int(place), _BINS - 1))] += 1
    histogram.worst = max(histogram.worst, seconds)


def percentiles(histogram: Histogram) -> dict[str, float]:
    """Return the median, two high percentiles and the worst case, in microseconds."""
    cumulative = np.cumsum(histogram["counts"])
    worst = float(histogram["worst"])
    result = {}
    for name, share in (("median", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("worst", 1.0)):
        place = int(np.searchsorted(cumulative, share * cumulative[-1])) + 0.5
        if place > _EVEN_BINS:
            place = _EVEN_BINS * math.exp((place - _EVEN_BINS) * _GROWTH)
        seconds = worst if share == 1 else min(place * histogram["resolution"], worst)
        result[name] = round(1e6 * float(seconds), 3) if cumulative[-1] else math.nan
    return result
