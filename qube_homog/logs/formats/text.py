"""Delimited text: finding the delimiter, the header and the numbers."""

import csv
import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import open_text, require_file
from qube_homog.logs.names import UNITS, parse_name
from qube_homog.logs.table import (
    FEWEST_ROWS,
    MOST_BYTES,
    MOST_COLUMNS,
    Table,
    require_few_rows,
    signals_in,
    table_of,
)

Opener = Callable[[], AbstractContextManager[TextIO]]
_HEAD_BYTES = 1 << 18
_CHUNK_LINES = 20000
_LONGEST_QUOTE = 50  # lines
_DELIMITERS = ("\t", ";", ",", "|", None)
_NUMBER = re.compile(r"[-+]?(\d++([.,]\d++|\.)?|[.,]\d++)([eE][-+]?\d++)?")
_OPENS_QUOTE = re.compile(r'(^|[,;\t|]) ?"(?:[^"]|"")*+$')
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV)$")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f", "--  ", "\ufeff\u200b\x00\x1a")


class _Layout(NamedTuple):
    delimiter: str | None
    width: int
    numeric: list[int]
    decimal_comma: bool
    first_line: int


def _records(source: Iterable[str]) -> Iterator[str]:
    """Join the lines of a quoted cell. Empty lines take their place, so that numbers stay."""
    lines, waiting = iter(source), deque[str]()
    for line in lines:
        if '"' not in line:
            yield line
            continue
        waiting.append(line)
        while waiting:
            record = waiting.popleft()
            if record.count('"') % 2 and _OPENS_QUOTE.search(record[-4000:]):
                waiting.extend(itertools.islice(lines, max(_LONGEST_QUOTE - len(waiting), 0)))
                taken = next((k + 1 for k, each in enumerate(waiting) if each.count('"') % 2), 0)
                record += "".join(waiting.popleft() for _ in range(taken))
                yield record.replace("\n", " ", taken)
                yield from "\n" * taken
            else:
                yield record


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.translate(_TYPOGRAPHY).rstrip("\n")
    if not delimiter:
        return line.split()
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max((k + 1 for k, field in enumerate(fields) if field), default=0)]


def _numeric(fields: list[str]) -> tuple[int, ...]:
    return tuple(k for k, field in enumerate(fields) if _NUMBER.fullmatch(field))


def filled(text: str, delimiter: str) -> str:
    """Write nan into every empty cell."""
    text, gap = "\n" + text, f"{delimiter}nan{delimiter}"
    text = text.replace(2 * delimiter, gap).replace(2 * delimiter, gap)
    text = text.replace(f"{delimiter}\n", f"{delimiter}nan\n")
    return text.replace(f"\n{delimiter}", f"\nnan{delimiter}")[1:]


def _find_layout(path: Path, head: list[str]) -> _Layout:
    """Choose the delimiter under which the lines are most nearly all numbers."""
    best_share, layout = 0.0, None
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in head]
        numbers = [_numeric(row) for row in rows]
        texts = [
            tuple(
                k for k, field in enumerate(row) if k not in own and field.lower() not in _MISSING
            )
            for row, own in zip(rows, map(set, numbers), strict=True)
        ]
        fewest = 1 if delimiter is None and max(map(len, numbers)) == 1 else 2
        shapes = Counter(
            (len(row), words)
            for row, own, words in zip(rows, numbers, texts, strict=True)
            if len(own) >= fewest and (fewest > 1 or len(row) == 1)
        )
        if not shapes:
            continue
        (width, words), count = shapes.most_common(1)[0]
        if (share := (1 - len(words) / width) * count) <= 1.2 * best_share:
            continue
        alike = [k for k, row in enumerate(rows) if (len(row), texts[k]) == (width, words)]
        # A column that is mostly empty may hold remarks.
        remarks = {i for k in range(alike[0], len(rows)) if len(numbers[k]) > 1 for i in texts[k]}
        usual = Counter(i for k in alike for i in numbers[k])
        remarks = {i for i in remarks if usual[i] < len(alike) / 2} | set(words)
        numeric = [i for i in range(width) if i not in remarks]
        data = [
            k
            for k, row in enumerate(rows)
            if len(row) > max(usual)
            and len(numbers[k]) >= fewest
            and not set(texts[k]).intersection(numeric)
        ]
        digits = "".join(rows[k][i] for k in data for i in numbers[k])
        decimal_comma = digits.count(",") > digits.count(".")
        best_share, layout = share, _Layout(delimiter, width, numeric, decimal_comma, data[0])
    if layout is None:
        raise InputError(f"{path} holds no table of numbers. Check that it is the log.")
    return layout


