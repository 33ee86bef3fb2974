"""The space that tuning searches, and the cost of a point in it."""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.control.state import Feedback
from qube_homog.design.result import Design
from qube_homog.experiments.tuning.ensemble import Case, Outcome, trial
from qube_homog.qube.defaults import gain_for, loop_delay_margin, qube_design
from qube_homog.qube.estimator import EstimatorSettings
from qube_homog.qube.parameters import Calibration
from qube_homog.qube.setup import QubeSetup
from qube_homog.runtime.plan import tick_constants

LEAST_DELAY_MARGIN = 3e-3
_MARGIN_SOUGHT = 3.5e-3
_PENDULUM_BUDGET = 0.68  # of the vendor's RMS
_GOOD_ENOUGH = 0.2  # of the vendor's arm error; below it, robustness counts for more
_OFFSET_SOUGHT = 0.006  # rad, under a wrong pendulum zero

# Each coordinate's least, first and greatest value. The search runs on their logarithms.
_SHARED = {
    "slow_frequency": (1.5, 3.6, 12.0),  # the closed loop is two second-order factors
    "slow_damping": (0.5, 1.0, 2.0),
    "fast_frequency": (12.0, 35.0, 80.0),
    "fast_damping": (0.5, 1.2, 3.0),
    "input_noise": (5e-4, 0.003, 0.1),
    "pendulum_noise": (5e-3, 0.05, 0.5),
    "disturbance_drift": (0.02, 0.15, 3.0),
    "zero_drift": (5e-4, 1e-3, 5e-3),
    "friction_share": (0.2, 0.7, 1.0),  # more would make a freer arm chatter
}
_HOMOGENEOUS = {
    "negated_mu": (0.1, 0.5, 0.95),
    "disturbance_bound": (0.1, 0.4, 3.0),
    "extra_bandwidth": (0.05, 0.15, 1.5),  # floor^μ − 1
}


class Space:
    """Maps the unit cube to controllers of one family."""

    def __init__(self, feedback: Feedback) -> None:
        self.feedback = feedback
        self._ranges = _SHARED | (_HOMOGENEOUS if feedback == Feedback.HOMOGENEOUS else {})
        self._low, first, self._high = np.log(list(self._ranges.values())).T
        self.start: Array = (first - self._low) / (self._high - self._low)

    def design(self, point: Array, calibration: Calibration) -> tuple[Design, EstimatorSettings]:
        scaled = np.exp(self._low + point * (self._high - self._low))
        value = {name: float(f"{x:.3g}") for name, x in zip(self._ranges, scaled, strict=True)}
        factors = [
            [
                1,
                2 * value[f"{pair}_damping"] * value[f"{pair}_frequency"],
                value[f"{pair}_frequency"] ** 2,
            ]
            for pair in ("slow", "fast")
        ]
        gain = gain_for(calibration.parameters, np.polymul(*factors))
        noises = {name: value[name] for name in EstimatorSettings.model_fields if name in value}
        estimator = EstimatorSettings.model_validate(noises)
        mu = -value["negated_mu"] if "negated_mu" in value else 0.0
        floor = float(f"{(1 + value['extra_bandwidth']) ** (1 / mu):.3g}") if mu else None
        setup = QubeSetup(calibration=calibration, estimator=estimator)
        return qube_design(setup, gain, mu, value.get("disturbance_bound", 0.5), floor), estimator


class Benchmark(NamedTuple):
    """A case, and how the vendor's controller does on its plant."""

    case: Case
    vendor: Outcome
    is_extreme: bool  # it need only be survived, and no worse than by the vendor


class Score(NamedTuple):
    """The cost, and its parts. Ratios to the vendor are geometric means over the plants."""

    cost: float
    theta: float = math.inf
    voltage: float = math.inf
    delay_margin: float = 0.0


def score(
    space: Space,
    point: Array,
    calibration: Calibration,
    benchmarks: list[Benchmark],
    budget: float,
    period: float,
) -> Score:
    parameters = calibration.parameters
    try:
        design, estimator = space.design(point, calibration)
    except InputError:
        return Score(100.0)
    margin = loop_delay_margin(design.frozen_gains(2), parameters, estimator, period)
    if margin == 0:
        return Score(100.0)
    # A gain that only the model makes stable would fail on a Qube that differs from it.
    plain_margin = loop_delay_margin(
        design.frozen_gains(1), parameters, EstimatorSettings(kind="filter"), period
    )
    constants = tick_constants(design, parameters, estimator, period=period)
    outcomes = [trial(each.case, constants, space.feedback) for each in benchmarks]

    ours, vendors = np.array(outcomes), np.array([each.vendor for each in benchmarks])
    ratios = np.log(np.clip(ours[:, :3] / vendors[:, :3], 1e-3, 10))
    wrong_zero = np.array([each.case.zero_error != 0 for each in benchmarks])
    extreme = np.array([each.is_extreme for each in benchmarks])
    theta, alpha, voltage = ratios[~wrong_zero & ~extreme].mean(axis=0)
    failures = sum(not outcome.recovered for outcome in outcomes)
    cost = (
        max(theta, math.log(_GOOD_ENOUGH))
        + 0.3 * min(theta - math.log(_GOOD_ENOUGH), 0)
        + 0.25 * ratios[~wrong_zero, 0].max()
        + 3 * max(alpha - math.log(_PENDULUM_BUDGET), 0)
        + 4 * max(voltage - math.log(budget), 0)
        + ratios[extreme, 2].clip(min=0.2).mean()
        - 0.2
        + 500 * max(_MARGIN_SOUGHT - margin, 0)
        + 500 * max(LEAST_DELAY_MARGIN - plain_margin, 0)
        + 30 * (ours[wrong_zero, 3] - _OFFSET_SOUGHT).clip(0, 0.1).mean()
        + 5 * failures / len(outcomes)
    )
    return Score(float(cost), math.exp(theta), math.exp(voltage), margin)
