"""Fitting the disc: the simulated speed under the logged voltage is matched to the measured one."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from qube_homog._base.arrays import Array
from qube_homog._base.documents import validate
from qube_homog._base.errors import InputError
from qube_homog._base.jit import inlined, kernel
from qube_homog.core.qube import COUNT, LONGEST_DELAY, VOLTAGE_LIMIT, Board, too_long_a_delay
from qube_homog.logs.log import Log
from qube_homog.plants.disc.parameters import DiscCalibration, DiscParameters
from qube_homog.runtime.measures import rms

NAMES = ("gain", "time_constant", "friction", "dead_band", "delay")
_BOUNDS = ((1e-2, 2e-3, 0.0, -1.0, -0.02), (1e4, 20.0, 2.0, 2.0, 0.05))
# How far the last three lie from an assumed value, in a Qube of which nothing is known.
_DOUBT = np.array([math.inf, math.inf, 0.06, 0.2, 2e-3])
_STEPS = np.array([1e-2, 1e-4, 1e-3, 1e-3, 1e-4])  # for the derivatives
_WINDOW = 0.02  # s, over which a speed is measured
_ALIKE = 0.15  # s, within which the model's errors are alike, and count as one
_MOST_SECONDS = 300.0
# No real motor is this model exactly: it cogs, and sticks harder than it slides.
_LEAST_ERROR_SHARE, _LEAST_ERROR_VOLTS = 2e-3, 0.012
_MISFIT_SHARE = 0.3  # of the largest error that the residual could cause, as for the pendulum
_POOR_FIT, _NO_FIT = 0.06, 0.25  # residual over the RMS speed
_USUAL = {"gain": (15.0, 30.0), "time_constant": (0.06, 0.18)}
_USUAL_LOSSES = {"friction": (0.0, 0.4), "dead_band": (-0.65, 0.4)}


@inlined
def _move(angle: float, speed: float, volts: float, span: float, p: Array) -> tuple[float, float]:
    """Solve the disc's equation exactly, across a stop too."""
    gain, time_constant, friction = p[0], p[1], p[2]
    volts = math.copysign(1.0, volts) * max(abs(volts) - p[3], 0.0) if volts else 0.0
    while span > 0 and (speed or abs(volts) > friction):
        direction = math.copysign(1.0, speed or volts)
        final, length = gain * (volts - friction * direction), span
        if final * direction < 0:
            length = min(span, time_constant * math.log1p(-speed / final))
        change = (final - speed) * -math.expm1(-length / time_constant)
        angle += final * length - time_constant * change
        speed, span = speed + change if length == span else 0.0, span - length
    return angle, speed


@kernel
def _simulate(time: Array, volts: Array, p: Array, speed: float, angles: Array) -> None:
    """Each voltage is held from its time, plus the delay, until the next one's."""
    angle, now, arrived = 0.0, time[0], 0
    for k in range(len(time)):
        while arrived + 1 < len(time) and time[arrived + 1] + p[4] < time[k]:
            until = max(time[arrived + 1] + p[4], now)
            angle, speed = _move(angle, speed, volts[arrived], until - now, p)
            now, arrived = until, arrived + 1
        angle, speed = _move(angle, speed, volts[arrived], time[k] - now, p)
        now, angles[k] = time[k], angle


class Speeds(NamedTuple):
    """A log's speed over short windows, as measured and as the model gives it."""

    name: str
    time: Array
    voltage: Array
    measured: Array
    simulated: Array


def _speeds(log: Log, values: Array) -> Speeds:
    assert log.voltage is not None
    every = max(round(_WINDOW / log.step), 1)
    time, volts = (np.array(each, float) for each in (log.time - log.time[0], log.voltage))
    edges, angles = log.time[::every], np.empty(len(time))
    measured = np.diff(log.theta[::every]) / np.diff(edges)
    # A log may begin in motion. The speed at its start adds to the first window's almost as it is.
    _simulate(time, volts, values, 0.0, angles)
    start = measured[0] - angles[every] / time[every]
    if abs(start) > 2 * COUNT / time[every]:
        share = time[every] / values[1]
        _simulate(time, volts, values, start * share / -math.expm1(-share), angles)
    simulated = np.diff(angles[::every]) / np.diff(edges)
    return Speeds(
        log.name, edges[:-1] + np.diff(edges) / 2, volts[::every][:-1], measured, simulated
    )


