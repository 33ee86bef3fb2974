"""The commands that have no public function: each returns what `--json` prints."""

from pathlib import Path
from typing import Any

from qube_homog._base.arrays import as_positive
from qube_homog._base.documents import to_json
from qube_homog._base.errors import optional
from qube_homog._base.files import require_writable, write_file
from qube_homog.presentation import status
from qube_homog.runtime.folder import choose_folder


def check(out: Path | None, **rig: Any) -> dict[str, Any]:
    from qube_homog.api.running import run_session
    from qube_homog.experiments.check import check_rig
    from qube_homog.experiments.rig import Rig

    watchers = [status.status_watcher()]
    return check_rig(
        Rig(real_time=True, **rig),
        out,
        lambda session, folder: run_session(session, folder, watchers)[0].summary(),
    )


def reproduce(out: Path | None) -> dict[str, Any]:
    from qube_homog.experiments.reproduction import reproduce as paper
    from qube_homog.presentation.reproduction_figures import draw_all

    folder, notices = choose_folder(out, "reproduce", paper.RECORD), list[str]()
    result, trajectories = paper.reproduce()
    write_file(folder / paper.RECORD, to_json(result))
    with optional("A plot", notices):
        for name, sheet in draw_all(trajectories).items():
            sheet.saved(folder / f"{name}.png", also_pdf=True)
    return {**result, "folder": folder, "notices": notices}


def animate(
    folders: list[Path], out: Path, start: float | None, end: float | None, speed: float
) -> dict[str, Any]:
    from qube_homog.logs.own import read_run
    from qube_homog.presentation.animation import animate

    require_writable(out)
    animate([read_run(each) for each in folders], out, start, end, as_positive("--speed", speed))
    return {"file": out}


def bench(full: bool, loop_rate: float) -> dict[str, Any]:
    from qube_homog.experiments.benchmark.bench import bench
    from qube_homog.presentation.c_export import c_law

    with status.progress_bar("Measuring") as progress:
        return bench(full, loop_rate, c_law, progress)
