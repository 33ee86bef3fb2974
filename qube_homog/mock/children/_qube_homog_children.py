"""Keeping the real SDK out of a process, and out of those that it starts.

A child may be any Python 3, so this needs the standard library only.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import importlib
import inspect
import multiprocessing.spawn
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
WAITING = "Waiting for a process that the script started. Ctrl-C ends the wait."

_SET_PARENT_DEATH_SIGNAL, _KILL = 1, 9
_started: list[subprocess.Popen[Any]] = []
_POPEN_PARAMETERS = list(inspect.signature(subprocess.Popen).parameters)[1:]
_PYTHON = r"""(?<![\w.])(python[\d.]*w?|py)(\.exe)?["']?"""
_ISOLATED = _PYTHON + r"(\s+-[XW]\s*\S+|\s+-[\w.-]+)*?\s+-[a-bd-ln-zBOP]*[IES]"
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
            self._modules = importlib.import_module("qube_homog.mock.sdk.modules")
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
            "Leave out -I, -E and -S, and keep what PYTHONPATH already holds."
        )


def _with_the_mock(environment: Mapping[Any, Any] | None) -> dict[str, Any]:
    given = os.environ if environment is None else environment
    copy = {os.fsdecode(name): value for name, value in given.items()}
    return {**copy, "PYTHONPATH": search_path(copy)}


class _Adoption:
    """Unpickling this puts a child of multiprocessing under the mock, whatever its path."""

    def __reduce__(self) -> Any:
        code = (
            f"import sys; sys.path[:0] = {[bench_folder(), HERE]!r}\n"
            "import _qube_homog_children; _qube_homog_children.adopt_this_process()"
        )
        return exec, (code, {})


def watch_children() -> Callable[[], None]:
    """Pass the mock on to each new process, whatever its environment. Return what undoes this."""

    def create(original: Any, self: Any, args: Any, *positional: Any, **options: Any) -> None:
        self._child_created = False  # which its destructor reads
        args = args if isinstance(args, (str, bytes, os.PathLike)) else list(args)
        _refuse_an_escape(args)
        options.update(zip(_POPEN_PARAMETERS, positional))  # noqa: B905
        original(self, args, **{**options, "env": _with_the_mock(options.get("env"))})
        _started[:] = [*(each for each in _started if each.returncode is None), self]

    def system(original: Any, command: Any) -> Any:
        _refuse_an_escape(command)
        os.environ["PYTHONPATH"] = search_path(os.environ)
        return original(command)

    def spawn(original: Any, *arguments: Any, **options: Any) -> Any:
        *head, words, given = (*arguments, options.pop("env")) if "env" in options else arguments
        _refuse_an_escape(words)
        return original(*head, words, _with_the_mock(given), **options)

    def prepare(original: Any, name: str) -> Any:
        data = original(name)
        path = [each for each in (bench_folder(), HERE) if each and each not in data["sys_path"]]
        return {**data, "sys_path": path + data["sys_path"], "mock": _Adoption()}

    def replace(owner: Any, name: str, wrapper: Any) -> tuple[Any, str, Any]:
        original = getattr(owner, name)
        setattr(owner, name, functools.wraps(original)(lambda *a, **k: wrapper(original, *a, **k)))
        return owner, name, original

    spawners = ("execve", "spawnve", "posix_spawn", "posix_spawnp")
    replaced = [
        replace(subprocess.Popen, "__init__", create),
        replace(os, "system", system),
        replace(multiprocessing.spawn, "get_preparation_data", prepare),
        *(replace(os, name, spawn) for name in spawners if hasattr(os, name)),
    ]

    def undo() -> None:
        for each in replaced:
            setattr(*each)

    return undo


def _refuse_the_real_card(*_: Any, **__: Any) -> None:
    raise RuntimeError(
        "This HIL is the real SDK's, imported before the mock began. Import it later."
    )


def adopt_this_process() -> None:
    if any(isinstance(each, Finder) for each in sys.meta_path):
        return
    for name in [name for name in sys.modules if name.partition(".")[0] == "quanser"]:
        if real := vars(sys.modules.pop(name)).get("HIL"):  # from a server that forked this process
            real.open = _refuse_the_real_card
    sys.meta_path.insert(0, Finder())
    os.environ["PYTHONPATH"] = search_path(os.environ)
    watch_children()


def _wait_for_children() -> None:
    for child in _started:  # as the script's end would, which may be what a child waits for
        with contextlib.suppress(AttributeError, OSError):
            child.stdin.close()  # type: ignore[union-attr]
    if any(child.poll() is None for child in _started):
        print(WAITING, file=sys.stderr)
    with contextlib.suppress(KeyboardInterrupt):
        for child in _started:
            child.wait()


def run_as_main(script: str) -> None:
    """Be `python SCRIPT` under the mock, but outlast the script's children, for the verdict."""
    adopt_this_process()
    atexit.register(_wait_for_children)
    main = vars(sys.modules["__main__"])
    main["__file__"] = str(Path(script).absolute())
    sys.path.insert(0, str(Path(script).resolve().parent))
    if sys.platform == "linux":  # if the command is killed, so is the script
        importlib.import_module("ctypes").CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, _KILL)
    try:
        exec(compile(Path(script).read_bytes(), main["__file__"], "exec"), main)
    except (Exception, KeyboardInterrupt) as error:  # noqa: BLE001 (shown without our own frame)
        frames = error.__traceback__ and error.__traceback__.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        sys.exit(130 if isinstance(error, KeyboardInterrupt) else 1)
