"""Loading what FILE.py:NAME names."""

import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from qube_homog._base.errors import InputError, suggest

_wanted_folder = ContextVar[Path | None]("wanted_folder")


@contextmanager
def loading_users_files() -> Iterator[None]:
    """If a file changes the working folder as it is loaded, put that off until the block's end."""
    _wanted_folder.set(None)
    yield
    if folder := _wanted_folder.get():
        os.chdir(folder)


def from_file(text: str, what: str = "controller") -> Any:
    """Return the object that FILE.py:NAME names."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the {what} in the file too, as in {text}:my_{what}.")
    if not Path(file).is_file():
        raise InputError(f"{file} does not exist. Check the path.")
    start = Path.cwd()
    sys.path.insert(0, folder := str(Path(file).resolve().parent))  # for its neighbours
    try:
        spec = importlib.util.spec_from_file_location(f"_controller_{Path(file).stem}", file)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)  # type: ignore[arg-type, union-attr]
        spec.loader.exec_module(module)  # type: ignore[union-attr]
    except Exception as error:
        raise InputError(
            f"{file} fails when it is loaded: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(folder)
        if Path.cwd() != start:  # the other options name files from where the user is
            _wanted_folder.set(Path.cwd())
            os.chdir(start)
    names = vars(module)
    if name not in names:
        public = [each for each in names if not each.startswith("_")]
        raise InputError(f"{file} has no '{name}'. {suggest(name, public)}")
    return names[name]
