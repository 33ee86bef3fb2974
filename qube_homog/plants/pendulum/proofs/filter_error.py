"""The Kalman filter's error, which sets its knock threshold, and the proof that it settles.

On the linearised plant that error does not depend on the law. It is written with α + zero in the
place of α. Its first five entries, the fast ones, then move alike whether or not the zero is being
learnt, and the zero's error acts on them only as a torque at the pivot.

The proof begins once the zero's early learning is over. It assumes a spell of 0.3 s without a
knock, in which the zero's error is within 0.05 rad. By its end the fast entries have forgotten the
catch. From there on the zero's error stays within a bound, under which no innovation reaches the
threshold and no estimate its clamp. So there is never another knock or pause, the filter is linear
and stable, and its error approaches the settled one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.analysis.linear_loop import SampledLoop
from qube_homog.analysis.responses import MARGIN, Responses
from qube_homog.core.qube import COUNT
from qube_homog.parts.estimators.kalman import (
    LARGEST_DISTURBANCE,
    LARGEST_ZERO_ERROR,
    ZERO_LEARNS_AFTER,
    EstimatorSettings,
    kalman_matrices,
)
from qube_homog.plants.pendulum.parameters import CHANNELS, Calibration, Parameters

ASSUMED_ZERO_ERROR = 0.05  # rad
SIGMAS = 2.0  # how far a true parameter may lie from its calibration
_ZERO_ERROR_ON_THE_WAY = 1.3 * ASSUMED_ZERO_ERROR
_THRESHOLD_ROOM = 1.1
_THRESHOLDS = (2 * COUNT, 6 * COUNT)  # beyond the last, a tap would go unnoticed


class Assumed(NamedTuple):
    """What the proofs allow for, in volts at the motor."""

    friction: float  # with the dead band
    feedforward: float  # against friction
    # At the start friction alone holds the arm against its cable. The Kalman filter cancels that
    # torque, and the speed filter has to bear it.
    holding: float

    @classmethod
    def of(cls, model: Calibration, estimator: EstimatorSettings) -> "Assumed":
        p, is_kalman = model.parameters, estimator.kind == "kalman"
        sliding, static, dead_band = (
            getattr(p, name) + SIGMAS * model.uncertainty.get(name, 0.0)
            for name in ("arm_friction", "static_friction", "dead_band")
        )
        friction = (sliding + static) / p.torque_per_volt + dead_band
        share = is_kalman * estimator.friction_share
        return cls(friction, share * p.arm_friction / p.torque_per_volt, friction * is_kalman)

    @property
    def disturbance(self) -> float:
        return 2 * self.friction - self.holding + self.feedforward

    def sizes(self, plant: Parameters, zero_error: float = 0.0) -> Array:
        """Return both encoders' errors and both torques, with that of a wrong zero."""
        at_pivot = plant.pendulum_friction + plant.gravity_torque * zero_error
        return np.array([COUNT / 2, COUNT / 2, self.disturbance * plant.torque_per_volt, at_pivot])


class _Error:
    """The error before each correction, of the first `count` estimates, while none is a knock."""

    def __init__(
        self, model: Parameters, settings: EstimatorSettings, period: float, count: int
    ) -> None:
        kalman, summed = kalman_matrices(CHANNELS, model, period, settings), np.eye(6)
        summed[1, 5] = 1.0
        flow = (summed @ kalman.transition @ np.linalg.inv(summed))[:count, :count]
        self.before, noise = np.split(np.eye(count + 2), [count])
        self.innovation = self.before[:2] + noise
        self.after = self.before - (summed @ kalman.correction)[:count] @ self.innovation
        step = flow @ self.after
        self.step = step[:, :count]
        loop = SampledLoop(step, {}, model.torque_entry(), model.linear_model()[0], period)
        self._responses = Responses(loop)

    def worst(self, rows: Array, sizes: Array) -> Array:
        if not self._responses.is_stable:
            return np.full(len(rows), math.inf)
        return np.asarray(MARGIN * self._responses.peaks(rows) @ sizes)

    def powers(self, count: int) -> Array:
        result = np.eye(len(self.step))[None]
        while len(result) < count:
            result = np.concatenate([result, result @ (result[-1] @ self.step)])
        return result[:count]


