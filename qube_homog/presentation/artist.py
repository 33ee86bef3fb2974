"""Saving a run's figure. A helper can load matplotlib for it while the command loads numba."""

import atexit
import gc
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from qube_homog._base.helpers import start_helper

if TYPE_CHECKING:
    from qube_homog.runtime.data import RunData

_LONGEST_DRAWING = 60.0  # s
_waiting: "list[subprocess.Popen[bytes]]" = []


def call_ahead() -> None:
    if "matplotlib" not in sys.modules and (helper := start_helper(__name__)):
        atexit.register(helper.kill)
        _waiting.append(helper)


def _helper_draws(run: "RunData", path: Path) -> bool:
    with _waiting.pop() as helper:
        with suppress(subprocess.TimeoutExpired, OSError):
            order = pickle.dumps((run.record, run._overview, path.resolve()))
            helper.communicate(order, _LONGEST_DRAWING)
        helper.kill()
    return helper.returncode == 0


def save_figure(run: "RunData", path: Path) -> None:
    if not (_waiting and _helper_draws(run, path)):
        from qube_homog.presentation.run_figure import draw_run

        draw_run(run).saved(path, also_pdf=True)


def _serve() -> None:
    gc.disable()
    from qube_homog.presentation import figures, run_figure  # noqa: F401
    from qube_homog.runtime.data import RunData

    with figures.figure(1.0, "θ") as sheet:  # which loads the fonts and both backends
        sheet.subplots()
    for kind in ("png", "pdf"):
        sheet.rendered(kind)
    record, overview, path = pickle.load(sys.stdin.buffer)
    save_figure(RunData(record, None, dict, *overview), path)
    os._exit(0)  # tidying up would take as long as the drawing


if __name__ == "__main__":
    _serve()
