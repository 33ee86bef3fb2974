"""What the public functions return."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from qube_homog.presentation.text import printable

PathLike = str | os.PathLike[str]


class Report:
    """A result whose repr is the command's text. Each key of its `--json` is an attribute."""

    _render: Callable[[dict[str, Any]], Iterable[str]]

    def __init__(self, summary: dict[str, Any]) -> None:
        self._summary = summary

    def summary(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""
        return self._summary

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_summary"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no '{name}'") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]

    def __repr__(self) -> str:
        return text_of(type(self)._render(self._summary), self._summary.get("notices", []))


def text_of(lines: Iterable[str], notices: Iterable[str]) -> str:
    return printable("\n".join([*lines, *(f"Note: {notice}" for notice in notices)]))


def raise_if_cut_short(result: Any, signal_number: int, failure: BaseException | None) -> None:
    """Pass on, once all is safe and saved, what would have ended any other Python code.

    The exception carries what there is of the result, as its attribute `result`.
    """
    error = failure
    if signal_number:
        error = KeyboardInterrupt() if signal_number == 2 else SystemExit(128 + signal_number)
    elif error:
        error.add_note("The controller's failure ended the run at 0 V.")
    if error:
        error.result = result  # type: ignore[attr-defined]
        raise error
