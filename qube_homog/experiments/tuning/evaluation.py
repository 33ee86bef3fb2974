"""Judging controllers on plants that no search has seen."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.control.controller import QubeController
from qube_homog.core.qube import PERIOD
from qube_homog.experiments.statistics import paired_change
from qube_homog.experiments.tuning.ensemble import PULSE, STEP, TAP, Case, Snapshot, step_for

WAIT, SPAN, _HORIZON = 8.0, 4.0, 4.0  # s; the first lets the pendulum's zero be learnt
AIMS = ("theta", "step", "pulse", "tap")
_UPSETS = {"step": STEP, "pulse": PULSE, "tap": TAP, "move": STEP}
MEASURES = ("theta", "alpha", "voltage", "offset", *_UPSETS, "step_peak", "move_peak")


def measure(
    controller: QubeController, cases: list[Case], period: float = PERIOD
) -> dict[str, Array]:
    """Return each of `MEASURES` on each plant, infinite after a fall, and their `mean`."""
    control_step = step_for(controller, period)

    def row(case: Case) -> list[float]:
        snapshot = Snapshot.at_catch(case, control_step)
        rest = snapshot.rest(WAIT, SPAN)
        upsets = {
            name: snapshot.upset(**{name: case.sign * size}) for name, size in _UPSETS.items()
        }
        times = [each.settling_time(_HORIZON) for each in upsets.values()]
        return [*rest, *times, *(upsets[name].card.peak_voltage for name in ("step", "move"))]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        columns = dict(zip(MEASURES, np.array(list(pool.map(row, cases))).T, strict=True))
    product = 1e3 * np.prod([columns[name] for name in AIMS], axis=0)
    return {**columns, "mean": product ** (1 / len(AIMS))}


def paired(base: dict[str, Array], own: dict[str, Array]) -> dict[str, Any]:
    """Return each measure's ratio between two controllers on the same plants, with its interval."""

    def by_plant(values: Array) -> dict[int, float | None]:
        return {
            k: value if math.isfinite(value) else None for k, value in enumerate(values.tolist())
        }

    return {
        name: paired_change(by_plant(base[name]), by_plant(own[name]))
        for name in (*AIMS, "mean", "voltage")
    }


def against_vendor(own: dict[str, Array], vendor: dict[str, Array]) -> dict[str, Any]:
    """Return medians, and the ratios at rest to the vendor's where both stayed up."""
    both = np.isfinite(own["theta"] + vendor["theta"])
    result: dict[str, Any] = {
        "plants": len(both),
        "falls": int(np.isinf(own["theta"]).sum()),
        "vendor_falls": int(np.isinf(vendor["theta"]).sum()),
        "medians": {name: float(np.median(values)) for name, values in own.items()},
    }
    for name in ("theta", "alpha", "voltage"):
        ours, base = (
            (own[name][both], vendor[name][both]) if both.any() else np.full((2, 1), np.nan)
        )
        result[name] = {
            "median": float(np.median(ours)),
            "vendor_median": float(np.median(base)),
            "median_ratio": float(np.median(ours / base)),
            "worst_ratio": float(np.max(ours / base)),
        }
    return result
