"""CMA-ES over one family of controllers, from several starts."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self

import numpy as np
from cmaes import CMA
from threadpoolctl import threadpool_limits

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog.experiments.tuning.candidates import Space
from qube_homog.experiments.tuning.cost import (
    GROUP,
    HIGHEST_PRICES,
    Benchmark,
    Demands,
    Score,
    benchmark,
    score,
)
from qube_homog.qube.controllers import make_controller
from qube_homog.qube.parameters import Calibration
from qube_homog.runtime.plan import tick_constants

_POPULATION = 14
_STARTS = (1.0, 1.15, 0.87)  # how much faster each start's poles are
_FINALISTS = 6
_PRICE_STEP = 0.4
_GROUPS = 12  # each generation meets the next group of plants, so that none is learnt by heart
_SAFE_DELAY_MARGIN = 3e-3


class Found(NamedTuple):
    """One family's best point and its score on every plant, and the way there."""

    point: Array
    best: Score
    history: list[Score]
    start_costs: list[float]  # of each start, when one was chosen to go on
    late_gain: float  # by how much the cost still fell over the search's last quarter


class Search:
    """The plants and the threads that every family's search shares."""

    def __init__(
        self, calibration: Calibration, demands: Demands, generations: int, seed: int
    ) -> None:
        self._demands, self._generations, self._seed = demands, generations, seed
        constants = tick_constants(make_controller("vendor", None, calibration), demands.period)
        self._make = functools.partial(benchmark, calibration.parameters, constants, seed)
        self._make(0)  # compiles here, where Ctrl-C can interrupt it

    def __enter__(self) -> Self:
        # Threads suffice, since a simulation holds no GIL. Those of BLAS would only spin.
        self._limits = threadpool_limits(1)
        self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _POPULATION))
        groups = min(_GROUPS, math.ceil(self._generations / 2))
        self._benchmarks = list(self._pool.map(self._make, range(groups * len(GROUP))))
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._limits.restore_original_limits()

    def _scores(
        self, space: Space, points: list[Array], benchmarks: list[Benchmark]
    ) -> list[Score]:
        return list(
            self._pool.map(lambda point: score(space, point, benchmarks, self._demands), points)
        )

    def best_of(self, space: Space, progress: Callable[[float], None]) -> Found:
        """Give each start an eighth of the generations, and the best of them the rest."""
        history, prices = list[Score](), np.full(3, 0.4)

        def advance(optimiser: CMA) -> Array:
            first = optimiser.generation * len(GROUP) % len(self._benchmarks)
            points = [optimiser.ask() for _ in range(_POPULATION)]
            scores = self._scores(space, points, self._benchmarks[first : first + len(GROUP)])
            costs = [each.priced(prices) for each in scores]
            optimiser.tell(list(zip(points, costs, strict=True)))
            excess = np.mean([each.excess for each in scores], axis=0)
            prices[:] = np.clip(prices + _PRICE_STEP * excess, 0, HIGHEST_PRICES)
            history.extend(scores)
            progress(len(history) / _POPULATION / self._generations)
            return np.asarray(optimiser.mean.clip(0, 1))

        bounds, share = np.tile([0.0, 1.0], (len(space.start()), 1)), self._generations // 8
        seeds = [(3 * self._seed + k) % 2**32 for k in range(len(_STARTS))]
        optimisers = [
            CMA(space.start(speed), 0.04, bounds, seed=seed, population_size=_POPULATION)
            for speed, seed in zip(_STARTS, seeds, strict=True)
        ]
        for optimiser in optimisers * share:
            advance(optimiser)
        starts = self._scores(
            space, [each.mean.clip(0, 1) for each in optimisers], self._benchmarks
        )
        leader = optimisers[int(np.argmin([each.cost for each in starts]))]
        means = [advance(leader) for _ in range(self._generations - share * len(_STARTS))]

        # The mean wanders with the noise of each group, which an average over its path removes.
        lengths = {math.ceil(len(means) * k / (3 * _FINALISTS)) for k in range(1, _FINALISTS + 1)}
        finalists = [space.start(), *(np.mean(means[-length:], axis=0) for length in lengths)]
        earlier = np.mean(means[len(means) // 2 : len(means) * 3 // 4 + 1], axis=0)
        *scores, before = self._scores(space, [*finalists, earlier], self._benchmarks)
        safe = [k for k, each in enumerate(scores) if each.delay_margin >= _SAFE_DELAY_MARGIN]
        if not safe:
            raise DesignError(
                f"Tuning found no controller with a delay margin of {1e3 * _SAFE_DELAY_MARGIN:g} "
                "ms. Raise --generations, or check the calibration's delay."
            )
        best = min(safe, key=lambda k: scores[k].cost)
        costs = [math.exp(each.cost) for each in starts]
        late_gain = 1 - math.exp(scores[best].cost - before.cost)
        return Found(finalists[best], scores[best], history, costs, late_gain)