def _find_names(above: list[str], layout: _Layout, needed: int) -> list[str]:
    """Return the header among the lines above the data, joined with any row of units."""
    lines = [line.lstrip("#% ") for line in above if line.strip(" \t\n,;")]
    if layout.delimiter is None:
        lines = [re.sub(r"(?<!\s)\s++(?=[(\[])", "", line) for line in lines]
    best, names = (-1, 0), [""] * needed
    for position, line in enumerate(lines):
        for delimiter in (layout.delimiter, *_DELIMITERS):
            fields = _trimmed(_split(line, delimiter))[:MOST_COLUMNS]
            count = len({parse_name(field)[0] for field in fields} - {None})
            fits = needed <= len(fields) <= layout.width or (count > 1 and len(fields) > needed)
            merit = (count, position if count else -position)
            if not fits or merit <= best or (count == 0 and delimiter != layout.delimiter):
                continue
            best, names = merit, fields
            below = _split(lines[position + 1], delimiter) if position + 1 < len(lines) else []
            units = [unit.strip("()[] ") for unit in below]
            if sum(unit.lower() in UNITS for unit in units) > 1:
                pairs = itertools.zip_longest(fields, units[: len(fields)], fillvalue="")
                names = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    return names


class _Body:
    """Reads the chosen columns: in bulk where the text is clean, and else line by line."""

    def __init__(self, opener: Opener, layout: _Layout, names: list[str]) -> None:
        self._open, self._layout, self._names = opener, layout, names
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self._unreadable: list[str] = []  # fine at the end of the file, and an error before it

    def _in_bulk(self, lines: list[str], columns: list[int]) -> Array | None:
        delimiter, text = self._layout.delimiter, "".join(lines)
        fields = text.count(delimiter) + len(lines) if delimiter else len(text.split())
        if self._unreadable or fields != self._layout.width * len(lines) or "#" in text:
            return None
        if self._layout.decimal_comma:
            if delimiter == "," or "." in text:
                return None
            text = text.replace(",", ".")
            lines = text.splitlines()
        for has_gaps in (False, True) if delimiter else (False,):
            try:
                rows = filled(text, delimiter or "").splitlines() if has_gaps else lines
                return np.loadtxt(rows, delimiter=delimiter, usecols=columns, ndmin=2)
            except ValueError:
                continue
        return None

    def _number(self, field: str) -> float:
        if field.lower() in _MISSING:
            return math.nan
        foreign = "." if self._layout.decimal_comma else ","
        if foreign in field or not _NUMBER.fullmatch(field):
            raise ValueError(f"'{field[:40]}' is not a number like the others")
        return float(field.replace(",", "."))

    def _by_line(self, lines: list[str], columns: list[int], first_number: int) -> Array:
        rows, width = [], len(self._names)
        needed = max((k for k in self._layout.numeric if k < width), default=0)
        for number, line in enumerate(lines, first_number):
            fields = _split(line, self._layout.delimiter)
            used = _trimmed(fields)
            if used and _SPREADSHEET_ERROR.match(fields[0]):
                self.doubts.append(f"line {number}: '{fields[0][:40]}' is not a number")
            if not used or fields[0].startswith(("#", "%")) or used == self._names:
                continue
            try:
                if len(fields) < needed or len(used) > max(width, self._layout.width):
                    raise ValueError(f"it has {len(fields)} fields, not {self._layout.width}")
                fields += [""] * (width - len(fields))
                rows.append([self._number(fields[column]) for column in columns])
            except ValueError as error:
                self._unreadable.append(f"line {number}: {error}")
                is_like_a_row = re.search(r"\d", fields[0]) or len(used) == self._layout.width
                self.doubts += self._unreadable[-1:] * bool(is_like_a_row)
                if len(self._unreadable) < 10:
                    continue
            if self._unreadable:
                raise InputError(f"{self._unreadable[0]}. Correct or delete that line.")
        return np.array(rows).reshape(-1, len(columns))

    def _is_cut(self, last: str, before: list[str]) -> bool:
        """Tell whether a last line without a line end stops short of the lines before it."""
        width, fields = self._layout.width, _split(last, self._layout.delimiter)
        rows = [_split(line, self._layout.delimiter) for line in before]
        lengths = [len(row[-1].lstrip("-")) for row in rows if len(row) == width]
        is_regular = fields and len(lengths) >= FEWEST_ROWS  # a few rows may have been typed
        too_short = is_regular and len(fields[-1].lstrip("-")) < min(lengths)
        return any(fields) and (len(fields) < width or bool(too_short))

    def load(self, columns: list[int]) -> list[Array]:
        blocks, before, number = [], list[str](), self._layout.first_line + 1
        self._unreadable.clear()
        with self._open() as stream:
            body = itertools.islice(_records(stream), self._layout.first_line, None)
            while lines := list(itertools.islice(body, _CHUNK_LINES)):
                before = (before + lines)[-200:]
                if not lines[-1].endswith("\n") and self._is_cut(lines[-1], before[:-1]):
                    self.notes.append("the last line is cut short, and was skipped")
                    if 0 in _numeric(_split(lines.pop(), self._layout.delimiter)):
                        self.doubts.append(f"line {number + len(lines)}: it seems to be cut short")
                block = self._in_bulk(lines, columns) if lines else None
                blocks.append(self._by_line(lines, columns, number) if block is None else block)
                number += len(lines)
        if self._unreadable:
            self.notes.append(f"the text after the data was skipped, from {self._unreadable[0]}")
        return [np.concatenate([block[:, k] for block in blocks]) for k in range(len(columns))]


