"""The measures of a log."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import require_writable
from qube_homog.api.results import PathLike, Report
from qube_homog.api.running import Run
from qube_homog.core.qube import Board
from qube_homog.identification import analysis
from qube_homog.logs.log import Log, ReadOptions, Span
from qube_homog.logs.own import is_too_long
from qube_homog.logs.reader import own_log, read_log
from qube_homog.plants.choosing import as_module
from qube_homog.presentation import offline_reports
from qube_homog.presentation.export import export_log

if TYPE_CHECKING:
    from qube_homog.presentation.figures import Sheet

LogLike = PathLike | Run


class Analysis(Report):
    """The measures of a log's balancing stretch.

    Attributes
    ----------
    time, theta, alpha, voltage
        That stretch in s, rad and V. `theta` counts from any reference. What is not logged is None.
    theta_peak, theta_rms, theta_mean, alpha_peak, alpha_rms, voltage_peak, voltage_rms
        In rad and V.
    theta_l2, alpha_l2, voltage_l2
        The L² norms, in rad √s and V √s.
    window, rate
        Its start and end in s, and the log's samples per second.
    alpha_offset, alpha_offset_counts
        What the pendulum's encoder reads at true upright, in rad and in counts.
    limit_cycle
        The arm's oscillation: its `period` in s, and both angles from peak to peak in rad.
    chatter, timing
        The voltage's change between samples in V and V/s, and any spread of the periods in µs.
    log, inferred, notices
        The file, how it was read, and remarks.
    """

    _render = staticmethod(offline_reports.analysis)

    def __init__(self, summary: dict[str, Any], log: Log, signals: dict[str, Array]) -> None:
        super().__init__(summary)
        self._name, self._module, self._signals = log.name, log.module.name, signals
        self.time, self.theta, self.alpha, self.voltage = (
            signals.get(each) for each in ("time", "theta", "alpha", "voltage")
        )

    def plot(self, path: PathLike | None = None) -> "Sheet":
        """Return the figure of the balancing stretch, and save it at any `path`."""
        from qube_homog.presentation.log_figures import draw_analysis

        if not self._signals:
            raise InputError(f"There is nothing to plot: {self.note}")
        plant, cycle = as_module(self._module), self._summary.get("limit_cycle")
        return draw_analysis(self._name, plant, self._signals, cycle).saved(path)


def log_of(run: Run, span: Span) -> Log:
    path = (run.folder or Path("run")) / "samples.csv"
    if run.folder and "columns" not in vars(run) and is_too_long(path):
        return read_log(path, span=span)
    return own_log(path, run.columns, Board(**run.record["board"]), [])


def paths_of(logs: Sequence[LogLike]) -> list[Path]:
    return [Path(each) for each in logs if not isinstance(each, Run)]


def analyze(
    log: LogLike | Sequence[PathLike],
    *,
    start: float | None = None,
    end: float | None = None,
    columns: str | None = None,
    rate: float | None = None,
    units: str | None = None,
    alpha_zero: str | None = None,
    out: PathLike | None = None,
    matlab: PathLike | None = None,
) -> Analysis:
    """Measure how well a run, or any other log, balances.

    Parameters
    ----------
    log
        A `Run`, a run folder, a file, or one file for each signal, as a list or in a folder.
    start, end
        The window, in s of the log's own time.
    columns, rate, units, alpha_zero
        What the columns are ("time,theta,alpha,-,voltage"), the samples per second, the units
        ("deg,ms"), and whether α is 0 "upright" or "hanging". Each replaces a guess, and an error
        says when one is needed.
    out
        Where to save the figure.
    matlab
        Where to write the whole log as a MAT file. Of a run of over two hours, it is the window.

    Raises
    ------
    InputError
        If the log cannot be read, or has no balancing stretch.
    """
    options = ReadOptions(columns, rate, units, alpha_zero)
    paths = paths_of([log] if isinstance(log, str | os.PathLike | Run) else log)
    for target in filter(None, (out, matlab)):
        require_writable(Path(target), *paths)
    if isinstance(log, Run) and any(options):
        raise InputError("A Run needs no columns, rate, units or alpha_zero. Leave them out.")
    span = start, end
    read = log_of(log, span) if isinstance(log, Run) else read_log(paths, options, span=span)
    read.between(start, end)  # refuses a window that cannot be meant
    summary: dict[str, Any] = {
        "log": read.path,
        "inferred": read.inferred,
        "notices": read.warnings,
    }
    if matlab:
        export_log(read, Path(matlab))
        summary["file"] = Path(matlab)
    try:
        measures, signals = analysis.analyze(read, start, end)
    except InputError as error:
        if not matlab:
            raise
        return Analysis(summary | {"note": str(error)}, read, {})
    result = Analysis(summary | measures | {"plot": None}, read, signals)
    if out:
        result._draw_into(Path(out))
    return result
