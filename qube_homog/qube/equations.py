"""The nonlinear model, for a user's own simulations and controllers."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.extending import register_jitable

from qube_homog._base.arrays import Array
from qube_homog.qube.parameters import CalibrationLike, as_calibration


def qube_dynamics(calibration: CalibrationLike = None) -> Callable[[Any, Any], Array]:
    """Return the Qube's nonlinear model f(x, u) -> x′, which numba functions can call too.

    x is (θ, α, θ′, α′) with α = 0 upright, and u is in volts. `calibration` is as in `qube_model`.
    The model has the dead band, and dry friction as a constant times the sign of a speed. It has no
    delay, no static friction and no end stops. For a smooth one, set `arm_friction`,
    `pendulum_friction` and `dead_band` to 0.

    Raises
    ------
    InputError
        If the file is missing or malformed.
    """
    p = as_calibration(calibration).parameters
    J0, Jp, h, gravity = p.arm_inertia, p.pendulum_inertia, p.coupling, p.gravity_torque
    g, b, k, Tc = p.torque_per_volt, p.arm_damping, p.cable_stiffness, p.arm_friction
    bp, Tp, dead_band = p.pendulum_damping, p.pendulum_friction, p.dead_band

    def dynamics(x: Any, u: Any) -> Array:
        if len(x) != 4:
            raise ValueError("x must hold the four states: both angles, and then both speeds.")
        arm_speed, speed, volts = float(x[2]), float(x[3]), float(np.asarray(u).item())
        s, c = math.sin(x[1]), math.cos(x[1])
        on_arm = g * (volts - min(max(volts, -dead_band), dead_band)) - k * x[0] - b * arm_speed
        on_arm -= Tc * np.sign(arm_speed) + s * speed * (2 * Jp * c * arm_speed + h * speed)
        on_pivot = s * (gravity + Jp * c * arm_speed**2) - bp * speed - Tp * np.sign(speed)
        arm_mass = J0 + Jp * s * s
        determinant = arm_mass * Jp - (h * c) ** 2
        arm = (Jp * on_arm + h * c * on_pivot) / determinant
        pendulum = (h * c * on_arm + arm_mass * on_pivot) / determinant
        return np.array([arm_speed, speed, arm, pendulum])

    return cast(Callable[[Any, Any], Array], register_jitable(dynamics))
