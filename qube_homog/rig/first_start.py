"""The first start on a PC compiles on two cores: the loop here, and all else in a helper."""

from contextlib import nullcontext

import numpy as np

from qube_homog._base.cache import cache_folder, is_cached
from qube_homog._base.helpers import start_helper
from qube_homog._base.jit import precompile
from qube_homog.control.task import Task
from qube_homog.core.bus import Bus
from qube_homog.core.qube import PERIOD
from qube_homog.core.step import compiled
from qube_homog.devices.interface import Port
from qube_homog.mock.device import MockDevice
from qube_homog.parts.encoders import Encoders
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.parts.laws.homogeneous import Homogeneous, Norm
from qube_homog.parts.references.moves import Moves
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.guards import DeadEncoderGuard, ImpactGuard, StandingCountsGuard
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.sequence import PendulumModes
from qube_homog.plants.pendulum.startup import PendulumStartUp
from qube_homog.plants.pendulum.swing_filter import SwingFilter
from qube_homog.runtime.loop import Loop, run_loop
from qube_homog.runtime.session import Session
from qube_homog.runtime.signals import compile_handlers


def compile_ahead() -> None:
    """Fill an empty cache. Whatever the helper fails to compile is compiled when it is needed."""
    if run_loop.signatures or not cache_folder() or is_cached(run_loop):  # type: ignore[attr-defined]
        return
    with start_helper(__name__) or nullcontext():
        arrays = np.empty((0, 2), np.int64), np.empty((0, 2))
        precompile(run_loop, Loop(), Port(), Bus.blank(), *arrays)
        for part in (Encoders, PendulumStartUp, PendulumModes, Homogeneous, Kalman, SwingFilter):
            compiled(part)


if __name__ == "__main__":
    mock = MockDevice(PENDULUM.calibration().parameters)
    mock.open()
    for part in (MotorGuard, ImpactGuard, StandingCountsGuard, DeadEncoderGuard, Norm, Moves):
        compiled(part)
    Session(mock, make_controller(), PERIOD, Task())
    compile_handlers()
