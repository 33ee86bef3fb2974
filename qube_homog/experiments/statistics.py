"""Means, ratios and 95 % confidence intervals of a series."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from qube_homog._base.arrays import Array
from qube_homog.core.plant import Plant
from qube_homog.runtime.measures import PAPER_MEASURES

RESPONSE_MEASURES = ("settling_time", "overshoot", "peak_voltage", "final_error")
# Each step changes one thing.
_STEPS = {
    "the estimator": ("vendor", "vendor-kalman"),
    "the gain": ("vendor-kalman", "linear"),
    "homogeneity": ("linear", "homogeneous"),
    "homogeneous against the best linear": ("tuned-linear", "homogeneous"),
}


def measures_of(plant: Plant) -> list[str]:
    return [name for name in PAPER_MEASURES if name.rpartition("_")[0] in plant.signals]


class Trial(NamedTuple):
    """One finished trial. It has no measures if the pendulum fell, or was caught too late."""

    scenario: str
    controller: str
    number: int
    measures: dict[str, float] | None
    trace: dict[str, Array] | None
    backed_off: bool = False  # from chatter, so the measures are not those of the named controller
    estimator: str = ""
    response: dict[str, Any] | None = None  # to a step or a move
    measured: tuple[str, ...] = PAPER_MEASURES

    def summary(self) -> dict[str, Any]:
        head = {"scenario": self.scenario, "controller": self.controller, "trial": self.number}
        values = {m: self.measures[m] if self.measures else None for m in self.measured}
        balanced = self.measures is not None
        response = {name: self.response and self.response[name] for name in RESPONSE_MEASURES}
        tail = {"backed_off": self.backed_off, "estimator": self.estimator, **response}
        return {**head, "balanced": balanced, **values, **tail}


def mean_and_interval(values: Sequence[float]) -> tuple[float, float]:
    """Return the mean, and the half-width of its Student interval (NaN for fewer than two)."""
    if len(values) < 2:
        return (values[0] if values else math.nan), math.nan
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    return float(np.mean(values)), float(stdtrit(len(values) - 1, 0.975) * error)


def paired_change(
    before: dict[int, float | None], after: dict[int, float | None]
) -> dict[str, Any]:
    """Return the geometric mean of the ratios between trials of one number. None is a fall.

    Falls decide the verdict, since the ratios know only the trials that both survived.
    """
    pairs = [(before[number], after[number]) for number in before if number in after]
    logs = [
        math.log(max(b, 1e-12) / max(a, 1e-12)) for a, b in pairs if a is not None and b is not None
    ]
    mean, half = mean_and_interval(logs)
    ratio, low, high = np.exp([mean, mean - half, mean + half]).tolist()
    more_falls = sum((b is None) - (a is None) for a, b in pairs)
    if more_falls:
        verdict = "fell more" if more_falls > 0 else "fell less"
    elif not logs:
        verdict = "both fell" if pairs else "no trial"
    elif math.isnan(half):
        verdict = "one trial"
    else:
        verdict = "lower" if high < 1 else "higher" if low > 1 else "tie"
    return {
        "change": 100 * (ratio - 1),
        # The interval is not symmetric, and the verdict hangs on its end towards no change.
        "change_interval": 100 * (high - ratio if ratio < 1 else ratio - low),
        "verdict": verdict,
        "ratio": ratio,
        "ratio_low": low,
        "ratio_high": high,
    }


def _response(trials: list[Trial]) -> dict[str, Any] | None:
    """Return medians over the trials that stayed up. One that did not settle counts as slowest."""
    known = [trial.response for trial in trials if trial.response]
    if not known:
        return None
    values = {
        name: [math.inf if each[name] is None else each[name] for each in known]
        for name in RESPONSE_MEASURES
    }
    medians = {name: float(np.median(each)) for name, each in values.items()}
    return {
        **{name: value if math.isfinite(value) else None for name, value in medians.items()},
        "settled": int(np.isfinite(values["settling_time"]).sum()),
        "band": known[0]["band"],
    }


def _scenario(
    trials: list[Trial], names: Sequence[str], baseline: str, ours: Sequence[str]
) -> dict[str, Any]:
    def values(controller: str, measure: str) -> dict[int, float | None]:
        return {
            t.number: t.measures[measure] if t.measures else None
            for t in trials
            if t.controller == controller
        }

    def entry(controller: str, measure: str) -> dict[str, Any]:
        own = values(controller, measure)
        mean, interval = mean_and_interval([each for each in own.values() if each is not None])
        return {"mean": mean, "interval": interval, **paired_change(values(baseline, measure), own)}

    return {
        "controllers": {
            name: {
                "trials": sum(t.controller == name for t in trials),
                "falls": sum(t.controller == name and not t.measures for t in trials),
                "backed_off": sum(t.controller == name and t.backed_off for t in trials),
                "response": _response([t for t in trials if t.controller == name]),
                **{measure: entry(name, measure) for measure in trials[0].measured},
            }
            for name in names
        },
        "effects": {
            step: {
                "from": before,
                "to": after,
                "backed_off": sum(t.controller in (before, after) and t.backed_off for t in trials),
                **{
                    m: paired_change(values(before, m), values(after, m))
                    for m in ("theta_l2", "voltage_l2")
                },
            }
            for step, (before, after) in _STEPS.items()
            if before in ours and after in ours
        },
    }


def summarise(
    trials: list[Trial], names: Sequence[str], baseline: str, ours: Sequence[str]
) -> dict[str, Any]:
    """`ours` are the names that mean a built-in controller, between which effects are known."""
    return {
        scenario: _scenario([t for t in trials if t.scenario == scenario], names, baseline, ours)
        for scenario in dict.fromkeys(trial.scenario for trial in trials)
    }
