"""The loop with no threads and no files, for work that needs thousands of simulated runs."""

from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.control.assembly import assemble
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Cause
from qube_homog.core.qube import PERIOD
from qube_homog.core.step import ControlStep
from qube_homog.devices.interface import Device
from qube_homog.runtime.columns import Layout
from qube_homog.runtime.loop import new_loop, run_loop

_LONGEST_STARTUP = 90.0


class Simulation(NamedTuple):
    """The log's columns by name, and the control step at the end."""

    columns: dict[str, Array]
    step: ControlStep

    @property
    def bus(self) -> Bus:
        return self.step.bus

    @property
    def cause(self) -> Cause:
        return Cause(self.bus.cause)

    @property
    def stayed_up(self) -> bool:
        return bool(self.cause == Cause.COMPLETED and self.bus.first_catch and not self.bus.falls)


def simulate(
    device: Device, controller: QubeController, task: Task, period: float = PERIOD, log: bool = True
) -> Simulation:
    step, loop = assemble(controller, task, period).step, new_loop(False, period)
    layout, rows = Layout(step, loop, device.has_truth), (task.duration + _LONGEST_STARTUP) / period
    ring = np.empty((round(rows) if log else 0, len(layout.names)))
    device.open(period)
    device.start()
    run_loop(loop, device.port, step.bus, layout.sources, ring)
    return Simulation(dict(zip(layout.names, ring[: loop.rows_written[0]].T, strict=True)), step)
