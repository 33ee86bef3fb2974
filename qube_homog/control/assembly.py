"""From a controller and a task to the parts of a control step, in their order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.analysis.linear_loop import worst_disturbance
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity, Waveform
from qube_homog.core.part import Part, Setting
from qube_homog.core.qube import PERIOD, SERVO_2_MOTOR, Motor
from qube_homog.core.step import ControlStep
from qube_homog.parts.encoders import Encoders
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.excitation import Disturbance, Excitation, OpenLoop
from qube_homog.parts.guards.chatter import ChatterGuard, Retreat
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.hold import Hold
from qube_homog.parts.laws.homogeneous import Homogeneous, Norm
from qube_homog.parts.noise import Noise
from qube_homog.parts.references.moves import Moves
from qube_homog.parts.references.path import PathFollower, plan_path
from qube_homog.parts.references.shape import Shape
from qube_homog.parts.response import Response

_LEAST_FALLBACK_MARGIN = 3e-3  # s of delay
GUARDS: list[Callable[[Task, Motor], Part[Any]]] = [
    lambda task, motor: MotorGuard(motor, task.is_open_loop),
]
"""Those of every plant. They come straight after the encoders."""


class Assembled(NamedTuple):
    """A step, and the controller of each of its lineups. The first is the one that was given."""

    step: ControlStep
    controllers: list[QubeController]


def _references(task: Task, setting: Setting, holds: bool) -> list[Part[Any]]:
    """A law with its own swing-up does not expect a feedforward that `holds` its target."""
    waveform, amplitude, period, start, path = task.reference
    parts: list[Part[Any]] = []
    if path:
        planned = plan_path(path, setting, task.duration)
        parts, amplitude = [PathFollower(planned, holds)], float(np.abs(planned.rows[:, 0]).max())
    elif waveform != Waveform.MOVE:
        parts = [Shape(waveform, amplitude, period, start, holds)]
    if waveform == Waveform.MOVE:
        return [Moves(amplitude, start, (0.0, 0.0), holds)]
    is_one_sided = waveform in (Waveform.CONSTANT, Waveform.STEP)
    other = (amplitude, amplitude) if is_one_sided else (-abs(amplitude), abs(amplitude))
    return [*parts, Moves(0.0, start, other, holds)]


def _retreats(
    controllers: list[QubeController], setting: Setting
) -> tuple[list[QubeController], tuple[Retreat, ...]]:
    """Return the safer controllers to which those with a Kalman filter back off from chatter."""
    own, first = controllers[0], len(controllers)
    starts = [k for k, each in enumerate(controllers) if isinstance(each.estimator, Kalman)]
    is_ours = isinstance(own.law.stages()[0], Gain | Homogeneous) and not own.estimator.is_users
    if own.is_users or not is_ours or not (own.plant.backs_off and starts):
        return [], ()
    gain, whose = own.gain or tuple(own.norm.law.linear_gain[0].tolist()), "its linear"
    fallback = replace(own, estimator=SpeedFilter(), law=Gain(gain, own.law.kind), rate=None)
    if not fallback.delay_margin(setting.period) >= _LEAST_FALLBACK_MARGIN:
        whose = "the vendor's"
        fallback = replace(fallback, law=Gain(own.plant.usual_gain, own.law.kind))
    words, law = f"changed to the speed filter and {whose} gain", own.norm.law
    if not (0 in starts and isinstance(own.law, Homogeneous) and law.mu < 0 and law.log_floor < 0):
        return [fallback], (Retreat(tuple(starts), first, "speed_filter", words),)
    return [replace(own, law=Homogeneous(own.norm.with_floor(1.0))), fallback], (
        Retreat((0,), first, "raised_floor", "raised the norm's floor to 1"),
        Retreat((first, *starts[1:]), first + 1, "speed_filter", words),
    )


def _law(controller: QubeController) -> list[Part[Any]]:
    is_held = bool(controller.rate) and not controller.law.keeps_its_own_rate
    return [*controller.law.stages(), *[Hold()] * is_held, Norm(controller.norm)]


def _table(signal: Excitation, controller: QubeController, task: Task, period: float) -> Array:
    if signal.waveform != Waveform.WORST:
        return signal.table(task.duration, period, [task.seed, int(signal is task.voltage)])
    if task.voltage or not (loop := controller.linear_loop(period)):
        raise InputError(
            "The worst disturbance is that of a stable linear loop, and this run has none. "
            "Choose another shape, or a controller and an estimator that are no functions."
        )
    return signal.amplitude * worst_disturbance(loop, period)[0]


def assemble(
    controller: QubeController,
    task: Task,
    period: float = PERIOD,
    motor: Motor = SERVO_2_MOTOR,
    alternatives: Sequence[QubeController] = (),
    backs_off: bool = False,
) -> Assembled:
    """Build a step that can be switched to the `alternatives`. Any new part is compiled."""
    plant, setting, controllers = controller.plant, controller.setting(period), [controller]
    if task.home and not plant.has_stops:
        raise InputError(f"The {plant.name} has no end stops to find. Leave out --home.")
    first: list[Part[Any]] = [Encoders(), *(make(task, motor) for make in GUARDS)]
    last: list[Part[Any]] = [
        Disturbance(each, task.duration, _table(each, controller, task, period))
        for each in task.disturbances
    ]
    if task.activity != Activity.BALANCE:
        given = [task.voltage] if task.voltage else []
        own = [
            OpenLoop(each, task.duration, _table(each, controller, task, period)) for each in given
        ]
        lineup = first + plant.lineup(task, [*own, *last], None)
        return Assembled(ControlStep(setting, [lineup], task.voltage_limit), controllers)

    controllers += alternatives
    safer, retreats = _retreats(controllers, setting) if backs_off else ([], ())
    may_filter = isinstance(controller.estimator, Kalman) and plant.backs_off
    last.append(ChatterGuard(controller.name, retreats, ", try --estimator filter," * may_filter))
    waveform, amplitude, _, start, _ = task.reference
    if waveform in (Waveform.STEP, Waveform.MOVE):
        last.append(Response(waveform.name.lower(), amplitude, start))
    references = _references(task, setting, not controller.own_swing_up)
    # An estimator that is not in force keeps running, so that it can take over at any time.
    estimators = dict.fromkeys(each.estimator for each in controllers)
    noise = [Noise(task.noise, tuple(plant.angles), task.seed)] if task.noise else []
    lineups = []
    for each in controllers + safer:
        standing_by = [
            other
            for other in estimators
            if other != each.estimator and (other.reset or other.is_users)
        ]
        parts = [*noise, *standing_by, each.estimator, *references, *_law(each), *last]
        lineups.append(first + plant.lineup(task, parts, controller.swing_up))
    return Assembled(ControlStep(setting, lineups, task.voltage_limit), controllers + safer)
