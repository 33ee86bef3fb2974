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
    signals_of,
    zero_order_hold,
)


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


def margin_of(
    setting: Setting, estimator: EstimatorModel, law: Discrete, rough: bool = False
) -> float:
    """Return the least delay, beyond the model's, that destabilises the loop; 0 if it is not."""
    (A, B), period = setting.model.linear_model(), setting.period
    joints = len(setting.plant.channels)
    angles = Discrete.of_gain(np.eye(joints, len(A)))
    laws = _at_its_own_rate(law) if setting.law_period else [law]
    first, *held = (angles.then(_controller(estimator, each, joints)[0]) for each in laws)
    leaves_the_angle_free = not (A[:, 0].any() or law.B[:, 0].any() or law.D[:, 0].any())
    if held or leaves_the_angle_free:
        steps = [first, *held * (math.ceil(setting.law_period / period - 1e-9) - 1)]
        return periodic_delay_margin(A, B, steps, period, setting.model.delay)
    return delay_margin(A, B, first, period, setting.model.delay, rough)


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
