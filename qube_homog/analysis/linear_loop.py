"""The sampled loop as a linear system, assembled from the parts' own models.

A nonlinear part is frozen at a few gains. That allows checks, but proves nothing by itself.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.core.part import Estimator, EstimatorModel, Law, Setting
from qube_homog.core.qube import INPUT_HISTORY
from qube_homog.design.sampling import (
    FROZEN_GAINS,
    Discrete,
    delay_margin,
    input_response,
    periodic_delay_margin,
    sampled_plant,
    signals_of,
    zero_order_hold,
)
from qube_homog.parts.laws.hold import schedule

_LONGEST_MEMORY, _LEFT_OUT = 4.0, 0.002  # s of the worst disturbance, and a share of its effect
_MOST_SPANS, _FADED = 100, 1e-4  # of that length, over which a slow loop's effects are summed


class SampledLoop(NamedTuple):
    """s⁺ = `step` (s, n), for the encoders' errors n. Each signal is a matrix on (s, n).

    s holds the plant's state, the past inputs, and what the estimator and the law remember.
    """

    step: Array
    signals: dict[str, Array]
    torques: Array  # x′ per unit of each source that pushes the plant
    A: Array
    period: float


def _controller(
    estimator: EstimatorModel, law: Discrete, joints: int
) -> tuple[Discrete, dict[str, Array]]:
    """Return the system from the angles to the command, and its signals."""
    past, memory, own, angles = signals_of(INPUT_HISTORY, len(estimator.step), len(law.A), joints)
    given = np.vstack([memory, angles, past])
    x = estimator.estimate @ given
    u = law.C @ own + law.D @ x + estimator.compensation @ given
    step = np.vstack([u, past[:-1], estimator.step @ given, law.A @ own + law.B @ x])
    signals = {name: each @ given for name, each in estimator.signals.items()}
    return Discrete.of_signals(step, u), signals | {"estimate": x, "voltage": u}


def _at_its_own_rate(law: Discrete) -> tuple[Discrete, Discrete]:
    """Return the step in which a law takes a sample, and one in which its answer is only held."""
    own, held, x = signals_of(len(law.A), 1, law.D.shape[1])
    sampled = np.vstack([law.A @ own + law.B @ x, law.C @ own + law.D @ x])
    return Discrete.of_signals(sampled, held), Discrete.of_signals(np.vstack([own, held]), held)


def closed_loop(
    setting: Setting, estimator: EstimatorModel, law: Discrete, plant: Any, torques: Array
) -> SampledLoop:
    """Close the loop around a `plant`, which may differ from the controller's model."""
    (A, B), period, joints = plant.linear_model(), setting.period, len(setting.plant.channels)
    whole, signals = _controller(estimator, law, joints)
    x, memory, noise = signals_of(len(A), len(whole.A), joints)
    given = np.vstack([memory, x[:joints] + noise])
    remembered = np.hstack([whole.A, whole.B]) @ given
    driving = input_response(A, B, plant.delay, period, period, INPUT_HISTORY)
    moved = zero_order_hold(A, B, period)[0] @ x + driving @ remembered[:INPUT_HISTORY]
    signals = {"state": x} | {name: each @ given for name, each in signals.items()}
    return SampledLoop(np.vstack([moved, remembered]), signals, torques, A, period)


def _regulators(setting: Setting, estimator: EstimatorModel, law: Discrete) -> list[Discrete]:
    """Return the systems from the plant's state to the command, for each step of the schedule."""
    joints = len(setting.plant.channels)
    angles = Discrete.of_gain(np.eye(joints, 2 * joints))
    laws = _at_its_own_rate(law) if setting.law_period else [law]
    steps = [angles.then(_controller(estimator, each, joints)[0]) for each in laws]
    return [steps[not is_due] for is_due in schedule(setting)]


