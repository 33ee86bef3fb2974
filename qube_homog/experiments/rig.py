"""Which device to use, and which controller to put on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.jit import Record
from qube_homog.control.state import VENDOR_GAIN, Feedback
from qube_homog.design.result import Design
from qube_homog.devices.interface import Device
from qube_homog.devices.profile import load_profile
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import NO_FAULT, Fault, FaultKind, parse_fault
from qube_homog.qube.defaults import default_rival, loop_delay_margin
from qube_homog.qube.estimator import EstimatorSettings
from qube_homog.qube.parameters import (
    FASTEST_LOOP,
    PERIOD,
    Calibration,
    load_calibration,
    loop_period,
)
from qube_homog.qube.setup import QubeSetup
from qube_homog.runtime.plan import tick_constants


class Contender(NamedTuple):
    """A controller, ready for the tick."""

    name: str
    feedback: Feedback
    constants: Record
    delay_margin: float


def contender(name: str, design: Design, setup: QubeSetup, period: float = PERIOD) -> Contender:
    """Return `homogeneous`, `linear`, `vendor`, `vendor-kalman` or `tuned-linear`."""
    parameters, estimator = setup.calibration.parameters, setup.estimator
    feedback = Feedback.__members__.get(name.upper(), Feedback.LINEAR)
    gain: Array = design.linear_gain
    if name == "vendor-kalman":
        gain = np.array([VENDOR_GAIN])
    elif name == "tuned-linear":
        rival = setup.tuned_linear or default_rival(parameters)
        gain, estimator = np.array([rival.gain]), rival.estimator
    constants = tick_constants(design, parameters, estimator, gain, period)
    gains = design.frozen_gains(3) if feedback == Feedback.HOMOGENEOUS else [gain]
    if feedback == Feedback.VENDOR:
        gains, estimator = [np.array([VENDOR_GAIN])], EstimatorSettings(kind="filter")
    return Contender(
        name, feedback, constants, loop_delay_margin(gains, parameters, estimator, period)
    )


@dataclass(frozen=True)
class Rig:
    """A backend and its options, as the user gave them."""

    backend: str = "mock"
    board: str | None = None
    port: str | None = None
    real_time: bool = False
    fault_text: str | None = None
    loop_rate: float = FASTEST_LOOP

    def __post_init__(self) -> None:
        loop_period(self.loop_rate)
        for option, given, backends in (
            ("--fault", self.fault_text, ("mock",)),
            ("--port", self.port, ("serial",)),
            ("--board", self.board, ("quanser", "serial")),
        ):
            if given and self.backend not in backends:
                raise InputError(f"{option} needs --backend {' or '.join(backends)}.")

    @property
    def fault(self) -> Fault:
        return parse_fault(self.fault_text) if self.fault_text else NO_FAULT

    @property
    def period(self) -> float:
        return 1 / self.loop_rate

    @property
    def is_simulated(self) -> bool:
        is_twin = load_profile(self.board).overflow_mode == "synchronized"
        return self.is_mock or (self.backend == "quanser" and is_twin)

    @property
    def is_mock(self) -> bool:
        return self.backend == "mock"

    def device(self, calibration: Calibration, seed: int, delay_margin: float = math.inf) -> Device:
        """Return the device, not yet open."""
        device: Device
        if self.is_mock:
            # A simulation would simply wait for a slow recorder.
            real_time = self.real_time or self.fault.kind == FaultKind.SLOW_RECORDER
            device = MockDevice(calibration.parameters, seed, real_time, self.fault)
        elif self.backend == "quanser":
            from qube_homog.devices.quanser import QuanserDevice

            device = QuanserDevice(load_profile(self.board))
        else:
            from qube_homog.devices.bridge import SerialDevice

            device = SerialDevice(load_profile(self.board), self.port, delay_margin)

        if delay_margin == 0:
            problem = "The sampled loop is unstable at the gains that this design can reach"
            cure = "Set or raise norm_floor, or lower the gain."
            if not self.is_mock:
                raise DesignError(f"{problem}, so it may run on the mock only. {cure}")
            device.notices.append(f"{problem}. {cure}")
        made_on = calibration.board
        imitates_default = self.is_mock and calibration == load_calibration()
        if made_on and made_on != device.board and not imitates_default:
            device.notices.append(
                f"Board mismatch: the calibration is from {made_on}, and this is {device.board}. "
                "Run qube-homog calibrate on this board for the best result."
            )
        return device
