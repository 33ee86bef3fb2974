"""A user's controller `f(x) -> volts`, as a C function that the step or a worker can call."""

import ctypes
import inspect
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import numba
import numpy as np
from numba.extending import is_jitted, overload

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, function_address, now, sleep_until, system_clock
from qube_homog._base.errors import ControllerError, InputError
from qube_homog._base.jit import kernel, precompile
from qube_homog._base.native import load_shared, record_at, store_shared
from qube_homog._base.records import Record, address_of
from qube_homog.parts.laws.function import (
    LONGEST_LATENESS,
    Call,
    Calls,
    attribute,
    invoke,
    signal_names,
)
from qube_homog.runtime.checked import checked_copy, checking_bounds
from qube_homog.runtime.priority import lower_priority
from qube_homog.runtime.signals import give_a_spare_stack

_EXTRAS = {
    "time": "time",
    "t": "time",
    "reference": "reference",
    "angles": "angles",
    "dt": "dt",
    "memory": "memory",
    "signals": "signals",
}
_MEMORY_SIZE = 64
_MOAT = 1 << 16  # bytes on each side, for a write through a raw pointer, which numba cannot check
_MARK = 0x5AFE_5AFE_5AFE_5AFE
# All that a user's function can reach. The control step's records are elsewhere.


class _Exchange(Record):
    call: Call
    before: Annotated[Array, _MEMORY_SIZE]  # the memory as the last call found it
    first_mark: int
    memory: Annotated[Array, _MEMORY_SIZE]
    last_mark: int


_LONGEST_REPLAY = 5.0  # s; helpers may have to be compiled for plain arrays
_compiled: dict[Any, tuple[Any, Any]] = {}
_WRAPPER = """
def guarded(exchange):
    for i in range({kept}):
        exchange.before[i] = exchange.memory[i]
    try:
        exchange.call.volts = as_volts(function({arguments}))
    except Exception:
        return 0
    return exchange.first_mark == MARK and exchange.last_mark == MARK

def entry(address):
    return compiled(record_at(address, EXCHANGE))
"""


