"""The rotary pendulum as a plant, with its built-in controllers. x = (θ, α, θ′, α′)."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.files import shipped
from qube_homog.control.controller import OF_ANY_DESIGN, BuiltIn, QubeController, estimator_of
from qube_homog.control.task import Reference, Task
from qube_homog.core.modes import Activity, Feedback, Mode, Waveform
from qube_homog.core.part import FinishedRun, Part, Setting, SwingUp
from qube_homog.core.plant import Limits
from qube_homog.design.finding.synthesis import upgrade_gain
from qube_homog.design.result import Design
from qube_homog.parts.estimators.kalman import EstimatorSettings, Kalman
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.excitation import parse_excitation, pulse
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.references.moves import MoveShapes
from qube_homog.parts.references.path import Signal
from qube_homog.plants.module import EXPERIMENTS_DELAY, Module, Scenarios, Setup, Words, three_waves
from qube_homog.plants.pendulum.defaults import default_for, default_rival
from qube_homog.plants.pendulum.experiment import EXPERIMENT_LENGTH, Experiment
from qube_homog.plants.pendulum.guards import DeadEncoderGuard, ImpactGuard, StandingCountsGuard
from qube_homog.plants.pendulum.parameters import (
    ARM_LIMIT,
    CHANNELS,
    HOMED_ARM_LIMIT,
    LARGEST_REFERENCE,
    VENDOR_GAIN,
    Calibration,
    CalibrationLike,
    Parameters,
    as_calibration,
    load_calibration,
)
from qube_homog.plants.pendulum.proofs.containment import containment
from qube_homog.plants.pendulum.proofs.filter_error import knock_threshold
from qube_homog.plants.pendulum.real_qubes import drawn, perturbed
from qube_homog.plants.pendulum.sequence import PendulumModes
from qube_homog.plants.pendulum.setup import GENERAL, LinearRival
from qube_homog.plants.pendulum.startup import PendulumStartUp
from qube_homog.plants.pendulum.swing_filter import SwingFilter
from qube_homog.plants.pendulum.swing_up import EnergySwingUp, PlannedSwingUp
from qube_homog.plants.pendulum.trajectories import follow_path, plan_moves


@functools.cache
def _paper_design() -> Design:
    """Return the design of the paper's experiment, with the only clamp that it needs to stay up."""
    A, B = load_calibration(shipped("calibration") / "paper.toml").parameters.linear_model()
    return upgrade_gain((A, B), VENDOR_GAIN, mu=-0.7, D=0.05 * B, norm_floor=0.3, norm_ceiling=1.0)


def _rival(own: QubeController) -> LinearRival:
    setup = own.design and own.design.qube
    return (setup and setup.tuned_linear) or default_rival(own.calibration.parameters)


_BUILT_IN = OF_ANY_DESIGN | {
    "tuned-linear": BuiltIn(
        lambda own: Gain(tuple(_rival(own).gain)), lambda own: estimator_of(_rival(own).estimator)
    ),
    "vendor": BuiltIn(lambda _: Gain(VENDOR_GAIN, Feedback.VENDOR), lambda _: SpeedFilter()),
    "vendor-kalman": BuiltIn(lambda _: Gain(VENDOR_GAIN), lambda own: Kalman(own.noises)),
    "paper": BuiltIn(estimator=lambda _: SpeedFilter(), design=_paper_design),
    "paper-kalman": BuiltIn(estimator=lambda _: Kalman(GENERAL), design=_paper_design),
}
_EVENT = 9.0  # s
_task, _PATH = functools.partial(Task, 18.0), Signal("three waves", three_waves)
_SCENARIOS = Scenarios(
    {
        "rest": _task(),
        "step": _task(reference=Reference(Waveform.STEP, 0.3, start=_EVENT)),
        "square": _task(reference=Reference(Waveform.SQUARE, 0.3, 6.0, _EVENT)),
        "trajectory": _task(reference=Reference(Waveform.PATH, start=0.0, path=_PATH)),
        "disturbance": _task(disturbances=(parse_excitation("sine:0.3:2", start=0.0),)),
        "upset": _task(disturbances=(pulse(5.0, 0.08, _EVENT),)),
    },
    window=(8.0, 18.0),
    event=_EVENT,
)
GUARDS: list[Callable[[Task, tuple[Mode, ...]], Part[Any]]] = [
    lambda task, _: ImpactGuard(task.is_open_loop),
    lambda _, resting_modes: StandingCountsGuard(resting_modes),
    lambda task, resting: DeadEncoderGuard(task.is_open_loop, Mode.SWING_UP not in resting),
]
"""Each row is given the task, and the modes in which the pendulum may stand still."""


