"""Figures of merit for the balancing stretch of any log."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT
from qube_homog.logs.equations import Equations
from qube_homog.logs.inference.conventions import QUBE_FREQUENCY
from qube_homog.logs.log import Log, wrapped
from qube_homog.logs.own import KILLED
from qube_homog.runtime.measures import SETTLING_TIME, measure_window, rms, spread_in_us

_UPRIGHT = 0.35  # rad
_HELD = 0.02  # rad of lean that no motion of the arm explains
_SHORTEST_STRETCH = 0.5  # s
_CYCLE_WINDOW = 2.5
_LONGEST_CYCLE_SEARCH = 60.0


def _runs(mask: Array) -> list[slice]:
    """Return the stretches in which a mask holds, the longest first."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [slice(*each) for each in edges[np.argsort(edges[:, 0] - edges[:, 1], stable=True)[:20]]]


def _while_driven(log: Log, rows: slice) -> slice:
    """Return a stretch without the ends at which the motor was off for long."""
    driven = np.zeros(0, int) if log.voltage is None else np.flatnonzero(log.voltage[rows])
    if not len(driven):
        return rows
    grace = round(0.25 / log.step)
    first, last = rows.start + driven[0], rows.start + driven[-1] + 1
    is_exact = np.ptp(log.alpha[rows.start : first + 1]) == 0  # a simulation that starts at rest
    return slice(
        rows.start if is_exact or driven[0] < grace else first,
        last if rows.stop < len(log.time) and rows.stop - last > grace / 5 else rows.stop,
    )


def _why_not_balancing(log: Log, rows: slice) -> str | None:
    """Say why a stretch near upright is none: a pendulum also gets there by chance, or by hand."""
    time, alpha = log.time[rows], wrapped(log.alpha[rows])
    if log.voltage is not None:
        if np.ptp(log.voltage[rows]) == 0:
            return "the voltage never changes"
    else:
        moves = np.sign(np.diff(log.theta[rows]))
        if time[-1] - time[0] < 1.5 or np.count_nonzero(np.diff(moves[moves != 0])) < 2:
            return "the arm does not act to keep it there"
    if np.ptp(alpha) == 0 and np.ptp(log.theta[rows]) > 0.1:
        return "it does not move with the arm"
    head = slice(0, round(_LONGEST_CYCLE_SEARCH / log.step))
    part = Log(log.path, time[head], log.theta[rows][head], alpha[head])
    target, terms = Equations(part).pendulum_equation()
    if len(target) > 10:
        held = target / QUBE_FREQUENCY**2 - terms["gravity"]  # in rad of lean
        by_arm = terms["ratio"] / QUBE_FREQUENCY**2
        left = min(np.median(np.abs(e - np.median(e))) for e in (held - by_arm, held + by_arm))
        allowed = _HELD + 0.2 * min(np.median(np.abs(each)) for each in (held, by_arm))
        if left > allowed or abs(zero_error(time, alpha)) > 5 * _HELD:
            return "something other than the arm holds it, or alpha's zero is far off"
    return None


def _window(log: Log, start: float | None, end: float | None) -> slice:
    time = log.time
    first = -np.inf if start is None else start
    last = np.inf if end is None else end
    asked = (time >= first) & (time <= last)
    reasons = []
    for near in _runs(asked & (np.abs(wrapped(log.alpha)) < _UPRIGHT)):
        stretch = _while_driven(log, near)
        began, length = time[stretch.start], time[stretch.stop - 1] - time[stretch.start]
        if length < _SHORTEST_STRETCH:
            continue
        if reason := _why_not_balancing(log, stretch):
            reasons.append(f"the pendulum is near upright from {began:.2f} s, but {reason}")
        elif start is not None:
            return stretch
        else:
            settled = began + min(
                SETTLING_TIME if stretch.start else max(1.5 - log.lead, 0), length / 2
            )
            return slice(int(np.searchsorted(time, settled)), stretch.stop)
    reasons.append(
        f"the pendulum is never within {_UPRIGHT} rad of upright for {_SHORTEST_STRETCH} s"
    )
    where = "" if asked.all() else f" in that part of its {time[0]:g} s to {time[-1]:g} s"
    cure = "Run again." if KILLED in log.inferred else "A free swing is for qube-homog calibrate."
    cause = f"{KILLED}, and " if KILLED in log.inferred else ""
    raise InputError(f"{log.path} has no balancing to measure{where}: {cause}{reasons[0]}. {cure}")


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
    quiet = _runs(unrest <= 6 * max(np.percentile(unrest, 10), COUNT**2))[0]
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
    steps = np.diff(log.time if log.host_time is None else log.host_time)
    missed = int((np.rint(np.diff(log.time) / log.step) - 1).clip(min=0).sum())
    if np.ptp(steps) < 1e-7:  # a sample counter, not a clock
        return None
    compute = None if log.compute_time is None else spread_in_us(log.compute_time)
    return {"period_us": spread_in_us(steps), "compute_us": compute, "missed_samples": missed}


def analyze(
    log: Log, start: float | None = None, end: float | None = None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the figures, and the signals over their window. For the disc that is all of it."""
    rows = _window(log, start, end) if log.module.swings_up else slice(None)
    log = log if log.module.swings_up else log.between(start, end)
    time, alpha = log.time[rows], wrapped(log.alpha[rows])
    theta = log.theta[rows] - (0 if log.reference is None else log.reference[rows])
    signals, chatter = dict(zip(log.module.angles, (theta, alpha), strict=False)), None
    if log.voltage is not None:
        signals["voltage"] = log.voltage[rows]
        changes = np.diff(signals["voltage"])
        chatter = {
            "step_rms": rms(changes),
            "variation_per_second": np.abs(changes).sum() / np.ptp(time),
        }
    of_the_pendulum: dict[str, Any] = {}
    if log.module.swings_up:
        of_the_pendulum = {
            "alpha_offset": (offset := zero_error(time, alpha)),
            "alpha_offset_counts": offset / COUNT,
            "limit_cycle": limit_cycle(time, theta, alpha),
        }
    return {
        "window": [time[0], time[-1]],
        "rate": 1 / log.step,
        **dict.fromkeys(("voltage_peak", "voltage_l2", "voltage_rms")),
        **measure_window(time, **signals),
        "theta_mean": float(theta.mean()),
        **of_the_pendulum,
        "chatter": chatter,
        "timing": _timing(log),
    }, {"time": time, **signals}
