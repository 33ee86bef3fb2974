"""A path that is known beforehand, with the motion and the voltage that follow it exactly.

That motion may depend on the future of the path, so it is found for the whole run at once, by
Fourier transform.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.jit import inlined
from qube_homog._base.native import record_at
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, task_time, time_in_mode
from qube_homog.core.modes import Mode
from qube_homog.core.part import Part, Report, Setting
from qube_homog.core.qube import COUNT, FILTER_BANDWIDTH

LONGEST_PATH = 3600.0  # s
_MOST_ROWS = 900_000
_PADDING = 3.0  # s, over which the plant forgets the ends
_ROUGHNESS = 0.02  # rad, that smoothing may change
_LARGEST_LEAN = 0.25


class Signal(NamedTuple):
    """A reference or a voltage of the user's, at any times from the end of the start-up."""

    name: str
    at: Callable[[Array], Array]
    end: float | None = None  # from when it stays constant, if that is known
    begin: float | None = None  # and until when
    notes: tuple[str, ...] = ()  # on how its file was read


class PlannedPath(NamedTuple):
    """A row for each `step`: the reference, the state of the bus, volts and filtered speeds."""

    rows: Array
    step: float


def _exact_motion(setting: Setting, given: Array, step: float) -> Array:
    """Return all columns of a planned path but the first."""
    plant, period, margin = setting.plant, setting.period, round(_PADDING / step)
    padded = np.pad(given, margin, "reflect", reflect_type="odd")  # which keeps the ends' speeds
    # Its own mirror image follows, so that the signal is periodic.
    half = 1 << math.ceil(math.log2(len(padded)))
    padded = np.pad(padded, (0, half - len(padded)), "edge")
    s = 2j * np.pi * np.fft.rfftfreq(2 * half, step)
    smooth = np.fft.rfft(np.append(padded, padded[::-1])) / (
        1 + (s / plant.limits.path_bandwidth) ** 4
    )
    spectra, volts = plant.path_motion(setting.model, smooth, s)
    spectra = np.pad(spectra, ((0, 2 - len(spectra)), (0, 0)))
    # The speed filter lags, so its speeds are compared with planned ones that lag as much.
    keep, before = math.exp(-FILTER_BANDWIDTH * period), np.exp(-s * period)
    lagged = (1 - keep) * (1 - before) / period / (1 - keep * before)
    angles, speeds, filtered = (np.fft.irfft(spectra * factor) for factor in (1, s, lagged))
    return np.vstack([angles, speeds, volts, filtered]).T[margin : margin + len(given)]


def plan_path(path: Signal, setting: Setting, duration: float) -> PlannedPath:
    """Plan a whole run, or refuse a path that the Qube cannot follow."""
    if duration > LONGEST_PATH:
        raise InputError("A run along a path of your own may last an hour. Shorten --duration.")
    plant, limits = setting.plant, setting.plant.limits
    step = setting.period * math.ceil(duration / setting.period / _MOST_ROWS)
    time = np.arange(max(math.floor(duration / step + 1e-6), 1) + 1) * step

    def require_within(values: Array, limit: float, what: str, cure: str) -> None:
        if not (size := np.abs(values)).max() <= limit:
            first = int(np.argmax(~(size <= limit)))
            peak = first + int(np.argmax(size[first : np.searchsorted(time, time[first] + 0.2)]))
            raise InputError(
                f"The Qube cannot follow the reference {path.name}: at {time[peak]:.2f} s "
                f"{what.format(size[peak], limit)}. {cure}"
            )

    given = path.at(time.clip(max=duration))
    beyond = "it is {:.3g} rad from the centre, and the limit is {:g}"
    cure = "Scale it down. It is in rad, unless a file's header says otherwise: 'angle [deg]'."
    require_within(given, limits.angle, beyond, cure)
    if not plant.fade_in:
        cure = f"Let it begin within {limits.largest_jump:.3g} rad of 0, where the run starts."
        require_within(given[:1], limits.largest_jump, "it begins at {:.3g} rad", cure)
    motion = _exact_motion(setting, given, step)
    angle, lean, speed, _, volts = motion.T[:5]
    cure = "Smooth it there. For a jump, use step: or move:."
    require_within(given - angle, _ROUGHNESS, "it jumps or turns too sharply", cure)
    for values, limit, what in (
        (lean, _LARGEST_LEAN, "the pendulum must lean by {:.2f} rad, and the limit is {:g}"),
        (volts, limits.path_voltage, "it needs {:.2f} V, and the limit is {:g}"),
        (speed, limits.path_speed, "it moves at {:.2f} rad/s, and the limit is {:g}"),
    ):
        require_within(values, limit, what, "Make it slower or smaller there.")
    return PlannedPath(np.ascontiguousarray(np.column_stack([given, motion])), step)


class _Row(Record):
    values: Annotated[Array, 8]


_ROW_BYTES = _Row.dtype.itemsize


class _Own(Record):
    address: int
    rows: int
    step: float
    fade_in: float
    delay: float
    left_out: float  # V for each rad


@inlined
def _look_up(own: _Own, time: float, column: int) -> float:
    place = min(max(time / own.step, 0.0), own.rows - 1.0)
    row = min(int(place), own.rows - 2)
    before = record_at(own.address + row * _ROW_BYTES, _Row).values[column]
    after = record_at(own.address + (row + 1) * _ROW_BYTES, _Row).values[column]
    return float(before + (place - row) * (after - before))


def _follow(own: _Own, bus: Bus) -> None:
    now, since = task_time(bus), time_in_mode(bus)
    share = (since / own.fade_in if since < own.fade_in else 1.0) * (bus.mode == Mode.BALANCE)
    weight, acts_at = share * share * (3 - 2 * share), now + own.delay + bus.period / 2
    bus.reference += _look_up(own, now, 0)
    for i in range(4):
        column = 4 + i if bus.speeds_lag and i >= 2 else 1 + i
        bus.target[i] += weight * _look_up(own, now + bus.lead, column)
    volts = _look_up(own, acts_at, 5) - own.left_out * _look_up(own, acts_at, 1)
    bus.feedforward += weight * volts


@dataclass(frozen=True, eq=False)
class PathFollower(Part[_Own]):
    """After each catch the target is led onto the path."""

    path: PlannedPath
    holds: bool = True  # the target, by a feedforward
    step = _follow

    def build(self, setting: Setting) -> _Own:
        return _Own(
            address=self.path.rows.ctypes.data,
            rows=len(self.path.rows),
            step=self.path.step,
            fade_in=setting.plant.fade_in,
            delay=setting.model.delay,
            left_out=0.0 if self.holds else setting.plant.holding_voltage(setting.model),
        )

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        angles = self.path.rows[:, 0]
        followed = angles[int((bus.first_catch - bus.task_start + own.fade_in) / own.step) :]
        if bus.first_catch and len(followed) and np.ptp(followed) < COUNT < np.ptp(angles):
            report.notices.append(
                "The reference stopped moving before the pendulum was balanced, so the arm did not "
                "follow it. Its time counts from the start of the swing-up: let it begin at 5 s."
            )
