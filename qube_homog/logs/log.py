"""A log in the model's units and signs."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.qube import Board
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.plant import PENDULUM

Span = tuple[float | None, float | None]


class ReadOptions(NamedTuple):
    """What the user says about a log, where its data do not settle it."""

    columns: str | None = None
    rate: float | None = None
    units: str | None = None
    alpha_zero: str | None = None


@dataclass(frozen=True)
class Log:
    """Samples in SI units. Both angles are unwrapped, and α is 0 (mod 2π) upright."""

    path: Path
    time: Array
    theta: Array
    alpha: Array
    voltage: Array | None = None
    reference: Array | None = None
    host_time: Array | None = None
    compute_time: Array | None = None
    board: Board | None = None
    lead: float = 0.0  # s of angles before the first sample, while another signal was not logged
    is_in_volts: bool = True  # else `voltage` is the motor's input, in a unit that is not known
    warnings: list[str] = field(default_factory=list)
    inferred: list[str] = field(default_factory=list)
    module: Module = PENDULUM

    @classmethod
    def of_the_disc(cls, path: Path, **given: Any) -> "Log":
        """Return a log whose `alpha` is only a placeholder."""
        return cls(path, alpha=np.full(len(given["time"]), np.nan), module=DISC, **given)

    @property
    def name(self) -> str:
        path = self.path.resolve()
        return path.parent.name if path.name == "samples.csv" else path.name

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))

    def between(self, start: float | None, end: float | None) -> "Log":
        """Return the part from `start` to `end`, in the log's own time."""
        if start is None and end is None:
            return self
        return self.part(rows_between(self.path, self.time, start, end))

    def part(self, rows: Array | slice) -> "Log":
        parts: dict[str, Any] = {name: values[rows] for name, values in self.series.items()}
        return replace(self, **parts)

    @property
    def series(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def rows_between(path: Path, time: Array, start: float | None, end: float | None) -> Array:
    first, last = window(start, end)
    rows = (time >= first) & (time <= last)
    if rows.sum() < 20:
        raise InputError(
            f"{path} runs from {time[0]:g} s to {time[-1]:g} s, and almost none of it lies "
            "between --start and --end. Choose them in that span."
        )
    return rows


def window(start: float | None, end: float | None) -> tuple[float, float]:
    first, last = -np.inf if start is None else start, np.inf if end is None else end
    if not first < last:
        raise InputError(
            f"--start is {first:g} s, which is not before --end at {last:g} s. Swap them."
        )
    return first, last


def busiest_rows(alpha: Array, most: int) -> slice:
    """Return the stretch in which the pendulum moves most, which is enough to try a guess on."""
    if len(alpha) <= most:
        return slice(None)
    travel = np.cumsum(np.abs(np.diff(alpha, prepend=alpha[0])))
    first = int(np.argmax(travel[most:] - travel[:-most]))
    return slice(first, first + most)


def wrapped(angle: Array) -> Array:
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)
