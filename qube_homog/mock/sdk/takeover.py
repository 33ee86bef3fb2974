"""What the mock takes over from Python: imports of `quanser`, new processes, and exit handlers."""

import atexit
import functools
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from qube_homog._base.errors import DeviceError
from qube_homog.mock.children._qube_homog_children import HERE, Finder, search_path, watch_children


def _swap_modules(new: dict[str, ModuleType]) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == "quanser"]
    old = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(new)
    return old


def _remove(items: list[Any], item: Any) -> None:
    with suppress(ValueError):
        items.remove(item)


def _refuse_the_real_card(*_: Any, **__: Any) -> NoReturn:
    raise DeviceError(
        "This HIL is the real SDK's, imported before mock_hil() began, and it would drive a real "
        "Qube. Import your module inside mock_hil()."
    )


@contextmanager
def simulated_imports() -> Iterator[None]:
    """Make `quanser` the mock. A real HIL class that was imported before cannot open a card."""
    with ExitStack() as undo:
        before, finder = _swap_modules({}), Finder()
        undo.callback(_swap_modules, before)
        sys.meta_path.insert(0, finder)
        undo.callback(lambda: _remove(sys.meta_path, finder))
        real: Any = getattr(before.get("quanser.hardware"), "HIL", None)
        if isinstance(real, type) and real.__module__.startswith("quanser"):
            undo.callback(setattr, real, "open", real.open)  # type: ignore[attr-defined]
            real.open = _refuse_the_real_card  # type: ignore[attr-defined]
        yield


@contextmanager
def simulated_children(folder: Path) -> Iterator[None]:
    """Give every new process the Qube in this folder."""
    earlier = os.environ.get("PYTHONPATH")
    sys.path[:0] = ours = [str(folder), HERE]  # multiprocessing passes the path on by itself
    os.environ["PYTHONPATH"] = search_path(os.environ)
    stop_watching = watch_children()
    try:
        yield
    finally:
        stop_watching()
        for each in ours:
            _remove(sys.path, each)
        os.environ.pop("PYTHONPATH", None)
        if earlier is not None:
            os.environ["PYTHONPATH"] = earlier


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
