"""Where the scope's rows come from: a log that is growing, or a finished one."""

from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.logs.excerpt import module_of
from qube_homog.logs.own import read_samples, run_folder, span_of
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.runtime.folder import SAMPLES

SPAN = 8.0  # s on screen
_HELD = 44.0  # s ahead of it
_MOST_BYTES_A_FRAME = 1_000_000  # a little more than SPAN takes


class LiveFeed:
    """Follows samples.csv, and skips ahead if it has fallen behind."""

    def __init__(self, folder: Path) -> None:
        self._stream = (folder / SAMPLES).open("rb")
        self._names = self._stream.readline().decode().strip().split(",")
        self._rows = np.empty((0, len(self._names)))
        self._partial = b""
        self.module = module_of(self._names) or PENDULUM

    def latest(self) -> dict[str, Array]:
        position = self._stream.tell()
        start = max(position, self._stream.seek(0, 2) - _MOST_BYTES_A_FRAME)
        self._stream.seek(start)
        *lines, self._partial = (self._partial + self._stream.read()).split(b"\n")
        if lines := lines[start > position :]:
            rows = np.concatenate([self._rows, np.loadtxt(lines, delimiter=",", ndmin=2)])
            self._rows = rows[rows[:, 0] > rows[-1, 0] - SPAN]
        return dict(zip(self._names, self._rows.T, strict=True))


class Recording:
    """A finished run of any length, of which it holds a minute."""

    def __init__(self, run: Path) -> None:
        self._path = run_folder(run) / SAMPLES if run.is_dir() else run
        self.length = span_of(self._path)[1]
        self._hold(0.0)
        self.module = module_of(list(self._columns)) or PENDULUM

    def _hold(self, time: float) -> None:
        self._held = time - 2 * SPAN, time + _HELD
        self._columns = read_samples(self._path, *self._held)

    def until(self, time: float) -> dict[str, Array]:
        if not self._held[0] + SPAN <= time <= self._held[1]:
            self._hold(min(time, self.length))
        first, last = np.searchsorted(self._columns["time"], [time - SPAN, time], "right")
        return {name: column[first:last] for name, column in self._columns.items()}
