"""How well a fit knows each parameter: its scatter and its possible bias, as one σ each."""

import math

import numpy as np

from qube_homog.identification.regression import (
    JACKKNIFE_GROUPS,
    Estimate,
    FittedLog,
    estimate_once,
)
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.real_qubes import RANGE


def scatter(records: list[FittedLog], prior: Parameters, kept: set[str]) -> dict[str, float]:
    """Return the jackknife's deviations, which see only what differs between parts of the logs."""
    trials = [
        estimate_once(records, prior, kept, group).values for group in range(JACKKNIFE_GROUPS)
    ]
    spread = math.sqrt(JACKKNIFE_GROUPS - 1)
    return {name: spread * float(np.std([trial[name] for trial in trials])) for name in trials[0]}


def _moved(
    records: list[FittedLog], prior: Parameters, kept: set[str], name: str, change: float
) -> Estimate:
    bands = [each.dead_band for each in records]
    for each in records:
        each.dead_band += change * (name == "dead_band" and each.log.is_in_volts)
    moved = estimate_once(
        records, prior.model_copy(update={name: dict(prior)[name] + change}), kept
    )
    for each, band in zip(records, bands, strict=True):
        each.dead_band = band
    return moved


def bias(
    records: list[FittedLog], prior: Parameters, kept: set[str], dead_band_error: float
) -> dict[str, float]:
    """Return what all parts of the logs share: the misfit, and the error of each value kept.

    A kept value may be off by half its range among real Qubes, unless the logs show better.
    """
    errors = {name: (high - low) / 2 for name, (low, high) in RANGE.items() if name in kept}
    if "dead_band" in kept:
        errors["dead_band"] = min(dead_band_error, 2 * errors["dead_band"])
    best = estimate_once(records, prior, kept, with_leeway=True)
    values = best.values
    others = [_moved(records, prior, kept, *each).values for each in errors.items()]
    leeway = {name: best.leeway.get(name, 0.0) for name in values}
    # The arm's equation takes its scale from the coupling.
    share = leeway["coupling"] / max(abs(values["coupling"]), 1e-12)
    for name in ("arm_inertia", "torque_per_volt"):
        leeway[name] = math.hypot(leeway[name], share * values[name])
    return {
        name: math.hypot(size, *(other[name] - values[name] for other in others))
        for name, size in leeway.items()
    }