def _errors(logs: list[Log], values: Array) -> Array:
    return np.concatenate([(s := _speeds(log, values)).simulated - s.measured for log in logs])


def _usable(log: Log, notes: list[str]) -> Log:
    """Return the part of a log to fit, with its angle in the model's sign."""
    if log.voltage is None or not log.voltage.any() or np.ptp(log.theta) < 100 * COUNT:
        raise InputError(
            f"{log.name} shows too little: the disc must turn under a logged voltage. Record a "
            "step, as with qube-homog run --module disc --voltage step:3."
        )
    if log.time[-1] - log.time[0] < 10 * max(_WINDOW, log.step):
        raise InputError(f"{log.name} is too short to fit. Record for a second at least.")
    if len(log.time) > (most := round(_MOST_SECONDS / log.step)):
        changes = np.cumsum(np.abs(np.diff(log.voltage, prepend=log.voltage[0])))
        first = int(np.argmax(changes[most:] - changes[:-most]))
        log = log.part(slice(first, first + most))
        notes.append(f"Of {log.name}, the {_MOST_SECONDS:g} s from {log.time[0]:.0f} s were used.")
    usual = _speeds(log, np.array([24.0, 0.11, 0.0, 0.0, 0.0]))
    if usual.measured @ usual.simulated >= 0:
        return log
    log.inferred.append("theta: negated, since a positive voltage turned it backwards")
    return replace(log, theta=-log.theta)


def _solve(logs: list[Log], start: Array, free: Array) -> Array:
    def errors(chosen: Array) -> Array:
        values = start.copy()
        values[free] = chosen
        return _errors(logs, values)

    bounds = np.array(_BOUNDS)[:, free]
    first = start[free].clip(bounds[0] + 1e-6, bounds[1] - 1e-6)
    result, scale = start.copy(), (_STEPS * 100)[free]
    result[free] = least_squares(errors, first, bounds=bounds, x_scale=scale, max_nfev=60).x
    return result


def _deviations(logs: list[Log], values: Array, size: float) -> Array:
    """Return each parameter's deviation, with all five unknown and the last three in doubt."""
    errors = _errors(logs, values)
    noise = max(rms(errors), _LEAST_ERROR_SHARE * size, _LEAST_ERROR_VOLTS * values[0])
    # A misfit of the model does not average out, however long the log is.
    variance = noise**2 * _ALIKE / _WINDOW + _MISFIT_SHARE**2 * (errors @ errors)
    slopes = np.column_stack(
        [(_errors(logs, values + step) - errors) / step.sum() for step in np.diag(_STEPS)]
    )
    known = slopes.T @ slopes / variance + np.diag(_DOUBT**-2)
    scale = 1 / np.sqrt(np.diag(known).clip(1e-300))
    inverse = np.linalg.inv(known * np.outer(scale, scale) + 1e-12 * np.eye(len(NAMES)))
    return np.asarray(scale * np.sqrt(np.diag(inverse)))


def _require_a_disc(found: dict[str, float], deviations: dict[str, float], residual: float) -> None:
    cure = "Check that it is a log of the disc, its columns and its units."
    if residual > _NO_FIT:
        raise InputError(
            f"The residual of the disc's model is {100 * residual:.0f} % of the speed. {cure}"
        )
    for name in _USUAL:
        if not deviations[name] < 0.25 * found[name]:
            raise InputError(
                f"The data do not determine the {name.replace('_', ' ')}. Record a step of 2 V or "
                "more from rest, for a second at least, or use calibrate --module disc --backend."
            )
    if not (8 <= found["gain"] <= 45 and 0.02 <= found["time_constant"] <= 1):
        raise InputError(
            f"The fit gives a gain of {found['gain']:.3g} rad/s per V and a time constant of "
            f"{found['time_constant']:.3g} s. A Qube's disc has about 24 and 0.11. {cure}"
        )


