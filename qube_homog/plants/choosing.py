"""Choosing a module by its name, and its model or its default design."""

import math

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError, suggest
from qube_homog.design.result import Design
from qube_homog.plants.disc.parameters import DiscCalibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.parameters import Calibration, CalibrationLike
from qube_homog.plants.pendulum.plant import PENDULUM

MODULES: dict[str, Module] = {each.name: each for each in (PENDULUM, DISC)}
AnyCalibration = Calibration | DiscCalibration


def as_module(given: str | Module = "pendulum") -> Module:
    if isinstance(given, Module):
        return given
    if not isinstance(given, str) or given not in MODULES:
        raise InputError(f"There is no module '{given}'. {suggest(str(given), MODULES)}")
    return MODULES[given]


def qube_model(
    calibration: CalibrationLike = None, *, module: str = "pendulum"
) -> tuple[Array, Array]:
    """Return A and B of the Qube's linear model, in SI units and with u in volts.

    Parameters
    ----------
    calibration
        A calibration file, the result of `calibrate`, or a dict of parameters to change. The
        default is the measured Qube-Servo 2.
    module
        "pendulum", which is linearised about upright with x = (θ, α, θ′, α′), or "disc", with
        x = (θ, θ′).

    Raises
    ------
    InputError
        If the file is missing or malformed.
    """
    calibrated: AnyCalibration = as_module(module).calibration(calibration)
    return calibrated.parameters.linear_model()


def default_design(
    calibration: CalibrationLike = None,
    *,
    mu: float | None = None,
    disturbance_bound: float | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
    module: str = "pendulum",
) -> Design:
    """Return the tuned design of the Qube, or that design with some values changed.

    Parameters
    ----------
    calibration
        A file, the result of `calibrate`, or a dict of parameters to change. The design then keeps
        its poles and estimator on that model.
    mu
        The degree.
    disturbance_bound
        The bound on a disturbance at the input, in volts. It sets the ellipsoid's size.
    norm_floor, norm_ceiling
        The limits on the norm. 0 and infinity mean no limit.
    module
        "pendulum" or "disc".

    Raises
    ------
    InputError
        If a value is malformed, or (as DesignError) no such design exists.
    """
    given = {
        "mu": mu,
        "disturbance_bound": disturbance_bound,
        "norm_floor": norm_floor,
        "norm_ceiling": norm_ceiling,
    }
    changes = {
        name: None if name.startswith("norm") and value in (0, math.inf) else float(value)
        for name, value in given.items()
        if value is not None
    }
    chosen = as_module(module)
    return chosen.default_design(chosen.calibration(calibration), **changes)
