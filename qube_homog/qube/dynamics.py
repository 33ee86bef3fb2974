"""The nonlinear equations of motion, with joints that truly stick.

With s = sin α and c = cos α:

    (J0 + Jp s²) θ″ − h c α″ + 2 Jp s c θ′α′ + h s α′² = g V − b θ′ − k θ − Tc sign θ′
    Jp α″ − h c θ″ − Jp s c θ′² − m g₀ l s = −bp α′ − Tp sign α′
"""

import math

from qube_homog._base.arrays import Array
from qube_homog._base.jit import Record, inlined, kernel, new_record, record_type
from qube_homog.qube.parameters import Parameters

MODEL = record_type(**dict.fromkeys(Parameters.model_fields, "f8"))
LONGEST_STEP = 5e-4


def model_record(parameters: Parameters) -> Record:
    return new_record(MODEL, **parameters.model_dump())


@inlined
def clip(value: float, limit: float) -> float:
    """Limit a value to ±limit, and let NaN through."""
    return limit if value > limit else -limit if value < -limit else value


@inlined
def wrap(angle: float) -> float:
    """Return the same angle in [−π, π)."""
    return angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5)


@inlined
def _smooth_terms(
    model: Record, theta: float, alpha: float, arm_speed: float, pendulum_speed: float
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
def _speeds_after(
    model: Record, x: Array, at: tuple[float, float, float, float], torque: float, dt: float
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
def advance(model: Record, x: Array, torque: float, duration: float) -> None:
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
