"""Histograms of the loop's timing, which take the same memory for a run of any length."""

import math

import numpy as np

from qube_homog._base.jit import Record, inlined, record_type

_BINS = 4096
HISTOGRAM = record_type(counts=("i8", _BINS), worst="f8", resolution="f8")


@inlined
def tally(histogram: Record, seconds: float) -> None:
    histogram.counts[max(0, min(int(seconds / histogram.resolution), _BINS - 1))] += 1
    histogram.worst = max(histogram.worst, seconds)


def percentiles(histogram: Record) -> dict[str, float]:
    """Return the median, two high percentiles and the worst case, in microseconds."""
    cumulative = np.cumsum(histogram["counts"])
    worst = float(histogram["worst"])
    result = {}
    for name, share in (("median", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("worst", 1.0)):
        index = int(np.searchsorted(cumulative, share * cumulative[-1]))
        overflowed = share == 1 or index == _BINS - 1
        seconds = worst if overflowed else min((index + 0.5) * histogram["resolution"], worst)
        result[name] = round(1e6 * float(seconds), 3) if cumulative[-1] else math.nan
    return result
