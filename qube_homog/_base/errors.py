"""The errors that the package raises. Each message names a cause and a cure."""

import difflib
from collections.abc import Iterable


class QubeHomogError(Exception):
    """Base of every error that qube-homog raises on purpose."""


class InputError(QubeHomogError, ValueError):
    """An argument or a file cannot be used."""


class DesignError(InputError):
    """A design request is infeasible, or a design fails its own checks."""


class MissingDependencyError(QubeHomogError, ImportError):
    """The vendor's SDK or an optional package is not installed."""


class DeviceError(QubeHomogError, RuntimeError):
    """The device cannot be opened or operated."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name closest to `name`, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(name.strip().lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}."
