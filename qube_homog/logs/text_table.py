"""Delimited text: finding the delimiter, the header and the numbers."""

import csv
import itertools
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import open_text
from qube_homog.logs.log import MOST_BYTES, Table, require_few_rows
from qube_homog.logs.names import UNITS, parse_name

_HEAD_BYTES = 1 << 18
_CHUNK_LINES = 20000
_DELIMITERS = ("\t", ";", ",", "|", None)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f", "--  ", "\ufeff\u200b\x00\x1a")


class _Layout(NamedTuple):
    delimiter: str | None
    width: int
    numeric: list[int]
    decimal_comma: bool
    first_line: int


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.translate(_TYPOGRAPHY).rstrip("\n")
    try:
        fields = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
    except csv.Error:
        return [line]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _numeric(fields: list[str]) -> tuple[int, ...]:
    return tuple(k for k, field in enumerate(fields) if _NUMBER.fullmatch(field))


def _find_layout(path: Path, head: list[str]) -> _Layout:
    """Choose the delimiter under which the lines are most nearly all numbers."""
    best_share, layout = 0.0, None
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in head]
        shapes = Counter((len(row), _numeric(row)) for row in rows if len(_numeric(row)) > 1)
        if not shapes:
            continue
        (width, numeric), count = shapes.most_common(1)[0]
        if (share := len(numeric) / width * count) <= 1.2 * best_share:
            continue
        data = [
            k
            for k, row in enumerate(rows)
            if len(row) > numeric[-1]
            and len(_numeric(row)) > len(numeric) / 2
            and all(_NUMBER.fullmatch(row[i]) or row[i].lower() in _MISSING for i in numeric)
        ]
        numbers = "".join(rows[k][i] for k in data for i in numeric)
        decimal_comma = numbers.count(",") > numbers.count(".")
        width = max(width, len(rows[data[0]]))
        best_share, layout = share, _Layout(delimiter, width, list(numeric), decimal_comma, data[0])
    if layout is None:
        raise InputError(f"{path} holds no table of numbers. Save the log as CSV, TSV or MAT.")
    return layout


def _find_names(above: list[str], layout: _Layout) -> list[str]:
    """Return the header among the lines above the data, joined with any row of units."""
    lines = [line.lstrip("#% ") for line in above if line.strip(" \t\n,;")]
    if layout.delimiter is None:
        lines = [re.sub(r"\s+(?=[(\[])", "", line) for line in lines]
    best_count, names = -1, [""] * layout.width
    for position, line in enumerate(lines):
        for delimiter in (layout.delimiter, *_DELIMITERS):
            fields = _split(line, delimiter)
            count = sum(parse_name(field)[0] is not None for field in fields)
            fits = len(fields) == layout.width or (count > 1 and len(fields) > layout.width)
            if not fits or count <= best_count or (count == 0 and delimiter != layout.delimiter):
                continue
            best_count, names = count, fields
            below = _split(lines[position + 1], delimiter) if position + 1 < len(lines) else []
            units = [unit.strip("()[] ") for unit in below]
            if sum(unit.lower() in UNITS for unit in units) > 1:
                pairs = itertools.zip_longest(fields, units[: len(fields)], fillvalue="")
                names = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    return names


class _Body:
    """Reads the chosen columns: in bulk where the text is clean, and else line by line."""

    def __init__(self, path: Path, layout: _Layout, names: list[str], notes: list[str]) -> None:
        self._path, self._layout, self._names, self._notes = path, layout, names, notes
        self._unreadable: list[str] = []  # fine at the end of the file, and an error before it

    def _in_bulk(self, lines: list[str], columns: list[int]) -> Array | None:
        delimiter, text = self._layout.delimiter, "".join(lines)
        fields = text.count(delimiter) + len(lines) if delimiter else len(text.split())
        if self._unreadable or fields != self._layout.width * len(lines) or "#" in text:
            return None
        if self._layout.decimal_comma:
            if delimiter == "," or "." in text:
                return None
            lines = text.replace(",", ".").splitlines()
        try:
            return np.loadtxt(lines, delimiter=delimiter, usecols=columns, ndmin=2)
        except ValueError:
            return None

    def _number(self, field: str) -> float:
        if field.lower() in _MISSING:
            return math.nan
        foreign = "." if self._layout.decimal_comma else ","
        if foreign in field or not _NUMBER.fullmatch(field):
            raise ValueError(f"'{field[:40]}' is not a number like the others")
        return float(field.replace(",", "."))

    def _by_line(self, lines: list[str], columns: list[int], first_number: int) -> Array:
        rows = []
        for number, line in enumerate(lines, first_number):
            fields = _split(line, self._layout.delimiter)
            if not fields or fields[0].startswith(("#", "%")) or fields == self._names:
                continue
            try:
                if not self._layout.numeric[-1] <= len(fields) <= len(self._names):
                    raise ValueError(f"it has {len(fields)} fields, not {self._layout.width}")
                fields += [""] * (len(self._names) - len(fields))
                rows.append([self._number(fields[column]) for column in columns])
            except ValueError as error:
                self._unreadable.append(f"line {number}: {error}")
                if len(self._unreadable) < 10:
                    continue
            if self._unreadable:
                raise InputError(f"{self._unreadable[0]}. Correct or delete that line.")
        return np.array(rows).reshape(-1, len(columns))

    def _is_cut(self, last: str, before: list[str]) -> bool:
        """Tell whether a last line without a line end stops short of the lines before it."""
        fields = _split(last, self._layout.delimiter)
        rows = [_split(line, self._layout.delimiter) for line in before]
        lengths = [len(row[-1].lstrip("-")) for row in rows if len(row) == self._layout.width]
        too_short = fields and len(fields[-1].lstrip("-")) < min(lengths, default=0)
        return bool(fields) and (len(fields) < self._layout.width or bool(too_short))

    def load(self, columns: list[int]) -> Array:
        blocks, before, number = [], list[str](), self._layout.first_line + 1
        self._unreadable.clear()
        with open_text(self._path, MOST_BYTES) as stream:
            body = itertools.islice(stream, self._layout.first_line, None)
            while lines := list(itertools.islice(body, _CHUNK_LINES)):
                before = (before + lines)[-200:]
                if not lines[-1].endswith("\n") and self._is_cut(lines[-1], before[:-1]):
                    self._notes.append("the last line is cut short, and was skipped")
                    lines.pop()
                block = self._in_bulk(lines, columns) if lines else None
                blocks.append(self._by_line(lines, columns, number) if block is None else block)
                number += len(lines)
        if self._unreadable:
            self._notes.append(f"the text after the data was skipped, from {self._unreadable[0]}")
        return np.concatenate(blocks)


def read_text_table(path: Path) -> Table:
    with open_text(path, MOST_BYTES) as stream:
        text = stream.read(_HEAD_BYTES)
    if text.startswith("PK"):
        raise InputError(f"{path} is a workbook or an archive. Save the log as CSV, TSV or MAT.")
    lines = text.split("\n")
    layout = _find_layout(path, lines[:400])
    if len(text) == _HEAD_BYTES:
        require_few_rows(path, 0.8 * len(lines) * path.stat().st_size / _HEAD_BYTES)
    names, notes = _find_names(lines[: layout.first_line], layout), list[str]()
    if layout.first_line > any(names):
        notes.append(f"the data start on line {layout.first_line + 1}")
    return Table(names, layout.numeric, _Body(path, layout, names, notes).load, notes)
