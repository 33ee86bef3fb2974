"""The first start on a PC compiles on two cores: the loop here, and all else in a helper."""

from contextlib import nullcontext

import numpy as np

from qube_homog._base.helpers import start_helper
from qube_homog._base.jit import cache_folder, new_record, precompile
from qube_homog.control.state import CONSTANTS, MEMORY, SETTINGS
from qube_homog.devices.interface import PORT
from qube_homog.mock.device import MockDevice
from qube_homog.qube.defaults import shipped_design
from qube_homog.runtime.columns import COLUMNS
from qube_homog.runtime.cutoff import Cutoff
from qube_homog.runtime.loop import LOOP, new_loop, run_loop
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.signals import compile_handlers


def compile_ahead() -> None:
    """Fill an empty cache. Whatever the helper fails to compile is compiled when it is needed."""
    folder = cache_folder()
    if run_loop.signatures or not folder or any(folder.rglob("*run_loop*")):  # type: ignore[attr-defined]
        return
    with start_helper(__name__) or nullcontext():
        records = map(new_record, (LOOP, PORT, CONSTANTS, SETTINGS, MEMORY))
        precompile(run_loop, *records, np.empty((0, len(COLUMNS))))


if __name__ == "__main__":
    mock = MockDevice(shipped_design()[1].calibration.parameters)
    mock.open()
    Cutoff(mock, new_record(LOOP), new_record(MEMORY))
    compile_handlers()
    Recorder(new_loop(False, 1e-3), 1e-3, True)
