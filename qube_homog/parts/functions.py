"""A user's function as the law, the estimator or the swing-up.

A law with a rate of its own answers in a later step, at the earliest the next. In real time it runs
on another thread meanwhile. Its failure is noticed when its answer is taken.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, system_clock
from qube_homog._base.errors import InputError
from qube_homog._base.jit import inlined
from qube_homog._base.native import call, load_shared, record_at, store_shared
from qube_homog._base.records import ZEROS, Pair, Record, Shared
from qube_homog.core.bus import Bus, State, stop
from qube_homog.core.modes import Cause
from qube_homog.core.part import UNTIL_THE_BRAKE, Column, Estimator, Law, Part, Setting, SwingUp
from qube_homog.design.sampling import Discrete
from qube_homog.parts.laws.hold import Sampler, is_due
from qube_homog.parts.laws.linear_system import LinearSystem

MOST_SIGNALS = 16


def owner(function: Any) -> Any:
    """Return the object that holds a function's state: that of a bound method, or itself."""
    while isinstance(function, functools.partial):
        function = function.func
    return function.__self__ if inspect.ismethod(function) else function


def attribute(function: Any, name: str) -> Any:
    return getattr(function, name, getattr(owner(function), name, None))


def signal_names(function: Any) -> tuple[str, ...]:
    names = attribute(function, "signal_names")
    if names is None:
        return ()
    is_listed = isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)
    if not is_listed or len(set(names)) < len(names) or len(names) > MOST_SIGNALS:
        raise InputError(
            f"signal_names must be a list of up to {MOST_SIGNALS} different "
            'names, such as ["cost", "slack"].'
        )
    return tuple(names)


LONGEST_LATENESS = 0.1  # s beyond its period, after which a function counts as hung


class Role(IntEnum):
    """What a function stands for."""

    CONTROLLER = 0
    ESTIMATOR = 1
    SWING_UP = 2

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


class Call(Record):
    """What a function is given, and what it returns. It lies apart from the step's memory."""

    x: State
    time: float
    dt: float
    reference: float
    angles: Pair
    voltage: float  # the last that was commanded
    volts: float
    estimate: State
    signals: Annotated[Array, MOST_SIGNALS]


class Calls(Record):
    """The calls of one function."""

    role: int
    states: Annotated[Array, 4, "i8"]  # those of the bus that it gets, in its order
    period: float
    sampler: Sampler = ZEROS
    function: int = 0  # the address of a C function that takes a Call, and returns 0 if it failed
    call: int = 0  # the address of that Call
    signals: Annotated[Array, MOST_SIGNALS] = ZEROS
    asked: int = 0
    asked_at: float = 0.0
    is_waiting: bool = False
    total_delay: float = 0.0
    worst_delay: float = 0.0
    handed_over: Shared = ZEROS
    is_closed: Shared = ZEROS
    # The thread that makes the call writes the rest.
    answered: Shared = ZEROS
    has_succeeded: bool = False
    clock: Clock = ZEROS
    total_time: float = 0.0
    worst_time: float = 0.0
    overruns: int = 0
    excess: float = 0.0  # of those calls over the period


@inlined
def invoke(own: Calls) -> None:
    """Make the call that was asked for, on whichever thread this is."""
    start = now(own.clock)
    own.has_succeeded = call(own.function, (own.call,)) != 0
    took = now(own.clock) - start
    if own.answered[0]:  # the first call may import or compile
        excess = took - own.period
        own.total_time, own.worst_time = own.total_time + took, max(own.worst_time, took)
        own.overruns, own.excess = own.overruns + (excess > 0), own.excess + max(excess, 0)
    store_shared(own.answered, own.answered[0] + 1)


