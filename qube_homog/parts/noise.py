"""Noise on what the estimator senses. The guards and the log keep the true counts.

Each value is a hash of the seed and the sample's number, so every controller meets the same noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, task_time
from qube_homog.core.part import ONCE_STARTED, Column, Part, Setting
from qube_homog.core.qube import FILTER_BANDWIDTH

# Those of Steele, Lea and Flood's SplitMix64.
_STRIDE, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


class _Own(Record):
    sizes: Pair
    first: int  # of the numbers that are hashed
    noise: Pair = ZEROS
    speed: Pair = ZEROS  # what the speed filter makes of it


@inlined
def _uniform(number: int) -> float:
    """Return a number between −1 and 1."""
    z = np.uint64(number) * _STRIDE
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return float(z ^ (z >> np.uint64(31))) / 2.0**63 - 1


def _add(own: _Own, bus: Bus) -> None:
    sample, keep = round(task_time(bus) / bus.period), math.exp(-FILTER_BANDWIDTH * bus.dt)
    for joint in range(2):
        noise = own.sizes[joint] * _uniform(own.first + 2 * sample + joint)
        speed = (noise - own.noise[joint]) / bus.dt
        own.noise[joint], own.speed[joint] = noise, speed + keep * (own.speed[joint] - speed)
        bus.sensed[joint] += noise
        bus.sensed[2 + joint] += own.speed[joint]


@dataclass(frozen=True)
class Noise(Part[_Own]):
    """It is white, and uniform within ± each angle's size."""

    sizes: tuple[float, ...]
    angles: tuple[str, ...]
    seed: int
    step, modes = _add, ONCE_STARTED

    def build(self, setting: Setting) -> _Own:
        first = int(np.random.default_rng([self.seed, 0x2015E]).integers(2**62))
        return _Own(sizes=np.append(self.sizes, 0.0)[:2], first=first)

    def columns(self) -> list[Column]:
        return [Column(f"{name}_noise", "noise", k, 9) for k, name in enumerate(self.angles)]
