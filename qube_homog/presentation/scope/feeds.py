"""Where the scope's rows come from: a log that is growing, or a finished one."""

from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.logs.own import read_columns, read_samples, run_folder
from qube_homog.runtime.folder import SAMPLES

SPAN = 8.0  # s on screen
_MOST_BYTES_A_FRAME = 1_000_000  # a little more than SPAN takes


class LiveFeed:
    """Follows samples.csv, and skips ahead if it has fallen behind."""

    def __init__(self, folder: Path) -> None:
        self._stream = (folder / SAMPLES).open("rb")
        self._names = self._stream.readline().decode().strip().split(",")
        self._rows = np.empty((0, len(self._names)))
        self._partial = b""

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
    """A finished run."""

    def __init__(self, run: Path) -> None:
        self._columns = read_columns(run_folder(run)) if run.is_dir() else read_samples(run)
        self.length = float(self._columns["time"][-1])

    def until(self, time: float) -> dict[str, Array]:
        first, last = np.searchsorted(self._columns["time"], [time - SPAN, time], "right")
        return {name: column[first:last] for name, column in self._columns.items()}
