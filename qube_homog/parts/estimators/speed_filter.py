"""The vendor's estimator: the angles as measured, and their speeds through 50s/(s + 50).

    speed ← keep · speed + (1 − keep) (angle − last angle) / period

The encoders' part runs that filter all the time, so it has settled when the law takes over.
"""

import math
from dataclasses import dataclass

import numpy as np

from qube_homog._base.records import Record
from qube_homog.core.bus import Bus
from qube_homog.core.part import Estimator, EstimatorModel, Setting
from qube_homog.core.qube import FILTER_BANDWIDTH, INPUT_HISTORY
from qube_homog.design.sampling import signals_of


class _Own(Record):
    """It has no state of its own."""

    unused: int = 0


def _estimate(own: _Own, bus: Bus) -> None:
    for i in range(4):
        bus.state[i] = bus.sensed[i]
    bus.lead = bus.compensation = bus.friction_offset = 0.0
    bus.speeds_lag = True


@dataclass(frozen=True)
class SpeedFilter(Estimator[_Own]):
    """It compensates nothing."""

    name, step = "filter", _estimate

    def build(self, setting: Setting) -> _Own:
        return _Own()

    def linear(self, setting: Setting, gains: int) -> list[EstimatorModel]:
        joints, keep = len(setting.plant.channels), math.exp(-FILTER_BANDWIDTH * setting.period)
        last, speeds, angles, _ = signals_of(joints, joints, joints, INPUT_HISTORY)
        x = np.vstack([angles, keep * speeds + (1 - keep) / setting.period * (angles - last)])
        return [EstimatorModel(x, x, 0 * x[:1])]
