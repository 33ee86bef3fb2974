"""The paper's measures of a balancing run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array

PAPER_MEASURES = ("theta_peak", "alpha_peak", "theta_l2", "alpha_l2", "voltage_l2")
SETTLING_TIME = 3.0  # s after a catch that do not count as steady


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def spread_in_us(seconds: ArrayLike) -> dict[str, float]:
    values = 1e6 * np.percentile(np.asarray(seconds), [50, 99, 100])
    return dict(zip(("median", "p99", "worst"), values.tolist(), strict=True))


def measure_window(time: Array, **signals: Array) -> dict[str, float]:
    """Return each signal's peak, RMS and L2 norm √∫x² dt."""
    spans = np.diff(time, append=2 * time[-1] - time[-2])
    result = {}
    for name, values in signals.items():
        energy = float(spans @ values**2)
        result[f"{name}_peak"] = float(np.abs(values).max())
        result[f"{name}_l2"] = energy**0.5
        result[f"{name}_rms"] = (energy / float(spans.sum())) ** 0.5
    return result


def steady_state(
    tail: dict[str, Array], since: float, signals: Sequence[str]
) -> dict[str, Any] | None:
    """Measure the end of a run that one controller has balanced from the time `since` on."""
    time = tail["time"]
    rows = time >= since + min(SETTLING_TIME, (time.max(initial=since) - since) / 2)
    if rows.sum() <= 100:
        return None
    window = {name: column[rows] for name, column in tail.items()}
    return {"window": window["time"][[0, -1]].tolist(), **measure_columns(window, signals)}


def measure_columns(columns: dict[str, Array], names: Sequence[str]) -> dict[str, float]:
    """Measure columns of a run. The first counts from its reference."""
    signals = {name: columns[name] for name in names}
    signals[names[0]] = signals[names[0]] - columns["reference"]
    return measure_window(columns["time"], **signals)
