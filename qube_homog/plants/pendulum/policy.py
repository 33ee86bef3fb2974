"""A policy of the Gymnasium environments, as a controller."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.parts.functions import attribute
from qube_homog.plants.pendulum.parameters import VENDOR_GAIN

LARGEST_OBSERVATION = np.array([math.pi, math.pi, 200, 200], np.float32)
_LONGEST_GAP = 0.1  # s between two calls; after a longer one the pendulum has been caught anew
_STEADYING_TIME = 1.5  # s


def as_observation(x: ArrayLike) -> Array:
    return np.array(x, np.float32).clip(-LARGEST_OBSERVATION, LARGEST_OBSERVATION)


def as_volts(action: ArrayLike, max_voltage: float) -> float:
    try:
        share = float(np.asarray(action, float).item())
    except (TypeError, ValueError):
        share = math.nan
    if math.isnan(share):
        raise InputError(f"The action is {action!r:.60}. Give one number from -1 to 1.")
    return max_voltage * min(max(share, -1.0), 1.0)


class Policy:
    """It sees what it saw in its environment."""

    own_swing_up, __name__ = True, "policy"

    def __init__(self, act: Callable[[Array], Any], max_voltage: float, loop_rate: float) -> None:
        self._act, self._max_voltage, self.loop_rate = act, max_voltage, loop_rate

    def reset(self) -> None:
        if reset := attribute(self._act, "reset"):
            reset()

    def __call__(self, x: Array) -> float:
        return as_volts(self._act(as_observation(x)), self._max_voltage)


class BalancingPolicy(Policy):
    """It was trained near rest, so the vendor's gain first steadies each catch."""

    own_swing_up, signal_names = False, ("policy in charge",)
    _caught_at = _last_call = -math.inf

    def __call__(self, x: Array, time: float, signals: Array) -> float:  # type: ignore[override]
        if not 0 < time - self._last_call < _LONGEST_GAP:
            self._caught_at = time
        self._last_call, signals[0] = time, time - self._caught_at >= _STEADYING_TIME
        return super().__call__(x) if signals[0] else float(np.dot(VENDOR_GAIN, x))
