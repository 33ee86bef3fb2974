"""A linear law that samples more slowly than the loop and its estimator."""

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.design.sampling import Regulator
from qube_homog.qube.estimator import EstimatorSettings, input_response
from qube_homog.qube.parameters import LONGEST_DELAY, Parameters
from qube_homog.qube.sampled_loop import sampled_loop

_GRID = 2.5e-4  # s


def _over_one_period(
    law: Regulator,
    plant: Parameters,
    model: Parameters,
    estimator: EstimatorSettings,
    period: float,
    waits: list[bool],
) -> Array:
    """Return the map of the loop's state, the law's own and its held answer, over the ticks."""
    loop = sampled_loop(plant, model, estimator, np.zeros((1, 4)), period)
    size = len(loop.step)
    entry = np.zeros((size, 1))
    entry[:4, 0] = input_response(*plant.linear_model(), plant.delay, period, period)[:, 0]
    entry[4] = 1.0
    state, own, held = np.split(np.eye(size + len(law.A) + 1), [size, size + len(law.A)])
    seen = loop.signals["estimate"][:, :size] @ state
    answer = law.C @ own + law.D @ seen
    for is_waiting in waits:
        state = loop.step[:, :size] @ state + entry @ (held if is_waiting else answer)
    return np.vstack([state, law.A @ own + law.B @ seen, answer])


def held_margin(
    law: Regulator,
    model: Parameters,
    estimator: EstimatorSettings,
    period: float,
    waits: list[bool],
) -> float:
    """Return the further delay that the loop bears, up to the longest that a plant may have.

    `waits` tells for each tick of the law's period whether its new answer has yet to come.
    """
    margin = 0.0
    for extra in np.arange(0, LONGEST_DELAY - model.delay + 1e-9, _GRID):
        plant = model.model_copy(update={"delay": model.delay + extra})
        step = _over_one_period(law, plant, model, estimator, period, waits)
        if not np.abs(np.linalg.eigvals(step)).max() < 1:
            break
        margin = max(float(extra), 1e-6)
    return margin
