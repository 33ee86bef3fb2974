"""Tables and sentences that fit a terminal, in which no word is ever split."""

import itertools
import os
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

Result = dict[str, Any]
_USUAL_WIDTH, _GAP = 80, 2
# Control characters, and those that reorder what a terminal shows.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return text that a terminal shows and does not obey."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def terminal_width(stream: Any) -> int:
    """Return the columns of a terminal, or 0 for anything else. On Windows even NUL is a tty."""
    try:
        return (os.get_terminal_size(stream.fileno()).columns or 80) if stream.isatty() else 0
    except (AttributeError, OSError, ValueError):
        return 0


def wrapped_lines(text: str, width: int, hanging: str = "") -> list[str]:
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    lines = []
    for line in text.split("\n"):
        indent = line[: len(line) - len(line.lstrip())] + hanging
        lines += (
            [line]
            if len(line) <= width
            else textwrap.wrap(line, width, subsequent_indent=indent, **options)
        )
    return lines


def table(heads: Sequence[str] | None, rows: Iterable[Sequence[str]], title: str = "") -> str:
    grid = [[printable(cell) for cell in row] for row in ([heads] if heads else []) + list(rows)]
    columns = list(zip(*grid, strict=True))
    widths = [max(len(line) for cell in column for line in cell.split("\n")) for column in columns]
    least = [
        max((len(word) for cell in column for word in cell.split()), default=0)
        for column in columns
    ]
    room = (terminal_width(sys.stdout) or _USUAL_WIDTH) - 1 - _GAP * (len(columns) - 1)
    while sum(widths) > room and (spare := [k for k, w in enumerate(widths) if w > least[k]]):
        widths[max(spare, key=lambda k: widths[k] - least[k])] -= 1

    lines = ["", title] if title else []
    for number, row in enumerate(grid):
        cells = [wrapped_lines(cell, width) for cell, width in zip(row, widths, strict=True)]
        for parts in itertools.zip_longest(*cells, fillvalue=""):
            lines.append((" " * _GAP).join(map(str.ljust, parts, widths)).rstrip())
        if heads and number == 0:
            lines.append("-" * (sum(widths) + _GAP * (len(widths) - 1)))
    return "\n".join(lines)


def spread_text(microseconds: dict[str, float]) -> str:
    def one(name: str, value: float) -> str:
        label = f"{name[1:]} % below" if name.startswith("p") else name
        return f"{label} {value:.{0 if value >= 100 else 1}f} us"

    return ", ".join(one(*each) for each in microseconds.items())


def conditions(result: Result) -> list[tuple[str, str]]:
    """Return what was added to a run or a series, by name."""
    from qube_homog.core.qube import VOLTAGE_LIMIT

    sizes = " and ".join(f"{1e3 * size:g}" for size in dict.fromkeys(result["noise"] or ()))
    limit = result["voltage_limit"] or VOLTAGE_LIMIT
    found = {
        "Disturbance": result["disturbance"],
        "Noise": sizes and f"within {sizes} mrad",
        "Voltage limit": limit < VOLTAGE_LIMIT and f"{limit:g} V",
    }
    return [(what, text) for what, text in found.items() if text]


def files(result: Result) -> list[str]:
    written = [str(result[key]) for key in ("file", "plot", "folder") if result.get(key)]
    return [f"Wrote {', '.join(written)}"] if written else []


def numbers(value: Any, form: str = ".5g") -> str:
    """Return a number, a row or a matrix, with rounding noise shown as 0."""
    import numpy as np

    if value is None or isinstance(value, str):
        return value or "none"
    rows = np.atleast_2d(value)
    rows = np.where(np.abs(rows) < 1e-11 * np.abs(rows).max(), 0, rows)
    return "\n".join(" ".join(format(x, form) for x in row) for row in rows)
