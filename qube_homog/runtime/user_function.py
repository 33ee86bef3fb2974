"""A user's controller, estimator or swing-up, as a C function for the control step."""

import ctypes
import inspect
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba.extending import is_jitted

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, function_address, now, sleep_until, system_clock
from qube_homog._base.errors import ControllerError, InputError
from qube_homog._base.jit import kernel, precompile
from qube_homog._base.native import load_shared, store_shared
from qube_homog._base.records import address_of
from qube_homog.parts.functions import (
    LONGEST_LATENESS,
    Calls,
    Role,
    attribute,
    invoke,
    signal_names,
)
from qube_homog.runtime.numba_function import MARK, MEMORY_SIZE, Exchange, checking_bounds, compiled
from qube_homog.runtime.priority import lower_priority
from qube_homog.runtime.signals import give_a_spare_stack

_FOR_ALL = ("time", "dt", "angles", "memory", "signals")
_EXTRAS = {
    Role.CONTROLLER: (*_FOR_ALL, "reference"),
    Role.ESTIMATOR: (*_FOR_ALL, "voltage"),
    Role.SWING_UP: (*_FOR_ALL, "reference"),
}
_MOAT = 1 << 16  # bytes on each side, for a write through a raw pointer, which numba cannot check
_LONGEST_REPLAY = 5.0  # s; helpers may have to be compiled for plain arrays


def _numbers(value: Any, count: int) -> list[float]:
    if isinstance(value, float) and count == 1:
        return [value]
    array = None
    if isinstance(value, int | float | list | tuple | np.generic) or hasattr(value, "__array__"):
        with suppress(ValueError):  # its rows differ in length
            array = np.asarray(value)
    if array is None or array.size != count or array.dtype.kind not in "fiu":
        wanted = "one number of volts" if count == 1 else f"the {count} numbers of the state"
        raise ControllerError(f"it returned {value!r:.60}, and not {wanted}")
    return array.astype(float).ravel().tolist()  # type: ignore[no-any-return]


def _extras_wanted(function: Any, role: Role, keeps_dt: bool) -> tuple[str, ...]:
    has_signals, takes_x = bool(signal_names(function)), role != Role.ESTIMATOR
    if isinstance(function, type):  # it is instantiated later, where that cannot block a series
        method = next(
            (vars(c)["__call__"] for c in function.__mro__ if "__call__" in vars(c)), None
        )
        if method is None:
            raise InputError(f"The class {function.__name__} has no method __call__. Add it.")
        function = method.__get__(object(), function) if hasattr(method, "__get__") else method
    try:
        parameters = list(
            inspect.signature(getattr(function, "py_func", function)).parameters.values()
        )
    except (TypeError, ValueError):  # as for a built-in, which then gets x alone
        return () if takes_x else ("angles",)
    if not parameters:
        form = "f(x), for the state x" if takes_x else "f(angles, dt, memory)"
        raise InputError(f"The {role.word} takes no argument. Write it as {form}.")
    known = ("t", *_EXTRAS[role])
    for each in parameters[takes_x:]:
        is_variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        if each.name not in known and each.default is each.empty and not is_variadic:
            raise InputError(
                f"The {role.word} asks for '{each.name}'. {'After x it' if takes_x else 'It'} "
                f"may ask for {', '.join(known[1:-1])} and {known[-1]}."
            )
    # A default keeps these the user's own, as in a release that did not know their names.
    kept = {"dt": keeps_dt, "signals": not has_signals}
    return tuple(
        each.name
        for each in parameters[takes_x:]
        if each.name in known and (each.default is each.empty or not kept.get(each.name))
    )


