"""Fitting one Qube to logs: which parameters they tell, and how well, by the jackknife."""

import math
from dataclasses import dataclass

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog.identification.regression import (
    JACKKNIFE_GROUPS,
    FittedLog,
    converge,
    estimate_once,
)
from qube_homog.identification.screening import drop_interference, require_explained, trim_handling
from qube_homog.logs.log import Log
from qube_homog.qube.parameters import Parameters

_LOSSES = (
    "arm_damping",
    "arm_friction",
    "cable_stiffness",
    "pendulum_damping",
    "pendulum_friction",
)
_OF_THE_ARM = ("arm_inertia", "coupling", "torque_per_volt", *_LOSSES[:3])
_SMALLEST_DEAD_BAND, _VAGUEST_DEAD_BAND = 0.015, 0.03  # V
_USUAL_RESIDUAL = 0.15
_VAGUEST_SCALE = 0.08  # an inertia or motor constant known less well is no better than its default


@dataclass(frozen=True)
class Fit:
    """`values` has every parameter, and `uncertainty` (one σ) those that the data could tell."""

    records: list[FittedLog]
    values: dict[str, float]
    uncertainty: dict[str, float]
    residuals: dict[str, float]  # RMS, as a share of each equation's left side
    notes: list[str]


def _uncertainty(records: list[FittedLog], prior: Parameters, kept: set[str]) -> dict[str, float]:
    trials = [
        estimate_once(records, prior, kept, group).values for group in range(JACKKNIFE_GROUPS)
    ]
    spread = math.sqrt(JACKKNIFE_GROUPS - 1)
    return {name: spread * float(np.std([trial[name] for trial in trials])) for name in trials[0]}


def _shows_dead_band(records: list[FittedLog], prior: Parameters, kept: set[str]) -> bool:
    """Tell whether the logs place the dead band well, and clearly off its default."""
    # Balancing ties the voltage to the motion, so a dead band trades off against the motor's gain:
    # two such logs of one real Qube put that gain 25 % apart.
    if all(np.cos(each.log.alpha).min() > 0 for each in records if each.equations.is_driven):
        return False
    found = max(converge(records, prior, kept).values["dead_band"], 0.0)
    deviation = _uncertainty(records, prior, kept)["dead_band"]
    is_clear = abs(found - prior.dead_band) > max(3 * deviation, _SMALLEST_DEAD_BAND)
    return is_clear and deviation < _VAGUEST_DEAD_BAND


def fit_logs(logs: list[Log], prior: Parameters) -> Fit:
    """Fit one Qube to all the logs. What they cannot tell stays as in `prior`."""
    records = [FittedLog(log) for log in logs]
    for each in records:
        rows = (each.equations.pendulum_rows, each.equations.arm_rows)[: 2 - each.arm_is_still]
        if min((each.fitted & joint).sum() for joint in rows) < 80:
            raise InputError(
                f"{each.log.path} holds too little motion to fit. Log a few seconds in which "
                "the pendulum swings or is driven; quiet balancing does not count."
            )
    is_still = all(each.arm_is_still for each in records)
    kept = {"static_friction", "dead_band", *(_OF_THE_ARM if is_still else ())}
    notes = trim_handling(records, prior, kept) + drop_interference(records, prior, kept)
    residuals = require_explained(records, converge(records, prior, kept))
    if max(residuals.values()) > _USUAL_RESIDUAL:
        notes.append(
            "The residual is large, so the values may be further off than their deviations say. "
            "Check that the voltage is the one that reached the motor."
        )
    if is_still:
        notes.append("The arm stays still, so only the pendulum's own parameters are fitted.")

    defaults = prior.model_dump()
    if not any(each.equations.is_driven for each in records):
        kept.add("torque_per_volt")
    elif _shows_dead_band(records, prior, kept - {"dead_band"}):
        kept.remove("dead_band")
        residuals = require_explained(records, converge(records, prior, kept))
    while True:
        values = converge(records, prior, kept).values
        uncertainty = _uncertainty(records, prior, kept)
        # A loss is known once it is placed to a third of itself, or clearly off its default.
        doubt = {
            name: uncertainty[name] / max(values[name], defaults[name] / 2, 1e-12) / 0.35
            for name in _LOSSES
            if abs(values[name] - defaults[name]) <= 3 * uncertainty[name]
        }
        doubt |= {
            name: uncertainty[name] / max(values[name], 1e-12) / _VAGUEST_SCALE
            for name in ("arm_inertia", "torque_per_volt", "pendulum_inertia", "coupling")
        }
        doubt["dead_band"] = uncertainty.get("dead_band", 0.0) / _VAGUEST_DEAD_BAND
        vaguest = max((name for name in doubt if name not in kept), key=doubt.__getitem__)
        if doubt[vaguest] <= 1:
            break
        if vaguest in ("pendulum_inertia", "coupling"):
            raise InputError("The motion is too small to tell the inertias. Log larger swings.")
        kept.add(vaguest)
    if "torque_per_volt" in kept or uncertainty["delay"] > 1e-3:
        kept.add("delay")
    values["dead_band"] = max(values["dead_band"], 0.0)
    values |= {name: defaults[name] for name in kept}
    told = {
        name: size for name, size in uncertainty.items() if name not in {*kept, "gravity_torque"}
    }
    return Fit(records, values, told, residuals, notes)
