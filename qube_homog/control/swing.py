"""Swing-up by energy, with the arm kept near its centre.

Energies are in units of m g l, from −2 hanging to 0 upright. The constants come from a search over
mocks whose inertias and motor differed from the model by up to 25 %.
"""

import math

from qube_homog._base.jit import Record, inlined
from qube_homog.control.state import time_in_mode
from qube_homog.qube.dynamics import clip
from qube_homog.qube.parameters import QUICK_BANDWIDTH

CATCH_ANGLE = 0.35
FALL_ANGLE = 0.8
_CATCH_MOMENTUM = 0.83
_LOST_MOMENTUM = 1.1
_CATCH_ARM_SHARE = 0.53

# The arm's recoil lightens the pendulum, and stopping the arm would change its speed.
_RECOIL_SHARE = 0.87
_ARM_SPEED_SHARE = 0.34
_ENERGY_GAIN = 34.0  # V
_FULL_PUSH_SPEED = 4.7  # rad/s; below it the push fades, so that noise cannot flip it
_PUSH_LAG = 0.032  # s
_CENTRING_STIFFNESS = 0.7
_CENTRING_DAMPING = 0.1
_CENTRING_RECOIL = 1.0
_CENTRING_GROWTH = 2.5

_FIRST_PUSH = 0.91  # V
_PUSH_GROWTH = 0.43  # V/s, for a Qube with a weak motor or much friction
_STRONGEST_PUSH = 4.5  # the card reports a stall only above 5 V
_LEARNING_RATE = 1.6
_LEARNS_WITHIN = 0.65

_RETURN_STIFFNESS = 6.0
_RETURN_DAMPING = 1.6


@inlined
def _energy(model: Record, memory: Record) -> float:
    arm_speed, speed = memory.quick_speed[0], memory.quick_speed[1]
    # The filtered speed is a little old; the energy needs the angle of the same moment.
    cosine = math.cos(memory.alpha - speed / QUICK_BANDWIDTH)
    coupling = model.coupling * cosine
    arm_mass = model.arm_inertia + model.pendulum_inertia * (1 - cosine**2)
    inertia = model.pendulum_inertia - _RECOIL_SHARE * coupling**2 / arm_mass
    speed -= _ARM_SPEED_SHARE * coupling / model.pendulum_inertia * arm_speed
    return float(inertia * speed**2 / (2 * model.gravity_torque) + cosine - 1)


@inlined
def pump(model: Record, memory: Record, target: float, push: float) -> float:
    """Return the voltage that leads the pendulum to a target energy with pushes of a given size."""
    energy, speed = _energy(model, memory), memory.quick_speed[1]
    # The energy rises at h cos α · α′ θ″. At exact rest any push will do.
    leverage = math.cos(memory.alpha - _PUSH_LAG * speed) * speed / _FULL_PUSH_SPEED
    direction = clip(leverage, 1.0) if energy > -1.98 else math.copysign(1.0, leverage)
    # Centring leaves the arm's recoil alone: to resist that would drain the pendulum.
    recoil = _CENTRING_RECOIL * model.coupling / model.arm_inertia
    drift = memory.theta - recoil * math.sin(memory.alpha)
    drift_speed = memory.quick_speed[0] - recoil * math.cos(memory.alpha) * speed
    centring = _CENTRING_STIFFNESS * drift + _CENTRING_DAMPING * drift_speed
    centring *= 1 + _CENTRING_GROWTH * drift**2
    return float(clip(_ENERGY_GAIN * (target - energy), push) * direction - centring)


@inlined
def swing_up(model: Record, memory: Record) -> float:
    """Pump, and move the target by how far each swing falls short of the top or overshoots it."""
    alpha, speed = memory.alpha, memory.quick_speed[1]
    if abs(alpha) > 2.5:
        memory.aimed = abs(_energy(model, memory) - memory.energy_target) < _LEARNS_WITHIN
    elif memory.aimed and abs(alpha) < 1.5 and alpha * speed > 0:
        kinetic = model.pendulum_inertia * speed**2 / (2 * model.gravity_torque)
        shortfall = 1 - math.cos(alpha) - kinetic
        memory.energy_target = clip(memory.energy_target + _LEARNING_RATE * shortfall, 1.0)
        memory.aimed = False
    push = min(_FIRST_PUSH + _PUSH_GROWTH * time_in_mode(memory), _STRONGEST_PUSH)
    return pump(model, memory, memory.energy_target, push)


@inlined
def _falling_mode(model: Record, memory: Record, arm_share: float) -> float:
    """Return, in rad, how far the pendulum is from a path that ends at rest on top."""
    time_constant = math.sqrt(model.pendulum_inertia / model.gravity_torque)
    speed = memory.quick_speed[1] - arm_share * memory.quick_speed[0]
    return float(abs(memory.alpha + time_constant * speed))


@inlined
def can_catch(model: Record, memory: Record) -> bool:
    is_near = abs(memory.alpha) < CATCH_ANGLE
    return bool(is_near and _falling_mode(model, memory, _CATCH_ARM_SHARE) < _CATCH_MOMENTUM)


@inlined
def is_lost(model: Record, memory: Record) -> bool:
    """Tell whether the pendulum is beyond saving, so that a chase would only fling the arm."""
    arm_share = model.coupling / model.pendulum_inertia
    return bool(
        abs(memory.alpha) > FALL_ANGLE or _falling_mode(model, memory, arm_share) > _LOST_MOMENTUM
    )


@inlined
def return_arm(memory: Record) -> float:
    """Return the voltage that brakes the arm and leads it back, whatever the pendulum does."""
    return float(-_RETURN_STIFFNESS * memory.theta - _RETURN_DAMPING * memory.quick_speed[0])


@inlined
def arm_is_back(memory: Record) -> bool:
    return bool(abs(memory.theta) < 0.4 and abs(memory.quick_speed[0]) < 3.0)
