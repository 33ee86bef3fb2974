"""From a run, a file, or one file for each signal, to a `Log`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.documents import validate
from qube_homog._base.errors import InputError
from qube_homog.core.modes import Mode
from qube_homog.core.qube import Board
from qube_homog.logs import own
from qube_homog.logs.disc_log import disc_log
from qube_homog.logs.excerpt import SortedLog
from qube_homog.logs.formats.matlab import OBJECTS_LEFT_OUT
from qube_homog.logs.formats.opening import read_file, read_files, signal_files
from qube_homog.logs.inference.foreign import OWN_HEADER, foreign_log
from qube_homog.logs.inference.streams import complete_rows
from qube_homog.logs.log import Log, ReadOptions, Span
from qube_homog.logs.table import FEWEST_ROWS, Table
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.runtime import folder
from qube_homog.runtime.columns import TIMING, Columns

# A user's signal may have any other name.
_OF_A_LOG = {"time", "theta", "alpha", "voltage", "reference", *TIMING}


def own_log(path: Path, logged: Columns, board: Board | None, notes: list[str]) -> Log:
    # Until start-up is over the zeros of the angles still move.
    started = logged["mode"] >= Mode.SWING_UP
    if started.sum() < FEWEST_ROWS:
        raise InputError("this run ended during start-up, so it holds nothing to use. Run again.")
    columns: dict[str, Any] = {
        name: each[started] for name, each in logged.items() if name in _OF_A_LOG
    }
    inferred = [*notes, "a qube-homog run, read from the end of its start-up"]
    if "alpha" not in columns:
        return Log.of_the_disc(path, **columns, board=board, inferred=inferred)
    columns["alpha"] = np.unwrap(columns["alpha"])
    return Log(path, **columns, board=board, inferred=inferred)


def _own_run(path: Path, table: Table, header: list[str]) -> Log:
    board, is_killed = None, False
    if path.name == folder.SAMPLES and path.with_name(folder.RECORD).exists():
        record = folder.read_record(path.parent)
        board = validate(Board, record.get("board", {}), path.parent)
        is_killed = record.get("ended", {}).get("cause") == "unfinished"
    names = [name for name in header if name in (*_OF_A_LOG, "mode")]
    columns = dict(zip(names, table.load([header.index(name) for name in names]), strict=True))
    if is_killed:
        if (columns["mode"] >= Mode.SWING_UP).sum() < FEWEST_ROWS:
            raise InputError("this run was killed during start-up, or is still there. Run again.")
        table.notes.append(own.KILLED)
    return own_log(path, complete_rows(columns, table.notes), board, table.notes)


def _open(paths: Sequence[Path], span: Span) -> tuple[Path, Table]:
    path = paths[0]
    if len(paths) > 1:
        return path.parent, read_files(path.parent, paths)
    marks = (folder.RECORD, folder.SAMPLES, "compare.json")
    if path.name == folder.RECORD or any((path / name).exists() for name in marks):
        path = own.run_folder(path) / folder.SAMPLES
        own.require_samples(path)
    if own.is_too_long(path):
        table = SortedLog(path).between(*span)
        table.notes.append("the log is long, so only the part from --start to --end was read")
        return path, table
    return path, read_files(path) if path.is_dir() else read_file(path)


def read_log(
    given: Path | Sequence[Path],
    options: ReadOptions = ReadOptions(),  # noqa: B008 (immutable)
    command: str = "analyze",
    span: Span = (None, None),
    module: Module = PENDULUM,
) -> Log:
    """Read a log whole, or if it is ours and too long for that, its `span` of time.

    Our own log says which module it is of. Any other is read as one of `module`.
    """
    paths = [given] if isinstance(given, Path) else given
    if not paths:
        raise InputError("The list of files is empty. Give at least one log.")
    path, table = _open(paths, span)
    header = [name.lower().replace(" ", "_") for name in table.names]
    try:
        own_columns = {*OWN_HEADER, "mode", "norm", "controller"} - {"alpha"}
        is_ours = "alpha" in header or "theta_estimate" in header
        if is_ours and own_columns <= {*header} and not any(options):
            return _own_run(path, table, header)
        with np.errstate(all="ignore"):
            if len(module.channels) == 1:
                return disc_log(path, table, options)
            return foreign_log(paths, path, table, options, command, span)
    except InputError as error:
        is_named = str(error).startswith((str(path), "Cannot"))
        problem = str(error) if is_named else f"{path}: {error}"
        left_out = "".join(f"\nNote: {n}." for n in table.notes if n.endswith(OBJECTS_LEFT_OUT))
        raise InputError(problem + left_out) from None


def read_logs(
    paths: list[Path],
    options: ReadOptions,
    command: str,
    span: Span = (None, None),
    module: Module = PENDULUM,
) -> list[Log]:
    """Read several logs, or one whose signals have a file each.

    Among several, the options are for those that need them.
    """
    if len(paths) == 1 or (paths and signal_files(paths)):
        return [read_log(paths, options, command, span, module)]
    logs = []
    for path in paths:
        try:
            logs.append(read_log(path, ReadOptions(), command, span, module))
        except InputError:
            if not any(options):
                raise
            logs.append(read_log(path, options, command, span, module))
    return logs
