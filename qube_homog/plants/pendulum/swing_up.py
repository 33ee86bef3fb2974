"""The swing-ups: along a plan, and by energy with the arm kept near its centre.

Energies are in units of m g l, from −2 hanging to 0 upright.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import Record, struct
from qube_homog.core.bus import Bus, clip, time_in_mode, wrap
from qube_homog.core.part import Report, Setting, SwingUp
from qube_homog.core.qube import QUICK_BANDWIDTH
from qube_homog.plants.pendulum.defaults import shipped_plan
from qube_homog.plants.pendulum.dynamics import PendulumModel, accelerations
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.planning import MOST_VOLTAGE, ROWS, plan_for

STRONGEST_PUSH = 4.9  # V; the card reports a stall only above 5
_FARTHEST_OFF = (0.6, 0.22)  # rad of each angle from the plan
_SETTLING_IN = 0.3  # of the plan, in which the swing of the test pulse may still be in that error
_EARLY = 0.01  # s before the plan's end, from which the pendulum may be caught
_BLENDING_TIME = 0.04  # s


class Pumping(NamedTuple):
    """The energy law's constants, from `scripts/tune_swing_up.py`."""

    # The arm's recoil lightens the pendulum, and stopping the arm would change its speed.
    recoil_share: float = 1.05
    arm_speed_share: float = 0.157
    energy_gain: float = 54.0  # V
    full_push_speed: float = 4.06  # rad/s; below it the push fades, so that noise cannot flip it
    push_lag: float = 0.0392  # s
    stiffness: float = 0.7  # of the centring
    damping: float = 0.248
    stiffening: float = 3.12
    first_push: float = 3.67  # V
    push_growth: float = 0.173  # V/s, for a Qube with a weak motor or much friction
    learning_rate: float = 1.44
    learns_within: float = 0.514


CAUTIOUS = Pumping(0.87, 0.34, 34.0, 4.7, 0.025, 0.7, 0.1, 2.5, 0.91, 0.43, 1.6, 0.65)
"""It takes twice as long, and loses fewer pendulums on a Qube that is far from its model."""
PumpingLaw = Annotated[Pumping, struct(**dict.fromkeys(Pumping._fields, "f8"))]
"""Its annotation in a record."""


class _Energy(Record):
    model: PendulumModel
    law: PumpingLaw
    doubts_model: bool  # and so the filter's estimate
    target: float = 0.0
    is_aimed: bool = False


@inlined
def _energy(model: Parameters, law: Pumping, x: Any) -> float:
    cosine = math.cos(x[1])
    coupling = model.coupling * cosine
    arm_mass = model.arm_inertia + model.pendulum_inertia * (1 - cosine**2)
    inertia = model.pendulum_inertia - law.recoil_share * coupling**2 / arm_mass
    speed = x[3] - law.arm_speed_share * coupling / model.pendulum_inertia * x[2]
    return float(inertia * speed**2 / (2 * model.gravity_torque) + cosine - 1)


@inlined
def pump(model: Parameters, law: Pumping, x: Any, target: float, push: float) -> float:
    """Return the voltage that leads the pendulum to a target energy with pushes of a given size."""
    energy = _energy(model, law, x)
    # The energy rises at h cos α · α′ θ″. At exact rest any push will do.
    leverage = math.cos(x[1] - law.push_lag * x[3]) * x[3] / law.full_push_speed
    direction = clip(leverage, 1.0) if energy > -1.98 else math.copysign(1.0, leverage)
    # Centring leaves the arm's recoil alone: to resist that would drain the pendulum.
    recoil = model.coupling / model.arm_inertia
    drift, drift_speed = x[0] - recoil * math.sin(x[1]), x[2] - recoil * math.cos(x[1]) * x[3]
    centring = (law.stiffness * drift + law.damping * drift_speed) * (1 + law.stiffening * drift**2)
    pushing = clip(law.energy_gain * (target - energy), push) * direction
    return float(clip(pushing - centring, STRONGEST_PUSH))


