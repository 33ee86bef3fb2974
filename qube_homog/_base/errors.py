"""The errors that the package raises. Each message names a cause and a cure.

A message names an option by its flag, and Python users read it as a keyword.
"""

import difflib
import functools
import importlib
import inspect
import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

is_command_line = False
_SWITCHES = "home realtime scope paper lift disc"
_WITH_WORDS = "module backend estimator plant controller alpha-zero swing-up"
_OTHERS = (
    "amplitude board calibration columns controller-rate design disturbance duration end fault "
    "frequencies generations loop-rate noise out port rate reference scenario seed spread start "
    "trials units voltage voltage-budget voltage-limit"
)
_WORDS = (
    "pendulum disc mock quanser serial kalman filter real_qubes vendor homogeneous upright hanging"
)
# A command that is offered for pasting stays as it is, up to the end of its sentence.
_COMMANDS = "run|check|calibrate|tune|compare|analyze|design|export|sweep|frequency-response"
_COMMAND = rf"qube-homog (?:{_COMMANDS})(?:[^.,\n]|[.,]\S)*"
_OPTIONS = "|".join(f"{_SWITCHES} {_WITH_WORDS} {_OTHERS}".split())
_WORD = "|".join(_WORDS.split())
_FLAG = re.compile(
    rf"{_COMMAND}|(?<![^\s(])--({_OPTIONS})(?![\w/-])"
    rf"(?: ((?:{_WORD})(?: or (?:{_WORD}))?|\d+(?:\.\d+)?)\b)?"
)


def _as_keyword(found: re.Match[str]) -> str:
    name, value = found.groups()
    if not name:
        return found[0]
    keyword = name.replace("-", "_")
    if name in _SWITCHES.split():
        return f"{keyword}=True" + (f" {value}" if value else "")
    if value and not value[0].isdigit():
        quoted = value.replace(" or ", '" or "')
        return f'{keyword}="{quoted}"' if name in _WITH_WORDS.split() else f"`{keyword}` {value}"
    return f"{keyword}={value}" if value else f"`{keyword}`"


def spelled(text: str) -> str:
    return text if is_command_line or "--" not in text else _FLAG.sub(_as_keyword, text)


class QubeHomogError(Exception):
    """Base of every error that qube-homog raises on purpose."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(spelled(each) if isinstance(each, str) else each for each in arguments))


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


def explaining_text(public: Any) -> Any:
    """Make a public function say so, if a number or a switch was given as text."""
    if not inspect.isfunction(public):
        return public
    parameters = inspect.signature(public).parameters
    switches = [name for name, each in parameters.items() if each.annotation is bool]

    @functools.wraps(public)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for name in switches:
            if isinstance(keywords.get(name), str):  # "no" would count as True
                raise InputError(f"{name} is the text '{keywords[name]}'. Give True or False.")
        try:
            return public(*arguments, **keywords)
        except TypeError:
            for name, value in (dict(zip(parameters, arguments, strict=False)) | keywords).items():
                kind = parameters[name].annotation if name in parameters else None
                if value is None and kind in (float, int):
                    raise InputError(f"{name} is None. Give a number, or leave it out.") from None
                if isinstance(value, str) and kind in (float, int, float | None, int | None):
                    raise InputError(
                        f"{name} must be a number, but it is the text '{value}'. Leave out the "
                        "quotes, or convert it with float()."
                    ) from None
            raise

    if "." not in call.__qualname__:
        call.__module__ = "qube_homog"  # where pickle finds this very object
    return call


def warn_of_no_effect(what: str, why: str) -> None:
    """Pass over an option that cannot act, but that an earlier release took."""
    logging.getLogger(__name__).warning("%s", spelled(f"{what} has no effect: {why}."))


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


def import_control() -> Any:
    try:
        return importlib.import_module("control")
    except ImportError:
        raise MissingDependencyError(
            f"This needs python-control. Install it with: {install_command('control')}"
        ) from None
