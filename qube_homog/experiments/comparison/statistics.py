"""Means, changes and 95 % confidence intervals of a series."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from qube_homog._base.arrays import Array
from qube_homog.runtime.measures import PAPER_MEASURES

CONTROLLERS = ("vendor", "vendor-kalman", "linear", "homogeneous", "tuned-linear")
# Each step changes one thing.
_STEPS = {
    "the estimator": ("vendor", "vendor-kalman"),
    "the gain": ("vendor-kalman", "linear"),
    "homogeneity": ("linear", "homogeneous"),
    "homogeneous against the best linear": ("tuned-linear", "homogeneous"),
}


class Trial(NamedTuple):
    """One finished trial. It has no measures if the pendulum was down during the window."""

    scenario: str
    controller: str
    number: int
    measures: dict[str, float] | None
    trace: dict[str, Array] | None

    def summary(self) -> dict[str, Any]:
        head = {"scenario": self.scenario, "controller": self.controller, "trial": self.number}
        values = {name: self.measures[name] if self.measures else None for name in PAPER_MEASURES}
        return {**head, "balanced": self.measures is not None, **values}


def mean_and_interval(values: list[float]) -> tuple[float, float]:
    """Return the mean, and the half-width of its Student interval (NaN for fewer than two)."""
    if len(values) < 2:
        return (values[0] if values else math.nan), math.nan
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    return float(np.mean(values)), float(stdtrit(len(values) - 1, 0.975) * error)


def paired_change(before: dict[int, float], after: dict[int, float]) -> dict[str, Any]:
    """Return the change in percent of the mean before, from trials of the same number."""
    both = [number for number in before if number in after]
    base = float(np.mean([before[number] for number in both])) if both else 0.0
    change, interval = mean_and_interval(
        [100 * (after[k] - before[k]) / base for k in both if base]
    )
    verdict = "lower" if change + interval < 0 else "higher" if change - interval > 0 else "tie"
    return {"change": change, "change_interval": interval, "verdict": verdict}


def _scenario(trials: list[Trial]) -> dict[str, Any]:
    def values(controller: str, measure: str) -> dict[int, float]:
        return {
            t.number: t.measures[measure]
            for t in trials
            if t.controller == controller and t.measures
        }

    def entry(controller: str, measure: str) -> dict[str, Any]:
        own = values(controller, measure)
        mean, interval = mean_and_interval(list(own.values()))
        return {"mean": mean, "interval": interval, **paired_change(values("vendor", measure), own)}

    return {
        "controllers": {
            controller: {
                "falls": sum(t.controller == controller and not t.measures for t in trials),
                **{measure: entry(controller, measure) for measure in PAPER_MEASURES},
            }
            for controller in CONTROLLERS
        },
        "effects": {
            step: {
                "from": before,
                "to": after,
                **{
                    m: paired_change(values(before, m), values(after, m))
                    for m in ("theta_l2", "voltage_l2")
                },
            }
            for step, (before, after) in _STEPS.items()
        },
    }


def summarise(trials: list[Trial]) -> dict[str, Any]:
    scenarios = dict.fromkeys(trial.scenario for trial in trials)
    return {name: _scenario([t for t in trials if t.scenario == name]) for name in scenarios}
