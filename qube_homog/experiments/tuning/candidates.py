"""The space that tuning searches."""

import dataclasses

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.errors import DesignError
from qube_homog.design.finding.synthesis import MONOTONICITY_MARGIN, upgrade_gain
from qube_homog.design.plant.structure import homogenize
from qube_homog.design.result import Design
from qube_homog.homogeneity.dilation import growth_rates
from qube_homog.homogeneity.law import Controller
from qube_homog.qube.controllers import QubeController, make_controller
from qube_homog.qube.defaults import gain_for
from qube_homog.qube.estimator import EstimatorSettings
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import Calibration

# Each coordinate's least, first and greatest value. The search runs on their logarithms.
Ranges = dict[str, tuple[float, float, float]]
_SHARED: Ranges = {
    "slow_frequency": (1.5, 5.9, 12.0),  # the closed loop is two second-order factors
    "slow_damping": (0.4, 0.81, 2.0),
    "fast_frequency": (10.0, 22.0, 80.0),
    "fast_damping": (0.5, 1.25, 3.0),
    "input_noise": (1e-4, 0.0012, 0.05),
    "pendulum_noise": (5e-3, 0.16, 0.5),
    "disturbance_drift": (0.02, 0.3, 3.0),
    "zero_drift": (2e-4, 9e-4, 5e-3),
    "friction_share": (0.3, 1.0, 1.1),  # more would make a freer arm chatter
}
# This family starts gentler, since its law stiffens near the target.
_FIRST_IF_HOMOGENEOUS = (4.42, 0.9, 21.8, 1.2, 0.0022, 0.102, 0.16, 5.7e-4, 1.0)
_HOMOGENEOUS: Ranges = {
    **{
        name: (least, first, greatest)
        for (name, (least, _, greatest)), first in zip(
            _SHARED.items(), _FIRST_IF_HOMOGENEOUS, strict=True
        )
    },
    "negated_mu": (0.3, 0.9, 0.99),
    "disturbance_bound": (0.3, 2.4, 12.0),
    "extra_bandwidth": (0.1, 0.5, 2.0),  # floor^μ − 1
}
SHAPED_REFERENCE: Ranges = {"largest_jump": (0.03, 0.35, 0.6), "catch_up_speed": (0.3, 2.0, 30.0)}


class Space:
    """Maps the unit cube to controllers of one family."""

    def __init__(
        self, feedback: Feedback, calibration: Calibration, more: Ranges | None = None
    ) -> None:
        self.feedback, self._plant = feedback, calibration.parameters.linear_model()
        self._base = make_controller("linear", None, calibration)
        self._structure = homogenize(self._plant)
        self._ranges = (
            _SHARED | (_HOMOGENEOUS if feedback == Feedback.HOMOGENEOUS else {}) | (more or {})
        )
        self._low, self._first, self._high = np.log(list(self._ranges.values())).T

    def start(self, speed: float = 1.0) -> Array:
        """Return the first point, with its poles faster by a factor."""
        faster = np.log(speed) * np.array([name.endswith("frequency") for name in self._ranges])
        return np.asarray((self._first + faster - self._low) / (self._high - self._low))

    def values(self, point: Array) -> dict[str, float]:
        scaled = np.exp(self._low + point * (self._high - self._low))
        values = {name: float(f"{x:.3g}") for name, x in zip(self._ranges, scaled, strict=True)}
        if self.feedback == Feedback.HOMOGENEOUS:
            values["mu"] = -values["negated_mu"]
            values["norm_floor"] = float(
                f"{(1 + values['extra_bandwidth']) ** (1 / values['mu']):.3g}"
            )
        return values

    def _gain(self, value: dict[str, float]) -> Array:
        pairs = [
            (value[f"{pair}_frequency"], value[f"{pair}_damping"]) for pair in ("slow", "fast")
        ]
        factors = [[1, 2 * damping * frequency, frequency**2] for frequency, damping in pairs]
        return gain_for(self._base.model.parameters, np.polymul(*factors))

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
                options={"xatol": 1e-2},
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
        base = dataclasses.replace(
            self._base, estimator=EstimatorSettings.model_validate(noises), design=None
        )
        if self.feedback == Feedback.HOMOGENEOUS:
            return dataclasses.replace(
                base,
                name="homogeneous",
                feedback=self.feedback,
                gain=None,
                law=self._quick_law(gain, value),
            )
        return dataclasses.replace(
            base, name="tuned-linear", feedback=Feedback.GAIN, gain=tuple(gain[0].tolist())
        )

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
