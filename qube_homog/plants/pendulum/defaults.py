"""Designs for the Qube: a law together with its calibration and estimator."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_positive
from qube_homog._base.errors import DesignError
from qube_homog._base.files import shipped
from qube_homog.design.finding.synthesis import upgrade_gain
from qube_homog.design.result import Design, with_setup
from qube_homog.plants.design_file import load_design
from qube_homog.plants.pendulum.parameters import Calibration, Parameters
from qube_homog.plants.pendulum.planning import knots_for
from qube_homog.plants.pendulum.setup import LinearRival, QubeSetup


def gain_for(parameters: Parameters, polynomial: ArrayLike) -> Array:
    """Return the gain that gives A + BK this characteristic polynomial (Ackermann's formula)."""
    A, B = parameters.linear_model()
    powers = [np.linalg.matrix_power(A, k) for k in range(5)]
    evaluated = np.tensordot(np.asarray(polynomial).real[::-1], powers, 1)
    reach = np.hstack([power @ B for power in powers[:4]])
    return np.asarray(-np.linalg.solve(reach, evaluated)[-1:])


@functools.cache
def shipped_design() -> tuple[Design, QubeSetup]:
    """Return what `qube-homog tune` found for the shipped calibration."""
    design = load_design(shipped("calibration") / "qube_servo2_design.json")
    if design.qube is None:
        raise DesignError("The shipped design is damaged. Install qube-homog again.")
    return design, design.qube


def _same_poles(gain: ArrayLike, model: Design, parameters: Parameters) -> Array:
    return gain_for(parameters, np.poly(model.A + model.B @ np.atleast_2d(gain)))


def default_rival(parameters: Parameters) -> LinearRival:
    """Return the shipped tuned linear controller, with its poles kept on another calibration."""
    tuned, setup = shipped_design()
    if setup.tuned_linear is None:
        raise DesignError("The shipped design is damaged. Install qube-homog again.")
    gain = _same_poles(setup.tuned_linear.gain, tuned, parameters)
    return LinearRival(gain=gain[0].tolist(), estimator=setup.tuned_linear.estimator)


def shipped_plan() -> tuple[float, ...]:
    return shipped_design()[1].swing_up or ()


def with_a_plan(design: Design, setup: QubeSetup) -> Design:
    """Return the design with this setup, and with a swing-up for its calibration."""
    knots = knots_for(setup.calibration.parameters, shipped_plan())
    return with_setup(design, setup.model_copy(update={"swing_up": knots}))


def disturbance_bound(design: Design) -> float:
    """Return the c, in volts, of a design with D = cB."""
    return float(np.linalg.norm(design.system.disturbance) / np.linalg.norm(design.B))


@functools.lru_cache(32)
def default_for(calibration: str, **changes: float | None) -> Design:
    tuned, setup = shipped_design()
    model = Calibration.model_validate_json(calibration)
    if model == setup.calibration and not changes:
        return tuned
    A, B = model.parameters.linear_model()
    settings: dict[str, Any] = {
        name: getattr(tuned, name) for name in ("mu", "norm_floor", "norm_ceiling")
    } | changes
    bound = as_positive(
        "disturbance_bound", settings.pop("disturbance_bound", disturbance_bound(tuned))
    )
    gain = _same_poles(tuned.linear_gain, tuned, model.parameters)
    design = upgrade_gain((A, B), gain, D=bound * B, **settings)
    moved = {"calibration": model, "tuned_linear": default_rival(model.parameters)}
    return with_a_plan(design, setup.model_copy(update=moved))
