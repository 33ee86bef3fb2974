"""Designs for the Qube: a law together with its calibration and estimator."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.files import shipped
from qube_homog.design.result import Design
from qube_homog.design.synthesis import upgrade_gain
from qube_homog.qube.design_file import load_design
from qube_homog.qube.estimator import EstimatorSettings, estimated_delay_margin, kalman_filter
from qube_homog.qube.parameters import PERIOD, Calibration, Parameters, load_calibration
from qube_homog.qube.setup import LinearRival, QubeSetup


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


def qube_design(
    setup: QubeSetup, gain: Array, mu: float, disturbance_bound: float, floor: float | None
) -> Design:
    A, B = setup.calibration.parameters.linear_model()
    design = upgrade_gain(
        (A, B), gain, mu=mu, D=disturbance_bound * B, norm_floor=floor, norm_ceiling=1.0
    )
    return dataclasses.replace(design, qube=setup)


def disturbance_bound(design: Design) -> float:
    """Return the c, in volts, of a design with D = cB."""
    return float(np.linalg.norm(design.system.disturbance) / np.linalg.norm(design.B))


def default_design(calibration: Calibration) -> Design:
    """Design for a calibration with the shipped design's poles, degree, bound and estimator."""
    tuned, setup = shipped_design()
    parameters = calibration.parameters
    rival = default_rival(parameters)
    return qube_design(
        QubeSetup(calibration=calibration, estimator=setup.estimator, tuned_linear=rival),
        _same_poles(tuned.linear_gain, tuned, parameters),
        tuned.mu,
        disturbance_bound(tuned),
        tuned.norm_floor,
    )


def loop_delay_margin(
    gains: list[Array], parameters: Parameters, estimator: EstimatorSettings, period: float = PERIOD
) -> float:
    """Return the least delay, beyond the calibrated one, that destabilises one of the gains."""
    A, B = parameters.linear_model()
    kalman = (
        kalman_filter(A, B, parameters.delay, period, estimator)
        if estimator.kind == "kalman"
        else None
    )
    margins = [
        estimated_delay_margin(A, B, parameters.delay, period, kalman, gain) for gain in gains
    ]
    return min(margins, default=0.0)


def runnable_design(
    design_path: Path | None, calibration_path: Path | None
) -> tuple[Design, QubeSetup]:
    """Load or make a design, and return it with the calibration and estimator to run it with."""
    if design_path is None:
        design = default_design(load_calibration(calibration_path))
    else:
        design = load_design(design_path)
    if design.B.shape != (4, 1):
        n, m = design.B.shape
        raise DesignError(
            f"{design_path} is for a plant with n = {n} and m = {m}, and the Qube has 4 and 1. "
            "Design from a specification without [plant]."
        )
    setup = design.qube or QubeSetup(
        calibration=load_calibration(), estimator=shipped_design()[1].estimator
    )
    if calibration_path is not None:
        setup = setup.model_copy(update={"calibration": load_calibration(calibration_path)})
    A, B = setup.calibration.parameters.linear_model()
    if np.linalg.eigvals(A + B @ design.linear_gain).real.max() >= 0:
        raise DesignError(
            f"The gain of {design_path} is unstable on this calibration. Design for it with "
            "qube-homog design --calibration FILE."
        )
    return design, setup
