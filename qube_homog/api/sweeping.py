"""The command `sweep`: a series of trials under disturbances of several sizes."""

import csv
import io
from pathlib import Path
from typing import Any

from qube_homog._base.documents import plain, to_json
from qube_homog._base.errors import optional
from qube_homog._base.files import nearby, write_file
from qube_homog.api.comparing import entries_of, run_series
from qube_homog.api.references import as_noise
from qube_homog.api.results import Report, announce, raise_if_cut_short
from qube_homog.api.running import NEW_FOLDER, folder_for
from qube_homog.experiments import sweep as study
from qube_homog.experiments.series import Series
from qube_homog.plants.users_files import loading_users_files
from qube_homog.presentation import study_reports
from qube_homog.rig.backends import Rig
from qube_homog.runtime.supervisor import Bench


class Sweep(Report):
    """What the command prints."""

    _render = staticmethod(study_reports.sweep)


def _write(summary: dict[str, Any], folder: Path) -> None:
    write_file(folder / study.RECORD, to_json(summary))
    rows = [
        {"controller": name, "estimator": summary["estimators"][name], **point, "version": 1}
        for name, own in plain(summary["controllers"]).items()
        for point in own["points"]
    ]
    if rows:
        writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_file(folder / "sweep.csv", text.getvalue())


def sweep(
    rig: Rig,
    controllers: list[str] | None,
    shapes: list[str] | None,
    sizes: list[float] | None,
    *,
    trials: int,
    noise: str | None,
    voltage_limit: float,
    home: bool,
    out: Path | None,
    **parts: Any,
) -> Sweep:
    """`parts` are the options of `entries_of`."""
    module, shapes = rig.module, list(dict.fromkeys(shapes or study.SHAPES))
    folder = folder_for(out or NEW_FOLDER, rig, "sweep", study.RECORD) or Path()
    scenarios, meanings = study.scenarios_for(module, shapes, sizes or study.SIZES)
    with loading_users_files():
        named, _, unequal = entries_of(controllers or study.CONTROLLERS, module, **parts)
        scenarios = scenarios.with_conditions((), as_noise(noise, module), voltage_limit)
        series = Series(rig, named, scenarios, trials, home, "")
    series.notices |= dict.fromkeys(unequal)

    def summary() -> dict[str, Any]:
        content = {
            each.name: study.results(each, series.finished, meanings, rig.period, voltage_limit)
            for each in series.controllers
        }
        head = {"format": "qube-homog sweep", "version": 1, "disturbances": shapes}
        return head | series.conditions() | {"controllers": content}

    with Bench() as bench:
        run_series(series, folder, bench, lambda: _write(summary(), folder), "Sweeping")
        result = Sweep(summary() | {"folder": nearby(folder)})
        announce(result.summary())
        if series.finished and series.ended.cause != "crash":
            with optional("The plot", result.notices):
                from qube_homog.presentation.study_figures import draw_sweep

                draw_sweep(result.summary()).saved(folder / "sweep.png", also_pdf=True)
    raise_if_cut_short(result, bench.number, series.failure)
    return result
