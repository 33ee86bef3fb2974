"""Where a controller runs: a backend and its options, and on the mock the plant."""

import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.arrays import as_seed
from qube_homog._base.errors import InputError, suggest, warn_of_no_effect
from qube_homog.control.task import Task
from qube_homog.core.qube import FASTEST_LOOP, loop_period
from qube_homog.devices.interface import Device
from qube_homog.devices.profile import load_profile
from qube_homog.mock.children._qube_homog_children import bench_folder
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import OF_THE_PENDULUM, Fault, FaultKind, parse_faults
from qube_homog.mock.state import require_spread
from qube_homog.plants.choosing import MODULES, AnyCalibration
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.real_qubes import names_the_range

BACKENDS = ("mock", "quanser", "serial")
_UNKNOWN_MARGIN = 5e-3  # what a serial link is allowed under a function, whose margin is not known
_DELAY_IN_THE_QUBE = 1e-3  # s that a serial link must leave over


@dataclass(frozen=True)
class Rig:
    """A backend and its options, as the user gave them. One that cannot act is refused."""

    backend: str = "mock"
    module: Module = PENDULUM
    loop_rate: float = FASTEST_LOOP
    realtime: bool = False
    board: str | None = None
    port: str | None = None
    _: KW_ONLY
    fault: str | Sequence[str] | None = None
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
        if isinstance(self.plant, str | os.PathLike) and Path(self.plant).is_file():
            object.__setattr__(self, "plant", Path(self.plant).absolute())  # it is read again later
        names_the_range(self.plant, self.spread)  # which refuses the two together
        if self.has_fault(FaultKind.WRONG_MODULE) and (self.plant is not None or self.spread):
            raise InputError(
                "wrong-module chooses the plant itself. Leave out --plant and --spread."
            )
        for fault in self.faults:
            if fault.kind in OF_THE_PENDULUM and not self._fitted.swings_up:
                raise InputError(f"The fault {fault.name} needs a pendulum. Leave it out.")
        as_seed(self.seed)

    def warn_of_an_idle_seed(self, *tasks: Task) -> None:
        if self.seed and not (self.is_mock or any(each.is_random for each in tasks)):
            warn_of_no_effect("--seed", "only the mock, noise and random signals take one")

    @property
    def faults(self) -> tuple[Fault, ...]:
        return parse_faults(self.fault)

    def has_fault(self, *kinds: FaultKind) -> bool:
        return any(fault.kind in kinds for fault in self.faults)

    @property
    def _fitted(self) -> Module:
        others = (each for each in MODULES.values() if each is not self.module)
        return next(others) if self.has_fault(FaultKind.WRONG_MODULE) else self.module

    @property
    def period(self) -> float:
        return 1 / self.loop_rate

    @property
    def is_mock(self) -> bool:
        return self.backend == "mock"

    @property
    def is_simulated(self) -> bool:
        if self.backend != "quanser":
            return self.is_mock
        return bool(bench_folder()) or load_profile(self.board).overflow_mode == "synchronized"

    def describe_plant(self, model: AnyCalibration) -> dict[str, Any] | None:
        """Say what the mock simulates, above all whether the estimator knows it exactly."""
        if not self.is_mock:
            return None
        if self.has_fault(FaultKind.WRONG_MODULE):
            return {"description": "the other module", "is_model": False, "spread": 0.0}
        if names_the_range(self.plant):
            text = "random, from the range of real Qubes"
            return {"description": text, "is_model": False, "spread": 0.0}
        is_model = self.module.calibration(self.plant, model).parameters == model.parameters
        named = Path(self.plant).name if isinstance(self.plant, str | Path) else "the given plant"
        text = "the controller's own model" if is_model else named
        if self.spread:
            text = f"random, within {100 * self.spread:g} % of {text}"
        is_model &= not self.spread
        return {"description": text, "is_model": is_model, "spread": self.spread}

    def unit(self, model: AnyCalibration, trial: int = 0) -> tuple[Any, float]:
        """Return what the mock simulates in a trial, and the error of its pendulum's zero."""
        random = np.random.default_rng([self.seed + trial, 0x91A7])
        if self.has_fault(FaultKind.WRONG_MODULE):
            return self._fitted.calibration().parameters, 0.0
        if names_the_range(self.plant):
            plant, zero_error = self.module.on_a_real_qube(random)
            return plant, 0.0 if self.has_fault(FaultKind.ZERO_ERROR) else zero_error
        plant = self.module.calibration(self.plant, model).parameters
        return self.module.perturbed(plant, random, self.spread) if self.spread else plant, 0.0

    def device(
        self, model: AnyCalibration, delay_margins: Sequence[float], trial: int = 0
    ) -> Device:
        """Return the device, not yet open, for controllers with these margins."""
        if self.is_mock:
            # A simulation would simply wait for a slow recorder.
            real_time = self.realtime or self.has_fault(FaultKind.SLOW_RECORDER)
            plant, zero_error = self.unit(model, trial)
            own = [Fault(FaultKind.ZERO_ERROR, zero_error)] if zero_error else []
            return MockDevice(plant, self.seed + trial, real_time, [*own, *self.faults])
        if self.backend == "quanser":
            from qube_homog.devices.quanser import QuanserDevice

            return QuanserDevice(load_profile(self.board))
        from qube_homog.devices.bridge import SerialDevice

        margin = min(_UNKNOWN_MARGIN if math.isnan(each) else each for each in delay_margins)
        # A margin counts from the model's delay, which may include the link's already.
        allowed = margin + model.parameters.delay - _DELAY_IN_THE_QUBE
        return SerialDevice(load_profile(self.board), self.port, allowed)
