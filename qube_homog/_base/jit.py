"""Compiling functions with numba."""

import functools
import gc
import inspect
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from qube_homog._base.cache import cache_folder, cached_functions
from qube_homog._base.records import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel counts no references, and one that allocates does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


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


def _decorate(decorator: Any, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    cached_functions.add(function)
    # With this setting of the user's, numba would not ask our locator.
    is_cached = bool(cache_folder()) and not getattr(numba.config, "CACHE_LOCATOR_CLASSES", "")
    return decorator(*arguments, cache=is_cached, **_OPTIONS, **options)(function)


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
def c_function(function: Callable[..., int | None]) -> Any:
    """Compile a C function. It takes each record as a pointer, and all else as a machine word."""
    *given, result = inspect.get_annotations(function, eval_str=True).values()
    arguments = [numba.intp if each is int else numba_type(each.dtype) for each in given]
    return _decorate(numba.cfunc, function, (numba.int32 if result else numba.void)(*arguments))


def precompile(function: Any, *arguments: Any) -> None:
    """Compile a kernel for these arguments, or load it from the cache, without calling it."""
    function.compile(
        tuple(
            numba_type(each.dtype) if isinstance(each, np.void) else numba.typeof(each)
            for each in arguments
        )
    )