@inlined
def _by_energy(own: _Energy, bus: Bus) -> float:
    model, law, z, speeds = own.model, own.law, bus.nonlinear, bus.quick_speed
    x = z[0], z[1], z[2], z[3]
    if own.doubts_model:  # the filtered speed is a little old, and the angle must match it
        x = bus.angles[0], bus.angles[1] - speeds[1] / QUICK_BANDWIDTH, speeds[0], speeds[1]
    alpha, speed = x[1], x[3]
    if abs(alpha) > 2.5:
        own.is_aimed = abs(_energy(model, law, x) - own.target) < law.learns_within
    elif own.is_aimed and abs(alpha) < 1.5 and alpha * speed > 0:
        kinetic = model.pendulum_inertia * speed**2 / (2 * model.gravity_torque)
        shortfall = 1 - math.cos(alpha) - kinetic
        own.target, own.is_aimed = clip(own.target + law.learning_rate * shortfall, 1.0), False
    push = law.first_push + law.push_growth * time_in_mode(bus)
    return pump(model, law, x, own.target, push)


def _swing(own: _Energy, bus: Bus) -> None:
    bus.feedback = _by_energy(own, bus)


def _forget(own: _Energy, bus: Bus) -> None:
    own.target, own.is_aimed = 0.0, False


@dataclass(frozen=True)
class EnergySwingUp(SwingUp[_Energy]):
    """It moves its target by how far each swing falls short of the top or overshoots it."""

    law: Pumping = Pumping()  # noqa: RUF009 (immutable)
    name, step, reset = "energy", _swing, _forget

    def build(self, setting: Setting) -> _Energy:
        return _Energy(model=setting.model, law=self.law, doubts_model=self.law == CAUTIOUS)


class _Planned(Record):
    duration: float  # 0 if the model has no plan
    rows: Annotated[Array, (ROWS, 9)]
    energy: _Energy
    cautious: _Energy  # for a Qube that has not followed the plan
    attempts: int = 0
    followed_for: float = 0.0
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
        if i < 2 and place > _SETTLING_IN * ROWS and abs(error) > _FARTHEST_OFF[i]:
            return math.nan
        volts += (before[5 + i] + share * (after[5 + i] - before[5 + i])) * error
    bus.catch_after, own.followed_for = bus.mode_start + own.duration - _EARLY, time_in_mode(bus)
    return float(clip(volts - x[4] + clip(planned, model.dead_band), STRONGEST_PUSH))


@inlined
def _is_possible(own: _Planned, bus: Bus) -> bool:
    return own.duration > 0 and bus.voltage_limit >= STRONGEST_PUSH


def _follow(own: _Planned, bus: Bus) -> None:
    is_on_it = own.attempts == 1 and _is_possible(own, bus) and not own.left_at
    volts = _along_the_plan(own, bus) if is_on_it else math.nan
    if math.isnan(volts):
        has_followed = own.attempts > 1 and _is_possible(own, bus) and not own.left_at
        volts = _by_energy(own.energy if has_followed else own.cautious, bus)
        if is_on_it:
            own.left_at, own.offset = time_in_mode(bus) + 1e-9, bus.command - volts
        bus.catch_after = 0.0
        volts = clip(volts + own.offset, STRONGEST_PUSH)
        own.offset *= math.exp(-bus.dt / _BLENDING_TIME)
    bus.feedback = volts


def _begin(own: _Planned, bus: Bus) -> None:
    if own.attempts == 1 and not (bus.first_catch or own.left_at) and _is_possible(own, bus):
        own.left_at = own.followed_for  # the arm had to be led back
    own.attempts, own.offset = own.attempts + 1, 0.0
    for energy in (own.energy, own.cautious):
        energy.target, energy.is_aimed = 0.0, False


@dataclass(frozen=True)
class PlannedSwingUp(SwingUp[_Planned]):
    """The energy law takes over if the Qube leaves the plan, and serves after a fall."""

    knots: tuple[float, ...] | None = None  # from which the plan for the model is found
    name, step, reset = "planned", _follow, _begin

    def build(self, setting: Setting) -> _Planned:
        plan = plan_for(setting.model, self.knots or shipped_plan())
        duration, rows = plan or (0.0, np.zeros((ROWS, 9)))
        energy, cautious = (EnergySwingUp(law).build(setting) for law in (Pumping(), CAUTIOUS))
        return _Planned(duration=duration, rows=rows, energy=energy, cautious=cautious)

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
