"""The swing-ups: along a plan, and by energy with the arm kept near its centre.

Energies are in units of m g l, from −2 hanging to 0 upright.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import Record, struct
from qube_homog.core.bus import Bus, clip, time_in_mode, wrap
from qube_homog.core.part import Report, Setting, SwingUp
from qube_homog.plants.pendulum.defaults import shipped_plan
from qube_homog.plants.pendulum.dynamics import PendulumModel, accelerations
from qube_homog.plants.pendulum.planning import MOST_VOLTAGE, ROWS, plan_for

STRONGEST_PUSH = 4.9  # V; the card reports a stall only above 5
_FARTHEST_OFF = (0.6, 0.9)  # rad of each angle from the plan
_BLENDING_TIME = 0.04  # s


class Pumping(NamedTuple):
    """The energy law's constants, from `scripts/tune_swing_up.py`."""

    # The arm's recoil lightens the pendulum, and stopping the arm would change its speed.
    recoil_share: float = 0.87
    arm_speed_share: float = 0.34
    energy_gain: float = 34.0  # V
    full_push_speed: float = 4.7  # rad/s; below it the push fades, so that noise cannot flip it
    push_lag: float = 0.032  # s
    stiffness: float = 0.7  # of the centring
    damping: float = 0.1
    stiffening: float = 2.5
    first_push: float = 2.0  # V
    push_growth: float = 0.43  # V/s, for a Qube with a weak motor or much friction
    first_target: float = 0.0
    learning_rate: float = 1.6
    learns_within: float = 0.65
    catch_angle: float = 0.35  # rad


class _Energy(Record):
    model: PendulumModel
    law: Annotated[Pumping, struct(**dict.fromkeys(Pumping._fields, "f8"))]
    target: float = 0.0
    is_aimed: bool = False


@inlined
def _energy(own: _Energy, x: Array) -> float:
    model, cosine = own.model, math.cos(x[1])
    coupling = model.coupling * cosine
    arm_mass = model.arm_inertia + model.pendulum_inertia * (1 - cosine**2)
    inertia = model.pendulum_inertia - own.law.recoil_share * coupling**2 / arm_mass
    speed = x[3] - own.law.arm_speed_share * coupling / model.pendulum_inertia * x[2]
    return float(inertia * speed**2 / (2 * model.gravity_torque) + cosine - 1)


@inlined
def pump(own: _Energy, bus: Bus, target: float, push: float) -> float:
    """Return the voltage that leads the pendulum to a target energy with pushes of a given size."""
    law, x = own.law, bus.nonlinear
    energy = _energy(own, x)
    # The energy rises at h cos α · α′ θ″. At exact rest any push will do.
    leverage = math.cos(x[1] - law.push_lag * x[3]) * x[3] / law.full_push_speed
    direction = clip(leverage, 1.0) if energy > -1.98 else math.copysign(1.0, leverage)
    # Centring leaves the arm's recoil alone: to resist that would drain the pendulum.
    recoil = own.model.coupling / own.model.arm_inertia
    drift, drift_speed = x[0] - recoil * math.sin(x[1]), x[2] - recoil * math.cos(x[1]) * x[3]
    centring = (law.stiffness * drift + law.damping * drift_speed) * (1 + law.stiffening * drift**2)
    pushing = clip(law.energy_gain * (target - energy), push) * direction
    return float(clip(pushing - centring, STRONGEST_PUSH))


@inlined
def _by_energy(own: _Energy, bus: Bus) -> float:
    model, law, alpha, speed = own.model, own.law, bus.nonlinear[1], bus.nonlinear[3]
    if abs(alpha) > 2.5:
        own.is_aimed = abs(_energy(own, bus.nonlinear) - own.target) < law.learns_within
    elif own.is_aimed and abs(alpha) < 1.5 and alpha * speed > 0:
        kinetic = model.pendulum_inertia * speed**2 / (2 * model.gravity_torque)
        shortfall = 1 - math.cos(alpha) - kinetic
        own.target, own.is_aimed = clip(own.target + law.learning_rate * shortfall, 1.0), False
    bus.catch_after = bus.time + 1.0 * (abs(alpha) > law.catch_angle)
    return pump(own, bus, own.target, law.first_push + law.push_growth * time_in_mode(bus))


def _swing(own: _Energy, bus: Bus) -> None:
    bus.feedback = _by_energy(own, bus)


