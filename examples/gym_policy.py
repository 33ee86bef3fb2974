"""One policy, first in the Gymnasium environment and then in `run`."""

from typing import Any

import gymnasium
import numpy as np

import qube_homog as qh
from qube_homog.gym import as_controller

VOLTS, RATE = 5.0, 250


def policy(x: Any) -> Any:
    """Pump energy in, and balance near the top. A trained network would take this place."""
    theta, alpha, arm_speed, speed = x
    if abs(alpha) < 0.35:
        return np.clip([np.dot([2, -35, 1.5, -3], x) / VOLTS], -1, 1)
    shortfall = 1 - np.cos(alpha) - speed**2 / 500  # it aims high, as the speed filter lags
    push = np.clip(15 * shortfall, -3, 3) * np.sign(speed * np.cos(alpha - 0.03 * speed) + 1e-9)
    return np.clip([(push - 0.8 * theta - 0.1 * arm_speed) / VOLTS], -1, 1)


environment = gymnasium.make("qube_homog.gym:QubeSwingUp-v0", max_voltage=VOLTS, loop_rate=RATE)
observation, _ = environment.reset(seed=0)
total, is_over = 0.0, False
while not is_over:
    observation, reward, has_ended, is_cut, _ = environment.step(policy(observation))
    total, is_over = total + float(reward), has_ended or is_cut
print(f"Return in the environment: {total:.0f} of {10 * RATE}")

run = qh.run(as_controller(policy, environment), duration=10)
print(run)
