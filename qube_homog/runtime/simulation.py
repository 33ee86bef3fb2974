"""The loop with no threads and no files, for work that needs thousands of simulated runs."""

from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, new_record
from qube_homog.control.state import MEMORY
from qube_homog.devices.interface import Device
from qube_homog.qube.feedback import Feedback
from qube_homog.runtime.columns import COLUMNS
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.plan import Task

_LONGEST_STARTUP = 90.0


class Simulation(NamedTuple):
    """The log's columns by name, and the tick's memory at the end."""

    columns: dict[str, Array]
    memory: Record

    @property
    def cause(self) -> Cause:
        return Cause(self.memory.cause)

    @property
    def stayed_up(self) -> bool:
        caught = self.memory.first_catch > 0
        return bool(self.cause == Cause.COMPLETED and caught and self.memory.falls == 0)


def simulate(
    device: Device,
    constants: Record,
    task: Task,
    log: bool = True,
    feedback: Feedback = Feedback.HOMOGENEOUS,
) -> Simulation:
    period = float(constants.sampling.period)
    rows = round((task.duration + _LONGEST_STARTUP) / period) if log else 0
    ring = np.empty((rows, len(COLUMNS)))
    loop, memory = new_loop(False, period), new_record(MEMORY)
    device.open(period)
    device.start()
    run_loop(loop, device.port, constants, task.record(feedback), memory, ring)
    return Simulation(dict(zip(COLUMNS, ring[: loop.rows_written[0]].T, strict=True)), memory)
