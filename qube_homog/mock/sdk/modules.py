"""The content of each module of the simulated package `quanser`."""

import functools
import importlib
import sys
from typing import Any

from qube_homog.mock.sdk import names as sdk_names
from qube_homog.mock.sdk.hil import HIL
from qube_homog.mock.sdk.names import TABLE, GenericError, conform, unsimulated
from qube_homog.mock.sdk.timeout import Timeout

_PACKAGES = {name.partition(".")[0] for name in TABLE}


class StreamError(GenericError):
    """What a stream raises."""


class Stream:
    """It can be made and closed. The mock has no network, so every other call fails."""

    def close(self) -> None:
        """Close nothing."""

    shutdown = close
    close_all = staticmethod(lambda: None)


conform(Stream, TABLE["communications.stream"]["Stream"], StreamError)


class _Absent(type):
    """A class for other hardware. It can be imported and its constants named, but not made."""

    def __call__(cls, *_: Any, **__: Any) -> Any:
        unsimulated(cls.__name__, GenericError)()

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Absent(f"{cls.__name__}.{name}", (), {})


_OURS: dict[str, Any] = {
    **{each.__name__: each for each in (HIL, Stream, StreamError, Timeout)},
    **{
        name: getattr(sdk_names, name)
        for name in ("ErrorCode", "GenericError", "HILError", "Version", "get_error_message")
    },
    "add_common_path": lambda: None,
    "get_current_locale": lambda size: "en_US",
    "get_platform": lambda: {"win32": "win", "darwin": "mac"}.get(sys.platform, "nix"),
}


def _stand_in(name: str, members: Any = None) -> Any:
    if name.endswith("Error"):
        return type(name, (GenericError,), {})
    return (
        type(name, (), members) if isinstance(members, dict) and members else _Absent(name, (), {})
    )


@functools.cache
def _names_of(package: str) -> dict[str, Any]:
    listed = {
        name: _OURS.get(name) or _stand_in(name, members)
        for module, content in TABLE.items()
        if module.startswith(f"{package}.")
        for name, members in content.items()
    }
    return {"MAX_STRING_LENGTH": sdk_names.MAX_STRING_LENGTH, "Timeout": Timeout, **listed}


def exists(module: str) -> bool:
    inner = module.partition(".")[2]
    return not inner or inner in _PACKAGES or inner in TABLE


def content(module: str) -> dict[str, Any]:
    """Return a module's names. Each module of a package has all the names of that package."""

    def missing(name: str) -> Any:
        if exists(f"{module}.{name}"):
            return importlib.import_module(f"{module}.{name}")
        if not name[0].isupper():
            raise AttributeError(f"The mock's {module} has no {name}.")
        return _stand_in(name)  # a class of a newer SDK

    names = _names_of(module.split(".")[1]) if "." in module else {}
    return {**names, "__getattr__": missing}
