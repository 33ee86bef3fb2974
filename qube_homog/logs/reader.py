"""From a file to a `Log`: infer what the data settle, and ask for what they do not."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.documents import validate
from qube_homog._base.errors import InputError, suggest
from qube_homog.control.state import Mode
from qube_homog.logs.angles import COUNT_IN, to_radians, unit_from_grid
from qube_homog.logs.conventions import normalise, weigh
from qube_homog.logs.log import Log, ReadOptions, Table, require_few_rows
from qube_homog.logs.mat_table import read_mat_table
from qube_homog.logs.names import UNITS, parse_name, roles_from_names, roles_from_option
from qube_homog.logs.text_table import read_text_table
from qube_homog.qube.parameters import Board
from qube_homog.runtime import folder

_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_VOLTS_IN = {"V": 1.0, "mV": 1e-3}
_STEPS = (1e-5, 0.0251)  # s
_FEWEST_ROWS = 20
_OWN_HEADER = ["time", "theta", "alpha", "voltage"]
_Columns = dict[str, Array]
_Units = dict[str, str]


def _complete_rows(table: Table, indices: list[int]) -> Array:
    data = table.load(indices)
    complete = np.isfinite(data).all(axis=1)
    if (~complete).sum() > 0.1 * len(data):
        raise InputError(
            f"{100 - 100 * complete.mean():.0f} % of its rows have an empty cell or a NaN. "
            "Log all signals at one rate, or choose others with --columns."
        )
    if complete.sum() < _FEWEST_ROWS:
        raise InputError(f"it has {complete.sum()} whole rows, too few to use. Record for longer.")
    if not complete.all():
        table.notes.append(f"rows skipped for an empty cell or a NaN: {(~complete).sum()}")
    if np.abs(data[complete]).max() > 1e20:
        raise InputError("it holds numbers above 1e20. Check the file, and --columns.")
    return np.asarray(data[complete])


def _given_units(option: str | None) -> _Units:
    units = {}
    for word in option.split(",") if option else ():
        unit = UNITS.get(word.strip().lower())
        if unit is None:
            raise InputError(f"--units has no '{word}'. {suggest(word, set(UNITS.values()))}")
        roles = ["time"] if unit in _SECONDS_IN else ["voltage"]
        units.update(dict.fromkeys(["theta", "alpha"] if unit in COUNT_IN else roles, unit))
    return units


def _unit(role: str, units: _Units, known: dict[str, float]) -> str | None:
    if role in units and units[role] not in known:
        raise InputError(
            f"{role} is in '{units[role]}', which is none of {', '.join(known)}. "
            "Convert it, or name its true unit with --units."
        )
    return units.get(role)


def _time(columns: _Columns, units: _Units, rate: float | None, inferred: list[str]) -> Array:
    """Return the time in seconds, never decreasing."""
    if rate is not None:
        if not 1 / _STEPS[1] <= rate <= 1 / _STEPS[0]:
            raise InputError(f"--rate is {rate:g}. Give the samples per second, 40 to 100000.")
        return np.arange(len(next(iter(columns.values())))) / rate
    if "time" not in columns:
        raise InputError("it has no time column. Give the samples per second with --rate.")
    time, steps = columns["time"], np.diff(columns["time"])
    if (steps < 0).any():
        row = int(np.argmax(steps < 0))
        raise InputError(
            f"time goes back from {time[row]:g} to {time[row + 1]:g} at data row {row + 2}. "
            "Sort or split the log, or ignore its times with --rate."
        )
    if (steps == 0).mean() > 0.05:
        inferred.append("time: too coarse to tell samples apart, so they are spread evenly")
        time = np.linspace(time[0], time[-1], len(time))
    step = float(np.median(np.diff(time)))
    named = _unit("time", units, _SECONDS_IN)
    fitting = [u for u in _SECONDS_IN if _STEPS[0] * 3 < step * _SECONDS_IN[u] <= _STEPS[1]]
    if not fitting or (named and named not in fitting):
        raise InputError(
            f"time advances by {step:g} {named or 'units'} a sample, "
            "and 40 Hz or faster is needed. "
            "If the column is wrong, give --rate or --units."
        )
    if not named and fitting[0] != "s":
        inferred.append(f"time: in {fitting[0]}")
        units["guessed time"] = fitting[0]
    return time * _SECONDS_IN[named or fitting[0]]


def _convert(
    path: Path, columns: _Columns, units: _Units, rate: float | None, inferred: list[str]
) -> Log:
    """Return the log in SI units. `units` has one for each angle."""
    series = {"time": _time(columns, units, rate, inferred)}
    for role in ("theta", "alpha"):
        series[role], remark = to_radians(columns[role], units[role])
        inferred.append(f"{role}: in {units[role]}{remark}")
    if "reference" in columns:
        unit = _unit("reference", units, COUNT_IN) or units["theta"]
        series["reference"] = columns["reference"] * COUNT_IN["rad"] / COUNT_IN[unit]
    if "voltage" in columns:
        series["voltage"] = (
            columns["voltage"] * _VOLTS_IN[_unit("voltage", units, _VOLTS_IN) or "V"]
        )
        if np.percentile(np.abs(series["voltage"]), 95) > 30:
            raise InputError("its voltage is beyond any Qube's. If it is in mV, give --units mV.")
    else:
        inferred.append("voltage: not logged, so taken as 0")
    series |= {role: columns[role] for role in ("host_time", "compute_time") if role in columns}
    distinct = np.diff(series["time"], prepend=-np.inf) > 0
    values: dict[str, Any] = {name: column[distinct] for name, column in series.items()}
    log = Log(path, **values, inferred=inferred)
    require_few_rows(path, (log.time[-1] - log.time[0]) / log.step)
    return log


def _angle_units(path: Path, columns: _Columns, units: _Units, rate: float | None) -> _Units:
    """Return both angles' units: as named, by the encoder's grid, or by which fits the pendulum."""
    found = {
        role: _unit(role, units, COUNT_IN) or unit_from_grid(columns[role])
        for role in ("theta", "alpha")
    }
    shared = found["alpha"] or found["theta"]
    if shared is None:
        trials = {
            unit: weigh(_convert(path, columns, {**units, "theta": unit, "alpha": unit}, rate, []))
            for unit in COUNT_IN
        }
        best, second = sorted(trials, key=lambda unit: trials[unit].residual)[:2]
        if trials[best].is_a_qube and trials[best].residual < 0.7 * trials[second].residual:
            shared = best
        elif np.ptp(np.unwrap(columns["alpha"])) < 0.5 and np.ptp(columns["theta"]) < 5:
            shared = "rad"  # in any other unit the pendulum would move by under three counts
        else:
            raise InputError(
                "the data do not settle the angles' unit. Give --units rad|deg|counts."
            )
    return {role: unit or shared for role, unit in found.items()}


def _guess_roles(path: Path, table: Table, options: ReadOptions) -> dict[str, int]:
    """Find, among unnamed columns, the one assignment that obeys the equations of motion."""
    data = dict(zip(table.numeric, _complete_rows(table, table.numeric)[:60000].T, strict=True))
    rising = [k for k, column in data.items() if (np.diff(column) > 0).all()]
    clocks = [k for k in rising if (np.diff(data[k]) != 1).any()] or rising
    grids = {k: unit for k in data if k not in rising and (unit := unit_from_grid(data[k]))}
    trials = []
    if (len(clocks) == 1 or options.rate) and len(data) <= 8:
        for theta, alpha in itertools.permutations(grids, 2):
            others = [k for k in data if k not in (theta, alpha, *rising)]
            for voltage in [None, *others]:
                roles = {"theta": theta, "alpha": alpha, "voltage": voltage}
                chosen = {r: k for r, k in roles.items() if k is not None}
                chosen |= {} if options.rate else {"time": clocks[0]}
                units = {"theta": grids[theta], "alpha": grids[alpha]}
                columns = {role: data[k] for role, k in chosen.items()}
                try:
                    evidence = weigh(_convert(path, columns, units, options.rate, []))
                except InputError:
                    continue
                if evidence.is_a_qube:
                    # A column that is no voltage still lowers the residual a little.
                    misfit = evidence.arm_residual * (1 if voltage is None else 2)
                    trials.append((evidence.residual + misfit, chosen))
    trials.sort(key=lambda trial: trial[0])
    if not trials or (len(trials) > 1 and trials[0][0] > 0.8 * trials[1][0]):
        raise InputError(
            f"its {len(table.names)} columns have no names, and the data do not settle them. List "
            "them in order with --columns, from time, theta, alpha, voltage, cos_theta, sin_theta, "
            "cos_alpha, sin_alpha and - to skip one. Without a time column, also give --rate."
        )
    table.notes.clear()
    return trials[0][1]


def _columns(path: Path, table: Table, options: ReadOptions) -> tuple[_Columns, _Units]:
    names = table.names
    if options.columns:
        roles = roles_from_option(options.columns, names)
    else:
        roles = roles_from_names(names) if any(names) else _guess_roles(path, table, options)
    if options.rate is not None:
        roles.pop("time", None)
    for angle in ("theta", "alpha"):
        if angle not in roles and not {f"cos_{angle}", f"sin_{angle}"} <= roles.keys():
            raise InputError(
                f"none of its columns ({', '.join(names)[:200]}) is known as {angle}. "
                f"Name it with --columns {angle}=NAME_OR_NUMBER."
            )
    chosen = [f"{role} = {names[k] or f'column {k + 1}'}" for role, k in roles.items()]
    table.notes.append(f"columns: {', '.join(chosen)}")
    columns = dict(zip(roles, _complete_rows(table, list(roles.values())).T, strict=True))
    steps = np.diff(columns.get("time", np.zeros(2)))
    if steps[-1] > 1000 * np.median(steps) > 0:
        table.notes.append("the last row lies far after the rest, like a total, and was skipped")
        columns = {role: column[:-1] for role, column in columns.items()}
    units = {role: unit for role, k in roles.items() if (unit := parse_name(names[k])[2])}
    units |= _given_units(options.units)
    for angle in {"theta", "alpha"} - columns.keys():
        columns[angle] = np.arctan2(columns[f"sin_{angle}"], columns[f"cos_{angle}"])
        units[angle] = "rad"
    return columns, units


def _foreign_log(path: Path, table: Table, options: ReadOptions) -> Log:
    columns, units = _columns(path, table, options)
    units |= _angle_units(path, columns, units, options.rate)
    log = _convert(path, columns, units, options.rate, table.notes)
    evidence = weigh(log)
    if not evidence.is_a_qube and (evidence.is_a_pendulum or "guessed time" in units):
        swing = f"{evidence.frequency:.3g} rad/s" if evidence.is_a_pendulum else "no clear rate"
        raise InputError(
            f"at {1 / log.step:.4g} samples a second the pendulum "
            f"swings at {swing}, and a Qube's at "
            f"about 11 rad/s (residual {100 * evidence.residual:.0f} %). "
            "Give the true --rate or --units."
        )
    by_motion = evidence.is_a_qube and ("upright" if evidence.gravity > 0 else "hanging")
    if options.alpha_zero and by_motion and options.alpha_zero != by_motion:
        raise InputError(f"the motion shows that alpha is 0 {by_motion}. Leave out --alpha-zero.")
    zero = options.alpha_zero or by_motion
    if zero:
        log.inferred.append(f"alpha: 0 when {zero}")
    elif table.names[:4] == _OWN_HEADER:
        log.inferred.append("alpha: taken as 0 when upright, as under this header in our own logs")
    else:
        raise InputError(
            f"the pendulum's equation leaves a residual of {100 * evidence.residual:.0f} %, so the "
            "data do not settle where alpha is 0. "
            "Give --alpha-zero upright|hanging, and check that "
            "the pendulum moved and that nothing touched it."
        )
    return normalise(log, evidence, zero == "hanging")


def _own_run(path: Path, table: Table, header: list[str], board: Board | None) -> Log:
    names = [name for name in header if name in (*Log.__annotations__, "mode")]
    data = _complete_rows(table, [header.index(name) for name in names])
    columns: dict[str, Any] = dict(zip(names, data.T, strict=True))
    return own_log(path, columns, board, table.notes)


def own_log(path: Path, logged: _Columns, board: Board | None, notes: list[str]) -> Log:
    # Until start-up is over the zeros of the angles still move.
    started = logged["mode"] >= Mode.SWING_UP
    if started.sum() < _FEWEST_ROWS:
        raise InputError("this run ended during start-up, so it holds nothing to use. Run again.")
    columns: dict[str, Any] = {
        name: each[started] for name, each in logged.items() if name in Log.__annotations__
    }
    columns["alpha"] = np.unwrap(columns["alpha"])
    inferred = [*notes, "a qube-homog run, read from the end of its start-up"]
    return Log(path, **columns, board=board, inferred=inferred)


def read_log(path: Path, options: ReadOptions = ReadOptions()) -> Log:  # noqa: B008 (immutable)
    """Read a run folder, or a CSV, TSV or MAT file."""
    if path.is_dir() or path.name == folder.RECORD:
        path = (path if path.is_dir() else path.parent) / folder.SAMPLES
    table = read_mat_table(path) if path.suffix.lower() == ".mat" else read_text_table(path)
    header = [name.lower().replace(" ", "_") for name in table.names]
    is_own = {*_OWN_HEADER, "mode", "norm", "controller"} <= {*header}
    board = None
    if is_own and path.name == folder.SAMPLES and path.with_name(folder.RECORD).exists():
        board = validate(Board, folder.read_record(path.parent).get("board", {}), path.parent)
    try:
        if is_own and not any(options):
            return _own_run(path, table, header, board)
        return _foreign_log(path, table, options)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
