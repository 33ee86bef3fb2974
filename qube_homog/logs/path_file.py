"""A reference, a voltage or a disturbance, from a file in any format that a log may have."""

import re
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.modes import Mode
from qube_homog.logs.excerpt import module_of
from qube_homog.logs.formats.opening import read_file, read_files
from qube_homog.logs.inference.angles import COUNT_IN
from qube_homog.logs.inference.source import VOLTS_IN
from qube_homog.logs.inference.streams import SECONDS_IN
from qube_homog.logs.names import UNITS, claims_from_names, could_be, is_a_rate, parse_name
from qube_homog.logs.table import Table, is_rising
from qube_homog.runtime.folder import SAMPLES

_RADIANS_IN = {unit: COUNT_IN["rad"] / size for unit, size in COUNT_IN.items()}
_TARGET = re.compile(r"ref|target|set.?point|desired|command|cmd|goal|soll|^(r|sp)\b", re.I)
_OTHER_UNITS = re.compile(r"mrad|mdeg|rev(olution)?s?|turns?|min(utes?)?|cm|mm|pwm|duty|percent")


def _choose(path: Path, table: Table, what: str) -> tuple[int, int]:
    """Return the columns of the time and of the signal. A target goes before a measurement."""
    names = table.names
    claims = claims_from_names({k: names[k] for k in table.numeric})
    free = [k for k in table.numeric if not parse_name(names[k])[0]]
    clocks = claims.get("time") or [k for k in free[:1] if k == table.numeric[0]]
    rest = [k for k in free if k not in clocks and not is_a_rate(names[k])]
    angles = (
        claims.get("reference")
        or [k for k in rest if _TARGET.search(names[k])]
        or claims.get("theta")
        or [k for k in rest if could_be(names[k], "theta")]
        or rest
    )
    if what != "reference":
        named = [k for k in table.numeric if what == "disturbance" and "dist" in names[k].lower()]
        angles = (
            named or claims.get("voltage") or [k for k in rest if could_be(names[k], "voltage")]
        )
    if len(angles) == 1 and angles[0] in table.clocks:
        clocks = [table.clocks[angles[0]]]
    is_timed = len(clocks) == 1 and (
        "time" in claims or len(table.numeric) == 2 or is_rising(table.load(clocks)[0])
    )
    if len(angles) != 1 or not is_timed:
        listed = ", ".join(table.label(k) for k in table.numeric[:12])
        raise InputError(
            f"Cannot tell the time and the {what} among the columns of {path} ({listed}). "
            f"Name them time and {what}."
        )
    return clocks[0], angles[0]


def _in_si(path: Path, table: Table, index: int, values: Array, known: dict[str, float]) -> Array:
    header = table.names[index].casefold()
    words = re.findall(r"[^\W\d_]+|°", header)
    stated = [UNITS[word] for word in words if UNITS.get(word) in known]
    stated += [word for word in words if _OTHER_UNITS.fullmatch(word)]
    stated += re.findall(r"\[\s*([^\W\d][^\]]+)\]", header)
    unit = parse_name(table.names[index])[2] or next(iter(stated), None)
    if unit and unit not in known:
        raise InputError(
            f"{path} gives {table.label(index)} in '{unit[:20]}'. Use one of {', '.join(known)}."
        )
    return values * known.get(unit or "", 1.0)


def _whole_rows(
    path: Path, time: Array, values: Array, kind: str, notes: list[str]
) -> tuple[Array, Array]:
    """Return the rows with a time and a value. Only a path may have gaps, and not at its ends."""
    unit = "V" if kind == "voltage" else "rad"
    if (lost := values[np.isnan(time) & ~np.isnan(values)]).size:
        raise InputError(f"{path} has a row with {lost[0]:g} {unit} and no time. Add its time.")
    empty = time[~np.isnan(time) & np.isnan(values)]
    known = time[~np.isnan(values)]
    is_inside = known.size and (known[0] < empty).all() and (empty < known[-1]).all()
    if empty.size and (kind == "voltage" or not is_inside):
        raise InputError(f"{path} has no {kind} at {empty[0]:g} s. Add it, or delete that row.")
    if empty.size:
        notes.append(
            f"{path.name} has no {kind} in {empty.size} of its rows, the first at {empty[0]:g} s. "
            "A curve joins the others."
        )
    if blank := int((np.isnan(time) & np.isnan(values)).sum()):
        notes.append(f"{path.name} has no number in {blank} of its rows, which were skipped.")
    rows = ~np.isnan(values)
    return time[rows], values[rows]


def read_path(path: Path, what: str = "reference") -> tuple[Array, Array, list[str]]:
    """Return seconds, radians or volts, and notes. A column without a unit is in those."""
    path = path / SAMPLES if (path / SAMPLES).exists() else path
    table = read_files(path) if path.is_dir() else read_file(path)
    try:
        if module_of(table.names):
            if what not in table.names:
                raise InputError(f"this run had no {what}. Give one that had.")
            names = ("time", what, "mode")
            time, angles, mode = table.load([table.names.index(name) for name in names])
            start = time[np.argmax(mode >= Mode.SWING_UP)]
            rows = mode == Mode.BALANCE if what == "reference" else mode >= Mode.SWING_UP
            return time[rows] - start, angles[rows], []
        clock, angle = _choose(path, table, what)
        time, angles = table.load([clock, angle])
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    time = _in_si(path, table, clock, time, SECONDS_IN)
    angles = _in_si(path, table, angle, angles, _RADIANS_IN if what == "reference" else VOLTS_IN)
    is_plain = len(table.numeric) == 2 or parse_name(table.names[angle])[0] == what
    notes = [] if is_plain else [f"The {what} is the column {table.label(angle)} of {path.name}."]
    if table.doubts:  # without a row, the motor may stay on, or the arm go elsewhere
        raise InputError(
            f"{path}: {table.doubts[0]}. Correct or delete that line, and end it with a line break."
        )
    notes += [f"In {path.name}, {each}." for each in table.notes]
    if len(time) == len(angles):
        kind = "angle" if what == "reference" else "voltage"
        time, angles = _whole_rows(path, time, angles, kind, notes)
    return time, angles, notes
