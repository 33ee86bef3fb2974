"""A linear state feedback, u = +Kx."""

from dataclasses import dataclass

import numpy as np

from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, Gains
from qube_homog.core.modes import Feedback
from qube_homog.core.part import Law, Setting
from qube_homog.design.sampling import Discrete


class _Own(Record):
    gain: Gains


def _apply(own: _Own, bus: Bus) -> None:
    bus.feedback = 0.0
    for i in range(4):
        bus.feedback += (bus.state[i] - bus.target[i]) * own.gain[i]


@dataclass(frozen=True)
class Gain(Law[_Own]):
    """`gain` has an entry for each of the plant's states."""

    gain: tuple[float, ...]
    logged_as: Feedback = Feedback.GAIN
    step = _apply

    @property
    def kind(self) -> Feedback:
        return self.logged_as

    def build(self, setting: Setting) -> _Own:
        return _Own(gain=np.array(self.gain) @ setting.plant.picks)

    def linear(self, setting: Setting, gains: int) -> list[Discrete]:
        return [Discrete.of_gain(np.array([self.gain]))]