def _warnings(found: dict[str, float], residual: float, logs: list[Log]) -> list[str]:
    warnings = [
        f"The {name.replace('_', ' ')} is {found[name]:.3g}, and a Qube's disc has {low:g} to "
        f"{high:g}. Check the module, its load and the units."
        for name, (low, high) in (_USUAL | _USUAL_LOSSES).items()
        if not low <= found[name] <= high
    ]
    # A voltage that was limited after it was logged fits well, with a false gain and dead band.
    largest = max(np.abs(log.voltage).max() for log in logs if log.voltage is not None)
    cure = "If the motor got less than the log says, the gain is wrong. Log it after any limit."
    if largest > VOLTAGE_LIMIT:
        warnings.append(f"The logged voltage reaches {largest:.3g} V. {cure}")
    elif found["dead_band"] < -0.05 and not all(log.board for log in logs):
        warnings.append(f"The dead band is negative, which is right only for a Servo 3. {cure}")
    if residual > _POOR_FIT:
        warnings.append(
            f"The residual is {100 * residual:.0f} % of the speed, so these values are doubtful. "
            "Check that nothing touched the disc, and that the logged voltage reached the motor."
        )
    return warnings


def calibrate_disc(
    logs: list[Log], prior: DiscParameters, board: Board | None
) -> tuple[DiscCalibration, dict[str, Any], list[Speeds]]:
    """Return the calibration, a report, and each log's speed beside the model's."""
    notes: list[str] = []
    logs = [_usable(log, notes) for log in logs]
    assumed = np.array([getattr(prior, name) for name in NAMES])
    size = rms(np.concatenate([_speeds(log, assumed).measured for log in logs]))
    whole = _solve(logs, _solve(logs, assumed, np.isinf(_DOUBT)), np.isfinite(assumed))
    # What the data tell less well than it was known before stays as it was.
    free = _deviations(logs, whole, size) < _DOUBT / 2
    values = whole if free.all() else _solve(logs, np.where(free, whole, assumed), free)
    found = dict(zip(NAMES, values.tolist(), strict=True))
    # If what was kept is wrong, the others are off by about as much as keeping it has moved them.
    sizes = np.hypot(_deviations(logs, values, size), values - whole)
    deviations = dict(zip(NAMES, sizes.tolist(), strict=True))
    residual = rms(_errors(logs, values)) / size
    _require_a_disc(found, deviations, residual)
    fitted = {name: deviations[name] for name, is_free in zip(NAMES, free, strict=True) if is_free}
    stored = {name: float(f"{value:.5g}") for name, value in found.items()}
    is_ours = all(log.board for log in logs)
    if is_ours and found["delay"] > LONGEST_DELAY:
        notes.append(too_long_a_delay(found["delay"]))
        stored["delay"] = LONGEST_DELAY
    elif "delay" in fitted and not is_ours:
        notes.append(
            f"The delay of {1e3 * found['delay']:.1f} ms is that of the program that made the log, "
            f"so the calibration keeps {1e3 * prior.delay:g} ms."
        )
        stored["delay"] = prior.delay
    stored["delay"] = max(stored["delay"], 0.0)
    table = {
        "source": f"qube-homog calibrate, from {', '.join(log.name for log in logs)}",
        "board": board or logs[0].board,
        "parameters": dict(prior) | stored,
        "uncertainty": {n: float(f"{s:.2g}") for n, s in fitted.items() if is_ours or n != "delay"},
    }
    report = {
        "module": "disc",
        **{name: found[name] if name in fitted else None for name in NAMES},
        "uncertainty": fitted,
        "kept": {name: found[name] for name in NAMES if name not in fitted},
        "residual": residual,
        "inferred": {str(log.path): log.inferred for log in logs},
        "notes": [*notes, *(f"Warning: {each}" for each in _warnings(found, residual, logs))],
    }
    speeds = [_speeds(log, values) for log in logs]
    return validate(DiscCalibration, table, "The fit"), report, speeds
