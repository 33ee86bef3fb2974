"""The settled loop's bounds for more plants than the controller's own model."""

import json
import math
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.files import shipped
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Feedback
from qube_homog.core.qube import PERIOD
from qube_homog.homogeneity.law import Controller
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.pendulum.defaults import shipped_design
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.proofs.cells import Region, bounds_over
from qube_homog.plants.pendulum.proofs.filter_error import SIGMAS
from qube_homog.plants.pendulum.proofs.loop_bounds import SIGNALS
from qube_homog.plants.pendulum.real_qubes import RANGE, unit_with

STORED = shipped("calibration") / "qube_servo2_bounds.json"
CELLS_IF_STORED = 5500
_CELLS, _CELLS_OF_A_CALIBRATION = 600, 24
_POSITIVE = ("arm_inertia", "pendulum_inertia", "coupling", "gravity_torque", "torque_per_volt")


def prove_on_real_qubes(
    controller: QubeController, period: float, most_cells: int
) -> dict[str, Any]:
    return bounds_over(controller, period, Region(unit_with(), RANGE), most_cells)


def _at_floor(law: Controller) -> Array:
    floor = math.exp(law.law.log_floor)
    return np.vstack([law.frozen_gain(floor), law.level_metric(floor)])


def _is_shipped(controller: QubeController) -> bool:
    """Tell whether all that the proof depends on is the shipped design's, but for rounding."""
    design, setup = shipped_design()
    if (
        controller.law.kind != Feedback.HOMOGENEOUS
        or (controller.calibration, controller.estimator_settings)
        != (setup.calibration, setup.estimator)
        or controller.rate
        or type(controller.law) is not Homogeneous
        or math.isinf(controller.norm.law.log_floor)
    ):
        return False
    return np.allclose(_at_floor(controller.norm), _at_floor(design.controller), 1e-7, 1e-9)


def on_real_qubes(controller: QubeController, period: float, quick: bool = False) -> dict[str, Any]:
    """Return one bound for the whole range. Only the shipped design has a `quick` one."""
    if period == PERIOD and _is_shipped(controller):
        return dict(json.loads(STORED.read_text("utf-8")))
    if quick:
        reason = "a run shows it only for the default design. For others, use qube-homog design"
        return {**dict.fromkeys(SIGNALS), "reason": reason}
    return prove_on_real_qubes(controller, period, _CELLS)


def over_uncertainty(
    controller: QubeController, period: float, nominal: dict[str, Any]
) -> dict[str, Any] | None:
    """Return each bound of the model, and that for all plants within two deviations of it."""
    model = controller.calibration.parameters
    box = {
        name: (max(value - SIGMAS * abs(size), 0.0), value + SIGMAS * abs(size))
        for name, size in controller.calibration.uncertainty.items()
        if name in Parameters.model_fields and (value := getattr(model, name)) is not None
    }
    if not box:
        return None
    if vague := [name for name in _POSITIVE if name in box and not box[name][0]]:
        return {"closes": False, "reason": f"{vague[0]} may be 0"}
    wide = bounds_over(controller, period, Region(model, box), _CELLS_OF_A_CALIBRATION)
    if wide["reason"]:
        return {"closes": False, "reason": wide["reason"]}
    spans = {name: sorted([nominal[name], wide[name]]) for name in SIGNALS}
    return {**spans, "closes": True, "largest_reference": wide["largest_reference"]}
