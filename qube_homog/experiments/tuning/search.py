"""The search through one family of controllers, by local quadratic fits.

A simulated run is chaotic, so two trials of one controller differ by more than good controllers
do. A fit averages over hundreds of trials, which a search that ranks candidates cannot.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError, InputError
from qube_homog.core.modes import Feedback
from qube_homog.experiments.tuning.candidates import Space
from qube_homog.experiments.tuning.ensemble import Plants, step_for
from qube_homog.experiments.tuning.trials import Demands, Figures, Trials
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import Calibration

_LENGTHS = np.linspace(0.2, 1.4, 12)  # of a generation's steps, each taken both ways
_FIRST_RADIUS, _LAST_RADIUS = 0.16, 0.06  # deviation of the trials along each axis
_RIDGE = (0.3, 1.5, 6.0)  # on slopes, squares and products
_NEARNESS = 0.7
_CAUTION = 0.03  # the cost of a step of one radius


def _terms(offsets: Array) -> Array:
    first, second = np.triu_indices(offsets.shape[1])
    return np.hstack([np.ones((len(offsets), 1)), offsets, offsets[:, first] * offsets[:, second]])


def _fit(offsets: Array, groups: Array, values: Array) -> Array:
    """Return each column's quadratic. Near trials count most, and each group has its own level."""
    size, levels = offsets.shape[1], groups[:, None] == np.unique(groups)
    is_square = np.equal(*np.triu_indices(size))
    ridge = np.r_[1e-6, [_RIDGE[0]] * size, np.where(is_square, *_RIDGE[1:]), [0.1] * len(levels.T)]
    terms, weights = (
        np.hstack([_terms(offsets), levels]),
        np.exp(-(offsets**2).mean(axis=1) * _NEARNESS),
    )

    def solve(column: Array) -> Array:
        weighted = terms.T * (weights * np.isfinite(column))
        return np.linalg.solve(weighted @ terms + np.diag(ridge), weighted @ np.nan_to_num(column))

    return np.column_stack([solve(column) for column in values.T])[: -len(levels.T)]


def descend(
    measure: Callable[[Array, list[int]], Array],
    cost: Callable[[Array], float],
    centre: Array,
    generations: int,
    groups: int,
    random: np.random.Generator,
) -> Iterator[Array]:
    """Yield the centre after each generation, within the unit cube.

    `measure` takes points and for each a group of plants to try it on, and returns a row for each.
    """
    points, values, met = [], [], []
    for radius in np.geomspace(_FIRST_RADIUS, _LAST_RADIUS, generations):
        # Near trials tell the level at the centre, and far ones the slopes.
        steps = radius * _LENGTHS[:, None] * random.normal(size=(len(_LENGTHS), len(centre)))
        points.append((centre + np.vstack([steps, -steps])).clip(0, 1))
        met += (chosen := np.resize(random.permutation(groups), len(steps)).tolist() * 2)
        values.append(measure(points[-1], chosen))
        fit = _fit((np.vstack(points) - centre) / radius, np.array(met), np.vstack(values))
        step = minimize(
            lambda step, fit=fit: cost(_terms(step[None])[0] @ fit) + _CAUTION * step @ step,
            np.zeros(len(centre)),
            bounds=np.column_stack([-centre / radius, (1 - centre) / radius]).clip(-1, 1),
            method="SLSQP",
        ).x
        centre = (centre + radius * step).clip(0, 1)
        yield centre


_GROUPS = 16  # the trials of a generation meet different groups, so that none is learnt by heart
_SAFE_DELAY_MARGIN = 3e-3
_FAILED = math.log(100.0)


class Found(NamedTuple):
    """One family's best point and its figures on every plant, and the way there."""

    point: Array
    best: Figures
    cost: float
    history: list[Figures]
    costs: list[float]  # of each trial in the history
    start_cost: float
    late_gain: float  # by how much the cost still fell over the search's last quarter


@contextmanager
def searching(
    calibration: Calibration, plants: Plants, period: float, generations: int, seed: int
) -> Iterator["Search"]:
    """Prepare the plants and the threads that every family's search shares."""
    linear, groups = Space(Feedback.LINEAR, calibration), min(_GROUPS, 2 * generations)
    starts = linear.controller(linear.middle), make_controller("vendor", None, calibration)
    steps = step_for(starts[0], period), step_for(starts[1], period)
    # Threads suffice, since a simulation holds no GIL. Those of BLAS would only spin.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        with threadpool_limits(1):
            yield Search(
                Trials(plants, steps, groups, seed, pool.map), pool, groups, generations, seed
            )
    finally:
        pool.shutdown(cancel_futures=True)


class Search(NamedTuple):
    """What the searches of all families share, so that they meet the same plants."""

    trials: Trials
    pool: ThreadPoolExecutor
    groups: int
    generations: int
    seed: int

    def _logs(
        self, space: Space, demands: Demands, points: Sequence[Array], groups: Sequence[int]
    ) -> Array:
        def one(point: Array, group: int) -> Figures:
            try:
                controller = space.controller(point)
            except (InputError, np.linalg.LinAlgError):
                return Figures()
            return self.trials.of(controller, group, demands)

        return np.log(list(self.pool.map(one, points, groups)))

    def best_of(
        self,
        space: Space,
        demands: Demands,
        progress: Callable[[float], None],
        rivals: Sequence[Array] = (),
    ) -> Found:
        """Descend from the middle of the space. The result must also beat the `rivals`."""
        history, count = list[Array](), self.groups

        def measure(points: Array, groups: list[int]) -> Array:
            history.append(self._logs(space, demands, list(points), groups))
            progress(len(history) / self.generations)
            return history[-1]

        def cost(logs: Array) -> float:
            # A proof that does not close has no share, and its arm's bound stands for it.
            return _FAILED if np.isnan(logs[0]) else demands.log_cost(np.nan_to_num(logs))

        random = np.random.default_rng([self.seed, 0x5EA])
        path = list(descend(measure, cost, space.middle, self.generations, count, random))
        # The centre wanders with the noise, which an average over its path removes.
        quarter = math.ceil(len(path) / 4)
        late, earlier = (
            np.mean(path[-quarter:], axis=0),
            np.mean(path[-2 * quarter :][:quarter], axis=0),
        )
        points = [space.middle, earlier, late, *rivals]
        logs = [
            self._logs(space, demands, [point] * count, range(count)).mean(axis=0)
            for point in points
        ]
        figures, costs = [Figures._make(np.exp(each)) for each in logs], np.exp([*map(cost, logs)])
        safe = [k for k, each in enumerate(figures) if each.delay_margin >= _SAFE_DELAY_MARGIN]
        if not safe:
            raise DesignError(
                f"Tuning found no controller with a delay margin of {1e3 * _SAFE_DELAY_MARGIN:g} "
                "ms. Raise --generations, or check the calibration's delay."
            )
        best, tried = min(safe, key=costs.__getitem__), np.vstack(history)
        return Found(
            points[best],
            figures[best],
            costs[best],
            [Figures._make(each) for each in np.exp(tried)],
            [math.exp(cost(each)) for each in tried],
            costs[0],
            1 - costs[best] / costs[1],
        )
