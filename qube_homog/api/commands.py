"""The commands that have no public function: each returns what `--json` prints."""

from pathlib import Path
from typing import Any

from qube_homog._base.arrays import as_positive
from qube_homog._base.documents import to_json
from qube_homog._base.errors import optional
from qube_homog._base.files import require_writable, write_file
from qube_homog.presentation import status
from qube_homog.runtime.data import RunData
from qube_homog.runtime.folder import SAMPLES, choose_folder


def check(
    backend: str,
    module: str,
    board: str | None,
    port: str | None,
    loop_rate: float,
    fault: list[str] | None,
    out: Path | None,
) -> dict[str, Any]:
    from qube_homog.api.running import run_session
    from qube_homog.experiments.check import check_rig
    from qube_homog.plants.choosing import as_module
    from qube_homog.rig.backends import Rig

    watchers = [status.status_watcher()]
    return check_rig(
        Rig(backend, as_module(module), loop_rate, True, board, port, fault=fault),
        out,
        lambda session, folder: run_session(session, folder, watchers)[0].summary(),
    )


def reproduce(out: Path | None) -> dict[str, Any]:
    from qube_homog.experiments import reproduction as paper
    from qube_homog.presentation.study_figures import draw_all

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
    from qube_homog.logs.own import is_too_long, read_run, run_folder, span_of
    from qube_homog.presentation.animation import LONGEST_FILM, animate

    def read(path: Path) -> RunData:
        run, samples = read_run(path), run_folder(path) / SAMPLES
        if not is_too_long(samples):
            return run
        first = (run.events.get("swing_up_start") or 0.0) if start is None else start
        last = first + LONGEST_FILM * speed if end is None else end
        return read_run(path, min(first, span_of(samples)[1]) - 1, last + 1)

    require_writable(out)
    speed = as_positive("--speed", speed)
    animate([read(each) for each in folders], out, start, end, speed)
    return {"file": out}


def bench(full: bool, loop_rate: float) -> dict[str, Any]:
    from qube_homog.experiments.benchmark import bench
    from qube_homog.presentation.c_export import c_law

    with status.progress_bar("Measuring") as progress:
        return bench(full, loop_rate, c_law, progress)
