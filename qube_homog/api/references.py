"""All the forms in which a reference can be given."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.control.modes import Waveform
from qube_homog.logs.path_file import read_path
from qube_homog.qube.controllers import from_file
from qube_homog.qube.paths import LONGEST_PATH, ArmPath
from qube_homog.runtime.plan import Reference, is_a_shape, parse_reference

ReferenceLike = (
    float | str | os.PathLike[str] | Callable[[float], float] | tuple[ArrayLike, ArrayLike]
)


def _of_function(function: Callable[[float], Any], name: str) -> ArmPath:
    def one(time: float) -> float:
        try:
            value = function(time)
            angle = value if isinstance(value, float) else float(np.asarray(value).item())
        except Exception as error:
            raise InputError(
                f"The reference {name} fails at t = {time:g} s: {type(error).__name__}: {error}. "
                "It must return one angle for each time from 0 to the duration."
            ) from error
        if not np.isfinite(angle):
            raise InputError(f"The reference {name} is {angle} at t = {time:g} s. Give an angle.")
        return angle

    known: dict[bytes, Array] = {}  # so that each trial of a series gets the same path

    def at(times: Array) -> Array:
        if (key := times.tobytes()) not in known:
            known[key] = np.array([one(time) for time in times.tolist()])
        return known[key]

    return ArmPath(name, at)


def _of_samples(given: Any, name: str) -> ArmPath:
    from scipy.interpolate import PchipInterpolator

    try:
        times, angles = (np.squeeze(np.array(each, float)) for each in given)
    except (TypeError, ValueError):
        raise InputError(
            "Cannot read the reference. Give an angle, a shape such as 'step:0.3', a function of "
            "the time, a pair (times, angles) or a file."
        ) from None
    if not (times.ndim == 1 and times.shape == angles.shape and len(times) > 1):
        raise InputError(
            f"The reference {name} has {times.size} times and {angles.size} angles. "
            "Give one angle for each time, and at least two."
        )
    if not np.isfinite([times, angles]).all():
        raise InputError(f"The reference {name} holds a NaN or an infinity. Remove that sample.")
    is_new = np.r_[True, (np.diff(times) != 0) | (np.diff(angles) != 0)]
    times, angles = times[is_new], angles[is_new]
    if len(times) < 2 or (np.diff(times) <= 0).any():
        where = times[np.argmax(np.diff(times, append=-np.inf) <= 0)]
        raise InputError(
            f"The times of the reference {name} do not rise at {where:g} s. Sort them."
        )
    if times[-1] > LONGEST_PATH:
        raise InputError(
            f"The reference {name} lasts until {times[-1]:.10g} s, and the limit is an hour. Count "
            "seconds from the start of the swing-up, or name a file's unit as in 'time [ms]'."
        )
    curve = PchipInterpolator(times, angles)  # which is smooth, and does not overshoot
    end = times[np.flatnonzero(angles != angles[-1]).max(initial=-1) + 1]
    begin = times[max(int(np.argmax(angles != angles[0])) - 1, 0)] if np.ptp(angles) else 0.0
    return ArmPath(name, lambda at: curve(at.clip(times[0], times[-1])), float(end), float(begin))


def as_reference(given: ReferenceLike) -> Reference:
    if callable(given):
        path = _of_function(given, getattr(given, "__name__", "function").strip("<>"))
    elif isinstance(given, str) and (
        given.endswith(".py") or (".py" in given and not Path(given).exists())
    ):
        if not callable(function := from_file(given, "reference")):
            return as_reference(function)
        path = _of_function(function, given.rpartition(":")[2])
    elif isinstance(given, os.PathLike) or (isinstance(given, str) and not is_a_shape(given)):
        *samples, notes = read_path(Path(given))
        path = _of_samples(samples, Path(given).name)._replace(notes=tuple(notes))
    elif np.isscalar(given) or getattr(given, "ndim", 1) == 0:
        return parse_reference(str(given))
    else:
        path = _of_samples(given, "(times, angles)")
    return Reference(Waveform.PATH, start=0.0, path=path)