def margin_of(
    setting: Setting, estimator: EstimatorModel, law: Discrete, rough: bool = False
) -> float:
    """Return the least delay, beyond the model's, that destabilises the loop; 0 if it is not."""
    (A, B), steps = setting.model.linear_model(), _regulators(setting, estimator, law)
    leaves_the_angle_free = not (A[:, 0].any() or law.B[:, 0].any() or law.D[:, 0].any())
    if len(steps) > 1 or leaves_the_angle_free:
        return periodic_delay_margin(A, B, steps, setting.period, setting.model.delay)
    return delay_margin(A, B, steps[0], setting.period, setting.model.delay, rough)


def loop_at_rest(setting: Setting, estimator: Estimator[Any], law: Law[Any]) -> list[Discrete]:
    """Return each step's system from the motor's voltage to the command, if the parts have models.

    Each part has the gain that it has near the target. The plant's state comes first.
    """
    estimators, laws = estimator.linear(setting, 1), law.linear(setting, 1)
    A, B = setting.model.linear_model()
    if not (estimators and laws):
        return []
    plant = sampled_plant(A, B, setting.period, setting.model.delay)
    steps = _regulators(setting, estimators[0], laws[0])
    loops = {id(each): plant.then(each) for each in {id(each): each for each in steps}.values()}
    return [loops[id(each)] for each in steps]


def sensitivity(loop: list[Discrete], turns: Array) -> Array:
    """Return S, from a sine at the motor's input to the whole voltage, at these rad per step."""
    z, size = np.exp(1j * turns)[:, None, None], len(loop[0].A)
    # Relative to the sine, the state repeats with the law's period. It is Φ x₀ + forced.
    course = [(np.eye(size), np.zeros((size, 1)))]
    for each in loop:
        closed, (free, forced) = each.A + each.B @ each.C, course[-1]
        course.append((closed @ free / z, (closed @ forced + each.B) / z))
    first = np.linalg.solve(np.eye(size) - course[-1][0], course[-1][1])
    commands = [
        each.C @ (free @ first + forced) for each, (free, forced) in zip(loop, course, strict=False)
    ]
    return np.asarray(1 + np.mean(commands, axis=0)[:, 0, 0])


def worst_disturbance(loop: list[Discrete], period: float) -> tuple[Array, float]:
    """Return a cycle of the ±1 V that drive the first angle furthest, and how far any can.

    A loop with a longer memory than the cycle gets less far. For a very slow one it is NaN.
    """
    steps = len(loop) * round(_LONGEST_MEMORY / period / len(loop))
    closed = [each.A + each.B @ each.C for each in loop]
    # Going back from the end: what the voltage of each step adds to the angle then.
    row, spans, total = np.eye(len(closed[0]))[0], np.empty((_MOST_SPANS, steps)), 0.0
    for span in spans:
        for k in reversed(range(steps)):
            span[k], row = row @ loop[0].B[:, 0], row @ closed[k % len(loop)]
        total += (added := float(np.abs(span).sum()))
        if added < _FADED * total:
            break
    else:
        total = math.nan
    effects = spans[0]
    # What counts is kept, and is followed by its negative, so that the angle goes both ways.
    sums = np.cumsum(np.abs(effects))
    first = int(np.searchsorted(sums, _LEFT_OUT * sums[-1]))
    signs = np.where(effects[first - first % len(loop) :] < 0, -1.0, 1.0)
    return np.append(signs, -signs), total


def loop_delay_margin(setting: Setting, estimator: Estimator[Any], law: Law[Any]) -> float:
    """Return the least margin over the parts' frozen gains, or NaN if it is not known."""
    # Only the parameters count, and they can be a key where a whole calibration cannot.
    return _least_margin(setting._replace(calibration=_Model(setting.model)), estimator, law)


class _Model(NamedTuple):
    parameters: Any


@functools.lru_cache(64)
def _least_margin(setting: Setting, estimator: Estimator[Any], law: Law[Any]) -> float:
    estimators, laws = estimator.linear(setting, FROZEN_GAINS), law.linear(setting, FROZEN_GAINS)
    if estimators is None or laws is None:
        return math.nan
    margins = [margin_of(setting, *pair) for pair in itertools.product(estimators, laws)]
    return float(np.fmin.reduce(margins)) if margins else 0.0
