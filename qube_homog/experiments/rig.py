"""Where a controller runs: a backend and its options, and on the mock the plant."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.arrays import as_seed
from qube_homog._base.documents import plain
from qube_homog._base.errors import DesignError, InputError, suggest, warn_of_no_effect
from qube_homog.control.startup import STARTUP_TIME
from qube_homog.devices.interface import Device
from qube_homog.devices.profile import load_profile
from qube_homog.logs.own import read_columns
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind, parse_faults
from qube_homog.mock.state import perturbed, require_spread
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.defaults import shipped_design
from qube_homog.qube.design_file import design_document
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import (
    FASTEST_LOOP,
    Calibration,
    CalibrationLike,
    Parameters,
    as_calibration,
    loop_period,
)
from qube_homog.runtime.data import RunData
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.session import Session

BACKENDS = ("mock", "quanser", "serial")
UNKNOWN_MARGIN = 5e-3  # what a serial link is allowed under a function, whose margin is not known


@dataclass(frozen=True)
class Rig:
    """A backend and its options, as the user gave them. One that cannot act is refused."""

    backend: str = "mock"
    board: str | None = None
    port: str | None = None
    real_time: bool = False
    fault: str | tuple[str, ...] | list[str] | None = None
    loop_rate: float = FASTEST_LOOP
    plant: CalibrationLike = None
    spread: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(
                f"There is no backend '{self.backend}'. {suggest(str(self.backend), BACKENDS)}"
            )
        loop_period(self.loop_rate)
        for option, given, backends in (
            ("--fault", self.faults, ("mock",)),
            ("--plant", self.plant is not None, ("mock",)),
            ("--spread", require_spread(self.spread), ("mock",)),
            ("--port", self.port, ("serial",)),
            ("--board", self.board, ("quanser", "serial")),
        ):
            if given and self.backend not in backends:
                raise InputError(f"{option} needs --backend {' or '.join(backends)}.")
        if as_seed(self.seed) and not self.is_mock:
            warn_of_no_effect("--seed", "only the mock takes one")

    @property
    def faults(self) -> tuple[Fault, ...]:
        return parse_faults(self.fault)

    def has_fault(self, *kinds: FaultKind) -> bool:
        return any(fault.kind in kinds for fault in self.faults)

    @property
    def period(self) -> float:
        return 1 / self.loop_rate

    @property
    def is_mock(self) -> bool:
        return self.backend == "mock"

    @property
    def is_simulated(self) -> bool:
        return self.is_mock or (
            self.backend == "quanser" and load_profile(self.board).overflow_mode == "synchronized"
        )

    def describe_plant(self, model: Calibration) -> dict[str, Any] | None:
        """Say what the mock simulates, above all whether the estimator knows it exactly."""
        if not self.is_mock:
            return None
        is_model = as_calibration(self.plant, model).parameters == model.parameters
        named = Path(self.plant).name if isinstance(self.plant, str | Path) else "the given plant"
        text = "the controller's own model" if is_model else named
        if self.spread:
            text = f"random, within {100 * self.spread:g} % of {text}"
        return {
            "description": text,
            "is_model": is_model and not self.spread,
            "spread": self.spread,
        }

    def _parameters(self, model: Calibration, seed: int) -> Parameters:
        nominal = as_calibration(self.plant, model).parameters
        return (
            perturbed(nominal, np.random.default_rng([seed, 0x91A7]), self.spread)
            if self.spread
            else nominal
        )

    def device(self, model: Calibration, delay_margin: float = math.inf, trial: int = 0) -> Device:
        """Return the device, not yet open."""
        if self.is_mock:
            # A simulation would simply wait for a slow recorder.
            real_time = self.real_time or self.has_fault(FaultKind.SLOW_RECORDER)
            seed = self.seed + trial
            return MockDevice(self._parameters(model, seed), seed, real_time, self.faults)
        if self.backend == "quanser":
            from qube_homog.devices.quanser import QuanserDevice

            return QuanserDevice(load_profile(self.board))
        from qube_homog.devices.bridge import SerialDevice

        return SerialDevice(
            load_profile(self.board),
            self.port,
            UNKNOWN_MARGIN if math.isnan(delay_margin) else delay_margin,
        )

    def _warnings(
        self, controller: QubeController, device: Device, settings: Settings, margin: float
    ) -> list[str]:
        notices, model = [], controller.model
        if margin == 0:
            problem = "The sampled loop is unstable at the gains that this controller can reach"
            cure = "Set or raise norm_floor, or lower the gain."
            if controller.is_stepped:
                cure = "Lower the integrator's or the observer's gain, or set or raise the floors."
            if controller.feedback == Feedback.GAIN:
                A, B = model.parameters.linear_model()
                is_too_high = np.linalg.eigvals(A + B * controller.gain).real.max() < 0
                cure = "Check the gain's sign: the feedback is u = +Kx, opposite to lqr's."
                cure = "Lower the gain: it is too fast for the sampling." if is_too_high else cure
            if not self.is_mock:
                raise DesignError(f"{problem}, so it may run on the mock only. {cure}")
            notices.append(f"{problem}. {cure}")
        imitates_default = self.is_mock and model == shipped_design()[1].calibration
        if model.board and model.board != device.board and not imitates_default:
            notices.append(
                f"Board mismatch: the calibration is from {model.board}, and this is "
                f"{device.board}. Run qube-homog calibrate on this board for the best result."
            )
        if not settings.home and (self.has_fault(FaultKind.OFF_CENTRE) or not self.is_mock):
            notices.append(
                f"The arm may move {settings.arm_limit:g} rad from where it starts. "
                "Start it near its centre, or use --home."
            )
        if controller.loop_rate not in (FASTEST_LOOP, self.loop_rate):
            notices.append(
                f"The design was made for {controller.loop_rate:g} Hz, and this loop runs at "
                f"{self.loop_rate:g} Hz. --loop-rate sets that."
            )
        return notices

    def session(
        self,
        controller: QubeController,
        settings: Settings,
        trial: int = 0,
        plant_model: Calibration | None = None,
        delay_margin: float | None = None,
        device: Device | None = None,
    ) -> Session:
        """Check and compile everything, for a `device` that a series shares or for a new one.

        The mock simulates `plant_model`, by default the controller's own, unless a plant is given.
        """
        margin = controller.delay_margin(self.period) if delay_margin is None else delay_margin
        device = device or self.device(plant_model or controller.model, margin, trial)
        warnings = self._warnings(controller, device, settings, margin)
        session = Session(device, controller, self.period, settings, self.faults)
        session.notices[:0] = warnings
        for fault in self.faults:
            if fault.kind == FaultKind.NAN:  # counts are integers, so a NaN has to arise inside
                live = session.live_settings
                live.upset_voltage, live.upset_length = np.nan, np.inf
                live.upset_start = fault.time - STARTUP_TIME
        plant = self.describe_plant(plant_model or controller.model)
        if plant and isinstance(device, MockDevice):
            plant |= {
                "is_model": device.parameters == controller.model.parameters,
                "parameters": device.parameters,
            }
        session.context = {
            "simulated": self.is_simulated,
            "plant": plant,
            "settings": {
                "backend": self.backend,
                "controller": controller.name,
                "gain": controller.gain,
                "seed": self.seed + trial if self.is_mock else None,
                "fault": self.fault
                if isinstance(self.fault, str)
                else " ".join(self.fault or ()) or None,
                "estimator": controller.estimator_in_force,
            },
            "delay_margin": margin,
            "design": controller.design and design_document(controller.design),
            "calibration": controller.model,
        }
        return session


def data_of(session: Session, folder: Path | None) -> RunData:
    """Return a session that has run as data."""
    names, digest = session.recorder.names, session.recorder.digest
    outline, tail = ({name: each[name] for name in names} for each in (digest.outline, digest.tail))
    load = partial(read_columns, folder.resolve()) if folder else lambda: outline
    return RunData(plain(session.record), folder, load, lambda: (outline, tail))
