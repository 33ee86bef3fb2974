"""Where compiled code is kept, and when it is out of date.

numba looks only at the time of a function's own file. So it would miss a change in what the
function calls, and compile again after any other edit. Here the key is the compiled code itself.
"""

import enum
import functools
import hashlib
import numbers
import opcode
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core.caching import CacheImpl

from qube_homog._base.files import can_write_in

_LOAD_GLOBAL = opcode.opmap["LOAD_GLOBAL"]
cached_functions: set[Callable[..., Any]] = set()


@functools.cache
def cache_folder() -> Path | None:
    """Return where compiled code is kept, or None if that place is read-only."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("qube-homog", False)
    # This package's `_base` holds the compiler's options, and code that generates code.
    sources = (Path(__file__).with_name(name) for name in ("jit.py", "native.py", "records.py"))
    digest = hashlib.sha256(numba.__version__.encode() + b"".join(map(Path.read_bytes, sources)))
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if can_write_in(folder) else None


def _is_a_library(module: ModuleType) -> bool:
    folders = sys.prefix, sys.base_prefix
    path = getattr(module, "__file__", None) or sys.prefix
    is_installed = path.startswith(folders) or "site-packages" in path or "dist-packages" in path
    return is_installed and not module.__name__.startswith("qube_homog")


def _describe(value: Any, names: tuple[str, ...] = ()) -> str:
    """Return all of a global that the compiler freezes into the code."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        return fingerprint(value)
    if isinstance(value, ModuleType) and not _is_a_library(value):
        found = [name for name in names if name in vars(value)]
        # Each level uses up a name, so modules that import each other end too.
        rests = [tuple(other for other in names if other != name) for name in found]
        return str([_describe(vars(value)[n], rest) for n, rest in zip(found, rests, strict=True)])
    if isinstance(value, enum.EnumType):
        return str(list(value.__members__.items()))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.tolist()}"
    if isinstance(value, type) and isinstance(layout := vars(value).get("dtype"), np.dtype):
        return str(layout)
    if isinstance(value, tuple | list):
        return str([type(value), *(_describe(each) for each in value)])
    # All else that numba takes is code of a library, or a constant whose text is its value.
    is_constant = isinstance(value, numbers.Number | str | bytes | np.generic | np.dtype)
    return repr(value) if is_constant else ""


def _of_code(code: CodeType, scope: dict[str, Any]) -> list[Any]:
    inner = [_of_code(c, scope) if isinstance(c, CodeType) else c for c in code.co_consts]
    # Reading the bytes is many times faster than `dis`. Beyond 127 names an argument needs two.
    pairs = zip(code.co_code[::2], code.co_code[1::2], strict=True)
    loaded = {argument >> 1 for operation, argument in pairs if operation == _LOAD_GLOBAL}
    names = [name for k, name in enumerate(code.co_names) if k % 128 in loaded and name in scope]
    used = [_describe(scope[name], code.co_names) for name in names]
    return [code.co_code, code.co_names, inner, used]


@functools.cache
def fingerprint(function: Any) -> str:
    """Return a hash of a function's code, and of the constants and functions that it uses."""
    cells = [each.cell_contents for each in function.__closure__ or ()]
    captured = _describe([each for each in cells if each is not function])
    content = _of_code(function.__code__, function.__globals__), function.__defaults__, captured
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


class _Locator:
    """Gives each version of a function its own folder, so that no two processes disturb another."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stamp, self._py_file = fingerprint(function), function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> "_Locator | None":
        return cls(function) if function in cached_functions else None

    def get_cache_path(self) -> str:
        return os.path.join(cache_folder() or "", self._stamp)  # noqa: PTH118

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return "0"


CacheImpl._locator_classes.insert(0, _Locator)


def is_cached(kernel: Any) -> bool:
    return any(Path(_Locator(kernel.py_func).get_cache_path()).glob("*.nbi"))
