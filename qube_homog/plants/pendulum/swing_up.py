"""Swing-up by energy, with the arm kept near its centre.

Energies are in units of m g l, from −2 hanging to 0 upright. The constants come from a search over
mocks whose inertias and motor differed from the model by up to 25 %.
"""

import math
from dataclasses import dataclass

from qube_homog._base.jit import inlined
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, clip, time_in_mode
from qube_homog.core.part import Setting, SwingUp
from qube_homog.core.qube import QUICK_BANDWIDTH
from qube_homog.plants.pendulum.dynamics import PendulumModel
from qube_homog.plants.pendulum.parameters import Parameters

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


@inlined
def _energy(model: Parameters, bus: Bus) -> float:
    arm_speed, speed = bus.quick_speed[0], bus.quick_speed[1]
    # The filtered speed is a little old; the energy needs the angle of the same moment.
    cosine = math.cos(bus.angles[1] - speed / QUICK_BANDWIDTH)
    coupling = model.coupling * cosine
    arm_mass = model.arm_inertia + model.pendulum_inertia * (1 - cosine**2)
    inertia = model.pendulum_inertia - _RECOIL_SHARE * coupling**2 / arm_mass
    speed -= _ARM_SPEED_SHARE * coupling / model.pendulum_inertia * arm_speed
    return float(inertia * speed**2 / (2 * model.gravity_torque) + cosine - 1)


@inlined
def pump(model: Parameters, bus: Bus, target: float, push: float) -> float:
    """Return the voltage that leads the pendulum to a target energy with pushes of a given size."""
    energy, speed = _energy(model, bus), bus.quick_speed[1]
    # The energy rises at h cos α · α′ θ″. At exact rest any push will do.
    leverage = math.cos(bus.angles[1] - _PUSH_LAG * speed) * speed / _FULL_PUSH_SPEED
    direction = clip(leverage, 1.0) if energy > -1.98 else math.copysign(1.0, leverage)
    # Centring leaves the arm's recoil alone: to resist that would drain the pendulum.
    recoil = _CENTRING_RECOIL * model.coupling / model.arm_inertia
    drift = bus.angles[0] - recoil * math.sin(bus.angles[1])
    drift_speed = bus.quick_speed[0] - recoil * math.cos(bus.angles[1]) * speed
    centring = _CENTRING_STIFFNESS * drift + _CENTRING_DAMPING * drift_speed
    centring *= 1 + _CENTRING_GROWTH * drift**2
    return float(clip(_ENERGY_GAIN * (target - energy), push) * direction - centring)


class _Own(Record):
    model: PendulumModel
    target: float = 0.0
    is_aimed: bool = False


def _swing(own: _Own, bus: Bus) -> None:
    model, alpha, speed = own.model, bus.angles[1], bus.quick_speed[1]
    if abs(alpha) > 2.5:
        own.is_aimed = abs(_energy(model, bus) - own.target) < _LEARNS_WITHIN
    elif own.is_aimed and abs(alpha) < 1.5 and alpha * speed > 0:
        kinetic = model.pendulum_inertia * speed**2 / (2 * model.gravity_torque)
        shortfall = 1 - math.cos(alpha) - kinetic
        own.target, own.is_aimed = clip(own.target + _LEARNING_RATE * shortfall, 1.0), False
    push = min(_FIRST_PUSH + _PUSH_GROWTH * time_in_mode(bus), _STRONGEST_PUSH)
    bus.feedback = pump(model, bus, own.target, push)


def _forget(own: _Own, bus: Bus) -> None:
    own.target, own.is_aimed = 0.0, False


@dataclass(frozen=True)
class EnergySwingUp(SwingUp[_Own]):
    """It moves its target by how far each swing falls short of the top or overshoots it."""

    name, step, reset = "energy", _swing, _forget

    def build(self, setting: Setting) -> _Own:
        return _Own(model=setting.model)
