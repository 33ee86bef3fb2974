"""Reading a part of one of our own logs, which may be far too long to read whole."""

import bisect
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from qube_homog._base.errors import InputError
from qube_homog.logs import table
from qube_homog.logs.formats.text import parse_text
from qube_homog.logs.log import window
from qube_homog.logs.table import Table
from qube_homog.plants.choosing import MODULES
from qube_homog.plants.module import Module
from qube_homog.runtime.columns import first_columns

_HEADERS = {module: ",".join(first_columns(module)) for module in MODULES.values()}
_LONGEST_LINE = 1024


def module_of(names: Sequence[str]) -> Module | None:
    """Return the module whose log begins with these columns, or None if the log is not ours."""
    header = ",".join(names) + ","
    return next((each for each, own in _HEADERS.items() if header.startswith(own + ",")), None)


class _Part(io.RawIOBase):
    """A header, and then a range of a file's bytes."""

    def __init__(self, header: bytes, stream: BinaryIO, end: int) -> None:
        self._header, self._stream, self._end = io.BytesIO(header), stream, end

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = max(self._end - self._stream.tell(), 0)
        data = self._header.read(len(buffer)) or self._stream.read(min(len(buffer), left))
        buffer[: len(data)] = data
        return len(data)


class SortedLog:
    """Our times only rise, so any row is found by bisection."""

    def __init__(self, path: Path) -> None:
        self.path, self._size = path, path.stat().st_size
        with path.open("rb") as stream:
            self._header = stream.readline(_LONGEST_LINE)
            self.start = self._row_after(stream, len(self._header) - 1)[1]
            stream.seek(max(self._size - 4 * _LONGEST_LINE, len(self._header)))
            *lines, _ = stream.read().split(b"\n")
        self.end = max([self.start, *filter(math.isfinite, map(_time_in, lines[1:]))])
        self._row_bytes = sum(len(line) + 1 for line in lines[1:]) / max(len(lines) - 1, 1) or 1.0

    @staticmethod
    def is_one(path: Path) -> bool:
        try:
            with path.open("rb") as stream:
                return bool(module_of([stream.readline(_LONGEST_LINE).decode("latin-1").rstrip()]))
        except OSError:  # the usual reader says why
            return False

    def _row_after(self, stream: BinaryIO, place: int) -> tuple[int, float]:
        """Return where the next whole row begins, and its time. Damaged lines are passed over."""
        stream.seek(place)
        stream.readline(_LONGEST_LINE)
        while True:
            begins, line = stream.tell(), stream.readline(_LONGEST_LINE)
            if not line:
                return self._size, math.inf
            if math.isfinite(time := _time_in(line)):
                return begins, time

    def _place_of(self, time: float, after: bool) -> int:
        places = range(len(self._header) - 1, self._size + 1)
        search = bisect.bisect_right if after else bisect.bisect_left
        with self.path.open("rb") as stream:
            found = search(places, time, key=lambda place: self._row_after(stream, place)[1])
            return self._row_after(stream, places[min(found, len(places) - 1)])[0]

    def _fits(self, size: int) -> bool:
        return size <= table.MOST_BYTES and size / self._row_bytes <= table.MOST_ROWS

    @property
    def fits_in_memory(self) -> bool:
        return self._fits(self._size)

    def between(self, start: float | None, end: float | None) -> Table:
        start, end = window(start, end)
        first, last = self._place_of(start, after=False), self._place_of(end, after=True)
        span = f"{self.path} runs from {self.start:.10g} s to {self.end:.10g} s"
        if last - first < min(2 * self._row_bytes, self._size - len(self._header)):
            raise InputError(
                f"{span}, and almost none of it lies between --start and --end. Choose them in "
                "that span."
            )
        if not self._fits(last - first):
            most = min(table.MOST_BYTES, table.MOST_ROWS * self._row_bytes)
            longest = 0.95 * most / self._size * (self.end - self.start)
            raise InputError(
                f"{span}, which is too much to hold in memory. Choose up to {longest:.0f} s of it "
                "with --start and --end, or in Python with start= and end=."
            )

        @contextmanager
        def opener() -> Iterator[TextIO]:
            with self.path.open("rb") as stream:
                stream.seek(first)
                part = io.BufferedReader(_Part(self._header, stream, last), 1 << 16)
                yield io.TextIOWrapper(part, "ascii", "replace")

        return parse_text(self.path, opener, last - first)


def _time_in(line: bytes) -> float:
    try:
        return float(line[: line.index(b",")])
    except ValueError:
        return math.nan
