"""Figures of merit for the balancing stretch of any log."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.logs.log import Log, wrapped
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.measures import SETTLING_TIME, measure_window, rms

_UPRIGHT = 0.35  # rad
_SHORTEST_STRETCH = 0.5  # s
_CYCLE_WINDOW = 2.5
_LONGEST_CYCLE_SEARCH = 60.0


def _longest_run(mask: Array) -> slice:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0, 0)


def _window(log: Log, start: float | None, end: float | None) -> slice:
    time = log.time
    asked = (time >= (-np.inf if start is None else start)) & (
        time <= (np.inf if end is None else end)
    )
    stretch = _longest_run(asked & (np.abs(wrapped(log.alpha)) < _UPRIGHT))
    length = time[stretch.stop - 1] - time[stretch.start] if stretch.stop else 0.0
    if length < _SHORTEST_STRETCH:
        where = "" if asked.all() else f" in that part of its {time[0]:g} s to {time[-1]:g} s"
        raise InputError(
            f"{log.path} has no balancing stretch{where}: the pendulum is never within {_UPRIGHT} "
            f"rad of upright for {_SHORTEST_STRETCH} s. A free swing is for qube-homog calibrate."
        )
    if start is not None:
        return stretch
    settled = time[stretch.start] + min(SETTLING_TIME if stretch.start else 1.5, length / 2)
    return slice(int(np.searchsorted(time, settled)), stretch.stop)


def zero_error(time: Array, alpha: Array) -> float:
    """Return what α reads at true upright.

    Gravity is the only lasting torque on a balanced pendulum, so its true mean angle is 0. The
    smooth weights keep the momentum at the window's ends out of that mean.
    """
    weights = np.sin(np.pi * (time - time[0]) / (time[-1] - time[0])) ** 2 * np.gradient(time)
    return float(np.average(alpha, weights=weights))


def limit_cycle(time: Array, theta: Array, alpha: Array) -> dict[str, Any]:
    """Describe the arm's oscillation over the longest quiet part of a balancing stretch."""
    step = float(np.median(np.diff(time)))
    width = min(round(_CYCLE_WINDOW / step), len(time))
    unrest = uniform_filter1d((alpha - np.median(alpha)) ** 2, max(width // 5, 1))
    quiet = _longest_run(unrest <= 6 * max(np.percentile(unrest, 10), COUNT**2))
    if quiet.stop - quiet.start < width // 2:
        quiet = slice(0, len(time))
    quiet = slice(max(quiet.start, quiet.stop - round(_LONGEST_CYCLE_SEARCH / step)), quiet.stop)
    time, theta, alpha = time[quiet], theta[quiet], alpha[quiet]
    swing = theta - np.polyval(np.polyfit(time - time[0], theta, 1), time - time[0])

    correlation = np.fft.irfft(np.abs(np.fft.rfft(swing, 2 * len(swing))) ** 2)[: len(swing) // 2]
    period = None
    if np.ptp(theta) > COUNT and (correlation < 0).any():
        past_first_dip = np.arange(len(correlation)) > np.argmax(correlation < 0)
        first_lobe = np.cumsum(np.diff((correlation > 0) & past_first_dip, prepend=False)) == 1
        lag = int(np.argmax(correlation * first_lobe))
        period = (
            lag * step if first_lobe.any() and correlation[lag] > 0.3 * correlation[0] else None
        )
    pieces = max(len(time) // width, 1)
    spans = {
        f"{name}_peak_to_peak": float(np.median([np.ptp(p) for p in np.array_split(angle, pieces)]))
        for name, angle in (("theta", theta), ("alpha", alpha))
    }
    return {"window": [time[0], time[-1]], "period": period, **spans}


def _timing(log: Log) -> dict[str, Any] | None:
    def spread(seconds: Array) -> dict[str, float]:
        values = 1e6 * np.percentile(seconds, [50, 99, 100])
        return dict(zip(("median", "p99", "worst"), values, strict=True))

    steps = np.diff(log.time if log.host_time is None else log.host_time)
    missed = int((np.rint(np.diff(log.time) / log.step) - 1).clip(min=0).sum())
    if np.ptp(steps) < 1e-7:  # a sample counter, not a clock
        return None
    compute = None if log.compute_time is None else spread(log.compute_time)
    return {"period_us": spread(steps), "compute_us": compute, "missed_samples": missed}


def analyze(
    log: Log, start: float | None = None, end: float | None = None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the figures, and the signals over their window."""
    rows = _window(log, start, end)
    time, alpha = log.time[rows], wrapped(log.alpha[rows])
    theta = log.theta[rows] - (0 if log.reference is None else log.reference[rows])
    signals, chatter = {"theta": theta, "alpha": alpha}, None
    if log.voltage is not None:
        signals["voltage"] = log.voltage[rows]
        changes = np.diff(signals["voltage"])
        chatter = {
            "step_rms": rms(changes),
            "variation_per_second": np.abs(changes).sum() / np.ptp(time),
        }
    cycle, offset = limit_cycle(time, theta, alpha), zero_error(time, alpha)
    return {
        "window": [time[0], time[-1]],
        "rate": 1 / log.step,
        **dict.fromkeys(("voltage_peak", "voltage_l2", "voltage_rms")),
        **measure_window(time, **signals),
        "theta_mean": float(theta.mean()),
        "alpha_offset": offset,
        "alpha_offset_counts": offset / COUNT,
        "limit_cycle": cycle,
        "chatter": chatter,
        "timing": _timing(log),
    }, {"time": time, **signals}