def _read_sideways(path: Path, opener: Opener, delimiter: str | None) -> Table:
    """Read a file that has one line for each signal."""
    with opener() as stream:
        lines = list(itertools.islice(stream, 101))
    try:
        return table_of(path, signals_in("data", np.loadtxt(lines, delimiter=delimiter)), [])
    except ValueError:
        raise InputError(
            f"{path} has a line of over {MOST_COLUMNS} fields. Save it with a row for each sample."
        ) from None


def parse_text(path: Path, opener: Opener, size: int) -> Table:
    with opener() as stream:
        text = stream.read(_HEAD_BYTES)
    lines = [line.rstrip("\n") for line in _records(line + "\n" for line in text.split("\n"))]
    for delimiter in _DELIMITERS:
        if len(lines[0].split(delimiter)) > MOST_COLUMNS and _NUMBER.match(lines[0].lstrip()):
            return _read_sideways(path, opener, delimiter)
    layout = _find_layout(path, lines[:400])
    if len(text) == _HEAD_BYTES:
        require_few_rows(path, 0.8 * len(lines) * size / _HEAD_BYTES)
    rows = [_split(line, layout.delimiter) for line in lines[layout.first_line : 400]]
    used = Counter(len(_trimmed(row)) for row in rows if len(_numeric(row)) > (layout.width > 1))
    needed = min(max(n for n, count in used.items() if count >= used.total() / 20), layout.width)
    names = _find_names(lines[: layout.first_line], layout, needed)
    body = _Body(opener, layout, names)
    if layout.first_line > any(names):
        body.notes.append(f"the data start on line {layout.first_line + 1}")
    above = _split(lines[layout.first_line - 1], layout.delimiter) if layout.first_line else []
    is_like_a_row = above and (_NUMBER.match(above[0]) or _SPREADSHEET_ERROR.match(above[0]))
    if (len(above) == layout.width and _numeric(above)) or (is_like_a_row and above != names):
        body.doubts.append(f"line {layout.first_line}: it is not a row of numbers like the others")
    numeric = [k for k in layout.numeric if k < len(names)]
    return Table(names, numeric, body.load, body.notes, doubts=body.doubts)


def read_text(path: Path) -> Table:
    require_file(path, MOST_BYTES)
    return parse_text(path, lambda: open_text(path, MOST_BYTES), path.stat().st_size)
