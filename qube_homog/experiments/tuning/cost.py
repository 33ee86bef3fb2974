"""One cost for every family of controllers: the same aims, under the same limits."""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array

LEAST_DELAY_MARGIN = 5e-3
PROVEN_ARM = 0.074  # rad, on the hardest corner; the cells of the whole proof add to it
_PROVEN_SHARE = 0.77
_EXTREME_VOLTAGE = 0.45  # RMS at rest, on a plant that need only be survived
SPARE = 0.97  # each limit is sought by this much, since other plants will judge it
_PRICE = 2.0  # of passing a limit by a share, against that share of the aims


class Figures(NamedTuple):
    """What a trial measures. Each is a geometric mean over its plants, or NaN if it failed."""

    rest: float = math.nan  # the arm's RMS, in mrad
    step: float = math.nan  # the three settling times
    pulse: float = math.nan
    tap: float = math.nan
    voltage: float = math.nan  # at rest, over the vendor's
    pendulum: float = math.nan  # likewise
    step_peak: float = math.nan
    largest_tap: float = math.nan  # over the vendor's
    extreme_voltage: float = math.nan
    delay_margin: float = math.nan
    proven_arm: float = math.nan
    proven_share: float = math.nan  # of the nearest limit of the proof

    @property
    def mean(self) -> float:
        return float((self.rest * self.step * self.pulse * self.tap) ** (1 / 4))


class Demands(NamedTuple):
    """What a search is held to."""

    period: float
    voltage_budget: float
    step_peak: float = 2.5  # V
    tap_time: float = 0.75  # s
    largest_tap: float = 1.0  # over the vendor's
    weights: tuple[float, float, float, float] = (0.55, 0.15, 0.15, 0.15)  # of the four aims
    wants_proof: bool = True

    def log_cost(self, logs: Array) -> float:
        """Return the logarithm of the cost, from those of `Figures`."""
        own = Figures._make(logs)
        over = [
            own.voltage - math.log(SPARE * self.voltage_budget),
            own.pendulum,
            own.tap - math.log(SPARE * self.tap_time),
            own.step_peak - math.log(SPARE * self.step_peak),
            math.log(self.largest_tap) - own.largest_tap,
            own.extreme_voltage - math.log(_EXTREME_VOLTAGE),
            math.log(LEAST_DELAY_MARGIN / SPARE) - own.delay_margin,
        ]
        cost = logs[:4] @ self.weights + _PRICE * _hinge(np.array(over)).sum()
        if self.wants_proof:
            over = [
                own.proven_arm - math.log(PROVEN_ARM),
                own.proven_share - math.log(_PROVEN_SHARE),
            ]
            # At a slower rate or on a poorer Qube it is out of reach, and must not rule the rest.
            cost += 0.2 * np.log1p(_PRICE / 0.2 * _hinge(np.array(over))).sum()
        return float(cost)


def _hinge(excess: Array) -> Array:
    """Return the positive part, with its corner rounded over about 1 %."""
    return np.asarray(np.logaddexp(0, excess / 0.005) * 0.005)
