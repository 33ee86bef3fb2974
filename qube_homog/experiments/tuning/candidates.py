"""The space that tuning searches."""

import dataclasses

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.errors import DesignError
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Feedback
from qube_homog.design.finding.synthesis import MONOTONICITY_MARGIN, upgrade_gain
from qube_homog.design.plant.structure import homogenize
from qube_homog.design.result import Design
from qube_homog.homogeneity.dilation import growth_rates
from qube_homog.homogeneity.law import Controller
from qube_homog.parts.estimators.kalman import EstimatorSettings, Kalman
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.defaults import gain_for
from qube_homog.plants.pendulum.parameters import Calibration

# Each coordinate's least and greatest value. The search runs on their logarithms.
_SHARED = {
    "slow_frequency": (4.5, 15.0),  # at rest, the closed loop is two second-order factors
    "slow_damping": (0.5, 1.3),
    "fast_frequency": (11.0, 32.0),
    "fast_damping": (0.9, 2.2),
    "pendulum_noise": (0.08, 0.45),
    "disturbance_drift": (0.1, 1.5),
    "friction_share": (0.8, 1.5),
}
_HOMOGENEOUS = {
    "negated_mu": (0.5, 0.99),
    "disturbance_bound": (1.2, 5.0),
    "stiffening": (1.01, 1.8),  # floor^μ; at 1 the law is linear
}
_ZERO_RATE = 0.164  # 1/s, at which the zero is learnt in the end. A tap spoils a faster one
_LEAST_KNOCK = 0.01  # rad, above what the differences between real Qubes can cause at rest
_INPUT_NOISE = 1e-3  # the cost is flat from a fifth of it to three times


class Space:
    """Maps the unit cube to controllers of one family. Both families share its first axes."""

    def __init__(self, feedback: Feedback, calibration: Calibration) -> None:
        self.is_homogeneous = feedback == Feedback.HOMOGENEOUS
        self._base = make_controller("linear", None, calibration)
        self._plant = calibration.parameters.linear_model()
        self._structure = homogenize(self._plant)
        self._ranges = _SHARED | (_HOMOGENEOUS if self.is_homogeneous else {})
        self._low, self._high = np.log(list(self._ranges.values())).T
        self.middle = np.full(len(self._ranges), 0.5)

    def nearest_to_linear(self, point: Array) -> Array:
        """Return the homogeneous point that all but equals one of the linear family."""
        return np.append(point, [0.0, 1.0, 0.0])

    def values(self, point: Array) -> dict[str, float]:
        scaled = np.exp(self._low + point * (self._high - self._low))
        values = {name: float(f"{x:.3g}") for name, x in zip(self._ranges, scaled, strict=True)}
        # Balancing tells the zero at a rate that is set by the ratio of these two noises.
        frequency = self._base.calibration.parameters.pendulum_frequency
        values["zero_drift"] = float(f"{_ZERO_RATE * values['pendulum_noise'] / frequency**2:.3g}")
        values |= {"input_noise": _INPUT_NOISE, "least_knock": _LEAST_KNOCK}
        if self.is_homogeneous:
            values["mu"] = -values["negated_mu"]
            values["norm_floor"] = float(f"{values['stiffening'] ** (1 / values['mu']):.3g}")
        return values

    def _gain(self, value: dict[str, float]) -> Array:
        """Return the gain far from the target."""
        slower = value.get("stiffening", 1.0)
        pairs = [
            (value[f"{pair}_frequency"] / slower, value[f"{pair}_damping"])
            for pair in ("slow", "fast")
        ]
        factors = [[1, 2 * damping * frequency, frequency**2] for frequency, damping in pairs]
        return gain_for(self._base.calibration.parameters, np.polymul(*factors))

    def _quick_law(self, gain: Array, value: dict[str, float]) -> Controller:
        """Return the law of `design` without its certificate, which only the winner needs."""
        (A, B), (G0, _, K0) = self._plant, self._structure
        loop, forcing = A + B @ gain, value["disturbance_bound"] ** 2 * B @ B.T

        def ellipsoid(beta: float) -> Array:
            return symmetric(
                solve_continuous_lyapunov(loop + beta / 2 * np.eye(4), -forcing / beta)
            )

        top = -2 * np.linalg.eigvals(loop).real.max()
        X = ellipsoid(
            minimize_scalar(
                lambda beta: ellipsoid(beta).trace(),
                bounds=(0.01 * top, 0.999 * top),
                options={"xatol": 0.05},
            ).x
        )
        if (
            2 * growth_rates(np.eye(4) + value["mu"] * G0, np.linalg.cholesky(X))[0]
            < 2 * MONOTONICITY_MARGIN
        ):
            raise DesignError("The least ellipsoid is not monotone.")
        return Controller(
            X=X,
            K=gain - K0,
            K0=K0,
            G0=G0,
            mu=value["mu"],
            norm_floor=value["norm_floor"],
            norm_ceiling=1.0,
        )

    def controller(self, point: Array) -> QubeController:
        value = self.values(point)
        gain = self._gain(value)
        noises = {name: value[name] for name in EstimatorSettings.model_fields if name in value}
        settings = EstimatorSettings.model_validate(noises)
        base = dataclasses.replace(
            self._base, estimator=Kalman(settings), noises=settings, design=None
        )
        if not self.is_homogeneous:
            return dataclasses.replace(base, name="tuned-linear", law=Gain(tuple(gain[0].tolist())))
        law = self._quick_law(gain, value)
        return dataclasses.replace(base, name="homogeneous", law=Homogeneous(law), norm=law)

    def design(self, point: Array) -> Design:
        value = self.values(point)
        return upgrade_gain(
            self._plant,
            self._gain(value),
            mu=value["mu"],
            D=value["disturbance_bound"] * self._plant[1],
            norm_floor=value["norm_floor"],
            norm_ceiling=1.0,
        )