def _as_volts(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = (
        np.asarray(value)
        if isinstance(value, int | list | tuple | np.generic) or hasattr(value, "__array__")
        else None
    )
    if array is None or array.size != 1 or array.dtype.kind not in "fiu":
        raise ControllerError(f"it returned {value!r:.60}, and not one number of volts")
    return float(array.item())


@overload(_as_volts)
def _compiled_as_volts(value):  # type: ignore[no-untyped-def]
    real = (numba.types.Float, numba.types.Integer)
    if isinstance(value, real):
        return lambda value: float(value)
    if isinstance(value, numba.types.Array) and isinstance(value.dtype, real):
        return lambda value: float(value.sum()) if value.size == 1 else math.nan
    return None


def _extras_wanted(function: Any, has_rate: bool) -> list[str]:
    has_signals = bool(signal_names(function))
    if isinstance(function, type):  # it is instantiated later, where that cannot block a series
        method = next(
            (vars(c)["__call__"] for c in function.__mro__ if "__call__" in vars(c)), None
        )
        if method is None:
            raise InputError(f"The class {function.__name__} has no __call__(self, x). Add it.")
        function = method.__get__(object(), function) if hasattr(method, "__get__") else method
    try:
        parameters = list(
            inspect.signature(getattr(function, "py_func", function)).parameters.values()
        )
    except (TypeError, ValueError):  # as for a built-in, which then gets x alone
        return []
    if not parameters:
        raise InputError("The controller takes no argument. Write it as f(x), for the state x.")
    for each in parameters[1:]:
        is_variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        if each.name not in _EXTRAS and each.default is each.empty and not is_variadic:
            raise InputError(
                f"The controller asks for '{each.name}'. After the state it may ask for time, "
                "dt, reference, angles, memory and signals."
            )
    # A default keeps these the user's own, as in a release that did not know their names.
    kept = {"dt": not has_rate, "signals": not has_signals}
    return [
        each.name
        for each in parameters[1:]
        if each.name in _EXTRAS and (each.default is each.empty or not kept.get(each.name))
    ]


def _compile(function: Any, extras: list[str], signals: int, states: int) -> tuple[Any, Any]:
    """Return a checked copy of a numba function, and that as a C function."""
    # A slice is an ordinary array, which any signature takes.
    arrays = {
        "memory": "memory[:]",
        "angles": f"call.angles[:{states // 2}]",
        "signals": f"call.signals[:{signals}]",
    }
    places = {name: arrays.get(name, f"call.{_EXTRAS[name]}") for name in extras}
    arguments = [
        f"exchange.call.x[:{states}]",
        *(f"{name}=exchange.{place}" for name, place in places.items()),
    ]
    source = _WRAPPER.format(
        arguments=", ".join(arguments), kept=_MEMORY_SIZE * ("memory" in extras)
    )
    scope: dict[str, Any] = {
        "__name__": "controller",
        "as_volts": _as_volts,
        "record_at": record_at,
        "EXCHANGE": _Exchange,
        "MARK": _MARK,
    }
    try:
        with checking_bounds():
            scope["function"] = checked_copy(function)
            exec(source, scope)
            scope["compiled"] = numba.njit(scope["guarded"], nogil=True)
            return scope["function"], numba.cfunc("int32(intp)")(scope["entry"])
    except Exception as error:  # noqa: BLE001 (numba raises many kinds)
        raise InputError(
            "numba cannot compile the controller as a function from the state to one number. "
            f"It says: {str(error).strip()[:1500]}"
        ) from None


class UserFunction:
    """A numba function is called without the GIL, and anything else through Python."""

    def __init__(
        self, function: Callable[..., Any], period: float, has_rate: bool, states: int
    ) -> None:
        self._states = states
        self._function, self._extras = function, _extras_wanted(function, has_rate)
        self.signal_names = signal_names(function)
        if bool(self.signal_names) != ("signals" in self._extras):
            raise InputError(
                "A controller that logs signals needs both the parameter signals and the attribute "
                'signal_names, such as ["cost"]. A class needs that as a class attribute.'
            )
        space = np.zeros(2 * _MOAT + _Exchange.dtype.itemsize, np.uint8)
        self._exchange = space[_MOAT:-_MOAT].view(_Exchange.dtype)[0]
        self._exchange["first_mark"] = self._exchange["last_mark"] = _MARK
        self._call = self._exchange["call"]
        self._call["dt"] = period
        self.error: BaseException | None = None
        self.warming_since = math.inf
        self.calls_python = not (is_jitted(function) and not function.targetoptions.get("forceobj"))  # type: ignore[attr-defined]
        if self.calls_python:
            self._entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)(self._from_the_step)
            entry = function_address(self._entry)
        else:
            if (key := (function, len(self.signal_names), states)) not in _compiled:
                _compiled[key] = _compile(function, self._extras, *key[1:])
            self._checked, entry = _compiled[key][0], _compiled[key][1].address
        self.addresses = entry, address_of(self._exchange)

    def _evaluate(self, function: Callable[..., Any]) -> float:
        call, x = self._call, self._call["x"][: self._states]
        extras = {
            name: self._exchange[name] if name == "memory" else call[_EXTRAS[name]]
            for name in self._extras
        }
        if "signals" in extras:
            extras["signals"] = extras["signals"][: len(self.signal_names)]
        if "angles" in extras:  # copies, since a controller may well keep what it is given
            extras["angles"] = np.array(extras["angles"][: self._states // 2])
        volts = _as_volts(function(np.array(x), **extras))
        if not math.isfinite(volts):
            raise ControllerError(f"it returned {volts} for x = {x.round(5).tolist()}")
        self._require_marks()
        return volts

    def _require_marks(self) -> None:
        if not self._exchange["first_mark"] == self._exchange["last_mark"] == _MARK:
            raise ControllerError(f"it wrote outside the {_MEMORY_SIZE} numbers of its memory")

    def _from_the_step(self, _address: int) -> int:
        try:
            self._call["volts"] = self._evaluate(self._function)
        except BaseException as error:  # noqa: BLE001 (it cannot cross compiled code)
            self.error = self.error or error
            return 0
        return 1

    def _reset(self) -> None:
        if callable(reset := attribute(self._function, "reset")):
            reset()

    def get_ready(self, real_time: bool) -> None:
        """Make or reset the controller. Before a real-time run, also let it import and compile."""
        try:
            if isinstance(self._function, type):
                self._function = self._function()
            if real_time and self.calls_python and not self.error:
                self.warming_since = time.monotonic()
                with suppress(Exception):  # if it fails for good, it does so again in the run
                    self._evaluate(self._function)
                self.warming_since, self._exchange["memory"] = math.inf, 0.0
                self._call["signals"] = 0.0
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
        return self.error or ControllerError("it raised an exception, or returned no voltage")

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

    def __init__(self, user: UserFunction, calls: Calls, in_users_code: Array) -> None:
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
