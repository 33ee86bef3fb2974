"""Keeping the real SDK out of a process, and out of those that it starts.

A child may be any Python 3, so this needs the standard library only.
"""

from __future__ import annotations

import functools
import importlib
import os
import re
import subprocess
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

HERE = str(Path(__file__).resolve().parent)
PREFIX = "qube-homog-mock-"  # of the folder that holds a simulated Qube

_ISOLATED = (
    r"""\b(python[\d.]*w?|py)(\.exe)?["']?(\s+-[XW]\s*\S+|\s+-[\w.-]+)*?\s+-[a-bd-ln-zBOPS]*[IE]"""
)
_OWN_PATH = (
    r"\bPYTHONPATH=(?![^\s&]*[$%]\{?PYTHONPATH)|\bunset PYTHONPATH|\benv -(i\b|u PYTHONPATH)"
)


def bench_folder() -> str | None:
    """Return the folder of the innermost simulated Qube that this process was started under."""
    return next((each for each in sys.path if Path(each).name.startswith(PREFIX)), None)


class Finder:
    """Answers every import of `quanser` with the mock, wherever a real one lies."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.partition(".")[0] != "quanser":
            return None
        try:
            self._modules = importlib.import_module("qube_homog.mock.sdk_modules")
        except (ImportError, SyntaxError) as error:
            raise ImportError(
                f"This process was started under qube-homog's mock, but {sys.executable} cannot "
                f"load the mock ({error}). Start the child with sys.executable."
            ) from None
        return ModuleSpec(name, self, is_package=True) if self._modules.exists(name) else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(self._modules.content(module.__name__))


def search_path(environment: Mapping[Any, Any]) -> str:
    """Return an environment's PYTHONPATH with the mock in front."""
    ours = [each for each in (bench_folder(), HERE) if each]
    given = os.fsdecode(environment.get("PYTHONPATH", "")).split(os.pathsep)
    return os.pathsep.join([*ours, *(each for each in given if each and each not in ours)])


def _refuse_an_escape(command: Any) -> None:
    words = command if isinstance(command, (list, tuple)) else [command]
    text = " ".join(map(os.fsdecode, words))
    if re.search(_ISOLATED, text) or re.search(_OWN_PATH, text):
        raise RuntimeError(
            f"Under the mock, this command could reach the real SDK and drive a real Qube: {text}\n"
            "Leave out -I and -E, and keep what PYTHONPATH already holds."
        )


def watch_children(started: list[subprocess.Popen[Any]]) -> Callable[[], None]:
    """Pass the mock on to each new process, whatever its environment. Return what undoes this."""
    create, system = subprocess.Popen.__init__, os.system

    @functools.wraps(create)
    def create_under_mock(self: Any, args: Any, *positional: Any, **options: Any) -> None:
        self._child_created = False  # which its destructor reads
        args = args if isinstance(args, (str, bytes, os.PathLike)) else list(args)
        _refuse_an_escape(args)
        options.update(zip(create.__code__.co_varnames[2:], positional))  # noqa: B905
        given = os.environ if options.get("env") is None else options["env"]
        environment = {os.fsdecode(name): value for name, value in given.items()}
        options["env"] = {**environment, "PYTHONPATH": search_path(environment)}
        create(self, args, **options)
        started[:] = [*(each for each in started if each.returncode is None), self]

    def system_under_mock(command: Any) -> int:
        _refuse_an_escape(command)
        os.environ["PYTHONPATH"] = search_path(os.environ)
        return system(command)

    def use(*functions: Any) -> None:
        subprocess.Popen.__init__, os.system = functions  # type: ignore[method-assign]

    use(create_under_mock, system_under_mock)
    return functools.partial(use, create, system)


def adopt_this_process() -> None:
    sys.meta_path.insert(0, Finder())
    os.environ["PYTHONPATH"] = search_path(os.environ)
    watch_children([])
