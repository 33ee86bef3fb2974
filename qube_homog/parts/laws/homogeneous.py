"""The homogeneous law, and the two things that a design may add to it.

Semi-implicit sampling applies the frozen gain K(r) to (I − h(A + B K(r)))⁻¹ x. An integrator adds
v, with v′ = Γ Bᵀ times the gradient of the law's Lyapunov function.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.native import solve_in_place
from qube_homog._base.records import ZEROS, Record
from qube_homog.core.bus import Bus, Gains, State
from qube_homog.core.modes import Feedback, Mode
from qube_homog.core.part import Law, Own, Part, Setting
from qube_homog.core.plant import Plant
from qube_homog.design.result import Design
from qube_homog.design.running.frozen import (
    frozen_gains,
    frozen_laws,
    integral_entry,
    is_semi_implicit,
)
from qube_homog.design.sampling import Discrete
from qube_homog.homogeneity.law import Controller, LawConstants, evaluate, law_type

_Constants = Annotated[LawConstants, law_type(4, 1)]


class StaticLaw(Record):
    """The law's constants, and room for its work."""

    law: _Constants
    floor_metric: Annotated[Array, (4, 4)]  # below the floor, it takes x into the unit ball
    floor_gain: Gains
    log_norm: float = 0.0
    error: State = ZEROS
    modal: State = ZEROS
    scaled: State = ZEROS
    control: Annotated[Array, 1] = ZEROS


@inlined
def _solve(own: StaticLaw) -> None:
    own.log_norm = evaluate(own.law, own.error, own.log_norm, own.modal, own.scaled, own.control)


def _apply(own: StaticLaw, bus: Bus) -> None:
    square = volts = 0.0
    for i in range(4):
        own.error[i] = bus.state[i] - bus.target[i]
    for i in range(4):
        row = 0.0
        for j in range(4):
            row += own.floor_metric[i, j] * own.error[j]
        square, volts = square + row * row, volts + own.floor_gain[i] * own.error[i]
    if square < 1:  # as at rest; the law is linear there, whatever the norm is
        bus.log_norm, bus.feedback = own.law.log_floor - 1, volts
    else:
        _solve(own)
        bus.log_norm, bus.feedback = own.log_norm, own.control[0]


def _measure(own: StaticLaw, bus: Bus) -> None:
    for i in range(4):
        own.error[i] = bus.state[i] - bus.target[i]
    _solve(own)
    bus.norm = 0.0 if math.isnan(own.log_norm) else math.exp(own.log_norm)


def _on_the_bus(law: Controller, plant: Plant) -> Controller:
    return law if len(plant.states) == 4 else law.through(plant.picks, np.zeros((1, 4)))


@dataclass(frozen=True)
class Homogeneous(Law[StaticLaw]):
    """It solves for the norm only above the floor."""

    law: Controller
    step = _apply

    @property
    def kind(self) -> Feedback:
        return Feedback.HOMOGENEOUS

    def build(self, setting: Setting) -> StaticLaw:
        law = _on_the_bus(self.law, setting.plant)
        floor = law.clamped(0.0) or math.nan
        return StaticLaw(
            law=law.law, floor_metric=law.level_metric(floor), floor_gain=law.frozen_gain(floor)[0]
        )

    def linear(self, setting: Setting, gains: int) -> list[Discrete]:
        return [Discrete.of_gain(gain) for gain in frozen_gains(self.law, gains)]


@dataclass(frozen=True)
class Norm(Part[StaticLaw]):
    """Every run logs the norm of its design, whichever law is in charge."""

    law: Controller
    step, modes, is_for_the_log = _measure, (Mode.BALANCE,), True

    def build(self, setting: Setting) -> StaticLaw:
        return Homogeneous(self.law).build(setting)


class _Implicit(Record):
    law: _Constants
    A: Annotated[Array, (4, 4)]
    B: State
    gain: Gains = ZEROS
    rows: Annotated[Array, (4, 5)] = ZEROS


