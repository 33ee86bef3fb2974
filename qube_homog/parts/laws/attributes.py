"""What a user's controller says of itself."""

import functools
import inspect
from typing import Any

from qube_homog._base.errors import InputError

MOST_SIGNALS = 16


def owner(function: Any) -> Any:
    """Return the object that holds a function's state: that of a bound method, or itself."""
    while isinstance(function, functools.partial):
        function = function.func
    return function.__self__ if inspect.ismethod(function) else function


def attribute(function: Any, name: str) -> Any:
    return getattr(function, name, getattr(owner(function), name, None))


def signal_names(function: Any) -> tuple[str, ...]:
    names = attribute(function, "signal_names")
    if names is None:
        return ()
    is_listed = isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)
    if not is_listed or len(set(names)) < len(names) or len(names) > MOST_SIGNALS:
        raise InputError(
            f"The controller's signal_names must be a list of up to {MOST_SIGNALS} different "
            'names, such as ["cost", "slack"].'
        )
    return tuple(names)
