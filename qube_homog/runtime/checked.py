"""Copies of a user's numba functions in which an index out of range raises, as in plain Python."""

import threading
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.extending import is_jitted

_lock = threading.Lock()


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


def checked_copy(function: Any) -> Any:
    """Return a numba function that checks every index, as do all that it calls."""
    return _Copier().copy(function)
