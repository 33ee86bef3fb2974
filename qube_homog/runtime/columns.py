"""The columns of a run's log. They come from the plant, the loop and the parts, by name."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.records import address_of
from qube_homog.core.plant import Plant
from qube_homog.core.step import ControlStep
from qube_homog.plants.choosing import MODULES

Columns = dict[str, Array]
ANY_SIZE = 99  # in place of a column's decimals
OF_EVERY_LOG = {"voltage": 6, "reference": 6, "norm": 5, "mode": 0, "controller": 0}
TIMING = {"host_time": 7, "compute_time": 9}
_FINE_TIME_DECIMALS = 7


def first_columns(plant: Plant) -> list[str]:
    return ["time", *plant.angles, *OF_EVERY_LOG]


def _safe_names(names: Sequence[str], taken: Iterable[str]) -> dict[str, str]:
    """Return the column for each of the parts' signals: its name, where that is a safe one."""
    columns: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        is_plain = re.fullmatch(r"(?!signal_\d)[a-z]\w{0,31}", name, re.ASCII | re.IGNORECASE)
        is_free = name.lower() not in {*taken, *map(str.lower, columns.values())}
        columns[name] = name if is_plain and is_free else f"signal_{number}"
    return columns


class Layout:
    """The names and the decimals of a log's columns, and where the loop finds each."""

    def __init__(self, step: ControlStep, loop: Any, has_truth: bool) -> None:
        plant, bus, own = step.setting.plant, step.bus, loop.logged
        loop.has_centre, self.period = plant.has_stops, step.setting.period
        self.decimals: dict[str, int] = {}
        sources = {}

        def add(
            name: str, places: int, record: Any, field: str, entry: int = 0, part: int = 0
        ) -> None:
            self.decimals[name] = places
            sources[name] = address_of(record) + record.dtype.fields[field][1] + 8 * entry, part

        is_in_whole_ms = round(1e3 * self.period, 9).is_integer()
        add("time", 3 if is_in_whole_ms else _FINE_TIME_DECIMALS, bus, "time")
        for joint, name in enumerate(plant.angles):
            add(name, 9, bus, "angles", joint)
        for name, places in (OF_EVERY_LOG | (TIMING if loop.paced else {})).items():
            add(name, places, bus if name == "norm" else own, name)
        states = [(plant.estimate_columns, bus, "state"), (plant.truth_columns, own, "truth")]
        for names, record, field in states[: 1 + has_truth]:
            for name, entry in zip(names, plant.states, strict=True):
                add(name, 6 if entry < 2 else 4, record, field, entry)
        more = [(column, record) for part, record in step.parts() for column in part.columns()]
        for (name, field, entry, decimals), record in more:
            if decimals is not None:
                add(name, decimals, record, field, entry, address_of(record))
        theirs = [(column, record) for column, record in more if column.decimals is None]
        # Readers know a log by its columns, so no signal may take one of any module.
        taken = [n for each in (plant, *MODULES.values()) for n in _all_columns(each)]
        self.signals = _safe_names([column.name for column, _ in theirs], [*taken, *sources])
        if len(self.signals) < len(theirs):
            raise InputError("Two of your functions log a signal of the same name. Rename one.")
        for (name, field, entry, _), record in theirs:
            add(self.signals[name], ANY_SIZE, record, field, entry, address_of(record))
        self.names, self.sources = list(self.decimals), np.array([*sources.values()], np.int64)


def _all_columns(plant: Plant) -> list[str]:
    return [*first_columns(plant), *TIMING, *plant.estimate_columns, *plant.truth_columns]
