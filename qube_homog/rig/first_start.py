"""The first start on a PC compiles on two cores: the loop here, and all else in a helper."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from qube_homog._base.jit import cache_folder, new_record, precompile
from qube_homog.control.state import CONSTANTS, MEMORY, SETTINGS
from qube_homog.devices.interface import PORT
from qube_homog.mock.device import MockDevice
from qube_homog.qube.defaults import shipped_design
from qube_homog.runtime.cutoff import Cutoff
from qube_homog.runtime.loop import COLUMNS, LOOP, new_loop, run_loop
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.signals import compile_handlers


def compile_ahead() -> None:
    """Fill an empty cache. Whatever the helper fails to compile is compiled when it is needed."""
    folder, is_python = cache_folder(), Path(sys.executable).name.lower().startswith("python")
    if run_loop.signatures or not (folder and is_python) or any(folder.rglob("*run_loop*")):  # type: ignore[attr-defined]
        return
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", __name__]
    with suppress(OSError), subprocess.Popen(command, env=environment, **quiet):  # type: ignore[call-overload]
        records = map(new_record, (LOOP, PORT, CONSTANTS, SETTINGS, MEMORY))
        precompile(run_loop, *records, np.empty((0, len(COLUMNS))))


if __name__ == "__main__":
    mock = MockDevice(shipped_design()[1].calibration.parameters)
    mock.open()
    Cutoff(mock, new_record(LOOP), new_record(MEMORY))
    compile_handlers()
    Recorder(new_loop(False, 1e-3), 1e-3, True)
