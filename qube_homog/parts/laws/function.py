"""A user's function as the law.

One with a rate of its own answers in a later step, at the earliest the next. In real time it runs
on another thread meanwhile. Its failure is noticed when its answer is taken.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, system_clock
from qube_homog._base.errors import InputError
from qube_homog._base.jit import inlined
from qube_homog._base.native import call, load_shared, record_at, store_shared
from qube_homog._base.records import ZEROS, Pair, Record, Shared
from qube_homog.core.bus import Bus, State, stop
from qube_homog.core.modes import Cause
from qube_homog.core.part import Column, Law, Setting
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
            f"The controller's signal_names must be a list of up to {MOST_SIGNALS} different "
            'names, such as ["cost", "slack"].'
        )
    return tuple(names)


LONGEST_LATENESS = 0.1  # s beyond its period, after which a function counts as hung


class Call(Record):
    """What a function is given, and what it returns. It lies apart from the step's memory."""

    x: State
    time: float
    dt: float
    reference: float
    angles: Pair
    volts: float
    signals: Annotated[Array, MOST_SIGNALS]


class Calls(Record):
    """The calls of one function."""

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
    if not (own.has_succeeded and math.isfinite(exchange.volts)):
        stop(bus, Cause.CONTROLLER_FAILED)


@inlined
def _ask(own: Calls, bus: Bus) -> None:
    exchange = record_at(own.call, Call)
    for i in range(4):
        exchange.x[i] = bus.state[own.states[i]] - bus.target[own.states[i]]
    exchange.time, exchange.reference = bus.time, bus.reference
    exchange.angles[0], exchange.angles[1] = bus.angles[0], bus.angles[1]
    own.asked, own.asked_at, own.is_waiting = own.asked + 1, bus.time, True
    if own.sampler.period and bus.is_paced:
        store_shared(own.handed_over, own.handed_over[0] + 1)
        return
    bus.is_calling = True
    invoke(own)
    bus.is_calling = False
    if not own.sampler.period:
        _take_answer(own, bus)


def _apply(own: Calls, bus: Bus) -> None:
    if own.is_waiting:
        _take_answer(own, bus)
    if is_due(own.sampler, bus, own.is_waiting or bus.cause != 0):
        _ask(own, bus)
    bus.feedback = own.sampler.volts


@dataclass(frozen=True, eq=False)
class Function(Law[Calls]):
    """Whoever runs it gives its record the addresses of the call."""

    function: Callable[..., Any] | None = None
    system: LinearSystem | None = None  # from which the function is made, once its rate is known
    step, keeps_its_own_rate = _apply, True

    def build(self, setting: Setting) -> Calls:
        return Calls(
            states=np.resize(setting.plant.states, 4),
            period=setting.law_period or setting.period,
            sampler=Sampler(period=setting.law_period),
            clock=system_clock(),
        )

    def columns(self) -> list[Column]:
        return [Column(name, "signals", k) for k, name in enumerate(signal_names(self.function))]

    def linear(self, setting: Setting, gains: int) -> list[Discrete] | None:
        return self.system and [self.system.sampled(setting.law_period or setting.period)]
