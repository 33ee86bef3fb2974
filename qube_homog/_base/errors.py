"""The errors that the package raises. Each message names a cause and a cure."""

import difflib
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class QubeHomogError(Exception):
    """Base of every error that qube-homog raises on purpose."""


class InputError(QubeHomogError, ValueError):
    """An argument or a file cannot be used."""


class WriteError(InputError):
    """A file cannot be written."""

    reason = ""


class DesignError(InputError):
    """A design request is infeasible, or a design fails its own checks."""


class MissingDependencyError(QubeHomogError, ImportError):
    """The vendor's SDK or an optional package is not installed."""


class DeviceError(QubeHomogError, RuntimeError):
    """The device cannot be opened or operated."""


class ControllerError(QubeHomogError, RuntimeError):
    """A user's function returned no voltage, or did not return."""


@contextmanager
def optional(what: str, notices: list[str]) -> Iterator[None]:
    """Turn any failure of something that a result can do without into a notice."""
    try:
        yield
    except Exception as error:  # noqa: BLE001
        cause = str(error).rstrip(".") or type(error).__name__
        notices.append(f"{what} failed, and nothing else is affected: {cause}.")


def warn_of_no_effect(what: str, why: str) -> None:
    """Pass over an option that cannot act, but that an earlier release took."""
    logging.getLogger(__name__).warning("%s has no effect: %s.", what, why)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name closest to `name`, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(name.strip().lower()[:80], by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values()):.600}."


def install_command(package: str) -> str:
    """Return the command that adds a package to this very Python, which may be that of a .venv."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install {package}"
