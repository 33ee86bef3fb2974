"""CMA-ES over homogeneous controllers and, with the same effort, over linear ones."""

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cmaes import CMA

from qube_homog._base.arrays import Array, as_positive
from qube_homog._base.errors import DesignError, optional
from qube_homog.control.state import Feedback
from qube_homog.experiments.rig import contender
from qube_homog.experiments.tuning.candidates import (
    LEAST_DELAY_MARGIN,
    Benchmark,
    Score,
    Space,
    score,
)
from qube_homog.experiments.tuning.ensemble import Case, largest_upset, perturbed, trial
from qube_homog.experiments.tuning.evaluation import against_vendor, unseen_cases
from qube_homog.presentation import figures
from qube_homog.qube.defaults import disturbance_bound
from qube_homog.qube.design_file import save_design
from qube_homog.qube.parameters import Calibration, loop_period
from qube_homog.qube.setup import LinearRival, QubeSetup
from qube_homog.runtime.plan import tick_constants

_POPULATION = 14
_FINALISTS = 6
_GROUPS = 6  # each generation meets the next group of plants, so that none is learnt by heart


class _Recipe(NamedTuple):
    spread: float = 0.1
    tap: float = 0.0  # its sign only: an upset is a little above what the vendor just survives
    pulse: float = 0.0
    zero_error: float = 0.0
    livelier: float = 0.0  # how much stronger the motor and lighter the arm

    @property
    def is_extreme(self) -> bool:
        return self.spread != 0.1


_GROUP = (
    # Taps are hardest to match where the plant is lively, and the vendor's low gain suffices.
    *(_Recipe(tap=sign, livelier=more) for sign in (1, -1) for more in (0.0, 0.08)),
    _Recipe(pulse=1),
    _Recipe(zero_error=6),
    _Recipe(spread=0.25),
    _Recipe(spread=0.02, livelier=0.26),
    _Recipe(spread=0.08, livelier=-0.25),
)
_UPSET_MARGIN = (1.02, 1.06)
_ATTEMPTS = 20
_UNSEEN_PLANTS = 100


class Result(NamedTuple):
    """One family's best point, its score on every plant, and every score on the way."""

    point: Array
    best: Score
    history: list[Score]


def _benchmark(calibration: Calibration, period: float, seed: int, index: int) -> Benchmark:
    spread, tap, pulse, zero_error, livelier = recipe = _GROUP[index % len(_GROUP)]
    space = Space(Feedback.LINEAR)
    design, estimator = space.design(space.start, calibration)
    constants = tick_constants(design, calibration.parameters, estimator, period=period)
    random = np.random.default_rng([seed, index, 0x7E57])
    for _ in range(_ATTEMPTS):
        plant = perturbed(calibration.parameters, random, spread, livelier)
        case = Case(plant, int(random.integers(2**31)))
        if index % 2:
            case = case._replace(
                dead_band=random.uniform(0, 0.06), static_share=random.uniform(0.1, 0.4)
            )
        livelier *= 0.9  # if the vendor's controller cannot hold this plant
        vendor = trial(case, constants, Feedback.VENDOR)
        if vendor.recovered:
            size = 0.0
            if tap or pulse:
                unit = case._replace(tap=tap, pulse=pulse)
                size = random.uniform(*_UPSET_MARGIN) * largest_upset(
                    unit, constants, Feedback.VENDOR
                )
            case = case._replace(tap=size * tap, pulse=size * pulse, zero_error=zero_error)
            return Benchmark(case, vendor, recipe.is_extreme)
    raise DesignError(
        "The vendor's controller cannot balance this calibration, so tuning has no baseline. "
        "Check the calibration, or give qube-homog design a gain of your own."
    )


def _search(
    space: Space,
    evaluate: Callable[[Space, list[Array], list[Benchmark]], list[Score]],
    benchmarks: list[Benchmark],
    generations: int,
    seed: int,
) -> Result:
    bounds = np.tile([0.0, 1.0], (len(space.start), 1))
    optimiser = CMA(space.start, 0.09, bounds, seed=seed % 2**32, population_size=_POPULATION)
    history, means = [], []
    for generation in range(generations):
        first = generation % _GROUPS * len(_GROUP)
        points = [optimiser.ask() for _ in range(_POPULATION)]
        scores = evaluate(space, points, benchmarks[first : first + len(_GROUP)])
        optimiser.tell([(point, each.cost) for point, each in zip(points, scores, strict=True)])
        history += scores
        means.append(optimiser.mean.clip(0, 1))
    finalists = means[-_FINALISTS:]
    admissible = [
        Result(point, each, history)
        for point, each in zip(finalists, evaluate(space, finalists, benchmarks), strict=True)
        if each.delay_margin >= LEAST_DELAY_MARGIN
    ]
    if not admissible:
        raise DesignError(
            f"Tuning found no controller with a delay margin of {1e3 * LEAST_DELAY_MARGIN:g} ms. "
            "Raise --generations, or check the calibration's delay."
        )
    return min(admissible, key=lambda result: result.best.cost)


