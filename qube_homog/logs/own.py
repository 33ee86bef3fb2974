"""Our own run folders."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog.logs.excerpt import SortedLog, module_of
from qube_homog.logs.formats.text import read_text
from qube_homog.logs.log import rows_between
from qube_homog.runtime import folder
from qube_homog.runtime.columns import Columns
from qube_homog.runtime.data import RunData
from qube_homog.runtime.recorder import Digest

KILLED = "the run was killed or is still under way, so its log stops short"
_PART = 200.0  # s


def run_folder(path: Path) -> Path:
    """Return the folder of a run, given it or one of its files."""
    run = path.parent if path.name in (folder.RECORD, folder.SAMPLES) else path
    if (run / "compare.json").exists():
        trial = min((each.parent for each in run.glob(f"*/{folder.RECORD}")), default=run / "TRIAL")
        raise InputError(
            f"{run} holds a comparison, not one run. Name one of its trials, such as {trial}."
        )
    if not (run / folder.SAMPLES).exists():
        if (run / folder.RECORD).exists():
            raise InputError(f"{run} ended or was killed before it logged anything. Run again.")
        cause = "is not a qube-homog run" if run.exists() else "does not exist"
        raise InputError(f"{run} {cause}. Give a folder that holds {folder.SAMPLES}.")
    return run


def require_samples(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as stream:
            if stream.read(4096).count(b"\n") < 3:
                run = path.parent if path.name == folder.SAMPLES else path
                raise InputError(f"{run} ended or was killed before it logged anything. Run again.")


def read_samples(path: Path, start: float | None = None, end: float | None = None) -> Columns:
    require_samples(path)
    is_sorted = SortedLog.is_one(path)
    table = SortedLog(path).between(start, end) if is_sorted else read_text(path)
    if not module_of(table.names):
        raise InputError(f"{path} is not a qube-homog run. For other logs, use qube-homog analyze.")
    columns = dict(zip(table.names, table.load(list(range(len(table.names)))), strict=True))
    if is_sorted or (start is None and end is None):
        return columns
    rows = rows_between(path, columns["time"], start, end)  # another program has saved it
    return {name: column[rows] for name, column in columns.items()}


def span_of(path: Path) -> tuple[float, float]:
    """Return the times of a log's first and last row."""
    require_samples(path)
    if SortedLog.is_one(path):
        log = SortedLog(path)
        return log.start, log.end
    time = read_samples(path)["time"]
    return float(time[0]), float(time[-1])


def is_too_long(path: Path) -> bool:
    """Tell whether this is one of our logs, and can be read only in parts."""
    return SortedLog.is_one(path) and not SortedLog(path).fits_in_memory


def _digest(path: Path) -> tuple[Columns, Columns]:
    """Go through a log of any length, and return its outline and its end."""
    log, taken = SortedLog(path), -math.inf
    head = read_samples(path, None, log.start + 1)
    digest = Digest(float(np.median(np.diff(head["time"]))), list(head))
    # Each part reaches back a little, so that the last is never next to empty.
    for end in np.arange(log.start, log.end, _PART) + _PART:
        part = read_samples(path, end - _PART - 1, end)
        rows = np.column_stack(list(part.values()))
        digest.add(rows[part["time"] > taken])
        taken = part["time"][-1]
    return digest.outline, digest.tail


def read_run(path: Path, start: float | None = None, end: float | None = None) -> RunData:
    """Read a run, or the part of its log between two times. Too long a log stays on disk."""
    run = run_folder(path)
    record, samples = folder.read_record(run), run.resolve() / folder.SAMPLES
    if start is None and end is None and is_too_long(samples):
        return RunData(
            record, run, partial(read_samples, samples), overview=partial(_digest, samples)
        )
    columns = read_samples(run / folder.SAMPLES, start, end)
    return RunData(record, run, lambda: columns)
