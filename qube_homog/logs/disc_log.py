"""Anyone's log of the disc: its angle and the voltage, against the time."""

import math
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT, COUNTS_PER_TURN
from qube_homog.logs.inference.angles import COUNT_IN, count_factor, unit_from_grid
from qube_homog.logs.inference.source import VOLTS_IN, NoClockError, Roles, Source, known_units
from qube_homog.logs.inference.streams import in_seconds
from qube_homog.logs.log import Log, ReadOptions
from qube_homog.logs.names import could_be
from qube_homog.logs.table import Table, require_few_rows

_ANGLE_WORDS = ("angle", "pos", "disc", "disk", "enc", "count")


def _roles(source: Source) -> Roles:
    """Return the columns of the angle and of the voltage. Only their names can tell them."""
    names, roles = source.table.names, {}
    angles = [
        k
        for k in source.unclaimed
        if could_be(names[k], "theta") and any(word in names[k].lower() for word in _ANGLE_WORDS)
    ]
    for role, guesses in (("theta", angles), ("voltage", [])):
        if len(found := source.claims.get(role) or guesses) != 1:
            listed = ", ".join(source.table.label(k) for k in source.table.numeric[:12])
            raise InputError(
                f"cannot tell which of its columns ({listed}) is {role}. "
                "The fit needs the angle, not a speed, and the motor's voltage. Name them, as in "
                "--columns time=1,theta=2,voltage=3."
            )
        roles[role] = found[0]
    return roles


def _in_radians(values: Array, unit: str) -> Array:
    """Return the angle without any wrapping, and with a rounded factor put right."""
    counts = values / (count_factor(values, unit) or COUNT_IN[unit])
    turn = COUNTS_PER_TURN * COUNT_IN[unit] / (count_factor(values, unit) or COUNT_IN[unit])
    # A disc may turn over half a turn between two samples, so only a bounded angle is unwrapped.
    is_wrapped = np.ptp(counts) <= 1.001 * turn
    period = turn if is_wrapped else 1 << 16  # a counter's roll-over is a multiple of that
    return np.asarray(np.unwrap(counts, period=period) * COUNT)


def disc_log(path: Path, table: Table, options: ReadOptions) -> Log:
    if options.alpha_zero:
        raise InputError("the disc has no alpha. Leave out --alpha-zero.")
    source, notes = Source(path, table, options, True), list[str]()
    roles = _roles(source)
    try:
        columns = source.columns(roles, notes, angles=())
    except NoClockError as error:
        raise InputError(f"{error}. Give the samples a second with --rate.") from None
    if "voltage" not in columns:
        raise InputError(
            f"its column {table.label(roles['voltage'])} is empty. The fit needs the voltage."
        )
    units = source.stated_units(roles)
    for role in ("time", *roles):
        if role in units and units[role] not in known_units(role):
            raise InputError(
                f"the unit of {role}, '{units[role][:20]}', is none of "
                f"{', '.join(known_units(role))}. Convert it, or state it with --units."
            )
    unit = units.get("theta") or unit_from_grid(columns["theta"])
    if unit is None:
        raise InputError("the angle's unit is not clear. Add --units with rad, deg or counts.")
    time = in_seconds(columns["time"], units.get("time"), notes)
    rows = np.diff(time, prepend=-math.inf) > 0
    chosen = ", ".join(f"{role} = {table.label(k)}" for role, k in roles.items())
    basis = "as stated" if "theta" in units else "by the encoder's steps"
    notes[:0] = [*dict.fromkeys(table.notes), f"columns: {chosen}", f"theta: in {unit}, {basis}"]
    voltage = columns["voltage"] * VOLTS_IN[units.get("voltage", "V")]
    log = Log.of_the_disc(
        path,
        time=time[rows],
        theta=_in_radians(columns["theta"], unit)[rows],
        voltage=voltage[rows],
        inferred=notes,
    )
    require_few_rows(path, (log.time[-1] - log.time[0]) / log.step)
    return log