@inlined
def _take_answer(own: Calls, bus: Bus) -> None:
    waited = bus.time - own.asked_at
    bus.last_called = bus.last_called if bus.cause else own.role
    if load_shared(own.answered) != own.asked:
        if waited > own.sampler.period + LONGEST_LATENESS:
            stop(bus, Cause.CONTROLLER_HUNG)
        return
    exchange, own.is_waiting = record_at(own.call, Call), False
    waited = min(waited, own.sampler.last_in_charge - own.asked_at + bus.dt)  # not through a fall
    own.total_delay, own.worst_delay = own.total_delay + waited, max(own.worst_delay, waited)
    own.sampler.volts = exchange.volts
    for i in range(MOST_SIGNALS):
        own.signals[i] = exchange.signals[i]
    total = exchange.volts
    for i in range(4):
        total += 0 * exchange.estimate[i]
    if not (own.has_succeeded and math.isfinite(total)):
        stop(bus, Cause.CONTROLLER_FAILED)


@inlined
def _ask(own: Calls, bus: Bus) -> None:
    exchange = record_at(own.call, Call)
    exchange.time, exchange.reference, exchange.voltage = bus.time, bus.reference, bus.command
    exchange.angles[0], exchange.angles[1] = bus.sensed[0], bus.sensed[1]
    own.asked, own.asked_at, own.is_waiting = own.asked + 1, bus.time, True
    if own.sampler.period and bus.is_paced:
        store_shared(own.handed_over, own.handed_over[0] + 1)
        return
    bus.is_calling, bus.last_called = True, own.role
    invoke(own)
    bus.is_calling = False
    if not own.sampler.period:
        _take_answer(own, bus)


def _apply(own: Calls, bus: Bus) -> None:
    if own.is_waiting:
        _take_answer(own, bus)
    if is_due(own.sampler, bus, own.is_waiting or bus.cause != 0):
        for i in range(4):
            record_at(own.call, Call).x[i] = bus.state[own.states[i]] - bus.target[own.states[i]]
        _ask(own, bus)
    bus.feedback = own.sampler.volts


def _estimate(own: Calls, bus: Bus) -> None:
    exchange = record_at(own.call, Call)
    exchange.dt = bus.dt
    if is_due(own.sampler, bus, bus.cause != 0):
        _ask(own, bus)
    for i in range(3, -1, -1):  # a plant with one joint has each state twice in `states`
        bus.state[own.states[i]] = exchange.estimate[i]
    bus.lead = bus.compensation = bus.friction_offset = 0.0
    bus.speeds_lag = False


def _swing(own: Calls, bus: Bus) -> None:
    x = record_at(own.call, Call).x
    x[0], x[1] = bus.angles[0], (bus.counts[1] - bus.zero[1]) * bus.per_count[1] + math.pi
    x[2], x[3] = bus.quick_speed[0], bus.quick_speed[1]
    if is_due(own.sampler, bus, bus.cause != 0):
        _ask(own, bus)
    bus.feedback = own.sampler.volts


@dataclass(frozen=True, eq=False)
class Called(Part[Calls]):
    """Whoever runs it gives its record the addresses of the call."""

    function: Callable[..., Any] | None = None
    role: ClassVar[Role]

    def build(self, setting: Setting) -> Calls:
        own_period = setting.law_period * (self.role == Role.CONTROLLER)
        return Calls(
            role=self.role,
            states=np.resize(setting.plant.states, 4),
            period=own_period or setting.period,
            sampler=Sampler(period=own_period),
            clock=system_clock(),
        )

    def columns(self) -> list[Column]:
        return [Column(name, "signals", k) for k, name in enumerate(signal_names(self.function))]


@dataclass(frozen=True, eq=False)
class Function(Called, Law[Calls]):
    """It gets the state less its target."""

    system: LinearSystem | None = None  # from which the function is made, once its rate is known
    role, step, keeps_its_own_rate = Role.CONTROLLER, _apply, True

    def linear(self, setting: Setting, gains: int) -> list[Discrete] | None:
        return self.system and [self.system.sampled(setting.law_period or setting.period)]


@dataclass(frozen=True, eq=False)
class EstimatorFunction(Called, Estimator[Calls]):
    """It runs through the swing-up too, so that it has converged at the catch."""

    name: str = ""
    role, step, modes, is_users = Role.ESTIMATOR, _estimate, UNTIL_THE_BRAKE, True


@dataclass(frozen=True, eq=False)
class SwingUpFunction(Called, SwingUp[Calls]):
    """Its α begins at π, and does not wrap."""

    name: str = ""
    role, step, is_users = Role.SWING_UP, _swing, True
