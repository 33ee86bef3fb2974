"""Minimising a cost whose parts are measured with much noise, by local quadratic fits.

A simulated run is chaotic, so two trials of one controller differ by more than good controllers
do. A fit averages over hundreds of trials, which a search that ranks candidates cannot.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize

from qube_homog._base.arrays import Array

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
