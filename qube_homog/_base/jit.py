"""Compilation of kernels, and the records that they work on."""

import functools
import gc
import hashlib
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core import event
from numba.extending import register_jitable

from qube_homog._base.files import can_write_in

Record = Any
"""One element of a NumPy structured array. Kernels see it as a C struct."""

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel counts no references, and one that allocates does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_cache_setting_lock = threading.RLock()


class _OurCompilation(event.Listener):  # type: ignore[misc]
    """Says why nothing happens for a while. Code that comes from the cache raises no event.

    It also holds the garbage collector, which would take a sixth of the time.
    """

    told = False
    outermost: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        is_kernel = _OPTIONS.items() <= dispatcher.targetoptions.items()
        if not (is_kernel and str(dispatcher.__module__).startswith("qube_homog.")):
            return
        if not self.told:
            self.told = True
            logging.getLogger(__name__).info("Compiling for this PC, which takes about 10 s, once.")
        if gc.isenabled():
            self.outermost = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.outermost:
            self.outermost = None
            gc.enable()


event.register("numba:compile", _OurCompilation())


def record_type(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def new_record(dtype: np.dtype[np.void], **values: Any) -> Record:
    record = np.zeros(1, dtype).view(np.recarray)[0]
    for name, value in values.items():
        record[name] = value
    return record


def address_of(record: Record) -> int:
    return int(np.frombuffer(record.data, np.uint8).ctypes.data)


@functools.cache
def cache_folder() -> Path | None:
    """Return where compiled code is kept, or None if that place is read-only.

    numba notices a change only in a kernel's own file, not in what it calls from others. The
    folder is therefore named after the content of every file of the package.
    """
    package = Path(__file__).resolve().parent.parent
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(package.rglob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("qube-homog", False)
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if can_write_in(folder) else None


def _decorate(decorator: Any, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    # The setting is global, and the user's own numba code must not inherit ours.
    # If one thread restored it under another, numba would cache in the working directory.
    with _cache_setting_lock:
        folder, previous = cache_folder(), numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder or previous)
        try:
            return decorator(*arguments, cache=folder is not None, **_OPTIONS, **options)(function)
        finally:
            numba.config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile a function that runs without the GIL and cannot allocate."""
    return cast(Function, _decorate(numba.njit, function, nogil=True, no_cfunc_wrapper=True))


def inlined(function: Function) -> Function:
    """Compile a function into the kernels that call it, where array sizes may be known constants.

    It gets no entry point and no cache of its own, which halves the time that compiling takes.
    """
    options = {"forceinline": True, "no_cfunc_wrapper": True, "no_rewrites": True, **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))


@functools.cache
def c_function(function: Callable[..., int]) -> Any:
    """Compile `function` as a C function of pointer-sized arguments that returns an int32."""
    arguments = [numba.intp] * function.__code__.co_argcount
    return _decorate(numba.cfunc, function, numba.int32(*arguments))


_record_type = functools.cache(numba.from_dtype)  # which takes milliseconds


def precompile(function: Any, *arguments: Any) -> None:
    """Compile a kernel for these arguments, or load it from the cache, without calling it."""
    function.compile(
        tuple(
            _record_type(each.dtype) if isinstance(each, np.void) else numba.typeof(each)
            for each in arguments
        )
    )
