"""Fitting one Qube to logs: which parameters they tell, and how well, by the jackknife."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT
from qube_homog.identification.regression import (
    JACKKNIFE_GROUPS,
    Estimate,
    FittedLog,
    converge,
    estimate_once,
)
from qube_homog.identification.screening import (
    drop_interference,
    has_hidden_drive,
    require_explained,
    trim_handling,
)
from qube_homog.logs.log import Log
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.real_qubes import RANGE


def scatter(records: list[FittedLog], prior: Parameters, kept: set[str]) -> dict[str, float]:
    """Return the jackknife's deviations, which see only what differs between parts of the logs."""
    trials = [
        estimate_once(records, prior, kept, group).values for group in range(JACKKNIFE_GROUPS)
    ]
    spread = math.sqrt(JACKKNIFE_GROUPS - 1)
    return {name: spread * float(np.std([trial[name] for trial in trials])) for name in trials[0]}


def _moved(
    records: list[FittedLog], prior: Parameters, kept: set[str], name: str, change: float
) -> Estimate:
    bands = [each.dead_band for each in records]
    for each in records:
        each.dead_band += change * (name == "dead_band" and each.log.is_in_volts)
    moved = estimate_once(
        records, prior.model_copy(update={name: dict(prior)[name] + change}), kept
    )
    for each, band in zip(records, bands, strict=True):
        each.dead_band = band
    return moved


def bias(
    records: list[FittedLog], prior: Parameters, kept: set[str], dead_band_error: float
) -> dict[str, float]:
    """Return what all parts of the logs share: the misfit, and the error of each value kept.

    A kept value may be off by half its range among real Qubes, unless the logs show better.
    """
    errors = {name: (high - low) / 2 for name, (low, high) in RANGE.items() if name in kept}
    if "dead_band" in kept:
        errors["dead_band"] = min(dead_band_error, 2 * errors["dead_band"])
    best = estimate_once(records, prior, kept, with_leeway=True)
    values = best.values
    others = [_moved(records, prior, kept, *each).values for each in errors.items()]
    leeway = {name: best.leeway.get(name, 0.0) for name in values}
    # The arm's equation takes its scale from the coupling.
    share = leeway["coupling"] / max(abs(values["coupling"]), 1e-12)
    for name in ("arm_inertia", "torque_per_volt"):
        leeway[name] = math.hypot(leeway[name], share * values[name])
    return {
        name: math.hypot(size, *(other[name] - values[name] for other in others))
        for name, size in leeway.items()
    }


LOSSES = (
    "arm_damping",
    "arm_friction",
    "cable_stiffness",
    "pendulum_damping",
    "pendulum_friction",
)
_OF_THE_ARM = ("arm_inertia", "coupling", "torque_per_volt", *LOSSES[:3])
_SMALLEST_DEAD_BAND, _VAGUEST_DEAD_BAND, _USUAL_DEAD_BAND = 0.015, 0.03, 0.065  # V
_SHARP_RESIDUAL, _FEWEST_ROWS = 0.05, 80
_VAGUEST_SCALE = 0.08  # an inertia or motor constant known less well is no better than its default


@dataclass(frozen=True)
class Fit:
    """`values` has every parameter, and `uncertainty` (one σ) those that the data could tell."""

    records: list[FittedLog]
    values: dict[str, float]
    uncertainty: dict[str, float]
    residuals: dict[str, float]  # RMS, as a share of each equation's left side
    notes: list[str]


def _dead_band(records: list[FittedLog], prior: Parameters, kept: set[str]) -> tuple[bool, float]:
    """Tell whether the logs place the dead band clearly off its default, and its error."""
    # Balancing ties the voltage to the motion, so a dead band trades off against the motor's gain:
    # two such logs of one real Qube put that gain 25 % apart.
    if all(np.cos(each.log.alpha).min() > 0 for each in records if each.has_volts):
        return False, _USUAL_DEAD_BAND
    # So it does under a voltage of one size, as in a square wave.
    sizes = np.concatenate([np.abs(each.equations.voltage) for each in records if each.has_volts])
    low, high = np.percentile(sizes[sizes > 0.02 * sizes.max()], [10, 90])
    if low > 0.8 * high:
        return False, 2 * _USUAL_DEAD_BAND
    distance = abs(max(converge(records, prior, kept).values["dead_band"], 0.0) - prior.dead_band)
    deviation = scatter(records, prior, kept)["dead_band"]
    is_clear = distance > max(3 * deviation, _SMALLEST_DEAD_BAND)
    return is_clear and deviation < _VAGUEST_DEAD_BAND, math.hypot(distance, deviation)


def _why_too_little(record: FittedLog) -> str | None:
    """Say what the log lacks, if too few of its rows show the pendulum's equation."""
    data = record.equations
    if (record.fitted & record.valid & data.pendulum_rows).sum() >= _FEWEST_ROWS and np.ptp(
        data.alpha
    ) > 3 * COUNT:
        return None
    if np.ptp(data.alpha) <= 3 * COUNT < np.ptp(data.theta) / 10:
        return (
            f"its pendulum stays still while the arm moves {np.ptp(data.theta):.2g} rad, as when "
            "it is fixed or taken off. Log with the pendulum free to swing"
        )
    if record.quiet.sum() > len(record.quiet) / 2:
        return (
            "it only balances, quietly or under slow moves, so the pendulum has too little motion "
            "of its own. Log a few seconds in which it swings, or is shaken"
        )
    return "it holds too little motion, or under a second of it. Log a few seconds of swinging"


