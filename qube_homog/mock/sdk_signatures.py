"""Giving the mock's methods the vendor's parameters, and failing in those that it lacks."""

import ast
import functools
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

from qube_homog.mock.sdk_names import ErrorCode, GenericError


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
