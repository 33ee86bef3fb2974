"""The nonlinear equations of motion, with joints that truly stick.

With s = sin α and c = cos α:

    (J0 + Jp s²) θ″ − h c α″ + 2 Jp s c θ′α′ + h s α′² = g V − b θ′ − k θ − Tc sign θ′
    Jp α″ − h c θ″ − Jp s c θ′² − m g₀ l s = −bp α′ − Tp sign α′
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, cast

import numpy as np
from numba.extending import register_jitable

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined, kernel
from qube_homog._base.records import Record, struct
from qube_homog.core.bus import clip
from qube_homog.plants.pendulum.parameters import CalibrationLike, Parameters, as_calibration

PendulumModel = Annotated[Parameters, struct(**dict.fromkeys(Parameters.model_fields, "f8"))]
"""The annotation of the parameters in a record."""
LONGEST_STEP = 5e-4
_FRICTION_SPEED = 0.2  # rad/s


class _Holder(Record):
    model: PendulumModel


def model_record(parameters: Parameters) -> Parameters:
    """Return the parameters as compiled code takes them."""
    return _Holder(model=parameters).model


@inlined
def inertias_at(model: Parameters, alpha: float) -> tuple[float, float]:
    """Return the inertia about the motor's axis, and its coupling with the pendulum."""
    cosine = math.cos(alpha)
    return model.arm_inertia + model.pendulum_inertia * (1 - cosine**2), model.coupling * cosine


@inlined
def _smooth_terms(
    model: Parameters, theta: float, alpha: float, arm_speed: float, pendulum_speed: float
) -> tuple[float, float, float, float]:
    """Return the mass matrix's two varying entries, and both torques but motor and dry friction."""
    s, c = math.sin(alpha), math.cos(alpha)
    spin = model.pendulum_inertia * s * c * arm_speed
    return (
        model.arm_inertia + model.pendulum_inertia * s * s,
        -model.coupling * c,
        -(2 * spin + model.coupling * s * pendulum_speed) * pendulum_speed
        - model.arm_damping * arm_speed
        - model.cable_stiffness * theta,
        spin * arm_speed + model.gravity_torque * s - model.pendulum_damping * pendulum_speed,
    )


@inlined
def accelerations(model: Parameters, x: Any, volts: float) -> tuple[float, float]:
    """Return θ″ and α″, with the arm's dry friction smoothed."""
    arm_mass, cross, on_arm, on_pivot = _smooth_terms(model, x[0], x[1], x[2], x[3])
    smoothed = math.sqrt(x[2] ** 2 + _FRICTION_SPEED**2)
    on_arm += model.torque_per_volt * volts - model.arm_friction * x[2] / smoothed
    inverse = 1 / (arm_mass * model.pendulum_inertia - cross * cross)
    return (
        (model.pendulum_inertia * on_arm - cross * on_pivot) * inverse,
        (arm_mass * on_pivot - cross * on_arm) * inverse,
    )


@inlined
def _speeds_after(
    model: Parameters, x: Array, at: tuple[float, float, float, float], torque: float, dt: float
) -> tuple[float, float]:
    """Step the speeds of `x` by the forces at the state `at`.

    Dry friction is the bounded impulse that comes closest to stopping each joint. So a joint
    sticks exactly, and for as long as friction can hold it.
    """
    arm_mass, cross, arm_torque, pendulum_torque = _smooth_terms(model, *at)
    inverse = 1 / (arm_mass * model.pendulum_inertia - cross * cross)
    w_arm = model.pendulum_inertia * inverse
    w_cross = -cross * inverse
    w_pendulum = arm_mass * inverse
    arm = x[2] + dt * (w_arm * (arm_torque + torque) + w_cross * pendulum_torque)
    pendulum = x[3] + dt * (w_cross * (arm_torque + torque) + w_pendulum * pendulum_torque)

    # The least of a convex quadratic over a box: try the pendulum stuck, then let it slip.
    arm_most, pendulum_most = dt * model.arm_friction, dt * model.pendulum_friction
    arm_impulse = clip(-(arm_mass * arm + cross * pendulum), arm_most)
    holding = -(pendulum + w_cross * arm_impulse) / w_pendulum
    pendulum_impulse = clip(holding, pendulum_most)
    if pendulum_impulse != holding:
        arm_impulse = clip(-(arm + w_cross * pendulum_impulse) / w_arm, arm_most)
    arm += w_arm * arm_impulse + w_cross * pendulum_impulse
    pendulum += w_cross * arm_impulse + w_pendulum * pendulum_impulse
    return (
        0.0 if abs(arm_impulse) < arm_most else arm,
        0.0 if abs(pendulum_impulse) < pendulum_most else pendulum,
    )


@kernel
def advance(model: Parameters, x: Array, torque: float, duration: float) -> None:
    """Move the state `x` on under a constant torque at the arm, by the midpoint rule."""
    steps = math.ceil(duration / LONGEST_STEP - 1e-6)
    for _ in range(steps):
        dt = duration / steps
        arm, pendulum = _speeds_after(model, x, (x[0], x[1], x[2], x[3]), torque, dt / 2)
        middle = (x[0] + dt / 2 * x[2], x[1] + dt / 2 * x[3], arm, pendulum)
        arm, pendulum = _speeds_after(model, x, middle, torque, dt)
        x[0] += dt / 2 * (x[2] + arm)
        x[1] += dt / 2 * (x[3] + pendulum)
        x[2], x[3] = arm, pendulum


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