def _records(
    logs: list[Log], prior: Parameters, is_blurred: bool, notes: list[str]
) -> list[FittedLog]:
    records = [FittedLog(log, is_blurred) for log in logs]
    for each in records:
        if why := _why_too_little(each):
            raise InputError(f"Cannot fit {each.log.path}: {why}.")
        if each.arm_is_still or (each.fitted & each.equations.arm_rows).sum() < _FEWEST_ROWS:
            notes.append(
                f"{each.log.name}: the arm stays still, so only the pendulum's own parameters are "
                "fitted from it."
            )
            each.leave_out_the_arm()
        elif has_hidden_drive(each, prior):
            notes.append(
                f"{each.log.name}: its energy does not die away, so something drove the arm that "
                "the log does not show. Only the pendulum's own parameters are fitted from it. "
                "If a column holds the motor's input, name it with --columns "
                "voltage=NAME_OR_NUMBER."
            )
            each.leave_out_the_arm()
        elif each.log.voltage is None:
            notes.append(f"{each.log.name}: it has no voltage, so the motor is taken as off.")
        elif each.equations.is_driven and not each.log.is_in_volts:
            notes.append(
                f"{each.log.name}: its input is not in volts, so only its shape is used. It does "
                "not determine torque_per_volt or the dead band."
            )
    return records


def fit_logs(logs: list[Log], prior: Parameters) -> Fit:
    """Fit one Qube to all the logs. What they cannot tell stays as in `prior`."""
    # Small, slow motion drowns in the encoders' steps, unless the window is wider.
    try:
        sharp = _fit(logs, prior, False)
    except InputError as error:
        with suppress(InputError):
            return _fit(logs, prior, True)
        raise error from None
    if (residual := max(sharp.residuals.values())) > _SHARP_RESIDUAL:
        with suppress(InputError):
            blurred = _fit(logs, prior, True)
            return blurred if max(blurred.residuals.values()) < 0.8 * residual else sharp
    return sharp


def _fit(logs: list[Log], prior: Parameters, is_blurred: bool) -> Fit:
    notes: list[str] = []
    records = _records(logs, prior, is_blurred, notes)
    kept = {"static_friction", "dead_band"}
    if not any(each.has_arm for each in records):
        is_still = all(each.arm_is_still for each in records)
        kept |= set(_OF_THE_ARM) - (set() if is_still else {"coupling"})
    notes += trim_handling(records, prior, kept) + drop_interference(records, prior, kept)
    residuals = require_explained(records, converge(records, prior, kept))

    defaults = prior.model_dump()
    if not any(each.has_volts for each in records):
        kept.add("torque_per_volt")
    shows_dead_band, dead_band_error = _dead_band(records, prior, kept - {"dead_band"})
    if shows_dead_band:
        kept.remove("dead_band")
        residuals = require_explained(records, converge(records, prior, kept))
    while True:
        values = converge(records, prior, kept).values
        spread, shared = scatter(records, prior, kept), bias(records, prior, kept, dead_band_error)
        uncertainty = {name: math.hypot(size, shared[name]) for name, size in spread.items()}
        # A loss is known once it is placed to a third of itself, or clearly off its default.
        doubt = {
            name: spread[name] / max(values[name], defaults[name] / 2, 1e-12) / 0.35
            for name in LOSSES
            if abs(values[name] - defaults[name]) <= 3 * spread[name]
        }
        doubt |= {
            name: max(spread[name], shared[name] / 2) / max(values[name], 1e-12) / _VAGUEST_SCALE
            for name in ("arm_inertia", "pendulum_inertia", "coupling")
        }
        motor = max(values["torque_per_volt"], 1e-12)
        doubt["torque_per_volt"] = spread["torque_per_volt"] / motor / _VAGUEST_SCALE
        doubt["dead_band"] = spread.get("dead_band", 0.0) / _VAGUEST_DEAD_BAND
        vaguest = max((name for name in doubt if name not in kept), key=doubt.__getitem__)
        if doubt[vaguest] <= 1:
            break
        if vaguest in ("pendulum_inertia", "coupling"):
            share = min(uncertainty[vaguest] / max(values[vaguest], 1e-12), 1.0)
            raise InputError(
                f"The log determines {vaguest} only to {100 * share:.0f} %, which is not accurate "
                "enough. Log for longer, with the pendulum swinging freely or the arm driven at "
                "several speeds."
            )
        kept.add(vaguest)
    if not any(each.has_arm for each in records):
        kept.add("coupling")
    if "torque_per_volt" in kept or spread["delay"] > 1e-3:
        kept.add("delay")
    values["dead_band"] = max(values["dead_band"], 0.0)
    values |= {name: defaults[name] for name in kept}
    told = {
        name: size for name, size in uncertainty.items() if name not in {*kept, "gravity_torque"}
    }
    return Fit(records, values, told, residuals, notes)