def _forget(own: _Energy, bus: Bus) -> None:
    own.target, own.is_aimed = own.law.first_target, False


@dataclass(frozen=True)
class EnergySwingUp(SwingUp[_Energy]):
    """It moves its target by how far each swing falls short of the top or overshoots it."""

    law: Pumping = Pumping()  # noqa: RUF009 (immutable)
    name, step, reset = "energy", _swing, _forget

    def build(self, setting: Setting) -> _Energy:
        return _Energy(model=setting.model, law=self.law)


class _Planned(Record):
    duration: float  # 0 if the model has no plan
    rows: Annotated[Array, (ROWS, 9)]
    energy: _Energy
    attempts: int = 0
    left_at: float = 0.0  # s after the start-up
    offset: float = 0.0  # V, which fades after that


@inlined
def _along_the_plan(own: _Planned, bus: Bus) -> float:
    """Return the voltage, or NaN if the plan is over or the Qube is too far from it."""
    place, model, x = time_in_mode(bus) / own.duration * (ROWS - 1), own.energy.model, bus.nonlinear
    if not place < ROWS + 1:  # which leaves the catch a step or two
        return math.nan
    row = min(int(place), ROWS - 2)
    before, after, share = own.rows[row], own.rows[row + 1], min(place - row, 1.0)
    arm, pendulum = accelerations(model, x, bus.command + x[4])
    volts = planned = before[4] + share * (after[4] - before[4])
    for i, rate in enumerate((x[2], x[3], arm, pendulum)):
        error = x[i] + model.delay * rate - before[i] - share * (after[i] - before[i])
        error = wrap(error) if i == 1 else error
        if i < 2 and abs(error) > _FARTHEST_OFF[i]:
            return math.nan
        volts += (before[5 + i] + share * (after[5 + i] - before[5 + i])) * error
    bus.catch_after = bus.mode_start + own.duration - 0.01
    return float(clip(volts - x[4] + clip(planned, model.dead_band), STRONGEST_PUSH))


@inlined
def _is_possible(own: _Planned, bus: Bus) -> bool:
    return own.duration > 0 and bus.voltage_limit >= STRONGEST_PUSH


def _follow(own: _Planned, bus: Bus) -> None:
    is_on_it = own.attempts == 1 and _is_possible(own, bus) and not own.left_at
    volts = _along_the_plan(own, bus) if is_on_it else math.nan
    if math.isnan(volts):
        volts = _by_energy(own.energy, bus)
        if is_on_it:
            own.left_at, own.offset = time_in_mode(bus) + 1e-9, bus.command - volts
        volts = clip(volts + own.offset, STRONGEST_PUSH)
        own.offset *= math.exp(-bus.dt / _BLENDING_TIME)
    bus.feedback = volts


def _begin(own: _Planned, bus: Bus) -> None:
    own.attempts, own.offset = own.attempts + 1, 0.0
    own.energy.target, own.energy.is_aimed = own.energy.law.first_target, False


@dataclass(frozen=True)
class PlannedSwingUp(SwingUp[_Planned]):
    """The energy law takes over if the Qube leaves the plan, and serves after a fall."""

    knots: tuple[float, ...] | None = None  # from which the plan for the model is found
    law: Pumping = Pumping()  # noqa: RUF009 (immutable)
    name, step, reset = "planned", _follow, _begin

    def build(self, setting: Setting) -> _Planned:
        plan = plan_for(setting.model, self.knots or shipped_plan())
        duration, rows = plan or (0.0, np.zeros((ROWS, 9)))
        return _Planned(duration=duration, rows=rows, energy=EnergySwingUp(self.law).build(setting))

    def report(self, own: _Planned, bus: Bus, report: Report) -> None:
        followed = bool(_is_possible(own, bus) and not own.left_at)
        report.events["followed_plan"] = followed if own.attempts else None
        if own.attempts and not followed:
            why = (
                f"The Qube left the planned swing-up after {own.left_at:.2f} s"
                if own.left_at
                else f"The planned swing-up needs a voltage limit of {math.ceil(STRONGEST_PUSH)} V"
                if own.duration
                else f"This calibration has no planned swing-up within {MOST_VOLTAGE:g} V"
            )
            cure = " If nothing touched it, run qube-homog calibrate." * bool(own.left_at)
            report.notices.append(f"{why}, so the energy law took over.{cure}")
