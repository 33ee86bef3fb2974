"""From logs to a calibration and a report."""

import math
from typing import Any

import numpy as np

from qube_homog._base.documents import validate
from qube_homog._base.errors import InputError, QubeHomogError
from qube_homog.control.task import Task
from qube_homog.core.modes import Mode
from qube_homog.core.qube import LONGEST_DELAY, Board, too_long_a_delay
from qube_homog.identification.fit import LOSSES, Fit, fit_logs
from qube_homog.identification.prediction import Prediction, predict_held_out
from qube_homog.logs.log import Log
from qube_homog.mock.device import MockDevice
from qube_homog.parts.guards.chatter import ChatterGuard
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import Calibration, Parameters, load_calibration
from qube_homog.plants.pendulum.real_qubes import RANGE, with_values
from qube_homog.runtime.simulation import simulate

_USUAL_RESIDUAL = 0.15
# By what factor a value may lie below and above the range of real Qubes.
_ROOM = {
    "arm_inertia": (1.08, 1.08),
    "pendulum_inertia": (1.04, 1.04),
    "coupling": (1.05, 1.05),
    "torque_per_volt": (1.1, 1.1),
    "arm_damping": (2.0, 1.7),
    "arm_friction": (4.0, 2.5),
    "cable_stiffness": (1e9, 1.7),
    "dead_band": (1e9, 2.0),
}
_TRIALS, _TRIAL = 3, Task(duration=10.0)


def doubts(fit: Fit, prior: Parameters) -> list[str]:
    """Name a large residual, each loss at 0, and each value that neither Qubes nor `prior` have."""
    found = []
    if max(fit.residuals.values()) > _USUAL_RESIDUAL:
        found.append(
            "The residual is large, so the values may be further off than their deviations say. "
            "Check that the voltage is the one that reached the motor."
        )
    if none := [name for name in LOSSES if name in fit.uncertainty and not fit.values[name]]:
        found.append(
            f"The fit puts {' and '.join(none)} at the bound of 0. A real Qube loses energy, so "
            "this can hide a voltage that is missing or late."
        )
    low, high = (
        dict(with_values(prior, {name: ends[k] for name, ends in RANGE.items()})) for k in range(2)
    )
    for name, (below, above) in _ROOM.items():
        value, given = fit.values[name], dict(prior)[name]
        is_usual = (
            min(low[name], given or low[name]) / below <= value <= max(high[name], given) * above
        )
        # A loss that is known well needs less room. A feedback that was not logged looks like this.
        if name in ("arm_damping", "cable_stiffness"):
            is_usual &= value - 4 * fit.uncertainty.get(name, 0.0) < 1.1 * max(high[name], given)
        if name in fit.uncertainty and value and not is_usual:
            found.append(
                f"{name} is {value:.3g}, far outside the range of real Qubes ({low[name]:.3g} to "
                f"{high[name]:.3g}). Unless this Qube is special, check the log's rate, units "
                "and voltage."
            )
    return found


def trial_runs(calibration: Calibration) -> list[str]:
    """Simulate the default that is designed from a calibration, and name where it fails."""
    try:
        controller = make_controller(calibration=calibration)
    except QubeHomogError as error:
        return [f"The default could not be designed from this calibration, nor tried. {error}"]
    found = []
    for plant, where in (
        (calibration, "this model itself. Do not use the calibration"),
        (load_calibration(), "the shipped model. Use the calibration only if your Qube is special"),
    ):
        runs = [
            simulate(MockDevice(plant.parameters, seed), controller, _TRIAL, log=False)
            for seed in range(_TRIALS)
        ]
        good = sum(
            run.stayed_up
            and run.bus.mode == Mode.BALANCE
            and not run.step[ChatterGuard].was_endured
            for run in runs
        )
        if good < _TRIALS:
            found.append(
                f"In simulation, the default designed from this calibration balanced without "
                f"chatter in only {good} of {_TRIALS} trials on {where}."
            )
    return found


_COARSEST_STEP_FOR_DELAY = 2.6e-3
_LEAST_LEAD = 5e-4  # s; a delay that is more negative is no rounding


