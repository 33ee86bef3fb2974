"""What a script leaves for Python's exit, done early so that the verdict can include it."""

import atexit
import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DRIVERS = ("pal", "qube_homog")


def _is_the_scripts(function: Any) -> bool:
    """Tell a handler that may switch the motor off from one that tidies up after a library."""
    while isinstance(function, functools.partial):
        function = function.func
    if inspect.ismethod(function) and not isinstance(function.__self__, type):
        return True
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    code = getattr(inspect.unwrap(function), "__code__", None)
    is_installed = code is not None and "site-packages" in code.co_filename
    return package in _DRIVERS or not (is_installed or package in sys.stdlib_module_names)


@contextmanager
def exit_handlers() -> Iterator[Callable[[], None]]:
    """Note what a script registers with `atexit`, and yield the function that runs it now."""
    register, unregister = atexit.register, atexit.unregister
    noted: list[functools.partial[Any]] = []

    def note(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if not (callable(function) and _is_the_scripts(function)):
            return register(function, *arguments, **keywords)
        noted.append(functools.partial(lambda f: f(*arguments, **keywords), function))
        return function

    def forget(function: Any, /) -> None:
        noted[:] = [each for each in noted if each.args[0] != function]
        unregister(function)

    def run_now() -> None:
        while noted:
            try:
                noted.pop()()
            except SystemExit:
                pass
            except (Exception, KeyboardInterrupt):  # noqa: BLE001 (as at Python's own exit)
                traceback.print_exc()

    atexit.register, atexit.unregister = note, forget
    try:
        yield run_now
    finally:
        atexit.register, atexit.unregister = register, unregister
        for each in noted:
            register(each)
