"""The disc's default design, and the linear gains that it is compared with."""

import functools
import math
from typing import Any

import numpy as np

from qube_homog._base.arrays import as_positive
from qube_homog._base.files import shipped
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.design.finding.synthesis import upgrade_gain
from qube_homog.design.result import Design, with_disc
from qube_homog.homogeneity.law import Controller
from qube_homog.plants.design_file import load_design
from qube_homog.plants.disc.parameters import DiscCalibration, DiscParameters, load_disc_calibration

# All three ask for 4 V on a step of 1 rad. scripts/measure_disc.py has the searches behind them.
FILE = "qube_servo2_disc_design.json"
GAIN, BEST_LINEAR_GAIN = (-50.0, -0.8), (-4.0, -0.215)
_SETTINGS = {"mu": -0.318, "norm_floor": 1.0, "norm_ceiling": None}
_LEAST_BOUND = 0.25  # V, which covers the friction and the dead band of the range of real Qubes


def with_same_damping(
    gain: tuple[float, float], parameters: DiscParameters, position: float | None = None
) -> tuple[float, float]:
    """Return the PD gain that gives a disc the damping ratio which `gain` gives the shipped one.

    The gain on the `position`, and with it the voltage of a step, stays unless another is given.
    """
    shipped_disc, position = load_disc_calibration().parameters, position or gain[0]
    ratio = position * parameters.gain * parameters.time_constant
    ratio /= gain[0] * shipped_disc.gain * shipped_disc.time_constant
    return position, (1 - math.sqrt(ratio) * (1 - shipped_disc.gain * gain[1])) / parameters.gain


def rival_of(law: Controller, parameters: DiscParameters) -> tuple[float, float]:
    """Return the best linear gain that asks for as much voltage as `law` on a step of 1 rad."""
    peak = min(max(round(abs(float(law([1.0, 0.0])[0])), 1), 0.1), VOLTAGE_LIMIT)
    return with_same_damping(BEST_LINEAR_GAIN, parameters, -peak)


def settings_for(parameters: DiscParameters) -> dict[str, Any]:
    """Return the default's settings, with a bound that covers this disc's own losses too."""
    losses = parameters.friction + parameters.static_friction + abs(parameters.dead_band)
    return _SETTINGS | {"disturbance_bound": max(_LEAST_BOUND, losses)}


def gain_and_weights(parameters: DiscParameters) -> tuple[tuple[float, float], list[float]]:
    """Return the default's gain, and weights under which the angle counts as much as the speed."""
    (A, B), gain = parameters.linear_model(), with_same_damping(GAIN, parameters)
    return gain, [1.0, 1 / float(np.linalg.det(A + B * gain))]


def solved(calibration: DiscCalibration, **changes: float | None) -> Design:
    settings: dict[str, Any] = settings_for(calibration.parameters) | changes
    A, B = calibration.parameters.linear_model()
    D = as_positive("disturbance_bound", settings.pop("disturbance_bound")) * B
    gain, weights = gain_and_weights(calibration.parameters)
    design = upgrade_gain((A, B), gain, D=D, state_weights=weights, **settings)
    return with_disc(design, calibration)


@functools.lru_cache(32)
def default_disc_design(calibration: str, **changes: float | None) -> Design:
    model = DiscCalibration.model_validate_json(calibration)
    if model == load_disc_calibration() and not changes:  # which then needs no solver
        return load_design(shipped("calibration") / FILE)
    return solved(model, **changes)
