"""A design with states or a sampling of its own, as a function that the Qube's loop can call."""

import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog.design.result import Design
from qube_homog.qube.parameters import VOLTAGE_LIMIT


def needs_stepping(design: Design) -> bool:
    method = design.sampling.method if design.sampling else "explicit"
    return bool(method != "explicit" or design.integrator or design.observer)


class Stepped:
    """It starts afresh at each catch, with any observer at the speed filter's estimate."""

    def __init__(self, design: Design, period: float) -> None:
        if design.sampling and design.sampling.method == "consistent":
            raise DesignError(
                "Consistent sampling needs the exact state: one count of an encoder would command "
                "thousands of volts. Use semi-implicit sampling on the Qube."
            )
        self._measured = design.observer.C if design.observer else np.eye(4)
        if design.observer and self._measured[:, 2:].any():
            raise DesignError("The Qube measures only its angles. Give the observer a C of those.")
        self._controller = design.sampled(period, saturation=VOLTAGE_LIMIT)
        self.reset()

    def reset(self) -> None:
        self._last = -math.inf

    def __call__(self, x: Array, time: float) -> float:
        controller = self._controller
        if not 0 < time - self._last < 0.1:
            controller.reset()
            controller.estimate = x[: len(controller.estimate)]
        self._last = time
        return float(controller(self._measured @ x)[0])
