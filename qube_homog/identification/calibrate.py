"""From logs to a calibration and a report."""

import math
from typing import Any

import numpy as np

from qube_homog._base.documents import validate
from qube_homog._base.errors import InputError
from qube_homog.core.qube import LONGEST_DELAY, Board, too_long_a_delay
from qube_homog.identification.checks import doubts, trial_runs
from qube_homog.identification.fit import Fit, fit_logs
from qube_homog.identification.prediction import Prediction, predict_held_out
from qube_homog.logs.log import Log
from qube_homog.plants.pendulum.parameters import Calibration, Parameters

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
