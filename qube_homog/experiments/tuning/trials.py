"""Trying one candidate on a few plants, and its cost: the same for every family of controllers."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog.analysis.linear_loop import margin_of
from qube_homog.control.controller import QubeController
from qube_homog.core.step import ControlStep
from qube_homog.design.sampling import Discrete
from qube_homog.experiments.tuning.ensemble import (
    BAND,
    PULSE,
    STEP,
    TAP,
    Case,
    Plants,
    Snapshot,
    step_for,
)
from qube_homog.experiments.tuning.evaluation import SPAN, WAIT
from qube_homog.plants.pendulum.proofs.cells import SettledOnCell
from qube_homog.plants.pendulum.proofs.loop_bounds import DoesNotCloseError, settled_gain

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


# Of a group's plants all rest, since that is the noisiest measure, and the first few are upset.
_GROUP, _UPSET, _TAPPED = 10, 2, 4
_BASELINE_PLANTS, _BASELINE_BATCH = 20, 2  # for each group; the vendor's voltage varies widely
_WAIT, _SPAN = 0.8, 2.0  # s
_HORIZONS = np.array([1.3, 1.1, 1.5])
# The share of these taps that is survived tells the largest, at one try for each plant.
_LADDER_HEIGHT = 0.16
_LADDER = 1 + _LADDER_HEIGHT * ((np.arange(_TAPPED) + 0.5) / _TAPPED - 0.5)
_ATTEMPTS = 20
_NO_BASELINE = (
    "The vendor's controller cannot balance this calibration, so tuning has no baseline. "
    "Check the calibration, or give qube-homog design a gain of your own."
)


class _Resting(NamedTuple):
    """A plant whose zero has been learnt."""

    snapshot: Snapshot
    sign: int
    vendors_tap: float  # the largest that it survives, with that sign


class Trials:
    """Groups of plants, brought to rest by the first of `steps`, and the vendor's figures."""

    def __init__(
        self,
        plants: Plants,
        steps: tuple[ControlStep, ControlStep],
        groups: int,
        seed: int,
        each_of: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]],
    ) -> None:
        self._plants, (own, vendors), self._seed = plants, steps, seed
        self._own, self._vendors = own, vendors
        self._corner = plants.hardest_to_prove()
        # The first of these compiles, in this thread, where Ctrl-C can interrupt it.
        extremes = (self._at_rest(Case(plant, seed), own) for plant in plants.extremes())
        self._extremes = [snapshot for snapshot in extremes if snapshot.is_up]
        drawn = list(each_of(self._draw, range(groups * _GROUP)))
        self._groups = [drawn[first : first + _GROUP] for first in range(0, len(drawn), _GROUP)]
        rests = each_of(
            lambda case: Snapshot.at_catch(case, vendors).rest(3, SPAN),
            plants.unseen(groups * _BASELINE_PLANTS, _BASELINE_BATCH),
        )
        _, self._vendors_alpha, self._vendors_voltage, _ = np.median(list(rests), axis=0)
        if not np.isfinite(self._vendors_voltage):
            raise DesignError(_NO_BASELINE)

    def _at_rest(self, case: Case, step: ControlStep, wait: float = WAIT) -> Snapshot:
        snapshot = Snapshot.at_catch(case, step)
        snapshot.rest(wait, _WAIT)
        return snapshot

    def _draw(self, index: int) -> _Resting:
        random = np.random.default_rng([self._seed, index, 0x7E57])
        for _ in range(_ATTEMPTS):
            case = self._plants.draw(random, int(random.integers(2**31)))
            snapshot = self._at_rest(case, self._own)
            if snapshot.is_up and index % _GROUP >= _TAPPED:
                return _Resting(snapshot, case.sign, 0.0)
            if snapshot.is_up and (vendors := self._at_rest(case, self._vendors, _SPAN)).is_up:
                tap = case.sign * vendors.largest_upset(tap=case.sign)
                return _Resting(snapshot, case.sign, tap)
        raise DesignError(_NO_BASELINE)

    def _proof(self, controller: QubeController, period: float) -> dict[str, float]:
        try:
            settled = SettledOnCell(controller, period, self._corner, {}, rough=True)
        except DoesNotCloseError:
            return {"proven_arm": 2 * PROVEN_ARM}
        return {"proven_arm": settled.state[0], "proven_share": max(settled.uses().values())}

    def of(self, controller: QubeController, group: int, demands: Demands) -> Figures:
        setting = controller.setting(demands.period)
        law = Discrete.of_gain(settled_gain(controller))
        estimator = (controller.estimator.linear(setting, 1) or [])[0]
        margin = margin_of(setting, estimator, law, rough=True)
        if margin < LEAST_DELAY_MARGIN / 4:
            return Figures(delay_margin=LEAST_DELAY_MARGIN / 4)
        own = step_for(controller, demands.period)
        plants = [each._replace(snapshot=each.snapshot.copy(own)) for each in self._groups[group]]
        rests = [each.snapshot.rest(_WAIT, _SPAN)[:3] for each in plants]
        arm, alpha, volts = _geometric_mean(np.clip(rests, [5e-4, 3e-4, 0.03], [0.03, 0.02, 1.0]))
        step, pulse, tap, peak = _geometric_mean([_upsets(each) for each in plants[:_UPSET]])
        survived = [
            each.snapshot.survives(tap=each.vendors_tap * demands.largest_tap * rung)
            for each, rung in zip(plants, _LADDER, strict=False)
        ]
        extremes = [each.copy(own).rest(0.5, 1.0) for each in self._extremes]
        return Figures(
            1e3 * arm,
            step,
            pulse,
            tap,
            voltage=volts / self._vendors_voltage,
            pendulum=alpha / self._vendors_alpha,
            step_peak=peak,
            largest_tap=demands.largest_tap
            * (1 + _LADDER_HEIGHT * (sum(survived) / _TAPPED - 0.5)),
            extreme_voltage=min(max((each.voltage for each in extremes), default=0.1), 1.0),
            delay_margin=margin,
            **(self._proof(controller, demands.period) if demands.wants_proof else {}),
        )


def _geometric_mean(rows: Any) -> list[float]:
    return list(np.exp(np.log(rows).mean(axis=0)))


def _upsets(plant: _Resting) -> list[float]:
    """Return the three settling times, and the step's peak voltage."""
    sizes = {"step": STEP, "pulse": PULSE, "tap": TAP}
    upsets = [
        plant.snapshot.upset(**{name: plant.sign * size}, band=SPARE * BAND)
        for name, size in sizes.items()
    ]
    times = np.array([u.settling_time(h) for u, h in zip(upsets, _HORIZONS, strict=True)])
    # An arm that is still outside at the horizon would have taken longer.
    times = times.clip(0.2, 3.0) * np.where(times > _HORIZONS - 0.01, 1.3, 1)
    return [*times, np.clip(upsets[0].card.peak_voltage, 0.5, 10)]
