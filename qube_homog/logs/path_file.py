"""A reference of the arm, from a file in any format that a log may have."""

from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.control.modes import Mode
from qube_homog.logs.excerpt import ALWAYS_LOGGED
from qube_homog.logs.formats.opening import read_file
from qube_homog.logs.inference.angles import COUNT_IN
from qube_homog.logs.inference.streams import SECONDS_IN
from qube_homog.logs.names import claims_from_names, could_be, parse_name
from qube_homog.logs.table import Table, is_rising
from qube_homog.runtime.folder import SAMPLES

_RADIANS_IN = {unit: COUNT_IN["rad"] / size for unit, size in COUNT_IN.items()}


def _choose(path: Path, table: Table) -> tuple[int, int]:
    """Return the columns of the time and of the angle."""
    claims = claims_from_names({k: table.names[k] for k in table.numeric})
    free = [k for k in table.numeric if not parse_name(table.names[k])[0]]
    clocks = claims.get("time") or [k for k in free[:1] if k == table.numeric[0]]
    others = [k for k in free if k not in clocks and could_be(table.names[k], "theta")]
    rest = [k for k in free if k not in clocks]
    angles = claims.get("reference") or claims.get("theta") or others or rest
    if len(angles) == 1 and angles[0] in table.clocks:
        clocks = [table.clocks[angles[0]]]
    is_timed = len(clocks) == 1 and (
        "time" in claims or len(table.numeric) == 2 or is_rising(table.load(clocks)[0])
    )
    if len(angles) != 1 or not is_timed:
        listed = ", ".join(table.label(k) for k in table.numeric[:12])
        raise InputError(
            f"Cannot tell the time and the arm's angle among the columns of {path} ({listed}). "
            "Name them time and reference."
        )
    return clocks[0], angles[0]


def _in_si(path: Path, table: Table, index: int, values: Array, known: dict[str, float]) -> Array:
    unit = parse_name(table.names[index])[2]
    if unit and unit not in known:
        raise InputError(
            f"{path} gives {table.label(index)} in '{unit[:20]}'. Use one of {', '.join(known)}."
        )
    return values * known.get(unit or "", 1.0)


def read_path(path: Path) -> tuple[Array, Array]:
    """Return seconds and radians. Without a unit in its header, a column is in those."""
    table = read_file(path := path / SAMPLES if path.is_dir() else path)
    try:
        if table.names[: len(ALWAYS_LOGGED)] == ALWAYS_LOGGED:
            names = ("time", "reference", "mode")
            time, angles, mode = table.load([table.names.index(name) for name in names])
            start = time[np.argmax(mode >= Mode.SWING_UP)]
            return time[mode == Mode.BALANCE] - start, angles[mode == Mode.BALANCE]
        clock, angle = _choose(path, table)
        time, angles = table.load([clock, angle])
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    if len(time) == len(angles):
        is_whole = ~(np.isnan(time) | np.isnan(angles))
        time, angles = time[is_whole], angles[is_whole]
    seconds = _in_si(path, table, clock, time, SECONDS_IN)
    return seconds, _in_si(path, table, angle, angles, _RADIANS_IN)
