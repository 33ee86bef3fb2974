"""A user's numba function as a C function, in which an index out of range raises as in Python."""

import functools
import math
import threading
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numba
import numpy as np
from numba.extending import is_jitted, overload

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.native import record_at
from qube_homog._base.records import Record
from qube_homog.parts.functions import Call, Role

MEMORY_SIZE = 64
MARK = 0x5AFE_5AFE_5AFE_5AFE
_lock = threading.Lock()
_WRAPPER = """
def guarded(exchange):
    for i in range({kept}):
        exchange.before[i] = exchange.memory[i]
    try:
        store(function({arguments}), exchange.call, {count})
    except Exception:
        return 0
    return exchange.first_mark == MARK and exchange.last_mark == MARK

def entry(address):
    return compiled(record_at(address, EXCHANGE))
"""


class Exchange(Record):
    """All that a user's function can reach. The control step's records are elsewhere."""

    call: Call
    before: Annotated[Array, MEMORY_SIZE]  # the memory as the last call found it
    first_mark: int
    memory: Annotated[Array, MEMORY_SIZE]
    last_mark: int


@contextmanager
def checking_bounds() -> Iterator[None]:
    """Check in all that is compiled meanwhile, such as overloads and the methods of a jitclass."""
    with _lock:
        before, numba.config.BOUNDSCHECK = numba.config.BOUNDSCHECK, 1
        try:
            yield
        finally:
            numba.config.BOUNDSCHECK = before


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


class _Copier:
    """Follows calls, since numba would reuse a helper that it has compiled without checks."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def _value(self, value: Any, names: set[str], within: tuple[Any, ...] = ()) -> Any:
        if is_jitted(value):
            return self.copy(value)
        if isinstance(value, types.ModuleType) and value not in within:
            used = {name: each for name, each in vars(value).items() if name in names}
            new = {name: self._value(each, names, (*within, value)) for name, each in used.items()}
            if any(new[name] is not used[name] for name in used):
                module = types.ModuleType(value.__name__)
                vars(module).update(vars(value) | new)
                return module
        return value

    def copy(self, original: Any) -> Any:
        if original in self._copies:
            return self._copies[original]
        source = original.py_func
        cells = tuple(types.CellType() for _ in source.__closure__ or ())
        scope, names = dict(source.__globals__), _names_in(source.__code__)
        function = types.FunctionType(source.__code__, scope, None, source.__defaults__, cells)
        function.__kwdefaults__ = source.__kwdefaults__
        # A parallel loop cannot raise, and a control step is too short for one.
        options = original.targetoptions | {"boundscheck": True, "parallel": False}
        self._copies[original] = copy = numba.jit(locals=original.locals, **options)(function)
        scope |= {name: self._value(scope[name], names) for name in names & scope.keys()}
        for cell, theirs in zip(cells, source.__closure__ or (), strict=True):
            cell.cell_contents = self._value(theirs.cell_contents, names)
        if not original._can_compile:  # it was given signatures, which may convert its arguments
            for signature in original.nopython_signatures:
                copy.compile(signature)
            copy.disable_compile()
        return copy


def _store(value: Any, call: Call, count: int) -> None:
    """Keep one number as the volts, or more as the estimate. A wrong count is a failure."""


@overload(_store)
def _compiled_store(value, call, count):  # type: ignore[no-untyped-def]  # noqa: ARG001
    def store(value, call, count):  # type: ignore[no-untyped-def]
        numbers = np.asarray(value).ravel()
        call.volts = math.nan if len(numbers) != count else numbers[0] if count == 1 else 0.0
        for i in range(count * (count > 1 and len(numbers) == count)):
            call.estimate[i] = numbers[i]

    def store_one(value, call, count):  # type: ignore[no-untyped-def]
        call.volts = value if count == 1 else math.nan

    real = (numba.types.Float, numba.types.Integer)
    if isinstance(value, numba.types.BaseTuple):
        return store if all(isinstance(each, real) for each in value) else None
    if isinstance(value, numba.types.Array | numba.types.List):
        return store if isinstance(value.dtype, real) else None
    return store_one if isinstance(value, real) else None


@functools.cache
def compiled(
    function: Any, role: Role, extras: tuple[str, ...], signals: int, states: int
) -> tuple[Any, Any]:
    """Return a copy that checks every index, as do all that it calls, and that as a C function."""
    # A slice is an ordinary array, which any signature takes.
    places = {
        "t": "call.time",
        "memory": "memory[:]",
        "angles": f"call.angles[:{states // 2}]",
        "signals": f"call.signals[:{signals}]",
    }
    arguments = [f"{name}=exchange.{places.get(name, f'call.{name}')}" for name in extras]
    is_estimator = role == Role.ESTIMATOR
    source = _WRAPPER.format(
        arguments=", ".join([f"exchange.call.x[:{states}]"] * (not is_estimator) + arguments),
        kept=MEMORY_SIZE * ("memory" in extras),
        count=states if is_estimator else 1,
    )
    scope: dict[str, Any] = {"store": _store, "record_at": record_at, "EXCHANGE": Exchange}
    scope |= {"__name__": "controller", "MARK": MARK}
    try:
        with checking_bounds():
            scope["function"] = _Copier().copy(function)
            exec(source, scope)
            scope["compiled"] = numba.njit(scope["guarded"], nogil=True)
            return scope["function"], numba.cfunc("int32(intp)")(scope["entry"])
    except Exception as error:  # noqa: BLE001 (numba raises many kinds)
        kind = "to the state" if is_estimator else "from the state to one number"
        raise InputError(
            f"numba cannot compile the {role.word} as a function {kind}. "
            f"It says: {str(error).strip()[:1500]}"
        ) from None
