"""What the plot and the summary need of a run, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from qube_homog._base.arrays import Array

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
