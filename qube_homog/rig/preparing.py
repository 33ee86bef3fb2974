"""From a rig, a controller and a task to a session, if the three go together."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from qube_homog._base.errors import DesignError, InputError
from qube_homog.control.assembly import assemble
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity, Cause, Feedback, Waveform
from qube_homog.core.qube import FASTEST_LOOP
from qube_homog.devices.interface import Device
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import OF_THE_DISK, Fault, FaultKind
from qube_homog.mock.host_faults import FaultyLog, nan_disturbances
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.functions import Function
from qube_homog.plants.choosing import AnyCalibration
from qube_homog.plants.factory import alternatives
from qube_homog.plants.pendulum.defaults import shipped_design
from qube_homog.rig.backends import Rig
from qube_homog.runtime.loop import new_loop, run_unlogged
from qube_homog.runtime.session import Session

_UNSTABLE = "The sampled loop is unstable at the gains that this controller can reach"
_NEED_MOTION = {
    FaultKind.ZERO_ERROR: "the pendulum rises above the horizontal",
    FaultKind.OBSTACLE: "the arm passes 7 rad/s",
}
_TOO_HARD = {
    Cause.SATURATION: "the voltage has been at its limit for too long",
    Cause.OVERHEATING: "the motor is too warm",
}
_LONGEST_REHEARSAL = 60.0  # s, which is six of the motor's thermal time constants


def rehearse(rig: Rig, controller: QubeController, task: Task) -> None:
    """Refuse a reference with which a guard would stop one of our laws even on its model."""
    # After a swing-up one trial says little about the next.
    is_foreseeable = not (rig.module.swings_up or controller.is_users or task.voltage)
    is_foreseeable &= not controller.estimator.is_users
    if not is_foreseeable or task.reference.waveform == Waveform.CONSTANT:
        return
    controller, duration = controller.at_period(rig.period), min(task.duration, _LONGEST_REHEARSAL)
    if not controller.delay_margin(rig.period):
        return  # an unstable loop has its own message
    plain = Task(duration, reference=task.reference, voltage_limit=task.voltage_limit)
    step = assemble(controller, plain, rig.period).step
    device = MockDevice(controller.calibration.parameters)
    device.open(rig.period)
    device.start()
    run_unlogged(new_loop(False, rig.period), device.port, step.bus)
    if why := _TOO_HARD.get(Cause(step.bus.cause)):
        raise InputError(
            f"The controller {controller.name} cannot follow {task.reference}. On its model, {why} "
            f"after {step.bus.time - step.bus.task_start:.1f} s. Ask for a gentler motion."
        )


def _cure_for_instability(controller: QubeController) -> str:
    if controller.estimator.is_users:
        return (
            "Check the estimator: its inputs are the angles and then the voltage. If it is right, "
            "make it faster, or lower the gain."
        )
    if controller.rate and dataclasses.replace(controller, rate=None).delay_margin():
        return "Raise --controller-rate, or lower the gain."
    if isinstance(controller.law, Function):
        return (
            "Check its sign: its output is the voltage, and its input the state minus the target."
        )
    if controller.has_states:
        return "Lower the integrator's or the observer's gain, or set or raise the floors."
    with_kalman = dataclasses.replace(controller, estimator=Kalman(controller.noises))
    if isinstance(controller.estimator, SpeedFilter) and with_kalman.delay_margin():
        return "The speed filter is too slow for this gain. Give --estimator kalman."
    if controller.law.kind != Feedback.GAIN:
        return "Set or raise norm_floor, or lower the gain."
    A, B = controller.calibration.parameters.linear_model()
    if np.linalg.eigvals(A + B * controller.gain).real.max() < 0:
        return "Lower the gain: it is too fast for the sampling."
    return "Check the gain's sign: the feedback is u = +Kx, opposite to lqr's."


def _warnings(
    rig: Rig, controller: QubeController, task: Task, device: Device, margin: float
) -> list[str]:
    notices, model = [], controller.calibration
    if margin == 0:
        cure = _cure_for_instability(controller)
        if not rig.is_mock:
            raise DesignError(f"{_UNSTABLE}, so it may run on the mock only. {cure}")
        notices.append(f"{_UNSTABLE}. {cure}")
    imitates_default = rig.is_mock and model == shipped_design()[1].calibration
    if model.board and model.board != device.board and not imitates_default:
        notices.append(
            f"Board mismatch: the calibration is from {model.board}, and this is "
            f"{device.board}. Run qube-homog calibrate on this board for the best result."
        )
    for kind, when in _NEED_MOTION.items() if task.voltage else ():
        if rig.has_fault(kind):
            notices.append(f"The fault {Fault(kind).name} has no effect unless {when}.")
    if (
        rig.module.has_stops
        and not task.home
        and (rig.has_fault(FaultKind.OFF_CENTRE) or not rig.is_mock)
    ):
        notices.append(
            f"The arm may move {rig.module.travel(False):g} rad from where it starts. "
            "Start it near its centre, or use --home."
        )
    if controller.loop_rate not in (FASTEST_LOOP, rig.loop_rate):
        notices.append(
            f"The controller was made for {controller.loop_rate:g} Hz, and this loop runs at "
            f"{rig.loop_rate:g} Hz. --loop-rate sets that."
        )
    return notices


def prepare(
    rig: Rig,
    controller: QubeController,
    task: Task,
    *,
    trial: int = 0,
    plant_model: AnyCalibration | None = None,
    device: Device | None = None,
) -> Session:
    """Check and compile everything, for a `device` that a series shares or for a new one.

    The mock simulates `plant_model`, by default the controller's own, unless the rig has a plant.
    """
    controller = controller.at_period(rig.period)
    margin = controller.delay_margin(rig.period) if task.activity == Activity.BALANCE else math.nan
    model = plant_model or controller.calibration
    device = device or rig.device(model, [task.allowed_delay or margin], trial)
    warnings = _warnings(rig, controller, task, device, margin)
    added = (*task.disturbances, *nan_disturbances(rig.faults))
    task = dataclasses.replace(task, disturbances=added, seed=rig.seed + trial)
    others = alternatives(controller, rig.module) if task.activity == Activity.BALANCE else []
    session = Session(device, controller, rig.period, task, others)
    session.notices[:0] = warnings
    plant: dict[str, Any] | None = rig.describe_plant(model)
    if plant and isinstance(device, MockDevice):
        plant["is_model"] = device.parameters == controller.calibration.parameters
        plant["parameters"] = device.parameters
        if zero_error := rig.unit(model, trial)[1]:
            plant["zero_error_counts"] = zero_error
        session.timed_faults = [(f.name, f.time) for f in rig.faults]
        if rig.has_fault(*OF_THE_DISK):
            session.recorder.open_file = partial(FaultyLog, faults=rig.faults, card=device.state)
    faults = rig.fault if isinstance(rig.fault, str) else " ".join(rig.fault or ()) or None
    seed = task.seed if rig.is_mock or task.is_random else None
    session.context = {
        "simulated": rig.is_simulated,
        "plant": plant,
        "settings": {"backend": rig.backend, "seed": seed, "fault": faults},
        "delay_margin": margin,
    }
    return session
