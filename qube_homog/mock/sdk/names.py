"""The names that scripts import from the vendor's package, and their signatures.

`names.json` lists them with their numbers and parameters. `scripts/compare_with_sdk.py` writes it.
"""

import ast
import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

TABLE: dict[str, dict[str, Any]] = json.loads(Path(__file__).with_name("names.json").read_bytes())
MAX_STRING_LENGTH = 2**31 - 1

_CODES = TABLE["common.enumerations"]["ErrorCode"]
ErrorCode: Any = type("ErrorCode", (), _CODES)  # an error holds the negative of one


def get_error_message(locale: str | None, error_code: int, length: int) -> str:
    name = next((name for name, code in _CODES.items() if code == -error_code), "unknown error")
    return f"{name.replace('_', ' ').capitalize()} (simulated)."


class GenericError(Exception):
    """As the vendor's: its text is only the negative code."""

    def __init__(self, error_code: int, detail: str = "") -> None:
        super().__init__(int(error_code))
        self.error_code, self._detail = int(error_code), detail
        self.add_note(self.get_error_message())

    def get_error_message(self, locale: str | None = None, buffer_size: int = -1) -> str:
        return f"{get_error_message(locale, self.error_code, buffer_size)} {self._detail}".strip()


class HILError(GenericError):
    """What a failed call to the card raises."""


@dataclasses.dataclass
class Version:
    """That of the SDK."""

    size: int
    major: int
    minor: int
    release: int
    build: int


def _signature(parameters: str) -> inspect.Signature:
    listed = (each.partition("=") for each in f"self, {parameters}".split(", ") if each)
    return inspect.Signature(
        [
            inspect.Parameter(
                name,
                inspect.Parameter.POSITIONAL_OR_KEYWORD,
                default=ast.literal_eval(default) if default else inspect.Parameter.empty,
            )
            for name, _, default in listed
        ]
    )


def with_parameters(method: Callable[..., Any], parameters: str) -> Callable[..., Any]:
    """Return a method that takes these parameters, by name too, and passes them on in order."""
    signature = _signature(parameters)
    count = len(signature.parameters)

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != count:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        return method(*arguments)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def unsimulated(name: str, error: type[GenericError]) -> Callable[..., NoReturn]:
    def fail(*_: Any, **__: Any) -> NoReturn:
        raise error(-ErrorCode.FUNCTION_NOT_SUPPORTED, f"The mock does not simulate {name}.")

    return fail


def conform(target: type, members: dict[str, Any], error: type[GenericError]) -> None:
    """Give a class all the vendor's members. A method that it lacks fails when it is called."""
    for name, entry in members.items():
        own = inspect.getattr_static(target, name, None)
        if isinstance(entry, int):
            setattr(target, name, entry)
        elif not isinstance(own, staticmethod):
            method = own or unsimulated(f"{target.__name__}.{name}", error)
            setattr(target, name, with_parameters(method, entry))
