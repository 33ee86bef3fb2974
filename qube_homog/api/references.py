"""All the forms in which a reference, a voltage, a disturbance or noise can be given."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.control.task import Reference, is_a_shape, parse_reference
from qube_homog.core.modes import Waveform
from qube_homog.core.plant import Plant
from qube_homog.logs.path_file import read_path
from qube_homog.parts.excitation import Excitation, parse_excitation
from qube_homog.parts.references.path import LONGEST_PATH, Signal
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.users_files import from_file

ReferenceLike = (
    float | str | os.PathLike[str] | Callable[[float], float] | tuple[ArrayLike, ArrayLike]
)
NoiseLike = float | str | Sequence[float] | None
_LARGEST_NOISE = 0.5  # rad
_KINDS = {"reference": "angle", "voltage": "voltage", "disturbance": "voltage"}


def _of_function(function: Callable[[float], Any], name: str, what: str) -> Signal:
    kind = _KINDS[what]

    def one(time: float) -> float:
        try:
            value = function(time)
            angle = value if isinstance(value, float) else float(np.asarray(value).item())
        except Exception as error:
            raise InputError(
                f"The {what} {name} fails at t = {time:g} s: {type(error).__name__}: {error}. "
                f"It must return one {kind} for each time from 0 to the duration."
            ) from error
        if not np.isfinite(angle):
            raise InputError(
                f"The {what} {name} is {angle} at t = {time:g} s. Give a finite {kind}."
            )
        return angle

    known: dict[bytes, Array] = {}  # so that each trial of a series gets the same path

    def at(times: Array) -> Array:
        if (key := times.tobytes()) not in known:
            known[key] = np.array([one(time) for time in times.tolist()])
        return known[key]

    return Signal(name, at)


def _samples(given: Any, name: str, what: str) -> tuple[Array, Array]:
    kind = _KINDS[what]
    try:
        times, angles = (np.squeeze(np.array(each, float)) for each in given)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the {what}. Give a number, a shape such as 'step:0.3', a function of "
            f"the time, a pair (times, {kind}s) or a file."
        ) from None
    if not (times.ndim == 1 and times.shape == angles.shape and len(times) > 1):
        raise InputError(
            f"The {what} {name} has {times.size} times and {angles.size} {kind}s. "
            f"Give one {kind} for each time, and at least two."
        )
    if not np.isfinite([times, angles]).all():
        raise InputError(f"The {what} {name} holds a NaN or an infinity. Remove that sample.")
    is_new = np.r_[True, (np.diff(times) != 0) | (np.diff(angles) != 0)]
    times, angles = times[is_new], angles[is_new]
    if len(times) < 2 or (np.diff(times) <= 0).any():
        where = times[np.argmax(np.diff(times, append=-np.inf) <= 0)]
        raise InputError(f"The times of the {what} {name} do not rise at {where:g} s. Sort them.")
    if times[-1] > LONGEST_PATH:
        raise InputError(
            f"The {what} {name} lasts until {times[-1]:.10g} s, and the limit is an hour. Count "
            "seconds from the end of the start-up, or name a file's unit as in 'time [ms]'."
        )
    return times, angles


def _of_samples(given: Any, name: str, what: str) -> Signal:
    from scipy.interpolate import PchipInterpolator

    times, angles = _samples(given, name, what)
    if (
        what != "reference"
    ):  # each is held until the next, as by the card, and before the first is 0
        held = np.append(0.0, angles)
        changes = times[np.diff(held) != 0]
        span = (float(changes[-1]), float(changes[0])) if len(changes) else (0.0, 0.0)
        return Signal(name, lambda at: held[np.searchsorted(times, at + 1e-9)], *span)
    curve = PchipInterpolator(times, angles)  # which is smooth, and does not overshoot
    end = times[np.flatnonzero(angles != angles[-1]).max(initial=-1) + 1]
    begin = times[max(int(np.argmax(angles != angles[0])) - 1, 0)] if np.ptp(angles) else 0.0
    return Signal(name, lambda at: curve(at.clip(times[0], times[-1])), float(end), float(begin))


def _read(given: ReferenceLike, what: str) -> Signal | str:
    """Return a signal of the user's own, or the text of a shape."""
    if callable(given):
        return _of_function(given, getattr(given, "__name__", "function").strip("<>"), what)
    if isinstance(given, str) and (
        given.endswith(".py") or (".py" in given and not Path(given).exists())
    ):
        if not callable(function := from_file(given, what)):
            return _read(function, what)
        return _of_function(function, given.rpartition(":")[2], what)
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not is_a_shape(given)):
        *samples, notes = read_path(Path(given), what)
        return _of_samples(samples, Path(given).name, what)._replace(notes=tuple(notes))
    if np.isscalar(given) or getattr(given, "ndim", 1) == 0:
        return str(given)
    return _of_samples(given, f"(times, {_KINDS[what]}s)", what)


def as_reference(given: ReferenceLike, module: Plant = PENDULUM) -> Reference:
    if isinstance(read := _read(given, "reference"), str):
        return parse_reference(read, module)
    return Reference(Waveform.PATH, start=0.0, path=read)


def as_excitation(given: ReferenceLike) -> Excitation:
    if isinstance(read := _read(given, "voltage"), str):
        return parse_excitation(read)
    return Excitation(read.name, Waveform.PATH, own=read)


def as_disturbances(
    given: ReferenceLike | None, module: Plant, event: float | None = None
) -> tuple[Excitation, ...]:
    """A shape begins when a reference would, or if it is a step or a pulse, at any `event`."""
    if given is None or isinstance(given, Excitation):
        return (given,) if given else ()
    if isinstance(read := _read(given, "disturbance"), str):
        return (parse_excitation(read, "disturbance", module.reference_start, event),)
    return (Excitation(read.name, Waveform.PATH, own=read),)


def as_noise(given: NoiseLike, module: Plant) -> tuple[float, ...]:
    """Return a size for each angle. On the command line they come as text, with a comma."""
    if given is None:
        return ()
    try:
        sizes = np.array(given.split(",") if isinstance(given, str) else given, float)
        sizes = np.broadcast_to(sizes, len(module.channels))
    except (TypeError, ValueError):
        sizes = np.array([np.nan])
    if not ((sizes >= 0) & (sizes <= _LARGEST_NOISE)).all():
        each = f", or one each for {' and '.join(module.angles)}" * (len(module.angles) > 1)
        raise InputError(
            f"The noise is {given!r:.60}. Give one size from 0 to {_LARGEST_NOISE:g} rad{each}."
        )
    return tuple(sizes.tolist())
