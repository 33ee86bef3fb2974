"""A simulated run that pauses at each sample, until it is given the controller's voltage.

It uses the control step of every other run, so its start-up, speeds and guards are the same.
"""

import ctypes
import functools
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import system_clock
from qube_homog._base.errors import InputError
from qube_homog._base.jit import c_function, inlined
from qube_homog._base.native import record_at
from qube_homog._base.records import ZEROS, Record, address_of, bytes_of
from qube_homog.control.assembly import assemble
from qube_homog.control.task import LONGEST_RUN, Task
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.step import ControlStep, step
from qube_homog.mock.physics import SimulatedQube, encoder, run_until
from qube_homog.parts.encoders import Encoders
from qube_homog.parts.functions import Call, Function
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.policy import Policy
from qube_homog.plants.pendulum.sequence import is_lost

_LOOK, _STEP, _START_UP = range(3)


class _Episode(Record):
    card: SimulatedQube = ZEROS
    call: Call = ZEROS
    now: int = 0  # the address of the step's memory
    ahead: int = 0  # of its copy, as it will be once it has seen the newest sample
    words: int = 0


class _Words(Record):
    values: Annotated[Array, 1, "i8"]


def _keep_the_answer(_call: int) -> int:
    return 1


@inlined
def _step(card: SimulatedQube, bus: Bus) -> float:
    return step(bus, -encoder(card, 0), encoder(card, 1), 0, 1)


def _go_on(episode: _Episode, how: int) -> None:
    card, bus, ahead = episode.card, record_at(episode.now, Bus), record_at(episode.ahead, Bus)
    while True:
        if how != _LOOK:
            card.written = -_step(card, bus)
            run_until(card, card.time + bus.period)
        if how != _START_UP or bus.task_start or bus.cause:
            break
    for i in range(episode.words):
        record_at(episode.ahead, _Words).values[i] = record_at(episode.now, _Words).values[i]
    _step(card, ahead)


@functools.cache
def _assembled(rate: float, own_swing_up: bool) -> ControlStep:
    controller = make_controller(Policy(np.zeros_like, 1.0, rate)).at_period(1 / rate)
    controller = controller if own_swing_up else replace(controller, swing_up=PENDULUM.swing_ups[0])
    return assemble(controller, Task(LONGEST_RUN), 1 / rate).step


class Episode:
    """It begins where start-up hands the hanging pendulum over. It can be copied and pickled."""

    def __init__(self, card: SimulatedQube, loop_rate: float) -> None:
        self.__setstate__((loop_rate, True, bytes_of(card), _assembled(loop_rate, True).state))
        self._card.amplifier_on = True
        for _ in range(2):  # a run's device takes one sample before the loop's first
            run_until(self._card, self._card.time + 1 / loop_rate)
        self._go_on(self._address, _START_UP)
        if self._ahead.cause:
            raise InputError(
                f"This plant fails the start-up of a run ({self.stopped_by}). Check its parameters."
            )

    def __getstate__(self) -> tuple[float, bool, Array, Any]:
        return self._rate, self._own_swing_up, bytes_of(self._card).copy(), self._step.state

    def __setstate__(self, saved: Any) -> None:
        """Take over the records, and give them the addresses of this object and this process."""
        if not isinstance(saved, tuple) or len(saved[2]) != SimulatedQube.dtype.itemsize:
            raise InputError(
                "Another version of qube-homog saved this environment. Make a new one."
            )
        self._rate, self._own_swing_up, card, state = saved
        self._step = now = _assembled(self._rate, self._own_swing_up).copy().resume(state)
        self._ahead, calls = now.copy().bus, now[Function]
        self._episode = episode = _Episode(
            now=address_of(now.bus), ahead=address_of(self._ahead), words=now.size // 8
        )
        self._card = episode.card
        bytes_of(self._card)[:] = card
        calls.function, calls.call = c_function(_keep_the_answer).address, address_of(episode.call)
        calls.clock = system_clock()
        self._address = address_of(episode)
        self._go_on = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(
            c_function(_go_on).address
        )
        # A view of one field is far quicker to reach than a record's attribute.
        self._call, self.true_state = episode.call, self._card.x
        self._angles, self._speeds = self._ahead.angles, self._ahead.plain_speed
        if now.bus.task_start:
            self._go_on(self._address, _LOOK)

    def place(self, x: Array, is_caught: bool) -> None:
        """Put the Qube into a state, as if it had come there smoothly."""
        self.__setstate__((self._rate, not is_caught, *self.__getstate__()[2:]))
        card, bus, encoders = self._card, self._step.bus, self._step[Encoders]
        card.x[:] = x
        run_until(card, card.time + 2e-9)  # for the counts
        card.x[:], card.written, card.acting, card.arrived, card.last_sent = x, 0, 0, card.sent, 0
        counts = card.counts * [-1, 1]
        bus.counts += counts - encoders.last_counts
        encoders.last_counts[:], bus.voltage, bus.command = counts, 0.0, 0.0
        bus.plain_speed[:] = x[2:] / encoders.plain_keep
        bus.quick_speed[:] = x[2:] / encoders.quick_keep
        bus.task_start = bus.mode_start = bus.time
        bus.mode = Mode.BALANCE if is_caught else Mode.SWING_UP
        self._go_on(self._address, _LOOK)

    def step(self, volts: float) -> None:
        self._call["volts"] = volts
        self._go_on(self._address, _STEP)

    @property
    def observed(self) -> list[float]:
        return [*self._angles.tolist(), *self._speeds.tolist()]

    @property
    def stopped_by(self) -> str | None:
        """Name the guard that takes the next sample away from the controller, if one does."""
        if cause := self._ahead["cause"]:
            return Cause(cause).name.lower()
        if self._ahead["mode"] in (Mode.SWING_UP, Mode.BALANCE):
            return None
        if brake_for := self._ahead["brake_for"]:
            return Cause(brake_for).name.lower()
        is_down = is_lost(self._step.setting.model, self._ahead)
        return "fall" if is_down and not self._own_swing_up else "arm_limit"
