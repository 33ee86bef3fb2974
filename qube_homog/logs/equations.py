"""The equations of motion on a log, as rows that are linear in the parameters.

Every term passes through the same Gaussian window, and derivatives are moved onto the window. So
the equations stay exact, while the encoders' noise is never differentiated.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate1d, gaussian_filter1d, uniform_filter1d

from qube_homog._base.arrays import Array
from qube_homog.logs.log import Log

WINDOW = 0.02  # s, the Gaussian's standard deviation
REACH = 5 * WINDOW
_ROW_SPACING = 0.01
_LONGEST_GAP = 0.03
_STUCK_SPEED = 0.03  # rad/s


def _speed(angle: Array, step: float) -> Array:
    """Return the slope of a cubic fitted over about 30 ms, which has neither lag nor droop."""
    half = max(2, round(0.015 / step))
    offsets = np.arange(-half, half + 1.0)
    slope = np.linalg.pinv(np.vander(offsets, 4, increasing=True))[1] / step
    return np.asarray(correlate1d(angle, slope, mode="nearest"))


class Equations:
    """A log on an even time grid, and its windowed terms at the times `row_time`."""

    def __init__(self, log: Log) -> None:
        self.step = step = log.step
        self.time = log.time[0] + step * np.arange(round((log.time[-1] - log.time[0]) / step) + 1)
        self.theta = np.interp(self.time, log.time, log.theta)
        self.alpha = np.interp(self.time, log.time, log.alpha)
        self.voltage = np.zeros(len(self.time))
        if log.voltage is not None:
            held = np.concatenate([[0], np.cumsum(log.voltage[:-1] * np.diff(log.time))])
            self.voltage[:-1] = np.diff(np.interp(self.time, log.time, held)) / step
        self.is_driven = log.voltage is not None and bool(np.ptp(log.voltage))
        self.arm_speed, self.pendulum_speed = _speed(self.theta, step), _speed(self.alpha, step)

        self._half, self._stride = round(REACH / step), max(1, round(_ROW_SPACING / step))
        self.row_time = self.time[self._half : len(self.time) - self._half : self._stride]
        sine, cosine = np.sin(self.alpha), np.cos(self.alpha)
        smooth, arm, pendulum = self._smooth, self.arm_speed, self.pendulum_speed
        arm_direction, arm_moves = self._direction(self.theta, 0.008)
        pendulum_direction, pendulum_moves = self._direction(self.alpha, 0.016)

        self._pendulum_target = smooth(self.alpha, 2) - smooth(sine * cosine * arm**2)
        self._pendulum_terms = {
            "ratio": smooth(cosine * arm, 1) + smooth(sine * pendulum * arm),
            "gravity": smooth(sine),
            "offset": smooth(cosine),
            "damping": -smooth(self.alpha, 1),
            "friction": -pendulum_direction,
        }
        self._recoil, self._spin = smooth(sine, 2), smooth(sine**2 * arm, 1)
        self._arm_terms = {
            "arm_inertia": smooth(self.theta, 2),
            "arm_damping": smooth(self.theta, 1),
            "arm_friction": arm_direction,
            "cable_stiffness": smooth(self.theta),
            "offset": np.ones(len(self.row_time)),
        }

        following = np.searchsorted(log.time, self.time).clip(1, len(log.time) - 1)
        in_gap = log.time[following] - log.time[following - 1] > max(_LONGEST_GAP, 2.5 * step)
        self.valid = smooth(in_gap.astype(float)) < 1e-4
        # While a joint sticks, its friction is whatever holds it, and its equation says nothing.
        self.arm_rows = self.valid & (arm_moves > 0.75)
        self.pendulum_rows = self.valid & (np.maximum(pendulum_moves, arm_moves) > 0.5)

    def _smooth(self, signal: Array, derivative: int = 0, shift: float = 0.0) -> Array:
        """Return a derivative of the windowed signal, `shift` seconds before each row."""
        if not len(self.row_time):
            return np.zeros(0)
        lag = (self.step * np.arange(-self._half, self._half + 1) + shift) / WINDOW
        window = np.exp(-(lag**2) / 2)
        window /= window.sum()
        kernel = window * (1.0, lag / WINDOW, (lag**2 - 1) / WINDOW**2)[derivative]
        if derivative:
            kernel -= window * kernel.sum()  # a constant must give exactly 0
        views = sliding_window_view(signal, len(kernel))[:: self._stride]
        return np.asarray(np.einsum("ij,j->i", views, kernel))

    def _direction(self, angle: Array, width: float) -> tuple[Array, Array]:
        """Return the windowed sign of the speed, and the share of each window spent moving."""
        speed = np.gradient(gaussian_filter1d(angle, width / self.step), self.step)
        moves = (np.abs(speed) > _STUCK_SPEED).astype(float)
        return self._smooth(np.clip(speed / _STUCK_SPEED, -1, 1)), self._smooth(moves)

    def pendulum_equation(self) -> tuple[Array, dict[str, Array]]:
        """Return α″ − s c θ′², and the terms that explain it. Coefficients are divided by Jp."""
        return self._pendulum_target, self._pendulum_terms

    def arm_equation(
        self, pendulum_inertia: float, coupling: float, delay: float, dead_band: float | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the pendulum's torque on the arm, and the terms that balance it.

        The coefficient of `lateness` is the torque per volt times the delay beyond `delay`. That
        of `widening` is the torque per volt times the dead band beyond any `dead_band`.
        """
        terms = dict(self._arm_terms)
        if self.is_driven:
            held_for = self.step / 2 + delay
            useful = self.useful_voltage(dead_band or 0.0)
            terms["torque_per_volt"] = -self._smooth(useful, 0, held_for)
            terms["lateness"] = self._smooth(useful, 1, held_for)
            if dead_band is not None:
                terms["widening"] = self._smooth(np.sign(useful), 0, held_for)
        return coupling * self._recoil - pendulum_inertia * self._spin, terms

    def useful_voltage(self, dead_band: float) -> Array:
        return np.asarray(self.voltage - self.voltage.clip(-dead_band, dead_band))

    def widen(self, values: Array, seconds: float) -> Array:
        """Return a row signal under a further Gaussian window."""
        return np.asarray(gaussian_filter1d(values, seconds / (self._stride * self.step)))

    def level(self, values: Array, seconds: float) -> Array:
        """Return the RMS of a row signal over a moving span."""
        size = max(1, round(seconds / (self._stride * self.step)))
        return np.asarray(np.sqrt(np.maximum(uniform_filter1d(values**2, size), 0)))