def _plot(results: dict[Feedback, Result], budget: float, path: Path) -> None:
    with figures.figure(path, (6.4, 4.2)) as canvas:
        axes = canvas.subplots()
        for (feedback, result), colour in zip(
            results.items(), (figures.BLUE, figures.ORANGE), strict=True
        ):
            name = feedback.name.lower()
            safe = [
                s for s in result.history if s.delay_margin >= LEAST_DELAY_MARGIN and s.theta < 2
            ]
            points = [each.voltage for each in safe], [each.theta for each in safe]
            axes.plot(
                *points, ".", color=colour, alpha=0.35, markersize=4, label=f"{name} candidates"
            )
            chosen = {
                "markersize": 13,
                "markeredgecolor": "black",
                "label": f"{name}, chosen",
                "zorder": 3,
            }
            axes.plot(result.best.voltage, result.best.theta, "*", color=colour, **chosen)  # type: ignore[arg-type]
        axes.plot(1, 1, "s", color="black", label="vendor")
        axes.axvline(budget, color=figures.GREY, linestyle=":", label="voltage budget")
        axes.set(xlabel="voltage RMS / vendor's", ylabel="arm RMS error / vendor's")
        axes.set(
            yscale="log",
            title="Precision against voltage, simulated",
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_yticks([0.05, 0.1, 0.2, 0.5, 1])
        canvas.legend(loc="outside lower center", ncols=3)


def tune(
    calibration: Calibration,
    out: Path,
    budget: float,
    generations: int,
    seed: int,
    progress: Callable[[float], None],
    loop_rate: float,
) -> dict[str, Any]:
    """Write the best design to `out` and its trade-off plot beside it, and report."""
    as_positive("--voltage-budget", budget)
    spaces = [Space(Feedback.HOMOGENEOUS), Space(Feedback.LINEAR)]
    period = loop_period(loop_rate)
    _benchmark(calibration, period, seed, 0)  # compiles here, where Ctrl-C can interrupt it
    done, total = 0, len(spaces) * len(_GROUP) * (generations * _POPULATION + _FINALISTS * _GROUPS)

    def evaluate(space: Space, points: list[Array], group: list[Benchmark]) -> list[Score]:
        nonlocal done
        job = functools.partial(
            score, space, calibration=calibration, benchmarks=group, budget=budget, period=period
        )
        scores = list(pool.map(job, points))
        done += len(points) * len(group)
        progress(done / total)
        return scores

    # Threads suffice, since a simulation holds no GIL.
    workers = min(os.cpu_count() or 1, _POPULATION)
    with ThreadPoolExecutor(workers) as pool:
        benchmarks = list(
            pool.map(
                functools.partial(_benchmark, calibration, period, seed),
                range(_GROUPS * len(_GROUP)),
            )
        )
        results = {
            each.feedback: _search(each, evaluate, benchmarks, generations, seed) for each in spaces
        }

    (design, estimator), (linear, linear_estimator) = (
        space.design(results[space.feedback].point, calibration) for space in spaces
    )
    rival = LinearRival(gain=linear.linear_gain[0].tolist(), estimator=linear_estimator)
    setup = QubeSetup(
        calibration=calibration, estimator=estimator, tuned_linear=rival, loop_rate=loop_rate
    )
    design = dataclasses.replace(design, qube=setup)
    save_design(design, out)
    unseen = unseen_cases(calibration.parameters, _UNSEEN_PLANTS, batch=1)
    plot, notices = None, list[str]()
    with optional("The plot", notices):
        _plot(results, budget, figures.beside(out))
        plot = figures.beside(out)
    return {
        "simulated": True,
        "voltage_budget": budget,
        "gain": design.linear_gain[0],
        "mu": design.mu,
        "disturbance_bound": disturbance_bound(design),
        "norm_floor": design.norm_floor,
        "estimator": estimator,
        "unseen": {
            name: against_vendor(contender(name, design, setup, period), unseen)
            for name in ("homogeneous", "tuned-linear")
        },
        "file": out,
        "plot": plot,
        "notices": notices,
    }