class Pendulum(Module):
    """α is 0 upright."""

    name, start, default_reference = "pendulum", "the swing-up", "0"
    channels = CHANNELS
    limits = Limits(LARGEST_REFERENCE, 3.0, 1.0, 0.6, 1.5, 5.0, 4.0, 45.0)
    usual_gain, built_ins, swing_ups = VENDOR_GAIN, _BUILT_IN, (PlannedSwingUp(), EnergySwingUp())
    reference_start, fade_in = 5.0, 1.0
    has_stops = swings_up = cancels_disturbance = backs_off = True
    compared = ("vendor", "vendor-kalman", "linear", "homogeneous", "tuned-linear")
    words = Words(
        "balance", "Qube", "hang", "falls", "fell", "Did not balance in any", "the best linear"
    )
    experiment = Task(EXPERIMENT_LENGTH, Activity.EXCITE, allowed_delay=EXPERIMENTS_DELAY)
    usual_sines = 3.0, 300.0
    scenarios, usual_scenario = _SCENARIOS, "rest"

    def lineup(
        self, task: Task, of_the_task: list[Part[Any]], swing_up: SwingUp[Any] | None
    ) -> list[Part[Any]]:
        swings_up = task.activity == Activity.BALANCE
        is_users = swings_up and swing_up is None
        resting = (
            Mode.BALANCE,
            *[Mode.EXCITE] * task.is_open_loop,
            *[Mode.SWING_UP, Mode.RECOVER] * (is_users or bool(swing_up and swing_up.is_users)),
        )
        own = {Activity.BALANCE: swing_up, Activity.EXCITE: Experiment()}.get(task.activity)
        return [
            *(make(task, resting) for make in GUARDS),
            PendulumModes(task.duration, self.travel(task.home), task.is_open_loop, is_users),
            *[SwingFilter()] * (swings_up and not is_users),
            *([own] if own else []),
            *of_the_task,
            PendulumStartUp(task.home, is_users or task.is_open_loop, swings_up),
        ]

    def travel(self, is_homed: bool) -> float:
        return HOMED_ARM_LIMIT if is_homed else ARM_LIMIT

    def friction_voltage(self, model: Parameters) -> float:
        return model.arm_friction / model.torque_per_volt

    def knock_threshold(self, setting: Setting, noises: EstimatorSettings) -> float:
        return knock_threshold(setting.calibration, noises, setting.period)

    def path_motion(self, model: Parameters, spectrum: Array, s: Array) -> tuple[Array, Array]:
        return follow_path(model, spectrum, s)

    def move_shapes(self, model: Parameters) -> MoveShapes:
        return plan_moves(model)

    def calibration(self, given: CalibrationLike = None, base: Any = None) -> Calibration:
        return as_calibration(given, base)

    def default_design(self, calibration: Calibration, **changes: float | None) -> Design:
        return default_for(calibration.model_dump_json(), **changes)

    def setup(self, design: Design) -> Setup | None:
        own = design.qube
        if not own:
            return None
        return Setup(own.calibration, own.estimator, own.loop_rate, PlannedSwingUp(own.swing_up))

    def plain_setup(self) -> Setup:
        return Setup(load_calibration(), GENERAL)

    def on_a_real_qube(self, random: np.random.Generator) -> tuple[Parameters, float]:
        return drawn(random)

    def perturbed(
        self, model: Parameters, random: np.random.Generator, spread: float
    ) -> Parameters:
        return perturbed(model, random, spread)

    def judge(self, run: FinishedRun, notices: list[str]) -> dict[str, Any]:
        return containment(run, notices)


PENDULUM = Pendulum()
