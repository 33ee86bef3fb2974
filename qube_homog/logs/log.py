"""A log in the model's units and signs, and the table that it is read from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.qube.parameters import Board

MOST_BYTES = 1_000_000_000
MOST_ROWS = 7_500_000


def require_few_rows(path: Path, rows: float) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{path} has about {rows / 1e6:.1f} million samples, and the limit is "
            f"{MOST_ROWS / 1e6:g} million (two hours at 1 kHz). Cut it shorter."
        )


class Table(NamedTuple):
    """A file's columns. `load` returns the chosen ones, and adds to `notes` what it skipped."""

    names: list[str]  # empty where the file has none
    numeric: list[int]
    load: Callable[[list[int]], Array]
    notes: list[str]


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
    inferred: list[str] = field(default_factory=list)

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))

    @property
    def series(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def wrapped(angle: Array) -> Array:
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)