class UserFunction:
    """A numba function is called without the GIL, and anything else through Python."""

    def __init__(self, function: Callable[..., Any], calls: Calls, states: int) -> None:
        self.role, self.calls, self._states = Role(calls.role), calls, states
        keeps_dt = self.role == Role.CONTROLLER and not calls.sampler.period
        self._function, self._extras = function, _extras_wanted(function, self.role, keeps_dt)
        self.signal_names = signal_names(function)
        if bool(self.signal_names) != ("signals" in self._extras):
            raise InputError(
                "A function that logs signals needs both the parameter signals and the attribute "
                'signal_names, such as ["cost"]. A class needs that as a class attribute.'
            )
        space = np.zeros(2 * _MOAT + Exchange.dtype.itemsize, np.uint8)
        self._exchange = space[_MOAT:-_MOAT].view(Exchange.dtype)[0]
        self._exchange["first_mark"] = self._exchange["last_mark"] = MARK
        self._call = self._exchange["call"]
        self._call["dt"] = calls.period
        self.error: BaseException | None = None
        self.warming_since = math.inf
        self.calls_python = not (is_jitted(function) and not function.targetoptions.get("forceobj"))  # type: ignore[attr-defined]
        if self.calls_python:
            self._entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)(self._from_the_step)
            calls.function = function_address(self._entry)
        else:
            sizes = len(self.signal_names), states
            self._checked, entry = compiled(function, self.role, self._extras, *sizes)
            calls.function = entry.address
        calls.call = address_of(self._exchange)

    def _evaluate(self, function: Callable[..., Any]) -> None:
        call, x = self._call, self._call["x"][: self._states]
        extras = {
            name: self._exchange[name]
            if name == "memory"
            else call["time" if name == "t" else name]
            for name in self._extras
        }
        if "signals" in extras:
            extras["signals"] = extras["signals"][: len(self.signal_names)]
        if "angles" in extras:  # copies, since a function may well keep what it is given
            extras["angles"] = np.array(extras["angles"][: self._states // 2])
        if self.role == Role.ESTIMATOR:
            found = call["estimate"][: self._states] = _numbers(function(**extras), self._states)
        else:
            found = _numbers(function(np.array(x), **extras), 1)
            call["volts"] = found[0]
        if not all(map(math.isfinite, found)):
            given = "angles" if self.role == Role.ESTIMATOR else "x"
            at = call[given][: self._states // (1 + (given == "angles"))].round(5).tolist()
            raise ControllerError(
                f"it returned {found if found[1:] else found[0]} for {given} = {at}"
            )
        self._require_marks()

    def _require_marks(self) -> None:
        if not self._exchange["first_mark"] == self._exchange["last_mark"] == MARK:
            raise ControllerError(f"it wrote outside the {MEMORY_SIZE} numbers of its memory")

    def _from_the_step(self, _address: int) -> int:
        try:
            self._evaluate(self._function)
        except BaseException as error:  # noqa: BLE001 (it cannot cross compiled code)
            self.error = self.error or error
            return 0
        return 1

    def _reset(self) -> None:
        if callable(reset := attribute(self._function, "reset")):
            reset()

    def get_ready(self, real_time: bool) -> None:
        """Make or reset it. Before a real-time run, also let it import and compile."""
        try:
            if isinstance(self._function, type):
                self._function = self._function()
            if real_time and self.calls_python and not self.error:
                self.warming_since = time.monotonic()
                with suppress(Exception):  # if it fails for good, it does so again in the run
                    self._evaluate(self._function)
                self.warming_since, self._exchange["memory"] = math.inf, 0.0
                self._call["signals"] = self._call["estimate"] = self._call["volts"] = 0.0
            if not self.error:
                self._reset()
        except BaseException as error:  # noqa: BLE001 (it is raised on the caller's thread)
            self.error = self.error or error

    def _replay(self) -> None:
        """Repeat the last call, since compiled code keeps neither exception nor traceback."""
        for function in (self._checked.py_func, self._checked):
            try:
                self._require_marks()
                self._exchange["memory"] = self._exchange["before"]
                with np.errstate(all="ignore"):
                    self._evaluate(function)
            except Exception as error:  # noqa: BLE001
                self.error = error
                if not isinstance(error, ControllerError):
                    return

    def failure(self) -> BaseException:
        """Return why the last call failed."""
        if not (self.calls_python or self.error):
            thread = threading.Thread(target=self._replay, daemon=True)
            with checking_bounds():
                thread.start()
                thread.join(_LONGEST_REPLAY)
            if thread.is_alive():
                _end(thread)
        return self.error or ControllerError("it raised an exception, or returned no proper result")

    def give_up_on(self, thread: threading.Thread, why: str) -> None:
        """Note where a call hangs, and end it if that can be done."""
        frame = sys._current_frames().get(thread.ident or 0)
        stack = traceback.extract_stack(frame) if frame else []
        ours = [k for k, each in enumerate(stack) if each.filename == __file__]
        self.error = ControllerError(why)
        if ours and (theirs := stack[ours[-1] + 1 :]):
            self.error.add_note("It was here:\n" + "".join(traceback.format_list(theirs)).rstrip())
            _end(thread)
        else:
            lower_priority(thread)


def _end(thread: threading.Thread) -> None:
    """Raise an exception on a thread. One that never returns to Python is left to idle."""
    lower_priority(thread)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )


_POLL = 2e-4  # s


@kernel
def serve(calls: Calls, in_users_code: Array, clock: Clock) -> None:
    served = 0
    while not load_shared(calls.is_closed):
        if load_shared(calls.handed_over) == served:
            sleep_until(clock, now(clock) + _POLL)
        else:
            served += 1
            store_shared(in_users_code, 1)
            invoke(calls)
            store_shared(in_users_code, 0)


class Worker:
    """It keeps a normal priority, so that it can never hold up the loop."""

    def __init__(self, user: UserFunction, in_users_code: Array) -> None:
        calls = user.calls
        self._user, self._arguments = user, (calls, in_users_code)
        self._calls, self._period = calls, float(calls.period)
        self._thread = threading.Thread(target=self._serve, name="controller", daemon=True)
        precompile(serve, *self._arguments, system_clock())

    def _serve(self) -> None:
        give_a_spare_stack()
        serve(*self._arguments, system_clock())

    def start(self) -> None:
        self._thread.start()

    def finish(self) -> None:
        self._calls.is_closed[0] = 1
        self._thread.join(self._period + LONGEST_LATENESS)
        if self._thread.is_alive():
            self._user.give_up_on(self._thread, "it is still running")
