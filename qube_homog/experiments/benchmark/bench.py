"""The whole benchmark."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from qube_homog.core.qube import loop_period
from qube_homog.design.result import Design
from qube_homog.experiments.benchmark.lateness import measure_lateness
from qube_homog.experiments.benchmark.speed import measure_speed
from qube_homog.plants.choosing import default_design
from qube_homog.plants.factory import make_controller
from qube_homog.runtime.folder import describe_platform

_QUICK_SECONDS, _FULL_SECONDS = 5.0, 60.0


def _peak_memory(duration: float) -> float | None:
    """Return the peak resident memory, in MB, of a logged mock run in a process of its own."""
    if sys.platform != "linux":
        return None
    # The child reports its own peak, because wait4's includes this process's from the fork.
    script = (
        "import atexit, sys; from qube_homog.cli import main;"
        "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr)); main()"
    )
    with tempfile.TemporaryDirectory() as folder:
        options = ["--duration", str(duration), "--out", folder]
        command = [sys.executable, "-c", script, "run", *options]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if run.returncode else int(run.stderr.split("VmHWM:")[1].split()[0]) / 1024


def bench(
    full: bool,
    loop_rate: float,
    export_c: Callable[[Design], str],
    progress: Callable[[float], None],
) -> dict[str, Any]:
    controller, period, design = make_controller(), loop_period(loop_rate), default_design()
    return {
        **measure_speed(design, controller, period, export_c(design)),
        **measure_lateness(controller, period, _FULL_SECONDS if full else _QUICK_SECONDS, progress),
        "peak_memory_mb": {"minute": _peak_memory(60), "hour": _peak_memory(3600)}
        if full
        else None,
        "machine": {**describe_platform(), "cores": os.cpu_count()},
    }
