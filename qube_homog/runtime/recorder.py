"""Moving rows from the loop's ring buffer into samples.csv, and keeping what the plot needs."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.files import writing
from qube_homog._base.jit import inlined, kernel, precompile
from qube_homog._base.native import load_shared, store_shared
from qube_homog.core.modes import Cause
from qube_homog.runtime.columns import ANY_SIZE, Layout
from qube_homog.runtime.loop import Loop

_MOST_BINS = 32768
TAIL_SECONDS = 10.0


class Digest:
    """The last rows whole, and the least and greatest values of ever wider bins of all rows."""

    def __init__(self, period: float, names: Sequence[str], tail: float = TAIL_SECONDS) -> None:
        self._tail_rows, self._names = round(tail / period), names
        self._tail = self._lows = self._highs = self._unbinned = np.empty((0, len(names)))
        self._width = 1

    def add(self, rows: Array) -> None:
        self._tail = np.concatenate([self._tail, rows])[-self._tail_rows :]
        rows = np.concatenate([self._unbinned, rows])
        while len(rows) >= self._width:
            count = min(len(rows) // self._width, _MOST_BINS - len(self._lows))
            bins = rows[: count * self._width].reshape(count, self._width, -1)
            rows = rows[count * self._width :]
            self._lows = np.concatenate([self._lows, np.fmin.reduce(bins, axis=1)])
            self._highs = np.concatenate([self._highs, np.fmax.reduce(bins, axis=1)])
            if len(self._lows) == _MOST_BINS:
                self._lows = np.fmin(self._lows[::2], self._lows[1::2])
                self._highs = np.fmax(self._highs[::2], self._highs[1::2])
                self._width *= 2
        self._unbinned = rows

    @property
    def tail(self) -> dict[str, Array]:
        return dict(zip(self._names, self._tail.T, strict=True))

    @property
    def outline(self) -> dict[str, Array]:
        """Columns that draw like the whole run: each bin's low, then its high."""
        rows = self._lows
        if self._width > 1:
            rows = np.stack([self._lows, self._highs], axis=1).reshape(-1, len(self._names))
        return dict(zip(self._names, np.concatenate([rows, self._unbinned]).T, strict=True))


class Everything:
    """All rows, for a run that has no folder to keep them in."""

    def __init__(self, period: float, names: Sequence[str], tail: float) -> None:
        self._tail_rows, self._names = round(tail / period), names
        self._blocks = [np.empty((0, len(names)))]

    def add(self, rows: Array) -> None:
        self._blocks.append(rows.copy())

    @property
    def outline(self) -> dict[str, Array]:
        if len(self._blocks) > 1:
            self._blocks = [np.concatenate(self._blocks)]
        return dict(zip(self._names, self._blocks[0].T, strict=True))

    @property
    def tail(self) -> dict[str, Array]:
        return {name: column[-self._tail_rows :] for name, column in self.outline.items()}


RING_ROWS = 16384
_FLUSH_INTERVAL = 0.04
_LAST_FLUSH_LIMIT = 5.0
_LONGEST_FIELD = 22
_POWERS = 10 ** np.arange(19, dtype=np.int64)
_ZERO, _POINT, _MINUS, _COMMA, _NEWLINE, _EXPONENT = b"0.-,\ne"
_NAN = tuple(b"nan")


@inlined
def _write_fixed(value: float, places: int, text: Array, end: int) -> int:
    scaled = abs(value) * _POWERS[places] + 0.5
    number = int(scaled) if scaled < 1e18 else 10**18
    if value < 0 and number:
        text[end] = _MINUS
        end += 1
    digits = places + 1
    while digits < 19 and number >= _POWERS[digits]:
        digits += 1
    length = digits + (places > 0)
    for from_right in range(length):
        if places and from_right == places:
            text[end + length - 1 - from_right] = _POINT
        else:
            text[end + length - 1 - from_right] = _ZERO + number % 10
            number //= 10
    return end + length


@inlined
def _write_any(value: float, text: Array, end: int) -> int:
    """Write twelve digits of a number of any size. Infinity is 1e999, which every reader takes."""
    if math.isnan(value):
        text[end], text[end + 1], text[end + 2] = _NAN
        return end + 3
    if abs(value) < 1e-300 or (abs(value) < 1e12 and value == math.floor(value)):
        return _write_fixed(value, 0, text, end)
    exponent = 999.0 if math.isinf(value) else float(math.floor(math.log10(abs(value))))
    mantissa = math.copysign(1.0, value) if math.isinf(value) else value / 10.0**exponent
    end = _write_fixed(mantissa, 11, text, end)
    text[end] = _EXPONENT
    return _write_fixed(exponent, 0, text, end + 1)