@inlined
def _level(law: LawConstants, bus: Bus) -> tuple[float, float]:
    """Return the logarithm of the clamped norm, and the degree there."""
    log_level = min(max(bus.log_norm, law.log_floor), law.log_ceiling)
    return log_level, law.mu_outside if log_level > 0 else law.mu


def _apply_ahead(own: _Implicit, bus: Bus) -> None:
    law, gain, rows = own.law, own.gain, own.rows
    log_level, mu = _level(law, bus)
    exponent = min(mu * max(log_level, -690.0), -math.log(1e-6 * bus.period))
    for j in range(4):
        gain[j] = law.linear_gain[0, j]
        for i in range(4):
            stretch = math.expm1(exponent * (1 + law.levels[i]))
            gain[j] += law.modal_gain[0, i] * stretch * law.to_modal[i, j]
    for i in range(4):
        rows[i, 4] = bus.state[i] - bus.target[i]
        for j in range(4):
            rows[i, j] = (i == j) - bus.period * (own.A[i, j] + own.B[i] * gain[j])
    solve_in_place(rows)
    bus.feedback = 0.0
    for j in range(4):
        bus.feedback += gain[j] * rows[j, 4]


class _Integral(Record):
    law: _Constants
    entry: State  # Γ Bᵀ, in the law's modal coordinates
    integral: float = 0.0
    modal: State = ZEROS


@inlined
def _integrand(own: _Integral, bus: Bus) -> float:
    law, (log_level, mu) = own.law, _level(own.law, bus)
    for i in range(4):
        own.modal[i] = 0.0
        for j in range(4):
            own.modal[i] += law.to_modal[i, j] * (bus.state[j] - bus.target[j])
    along = rate = 0.0
    for i in range(4):
        z = pushed = grown = 0.0
        for j in range(i, 4):
            weight = law.root[i, j] * math.exp((mu * law.levels[j] - 1) * log_level)
            z += weight * own.modal[j]
            pushed += weight * own.entry[j]
            grown += weight * (1 - mu * law.levels[j]) * own.modal[j]
        along, rate = along + z * pushed, rate + z * grown
    return math.exp((2 + 2 * mu) * log_level) * along / (rate if log_level == bus.log_norm else 1.0)


def _integrate(own: _Integral, bus: Bus) -> None:
    bus.feedback += own.integral
    if bus.log_norm > -100:
        rate, volts = _integrand(own, bus), bus.feedforward + bus.compensation + bus.feedback
        if not (abs(volts) >= bus.voltage_limit and rate * volts > 0):
            own.integral += bus.dt * rate


def _forget(own: _Integral, bus: Bus) -> None:
    own.integral = 0.0


@dataclass(frozen=True, eq=False)
class _Addition(Law[Own]):
    """A stage after the law `before` it, with which it makes up a design's whole law."""

    before: Law[Any]
    design: Design

    def stages(self) -> tuple[Law[Any], ...]:
        return (*self.before.stages(), self)

    def linear(self, setting: Setting, gains: int) -> list[Discrete]:
        return frozen_laws(self.design, self.design.controller, setting.period, gains)


class SemiImplicit(_Addition[_Implicit]):
    """Replaces the static law's voltage."""

    step = _apply_ahead

    def build(self, setting: Setting) -> _Implicit:
        (A, B, _), picks = self.design.plant, setting.plant.picks
        law = _on_the_bus(self.design.controller, setting.plant).law
        return _Implicit(law=law, A=picks.T @ A @ picks, B=B[:, 0] @ picks)


class WithIntegrator(_Addition[_Integral]):
    """It starts at 0 after each catch, and does not wind up at the voltage's limit."""

    step, reset = _integrate, _forget

    def build(self, setting: Setting) -> _Integral:
        entry = integral_entry(self.design, self.design.controller)[:, 0]
        law = _on_the_bus(self.design.controller, setting.plant).law
        return _Integral(law=law, entry=np.pad(entry, (0, 4 - len(entry))))


def law_of(design: Design) -> Law[Any]:
    """Return a design's law with all that it adds."""
    law: Law[Any] = Homogeneous(design.controller)
    law = SemiImplicit(law, design) if is_semi_implicit(design) else law
    return WithIntegrator(law, design) if design.integrator else law