_error = functools.lru_cache(64)(_Error)


def knock_threshold(model: Calibration, settings: EstimatorSettings, period: float) -> float:
    """Return an innovation that the assumptions cannot explain. Beyond it the rest is a knock."""
    fast = _error(model.parameters, settings, period, 5)
    sizes = Assumed.of(model, settings).sizes(model.parameters, _ZERO_ERROR_ON_THE_WAY)
    needed = np.clip(_THRESHOLD_ROOM * fast.worst(fast.innovation, sizes).max(), *_THRESHOLDS)
    return max(float(needed), settings.least_knock)


def _left_of_the_catch(fast: _Error, steps: int, innovation: float) -> Array:
    """Bound the free error after a quiet spell, in which its own innovations were bounded."""
    powers = fast.powers(steps + 1)
    seen = powers[:steps, :2].reshape(-1, 5)
    scale = np.linalg.norm(seen, axis=0)
    return np.asarray(
        np.abs(powers[-1] / scale @ np.linalg.pinv(seen / scale)).sum(axis=1) * innovation
    )


def limits_on_the_way(
    model: Calibration, settings: EstimatorSettings, period: float
) -> dict[str, float]:
    """Return the share of each limit that the filter can use while it learns the zero.

    It settles if all are below 1.
    """
    plant, assumed = model.parameters, Assumed.of(model, settings)
    fast, whole = (_error(plant, settings, period, count) for count in (5, 6))
    threshold = knock_threshold(model, settings, period)
    sizes = assumed.sizes(plant, ASSUMED_ZERO_ERROR)
    quiet = threshold + fast.worst(fast.innovation, sizes).max()
    left = _left_of_the_catch(fast, int(ZERO_LEARNS_AFTER / period), quiet)
    start = fast.worst(fast.before, sizes) + left

    # Once a power of the step shrinks a box, no later power can do more than an earlier one.
    flow = _powers_until_they_shrink(whole, np.append(start, ASSUMED_ZERO_ERROR))
    if flow is None:
        return {"the longest time to learn the zero": math.inf}
    from_zero = (whole.after[5, :6] @ flow)[:, 5]
    rest = (np.abs(whole.after[5, :6] @ flow)[:, :5] @ start).max()
    rest += whole.worst(whole.after[5:], assumed.sizes(plant))[0]
    zero_error = np.abs(from_zero).max() * ASSUMED_ZERO_ERROR + rest
    zero = ASSUMED_ZERO_ERROR + max(zero_error, ASSUMED_ZERO_ERROR)

    rows = np.vstack([fast.innovation, fast.after[4:]])
    remains = (np.abs(rows[:, :5] @ fast.powers(len(flow))) @ left).max(axis=0)
    *innovations, disturbance = remains + fast.worst(
        rows, assumed.sizes(plant, max(zero_error, ASSUMED_ZERO_ERROR))
    )
    return {
        "the knock tracker's threshold": float(max(innovations) / threshold),
        "the largest disturbance estimate": float(disturbance + assumed.holding)
        / LARGEST_DISTURBANCE,
        "the largest zero estimate": float(zero / LARGEST_ZERO_ERROR),
    }


def _powers_until_they_shrink(error: _Error, box: Array) -> Array | None:
    """Return the powers of the step up to one that takes a box into a thousandth of itself."""
    count = 256
    while count < 1 << 19 and np.isfinite(box).all():
        if (np.abs(np.linalg.matrix_power(error.step, count)) @ box < 1e-3 * box).all():
            return error.powers(count)
        count *= 2
    return None
