"""The Gymnasium environments QubeSwingUp-v0 and QubeBalance-v0, registered on import."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array, as_matrix, as_positive
from qube_homog._base.errors import (
    InputError,
    MissingDependencyError,
    explaining_text,
    install_command,
)
from qube_homog.core.bus import wrap
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.plants.pendulum.parameters import (
    ARM_LIMIT,
    GIVE_UP_MARGIN,
    CalibrationLike,
    as_calibration,
    load_calibration,
)
from qube_homog.plants.pendulum.policy import (
    LARGEST_OBSERVATION,
    BalancingPolicy,
    Policy,
    as_observation,
    as_volts,
)
from qube_homog.plants.pendulum.real_qubes import names_the_range
from qube_homog.rig.backends import Rig
from qube_homog.rig.episode import Episode

try:
    import gymnasium
except ImportError:
    raise MissingDependencyError(
        f"The environments need Gymnasium. Install it with: {install_command('gymnasium')}"
    ) from None

__all__ = ["QubeEnv", "as_controller"]

_FALLEN = 0.35  # rad
_MOST_DRAWS = 20
_PICTURE = (400, 400)
_ONLOOKERS = (
    "PassiveEnvChecker",
    "OrderEnforcing",
    "TimeLimit",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "Monitor",
)


def _chosen_state(options: dict[str, Any] | None) -> Array | None:
    if unknown := set(options or {}) - {"state"}:
        raise InputError(f"reset has no option {unknown.pop()!r}. Its only option is 'state'.")
    if not options or options["state"] is None:
        return None
    x = as_matrix("The state", options["state"], 1, 4)[0]
    if abs(x[0]) > (limit := ARM_LIMIT - GIVE_UP_MARGIN):
        raise InputError(f"The arm starts at {x[0]:g} rad. Keep it within {limit:g} rad.")
    return np.array([x[0], wrap(x[1]), x[2], x[3]])


class QubeEnv(gymnasium.Env[Array, Array]):
    """The Qube as a policy meets it in `qube_homog.run`, with the same start-up and guards.

    An observation is (θ, α, θ′, α′) from the encoders and the filter 50s/(s + 50), with α = 0
    upright. An action in [−1, 1] is a share of `max_voltage`. A step's reward is 1 at the target,
    and falls to 0 with the pendulum hanging or the arm at its limit. An episode terminates when a
    guard of `run` would take over, and `info["stopped_by"]` names it. `info["true_state"]` is the
    simulation's state, which `reset(options={"state": x})` sets.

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
    render_mode
        None, or "rgb_array" for a picture of 400 by 400 pixels.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 250}  # noqa: RUF012

    @explaining_text
    def __init__(
        self,
        balance: bool = False,
        plant: CalibrationLike = None,
        spread: float = 0.0,
        loop_rate: float = 250.0,
        max_voltage: float = 5.0,
        duration: float = 10.0,
        render_mode: str | None = None,
    ) -> None:
        if as_positive("max_voltage", max_voltage) > VOLTAGE_LIMIT:
            raise InputError(f"max_voltage is {max_voltage:g}. Give at most {VOLTAGE_LIMIT:g}.")
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"There is no render_mode {render_mode!r}. Give 'rgb_array' or None.")
        plant = plant if names_the_range(plant, spread) else as_calibration(plant)
        self._rig = Rig(plant=plant, spread=spread, loop_rate=loop_rate)
        self._balance, self._max_voltage, self._model = balance, max_voltage, load_calibration()
        self._length = round(as_positive("duration", duration) * loop_rate)
        self._episode: Episode | None = None
        self.render_mode, self.metadata = render_mode, self.metadata | {"render_fps": loop_rate}
        self.observation_space = gymnasium.spaces.Box(-LARGEST_OBSERVATION, LARGEST_OBSERVATION)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def _running(self) -> Episode:
        if self._episode is None:
            raise gymnasium.error.ResetNeeded("Call reset first.")
        return self._episode

    def _observe(self) -> tuple[Array, dict[str, Any]]:
        episode = self._running()
        x, truth = as_observation(episode.observed), np.array(episode.true_state)
        truth[1] = wrap(truth[1])
        fall = "fall" if self._balance and abs(x[1]) > _FALLEN else ""
        return x, {"true_state": truth, "stopped_by": fall or episode.stopped_by or ""}

    def _started(self, seed: int | None, draws: int = _MOST_DRAWS) -> Episode:
        """A seed gives the Qube that it gives in `run`, unless a random one fails its start-up."""
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        device: Any = dataclasses.replace(self._rig, seed=seed).device(self._model, [])
        try:
            return Episode(device.state, self._rig.loop_rate)
        except InputError:
            if not (self._rig.spread and draws):
                raise
        return self._started(None, draws - 1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        state = _chosen_state(options)
        super().reset(seed=seed)
        self._episode, self._steps = self._started(seed), 0
        if state is None and self._balance:
            state = np.array([0, self.np_random.uniform(-0.05, 0.05), 0, 0])
        if state is not None:
            self._episode.place(state, self._balance)
        return self._observe()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._running().step(as_volts(action, self._max_voltage))
        self._steps += 1
        x, info = self._observe()
        reward = (1 + math.cos(x[1])) / 2 * max(1 - (float(x[0]) / ARM_LIMIT) ** 2, 0.0)
        return x, reward, bool(info["stopped_by"]), self._steps >= self._length, info

    def render(self) -> Any:
        from qube_homog.presentation.animation import picture

        theta, alpha = self._running().true_state[:2]
        return np.array(picture([theta, alpha], _PICTURE)) if self.render_mode else None


def _predict(model: Any, observation: Array) -> Any:
    return model.predict(observation, deterministic=True)[0]


def as_controller(policy: Any, env: gymnasium.Env[Any, Any]) -> Callable[..., float]:
    """Return a controller for `run` and `compare` that acts as `policy` does in `env`.

    `policy` is a function from an observation to an action, or a model with `predict`, as those
    of Stable-Baselines3. A policy that only balances takes over 1.5 s after each catch.

    Raises
    ------
    InputError
        If `env` is not one of ours, or has a wrapper that may change observations or actions.
    """
    qube = getattr(env, "unwrapped", None)
    if not isinstance(qube, QubeEnv):
        raise InputError(
            "env must be a single QubeSwingUp-v0 or QubeBalance-v0. Make one for this."
        )
    while isinstance(env, gymnasium.Wrapper):
        if not (isinstance(env, gymnasium.RewardWrapper) or type(env).__name__ in _ONLOOKERS):
            raise InputError(
                f"The wrapper {type(env).__name__} may change what the policy sees or does, and "
                "a run has no wrappers. Do that inside the policy, and give env.unwrapped."
            )
        env = env.env
    act = partial(_predict, policy) if hasattr(policy, "predict") else policy
    if not callable(act):
        raise InputError("The policy must be a function of the observation, or have predict.")
    kind = BalancingPolicy if qube._balance else Policy
    return kind(act, qube._max_voltage, qube._rig.loop_rate)


gymnasium.register("QubeSwingUp-v0", f"{__name__}:QubeEnv")
gymnasium.register("QubeBalance-v0", f"{__name__}:QubeEnv", kwargs={"balance": True})