@kernel
def format_rows(rows: Array, decimals: Array, text: Array) -> int:
    """Write rows as CSV, and return the length. Python's formatting would hold the GIL."""
    end = 0
    for row in range(len(rows)):
        for column in range(len(decimals)):
            value, places = rows[row, column], decimals[column]
            if places == ANY_SIZE:
                end = _write_any(value, text, end)
            else:
                end = _write_fixed(value, places, text, end)
            text[end] = _COMMA
            end += 1
        text[end - 1] = _NEWLINE
    return end


@kernel
def _take_rows(loop: Loop, ring: Array, block: Array) -> int:
    first = loop.rows_taken[0]
    count = load_shared(loop.rows_written) - first
    for row in range(count):
        for column in range(ring.shape[1]):
            block[row, column] = ring[(first + row) % len(ring), column]
    store_shared(loop.rows_taken, first + count)
    return int(count)


class Recorder:
    """Writes whole lines straight to the operating system, so the log survives a killed process."""

    def __init__(self, loop: Loop, layout: Layout) -> None:
        self.names, self.tail_seconds, period = layout.names, TAIL_SECONDS, layout.period
        self.ring = np.empty((RING_ROWS, len(self.names)))
        if loop.paced:
            self.ring[:] = 0  # touch every page now, so the loop meets no page fault
        self.digest: Digest | Everything = Everything(period, self.names, TAIL_SECONDS)
        self.rows_saved = 0
        self.error = ""
        self.was_waited_for = False  # in vain, the last time
        self._loop, self._period = loop, period
        self.open_file: Callable[[Path], BinaryIO] = lambda path: path.open("xb", buffering=0)
        self._decimals = np.array(list(layout.decimals.values()), np.int64)
        self._block = np.empty_like(self.ring)
        self._text = np.empty(self.ring.size * _LONGEST_FIELD, np.uint8)
        self._file: BinaryIO | None = None
        self._finishing, self._wanted, self._emptied = (threading.Event() for _ in range(3))
        precompile(_take_rows, loop, self.ring, self._block)
        precompile(format_rows, self._block, self._decimals, self._text)

    def start(
        self, path: Path | None, new_thread: Callable[[Callable[[], None]], threading.Thread]
    ) -> None:
        """Begin to record into a file, or without one into memory."""
        self.digest = (Digest if path else Everything)(self._period, self.names, self.tail_seconds)
        if path:
            with writing(path):
                self._file = self.open_file(path)
                self._file.write(f"{','.join(self.names)}\n".encode())
        self._thread = new_thread(self._record)
        self._thread.start()

    def make_room(self) -> None:
        """Wait a little for the ring to be emptied. Only a simulation can afford that."""
        self._emptied.clear()
        self._wanted.set()
        self.was_waited_for = not self._emptied.wait(_FLUSH_INTERVAL)

    def finish(self) -> None:
        self._finishing.set()
        self._wanted.set()
        self._thread.join(_LAST_FLUSH_LIMIT)

    def _record(self) -> None:
        with self._file or nullcontext():
            last = False
            while not last:
                self._wanted.wait(_FLUSH_INTERVAL)
                self._wanted.clear()
                last = self._finishing.is_set()
                rows = self._block[: _take_rows(self._loop, self.ring, self._block)]
                self._emptied.set()
                if len(rows):
                    self.digest.add(rows)
                    self._save(rows)

    def _save(self, rows: Array) -> None:
        if self._file is None:
            self.rows_saved += len(rows)
        if self._file is None or self.error:
            return
        text = self._text[: format_rows(rows, self._decimals, self._text)].tobytes()
        start, written = self._file.tell(), 0
        try:
            while written < len(text):
                written += self._file.write(text[written:])
        except OSError as error:
            self.error = error.strerror or str(error)
            self._loop.stop_request[0] = self._loop.stop_request[0] or Cause.DISK_FULL
            with suppress(OSError):
                self._file.truncate(start + text.rfind(b"\n", 0, written) + 1)
        self.rows_saved += text.count(b"\n", 0, written)
