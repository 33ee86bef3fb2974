"""A user's controller `f(x) -> volts`, as a C function that the tick can call."""

import ctypes
import inspect
import math
import os
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted, overload

from qube_homog._base.clock import function_address
from qube_homog._base.errors import ControllerError, InputError
from qube_homog._base.jit import Record
from qube_homog._base.native import record_at
from qube_homog.control.state import CALL

_EXTRAS = {
    "time": "time",
    "t": "time",
    "reference": "reference",
    "angles": "angles",
    "memory": "memory",
}
_compiled: dict[Any, Any] = {}
_WRAPPER = """
def guarded(call):
    try:
        call.volts = as_volts(function({arguments}))
    except Exception:
        return 0
    return 1

def entry(address):
    return compiled(record_at(address, CALL))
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


def _extras_wanted(function: Any) -> list[str]:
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
                "reference, angles and memory."
            )
    return [each.name for each in parameters[1:] if each.name in _EXTRAS]


class UserFunction:
    """A numba function is called without the GIL, and anything else through Python."""

    def __init__(self, function: Callable[..., Any], call: Record) -> None:
        self._function, self._call, self._extras = function, call, _extras_wanted(function)
        self._error: BaseException | None = None
        self.calls_python = not (is_jitted(function) and not function.targetoptions.get("forceobj"))  # type: ignore[attr-defined]
        if self.calls_python:
            self._entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)(self._from_tick)
            self.address = function_address(self._entry)
        else:
            self.address = (_compiled.get(function) or self._compile()).address

    def _compile(self) -> Any:
        arguments = ["call.x", *(f"{name}=call.{_EXTRAS[name]}" for name in self._extras)]
        scope: dict[str, Any] = {
            "__name__": "controller",
            "function": self._function,
            "as_volts": _as_volts,
            "record_at": record_at,
            "CALL": CALL,
        }
        exec(_WRAPPER.format(arguments=", ".join(arguments)), scope)
        scope["compiled"] = numba.njit(scope["guarded"], nogil=True)
        try:
            _compiled[self._function] = numba.cfunc("int32(intp)")(scope["entry"])
        except NumbaError as error:
            raise InputError(
                "numba cannot compile the controller as a function from the state to one number. "
                f"It says: {str(error).strip()[:1500]}"
            ) from None
        return _compiled[self._function]

    def _evaluate(self, function: Callable[..., Any]) -> float:
        call = self._call
        extras = {name: call[_EXTRAS[name]] for name in self._extras}
        if "angles" in extras:  # copies, since a controller may well keep what it is given
            extras["angles"] = np.array(extras["angles"])
        volts = _as_volts(function(np.array(call["x"]), **extras))
        if not math.isfinite(volts):
            raise ControllerError(
                f"it returned {volts} for x = {np.array(call['x']).round(5).tolist()}"
            )
        return volts

    def _from_tick(self, _address: int) -> int:
        try:
            self._call["volts"] = self._evaluate(self._function)
        except BaseException as error:  # noqa: BLE001 (it cannot cross compiled code)
            self._error = self._error or error
            return 0
        return 1

    def get_ready(self, real_time: bool) -> None:
        """Reset the controller. Before a real-time run, also let it import and compile."""
        if real_time and self.calls_python:
            with suppress(Exception):  # if it fails for good, it does so again in the run
                self._evaluate(self._function)
            self._call["memory"] = 0.0
        if callable(reset := getattr(self._function, "reset", None)):
            reset()

    def failure(self) -> BaseException:
        """Return why the last call failed. Compiled code keeps no traceback, so it is run again."""
        if not self.calls_python:
            for function in (self._function.py_func, self._function):  # type: ignore[attr-defined]
                try:
                    with np.errstate(all="ignore"):
                        self._evaluate(function)
                except Exception as error:  # noqa: BLE001
                    if self._error is None or isinstance(self._error, ControllerError):
                        self._error = error
        return self._error or ControllerError("it raised an exception, or returned no voltage")

    def give_up_on(self, thread: threading.Thread) -> None:
        """Note where a call hangs, and keep it from holding a core at real-time priority."""
        frame = sys._current_frames().get(thread.ident or 0)
        stack = traceback.extract_stack(frame) if frame and self.calls_python else []
        inner = [
            k
            for k, each in enumerate(stack)
            if each.name == "_evaluate" and each.filename == __file__
        ]
        self._error = ControllerError("it is still running")
        if inner:
            self._error.add_note(
                "It was here:\n" + "".join(traceback.format_list(stack[inner[-1] + 1 :])).rstrip()
            )
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(TimeoutError)
            )
        if sys.platform == "linux":
            with suppress(OSError):
                os.sched_setscheduler(thread.native_id or 0, os.SCHED_OTHER, os.sched_param(0))
