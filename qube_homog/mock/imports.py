"""Putting the mock where this process, and each that it starts, looks for the vendor's package."""

import os
import sys
from collections.abc import Iterator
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