def small_swing_periods(parameters: Parameters) -> dict[str, float]:
    """Return the hanging pendulum's period with the arm free, and with the arm stuck."""
    mass = [
        [parameters.arm_inertia, parameters.coupling],
        [parameters.coupling, parameters.pendulum_inertia],
    ]
    stiffness = np.diag([parameters.cable_stiffness, parameters.gravity_torque])
    fastest = np.linalg.eigvals(np.linalg.solve(mass, stiffness)).real.max()
    return {
        "arm_free": 2 * math.pi / math.sqrt(fastest),
        "arm_stuck": 2 * math.pi / parameters.pendulum_frequency,
    }


def _calibration(fit: Fit, prior: Parameters, source: str, board: Board | None) -> Calibration:
    values = {name: float(f"{fit.values[name]:.5g}") for name in Parameters.model_fields}
    uncertainty = {
        name: float(f"{size:.2g}") for name, size in fit.uncertainty.items() if name in values
    }
    is_early = values["delay"] < -_LEAST_LEAD
    values["delay"] = values["delay"] if is_early else max(values["delay"], 0.0)
    coarse = any(
        r.equations.is_driven and not r.log.board and r.equations.step > _COARSEST_STEP_FOR_DELAY
        for r in fit.records
    )
    if values["delay"] > LONGEST_DELAY and all(r.log.board for r in fit.records):
        fit.notes.append(too_long_a_delay(values["delay"]))
        values["delay"] = LONGEST_DELAY
    if "delay" in uncertainty and (coarse or is_early or values["delay"] > LONGEST_DELAY):
        fit.notes.append(
            f"The delay of {1e3 * values['delay']:.1f} ms is "
            "that of the program that made the log, "
            f"not of our loop, so the calibration keeps {1e3 * prior.delay:g} ms."
        )
        values["delay"] = prior.delay
        del uncertainty["delay"]
    table = {"source": source, "board": board, "parameters": values, "uncertainty": uncertainty}
    try:
        return validate(Calibration, table, "")
    except InputError:
        raise InputError(
            "The fit gives values that no Qube can have, such as an arm's inertia of "
            f"{values['arm_inertia']:.2g} and a motor of {values['torque_per_volt']:.2g} N m/V. "
            "Check the columns and the units, and that the logged voltage reached the motor."
        ) from None


def calibrate(
    logs: list[Log], prior: Parameters, board: Board | None
) -> tuple[Calibration, dict[str, Any], list[Prediction]]:
    """Return the calibration, a report, and its predictions of the data that were held out."""
    source = f"qube-homog calibrate, from {', '.join(log.name for log in logs)}"
    warnings = [f"{log.name}: {each}" for log in logs for each in log.warnings]
    try:
        fit = fit_logs(logs, prior)
        calibration = _calibration(fit, prior, source, board or logs[0].board)
    except InputError as error:  # then a warning is the likelier reason
        raise InputError("\n".join([*warnings, str(error)])) from None
    warnings += doubts(fit, prior) + trial_runs(calibration)
    predictions, errors = predict_held_out(fit.records, calibration.parameters), None
    if predictions:
        misses = np.concatenate([each.predicted - each.measured for each in predictions])
        errors = dict(zip(("theta", "alpha"), np.sqrt((misses**2).mean(axis=0)), strict=True))
    elif any(each.has_arm or each.arm_is_still for each in fit.records):
        fit.notes.append(
            "The log has too little motion to test the model's prediction. Record for longer."
        )
    reported = ["pendulum_frequency", *Parameters.model_fields]
    report = {
        **{name: fit.values[name] if name in fit.uncertainty else None for name in reported},
        "uncertainty": fit.uncertainty,
        "kept": {name: fit.values[name] for name in reported if name not in fit.uncertainty},
        "small_swing_periods": small_swing_periods(calibration.parameters),
        "residual": fit.residuals,
        "prediction_rms": errors,
        "inferred": {str(log.path): log.inferred for log in logs},
        "notes": [*fit.notes, *(f"Warning: {each}" for each in warnings)],
    }
    return calibration, report, predictions
