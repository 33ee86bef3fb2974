"""A path of the arm that is known beforehand, and the lean and the voltage that follow it exactly.

The pendulum's equation has one bounded solution α for a given θ(t). It depends on the future of θ,
since the arm is not minimum phase, so it is found for the whole path at once, by Fourier transform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.qube.modules import PENDULUM, Module
from qube_homog.qube.parameters import FILTER_BANDWIDTH, Parameters

LONGEST_PATH = 3600.0  # s
_MOST_ROWS = 900_000
_PADDING = 3.0  # s, over which the pendulum forgets the ends
_ROUGHNESS = 0.02  # rad, that smoothing may change
_LARGEST_LEAN = 0.25


class ArmPath(NamedTuple):
    """The arm's reference at any times, counted from the start of the swing-up."""

    name: str
    at: Callable[[Array], Array]
    end: float | None = None  # from when it stays constant, if that is known
    begin: float | None = None  # and until when
    notes: tuple[str, ...] = ()  # on how its file was read


class PlannedPath(NamedTuple):
    """A row for each `step`: the reference, θ, α, θ′, α′, volts, and both filtered speeds."""

    rows: Array
    step: float


def _require_within(
    path: ArmPath, time: Array, values: Array, limit: float, what: str, cure: str
) -> None:
    if not (size := np.abs(values)).max() <= limit:
        first = int(np.argmax(~(size <= limit)))
        peak = first + int(np.argmax(size[first : np.searchsorted(time, time[first] + 0.2)]))
        raise InputError(
            f"The Qube cannot follow the reference {path.name}: at {time[peak]:.2f} s "
            f"{what.format(size[peak], limit)}. {cure}"
        )


def _exact_motion(
    model: Parameters, given: Array, step: float, period: float, bandwidth: float
) -> Array:
    """Return all columns of a planned path but the first."""
    margin = round(_PADDING / step)
    padded = np.pad(given, margin, "reflect", reflect_type="odd")  # which keeps the ends' speeds
    # Its own mirror image follows, so that the signal is periodic.
    half = 1 << math.ceil(math.log2(len(padded)))
    padded = np.pad(padded, (0, half - len(padded)), "edge")
    s = 2j * np.pi * np.fft.rfftfreq(2 * half, step)
    arm = np.fft.rfft(np.append(padded, padded[::-1])) / (1 + (s / bandwidth) ** 4)
    theta, arm_speed, arm_acceleration = (np.fft.irfft(arm * s**k) for k in range(3))

    Jp, h, gravity = model.pendulum_inertia, model.coupling, model.gravity_torque
    alpha = np.zeros(len(theta))
    for _ in range(5):  # what is not linear is a small correction, for any lean that is accepted
        sine, cosine = np.sin(alpha := alpha.clip(-0.4, 0.4)), np.cos(alpha)
        torque = h * cosine * arm_acceleration + gravity * (sine - alpha)
        torque += Jp * sine * cosine * arm_speed.clip(-6, 6) ** 2
        lean = np.fft.rfft(torque) / (Jp * s**2 + model.pendulum_damping * s - gravity)
        alpha = np.fft.irfft(lean)
    speed, acceleration = np.fft.irfft(lean * s), np.fft.irfft(lean * s**2)
    torque = (model.arm_inertia + Jp * sine**2) * arm_acceleration - h * cosine * acceleration
    torque += sine * speed * (2 * Jp * cosine * arm_speed + h * speed)
    torque += model.arm_damping * arm_speed

    # The speed filter lags, so its speeds are compared with planned ones that lag as much.
    keep, before = math.exp(-FILTER_BANDWIDTH * period), np.exp(-s * period)
    lagged = (1 - keep) * (1 - before) / period / (1 - keep * before)
    columns = theta, alpha, arm_speed, speed, torque / model.torque_per_volt
    filtered = np.fft.irfft(arm * lagged), np.fft.irfft(lean * lagged)
    return np.column_stack([each[margin : margin + len(given)] for each in (*columns, *filtered)])


def plan_path(
    path: ArmPath,
    model: Parameters,
    duration: float,
    period: float,
    module: Module = PENDULUM,
) -> PlannedPath:
    """Plan a whole run, or refuse a path that the Qube cannot follow."""
    if duration > LONGEST_PATH:
        raise InputError("A run along a path of your own may last an hour. Shorten --duration.")
    limits, step = module.limits, period * math.ceil(duration / period / _MOST_ROWS)
    time = np.arange(max(math.floor(duration / step + 1e-6), 1) + 1) * step
    given = path.at(time.clip(max=duration))
    beyond = "it is {:.3g} rad from the centre, and the limit is {:g}"
    cure = "Scale it down. It is in rad, unless a file's header says otherwise: 'angle [deg]'."
    _require_within(path, time, given, limits.angle, beyond, cure)
    cure = f"Let it begin within {limits.largest_jump:.3g} rad of 0, where the disc starts."
    if not module.fade_in:
        _require_within(path, time, given[:1], limits.largest_jump, "it begins at {:.3g} rad", cure)
    motion = _exact_motion(model, given, step, period, limits.path_bandwidth)
    theta, alpha, arm_speed, _, volts = motion.T[:5]
    cure = "Smooth it there. For a jump, use step: or move:."
    _require_within(path, time, given - theta, _ROUGHNESS, "it jumps or turns too sharply", cure)
    volts = volts + model.cable_stiffness / model.torque_per_volt * theta
    for values, limit, what in (
        (alpha, _LARGEST_LEAN, "the pendulum must lean by {:.2f} rad, and the limit is {:g}"),
        (volts, limits.path_voltage, "it needs {:.2f} V, and the limit is {:g}"),
        (arm_speed, limits.path_speed, "it moves at {:.2f} rad/s, and the limit is {:g}"),
    ):
        _require_within(path, time, values, limit, what, "Make it slower or smaller there.")
    return PlannedPath(np.column_stack([given, motion]), step)
