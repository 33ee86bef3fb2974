"""The Gymnasium environments QubeSwingUp-v0 and QubeBalance-v0, registered on import."""

import math
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array, as_positive
from qube_homog._base.errors import InputError, MissingDependencyError, install_command
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.state import perturbed, require_spread
from qube_homog.qube.dynamics import wrap
from qube_homog.qube.parameters import (
    ARM_LIMIT,
    COUNT,
    FILTER_BANDWIDTH,
    VOLTAGE_LIMIT,
    CalibrationLike,
    as_calibration,
    loop_period,
)
from qube_homog.qube.real_qubes import drawn, names_the_range

try:
    import gymnasium
except ImportError:
    raise MissingDependencyError(
        f"The environments need Gymnasium. Install it with: {install_command('gymnasium')}"
    ) from None

__all__ = ["QubeEnv"]

_FALLEN = 0.35  # rad
_LARGEST = np.array([math.pi, math.pi, 200, 200], np.float32)


class QubeEnv(gymnasium.Env[Array, Array]):
    """The Qube as a policy of `qube_homog.run` meets it when it does its own swing-up.

    An observation is (θ, α, θ′, α′) from the encoders and the filter 50s/(s + 50), with α = 0
    upright. An action in [−1, 1] is a share of `max_voltage`. A step's reward is 1 at the target,
    and falls to 0 with the pendulum hanging or the arm at its limit, where the episode ends.

    Parameters
    ----------
    balance
        Start near upright, and also end once the pendulum is 0.35 rad away.
    plant, spread, loop_rate
        As in `qube_homog.run`. A spread, or "real_qubes", draws a new plant for each episode.
    max_voltage
        The volts of a full action, at most 10.
    duration
        Seconds after which an episode is truncated.
    """

    def __init__(
        self,
        balance: bool = False,
        plant: CalibrationLike = None,
        spread: float = 0.0,
        loop_rate: float = 250.0,
        max_voltage: float = 5.0,
        duration: float = 10.0,
    ) -> None:
        if as_positive("max_voltage", max_voltage) > VOLTAGE_LIMIT:
            raise InputError(f"max_voltage is {max_voltage:g}. Give at most {VOLTAGE_LIMIT:g}.")
        self._is_drawn = names_the_range(plant, spread)
        self._balance = balance
        self._plant = as_calibration(None if self._is_drawn else plant).parameters
        self._spread, self._period = require_spread(spread), loop_period(loop_rate)
        self._max_voltage = max_voltage
        self._speeds: Array = np.zeros(2)
        self._length = round(as_positive("duration", duration) * loop_rate)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def _observe(self, volts: float) -> tuple[Array, dict[str, Any]]:
        angles = self._device.exchange(-volts) * [-COUNT, COUNT]
        speeds = (angles - self._angles) / self._period if self._steps else np.zeros(2)
        self._speeds = speeds + math.exp(-FILTER_BANDWIDTH * self._period) * (self._speeds - speeds)
        self._angles: Array = angles
        truth = np.array(self._device.state.x)
        truth[1] = wrap(truth[1])
        x = np.array([angles[0], wrap(angles[1] + math.pi), *self._speeds], np.float32)
        return x.clip(-_LARGEST, _LARGEST), {"true_state": truth}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        random = self.np_random
        plant = perturbed(self._plant, random, self._spread) if self._spread else self._plant
        plant, zero_error = drawn(random) if self._is_drawn else (plant, 0.0)
        faults = [Fault(FaultKind.ZERO_ERROR, zero_error)] if zero_error else []
        self._device = MockDevice(plant, int(random.integers(2**31)), faults=faults)
        self._device.open(self._period)
        self._device.start()
        self._device.card.watchdog_stop()
        if self._balance:
            self._device.state.x[1] = random.uniform(-0.05, 0.05)
        self._steps, self._speeds = 0, np.zeros(2)
        return self._observe(0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        share = float(np.clip(action, -1, 1).item())
        if math.isnan(share):
            raise InputError("The action is NaN. Give a number from -1 to 1.")
        self._steps += 1
        x, info = self._observe(share * self._max_voltage)
        theta, alpha = abs(float(x[0])), abs(float(x[1]))
        reward = (1 + math.cos(alpha)) / 2 * max(1 - (theta / ARM_LIMIT) ** 2, 0.0)
        has_ended = theta > ARM_LIMIT or (self._balance and alpha > _FALLEN)
        return x, reward, has_ended, self._steps >= self._length, info


gymnasium.register("QubeSwingUp-v0", f"{__name__}:QubeEnv")
gymnasium.register("QubeBalance-v0", f"{__name__}:QubeEnv", kwargs={"balance": True})
