"""Trying one candidate on a few plants."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.errors import DesignError
from qube_homog._base.jit import Record
from qube_homog.design.sampling import Regulator
from qube_homog.experiments.tuning.cost import (
    LEAST_DELAY_MARGIN,
    PROVEN_ARM,
    SPARE,
    Demands,
    Figures,
)
from qube_homog.experiments.tuning.ensemble import BAND, PULSE, STEP, TAP, Case, Moment
from qube_homog.experiments.tuning.evaluation import SPAN, WAIT
from qube_homog.experiments.tuning.plants import Plants
from qube_homog.qube.cells import SettledOnCell
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.estimator import regulator_margin
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.loop_bounds import DoesNotCloseError, settled_gain
from qube_homog.runtime.plan import tick_constants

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

    moment: Moment
    sign: int
    vendors_tap: float  # the largest that it survives, with that sign


class Trials:
    """Groups of plants, brought to rest by the gain in `constants`, and the vendor's figures."""

    def __init__(
        self,
        plants: Plants,
        constants: Record,
        groups: int,
        seed: int,
        each_of: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]],
    ) -> None:
        self._plants, self._constants, self._seed = plants, constants, seed
        self._corner = plants.hardest_to_prove()
        # The first of these compiles, in this thread, where Ctrl-C can interrupt it.
        extremes = (self._at_rest(Case(plant, seed), Feedback.GAIN) for plant in plants.extremes())
        self._extremes = [moment for moment in extremes if moment.is_up]
        drawn = list(each_of(self._draw, range(groups * _GROUP)))
        self._groups = [drawn[first : first + _GROUP] for first in range(0, len(drawn), _GROUP)]
        rests = each_of(
            lambda case: Moment.at_catch(case, constants).rest(constants, Feedback.VENDOR, 3, SPAN),
            plants.unseen(groups * _BASELINE_PLANTS, _BASELINE_BATCH),
        )
        _, self._vendors_alpha, self._vendors_voltage, _ = np.median(list(rests), axis=0)
        if not np.isfinite(self._vendors_voltage):
            raise DesignError(_NO_BASELINE)

    def _at_rest(self, case: Case, feedback: Feedback, wait: float = WAIT) -> Moment:
        moment = Moment.at_catch(case, self._constants)
        moment.rest(self._constants, feedback, wait, _WAIT)
        return moment

    def _draw(self, index: int) -> _Resting:
        random = np.random.default_rng([self._seed, index, 0x7E57])
        for _ in range(_ATTEMPTS):
            case = self._plants.draw(random, int(random.integers(2**31)))
            moment = self._at_rest(case, Feedback.GAIN)
            if moment.is_up and index % _GROUP >= _TAPPED:
                return _Resting(moment, case.sign, 0.0)
            if moment.is_up and (vendors := self._at_rest(case, Feedback.VENDOR, _SPAN)).is_up:
                tap = case.sign * vendors.largest_upset(self._constants, tap=case.sign)
                return _Resting(moment, case.sign, tap)
        raise DesignError(_NO_BASELINE)

    def _proof(self, controller: QubeController, period: float) -> dict[str, float]:
        try:
            settled = SettledOnCell(controller, period, self._corner, {}, rough=True)
        except DoesNotCloseError:
            return {"proven_arm": 2 * PROVEN_ARM}
        return {"proven_arm": settled.state[0], "proven_share": max(settled.uses().values())}

    def of(self, controller: QubeController, group: int, demands: Demands) -> Figures:
        law, model = Regulator.of_gain(settled_gain(controller)), controller.model.parameters
        margin = regulator_margin(law, model, controller.estimator, demands.period, rough=True)
        if margin < LEAST_DELAY_MARGIN / 4:
            return Figures(delay_margin=LEAST_DELAY_MARGIN / 4)
        constants, feedback = tick_constants(controller, demands.period), controller.feedback
        plants = [each._replace(moment=each.moment.copy()) for each in self._groups[group]]
        rests = [each.moment.rest(constants, feedback, _WAIT, _SPAN)[:3] for each in plants]
        arm, alpha, volts = _geometric_mean(np.clip(rests, [5e-4, 3e-4, 0.03], [0.03, 0.02, 1.0]))
        step, pulse, tap, peak = _geometric_mean(
            [_upsets(each, constants) for each in plants[:_UPSET]]
        )
        survived = [
            each.moment.survives(constants, tap=each.vendors_tap * demands.largest_tap * rung)
            for each, rung in zip(plants, _LADDER, strict=False)
        ]
        extremes = [each.copy().rest(constants, feedback, 0.5, 1.0) for each in self._extremes]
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


def _upsets(plant: _Resting, constants: Record) -> list[float]:
    """Return the three settling times, and the step's peak voltage."""
    sizes = {"step": STEP, "pulse": PULSE, "tap": TAP}
    upsets = [
        plant.moment.upset(**{name: plant.sign * size}, band=SPARE * BAND)
        for name, size in sizes.items()
    ]
    times = np.array(
        [u.settling_time(constants, h) for u, h in zip(upsets, _HORIZONS, strict=True)]
    )
    # An arm that is still outside at the horizon would have taken longer.
    times = times.clip(0.2, 3.0) * np.where(times > _HORIZONS - 0.01, 1.3, 1)
    return [*times, np.clip(upsets[0].card["peak_voltage"], 0.5, 10)]
