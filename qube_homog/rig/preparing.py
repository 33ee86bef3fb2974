"""From a rig, a controller and a task to a session, if the three go together."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from qube_homog._base.errors import DesignError
from qube_homog.devices.interface import Device
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import OF_THE_DISK, Fault, FaultKind
from qube_homog.mock.host_faults import FaultyLog, plant_nan
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.defaults import shipped_design
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.models import AnyCalibration
from qube_homog.qube.modules import DISC
from qube_homog.qube.parameters import FASTEST_LOOP
from qube_homog.rig.backends import Rig
from qube_homog.runtime.plan import Task
from qube_homog.runtime.session import Session

_UNSTABLE = "The sampled loop is unstable at the gains that this controller can reach"
_NEED_MOTION = {
    FaultKind.ZERO_ERROR: "the pendulum rises above the horizontal",
    FaultKind.OBSTACLE: "the arm passes 7 rad/s",
}


def _cure_for_instability(controller: QubeController) -> str:
    if controller.rate and dataclasses.replace(controller, rate=None).delay_margin():
        return "Raise --controller-rate, or lower the gain."
    if controller.system:
        return (
            "Check its sign: its output is the voltage, and its input the state minus the target."
        )
    if controller.is_stepped:
        return "Lower the integrator's or the observer's gain, or set or raise the floors."
    if controller.module == DISC and controller.estimator.kind == "filter":
        kalman = dataclasses.replace(controller, estimator=controller.estimator.as_kind("kalman"))
        if kalman.delay_margin():
            return "The speed filter is too slow for this gain. Leave out --estimator filter."
    if controller.feedback != Feedback.GAIN:
        return "Set or raise norm_floor, or lower the gain."
    A, B = controller.calibration.parameters.linear_model()
    if np.linalg.eigvals(A + B * controller.gain).real.max() < 0:
        return "Lower the gain: it is too fast for the sampling."
    return "Check the gain's sign: the feedback is u = +Kx, opposite to lqr's."


def _warnings(
    rig: Rig, controller: QubeController, task: Task, device: Device, margin: float
) -> list[str]:
    notices, model = [], controller.model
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
    has_stops = task.module != DISC
    if has_stops and not task.home and (rig.has_fault(FaultKind.OFF_CENTRE) or not rig.is_mock):
        notices.append(
            f"The arm may move {task.arm_limit:g} rad from where it starts. "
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
    delay_margin: float | None = None,
    device: Device | None = None,
) -> Session:
    """Check and compile everything, for a `device` that a series shares or for a new one.

    The mock simulates `plant_model`, by default the controller's own, unless the rig has a plant.
    """
    controller = controller.at_period(rig.period)
    margin = controller.delay_margin(rig.period) if delay_margin is None else delay_margin
    margin = math.nan if task.voltage else margin  # in open loop, no law runs
    model = plant_model or controller.calibration
    device = device or rig.device(model, [margin], trial)
    warnings = _warnings(rig, controller, task, device, margin)
    session = Session(device, controller, rig.period, task)
    session.notices[:0] = warnings
    plant: dict[str, Any] | None = rig.describe_plant(model)
    if plant and isinstance(device, MockDevice):
        plant["is_model"] = device.parameters == controller.calibration.parameters
        plant["parameters"] = device.parameters
        if zero_error := rig.unit(model, trial)[1]:
            plant["zero_error_counts"] = zero_error
        session.timed_faults = [(f.name, f.time) for f in rig.faults]
        plant_nan(session.settings, rig.faults)
        if rig.has_fault(*OF_THE_DISK):
            session.recorder.open_file = partial(FaultyLog, faults=rig.faults, card=device.state)
    faults = rig.fault if isinstance(rig.fault, str) else " ".join(rig.fault or ()) or None
    seed = rig.seed + trial if rig.is_mock else None
    session.context = {
        "simulated": rig.is_simulated,
        "plant": plant,
        "settings": {"backend": rig.backend, "seed": seed, "fault": faults},
        "delay_margin": margin,
    }
    return session
