"""What the public functions return."""

import os
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from qube_homog._base.errors import optional, spelled
from qube_homog.presentation.text import printable

PathLike = str | os.PathLike[str]
early_summary = ContextVar[Callable[[dict[str, Any]], None] | None]("early_summary", default=None)
"""A front end's function, which is given a result's summary before the figures are drawn."""


def announce(summary: dict[str, Any]) -> None:
    if show := early_summary.get():
        show(summary)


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

    def _draw_into(self, path: Path) -> None:
        with optional("The plot", self.notices):
            self.plot().saved(path, also_pdf=path.suffix == ".png")
            self._summary["plot"] = path

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]

    def __repr__(self) -> str:
        return text_of(type(self)._render, self._summary)


def text_of(render: Callable[[dict[str, Any]], Iterable[str]], summary: dict[str, Any]) -> str:
    """Return a result as text, with its notices and with whatever stopped it."""
    notices = list(summary.get("notices", []))
    if (ended := summary.get("ended")) and ended.get("exit_code", 1):
        notices.append(ended["message"])
    return printable(spelled("\n".join([*render(summary), *(f"Note: {each}" for each in notices)])))


def raise_if_cut_short(result: Any, signal_number: int, failure: BaseException | None) -> None:
    """Pass on, once all is safe and saved, what would have ended any other Python code.

    The exception carries what there is of the result, as its attribute `result`.
    """
    error = failure
    if signal_number:
        error = KeyboardInterrupt() if signal_number == 2 else SystemExit(128 + signal_number)
    elif error:
        error.add_note("This failure ended the run at 0 V.")
    if error:
        error.result = result  # type: ignore[attr-defined]
        raise error
