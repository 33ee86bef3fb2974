"""A module: a plant that fits on the Qube, with all that the commands need of it."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.control.controller import BuiltIn
from qube_homog.control.task import Task
from qube_homog.core.part import SwingUp
from qube_homog.core.plant import Plant
from qube_homog.core.qube import FASTEST_LOOP, INPUT_HISTORY
from qube_homog.design.result import Design
from qube_homog.parts.estimators.kalman import EstimatorSettings
from qube_homog.parts.excitation import Excitation

EXPERIMENTS_DELAY = 0.01  # s that a link may add, since no loop is closed around an unstable plant
_WAVES = ((0.25, 1.5), (0.1, 3.5), (0.05, 6.0))  # rad, rad/s


def three_waves(time: Array) -> Array:
    share = ((time - 5) / 3).clip(0, 1)
    waves = sum(size * np.sin(rate * (time - 5)) for size, rate in _WAVES)
    return np.asarray(share * share * (3 - 2 * share) * waves)


class Scenarios(NamedTuple):
    """Tasks by name, the window in which all are measured, and any reference of the user's."""

    tasks: dict[str, Task]
    window: tuple[float, float]
    event: float  # s, at which a step or a pulse comes
    reference: str | None = None
    disturbance: str | None = None  # the user's, which every task has

    def with_conditions(
        self, added: tuple[Excitation, ...], noise: tuple[float, ...], voltage_limit: float
    ) -> "Scenarios":
        tasks = {
            name: replace(
                task,
                disturbances=task.disturbances + added,
                noise=noise,
                voltage_limit=voltage_limit,
            )
            for name, task in self.tasks.items()
        }
        return self._replace(tasks=tasks, disturbance=added[0].name if added else None)


class Setup(NamedTuple):
    """What a design assumes beside its matrices."""

    calibration: Any
    noises: EstimatorSettings
    loop_rate: float = FASTEST_LOOP
    swing_up: SwingUp[Any] | None = None

    @property
    def remembers_its_delay(self) -> bool:
        """Whether the estimator's past inputs span the delay, which they may not above 1 kHz."""
        return bool(self.calibration.parameters.delay * self.loop_rate <= INPUT_HISTORY - 1)


class Words(NamedTuple):
    """How the reports speak of a module."""

    in_charge: str  # the mode in which the law is
    simulated: str
    rests: str
    losses: str  # of a trial
    lost: str
    always_lost: str
    rival: str


class Module(Plant):
    """A row of `built_ins` is a controller that users can name."""

    start: ClassVar[str]  # the event from which a task's time counts
    default_reference: ClassVar[str]
    built_ins: ClassVar[dict[str, BuiltIn]]
    swing_ups: ClassVar[tuple[SwingUp[Any], ...]] = ()  # that users can name, the default first
    compared: ClassVar[tuple[str, ...]]  # by default
    scenarios: ClassVar[Scenarios]
    usual_scenario: ClassVar[str]
    usual_sines: ClassVar[tuple[float, float]]  # of a frequency response: V, and the most rad/s
    sticks: ClassVar[bool] = False  # at rest, so its final error counts, and it is quick
    words: ClassVar[Words]
    experiment: ClassVar[Task]  # for its calibration

    @abstractmethod
    def calibration(self, given: Any = None, base: Any = None) -> Any:
        """Take a calibration in any form. A mapping changes some parameters of `base`."""

    @abstractmethod
    def default_design(self, calibration: Any, **changes: float | None) -> Design: ...

    @abstractmethod
    def setup(self, design: Design) -> Setup | None:
        """Return what a design carries, if it was made for this module."""

    @abstractmethod
    def plain_setup(self) -> Setup:
        """Return that for a design which carries none."""

    @abstractmethod
    def on_a_real_qube(self, random: np.random.Generator) -> tuple[Any, float]:
        """Draw its parameters from the range of real Qubes, and the counts of a zero error."""

    @abstractmethod
    def perturbed(self, model: Any, random: np.random.Generator, spread: float) -> Any: ...
