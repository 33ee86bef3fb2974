"""From counts to angles, and to speeds through two first-order filters."""

import math
from dataclasses import dataclass

import numpy as np

from qube_homog._base.records import ZEROS, Counts, Record
from qube_homog.core.bus import Bus, update_angles
from qube_homog.core.part import ALWAYS, Part, Report, Setting
from qube_homog.core.qube import FILTER_BANDWIDTH, QUICK_BANDWIDTH


class _Own(Record):
    encoders: Counts  # each joint's. An encoder without a joint is counted too, for start-up
    quick_keep: float  # the share of each filtered speed that outlasts a period
    plain_keep: float
    last_counts: Counts = ZEROS
    continues: bool = False  # an earlier run, since which the first joint may have moved
    false_jumps: int = 0


def _measure(own: _Own, bus: Bus) -> None:
    quick_keep = plain_keep = 1.0
    for _ in range(bus.periods):
        quick_keep *= own.quick_keep
        plain_keep *= own.plain_keep
    for joint in range(2):
        count = bus.raw_counts[own.encoders[joint]]
        # Steps reduced to 16 bits are immune to counter roll-over and to false jumps of 65536.
        change = count - own.last_counts[joint]
        moved = (change + 0x8000 & 0xFFFF) - 0x8000
        if bus.steps == 1:
            bus.counts[joint] += moved if own.continues else 0
            change = moved = 0
        own.false_jumps += moved != change
        own.last_counts[joint], bus.moved[joint] = count, moved
        bus.counts[joint] += moved
        speed = moved * bus.per_count[joint] / bus.dt if moved else 0.0
        bus.quick_speed[joint] = speed + quick_keep * (bus.quick_speed[joint] - speed)
        bus.plain_speed[joint] = speed + plain_keep * (bus.plain_speed[joint] - speed)
        bus.state[2 + joint], bus.sensed[2 + joint] = bus.quick_speed[joint], bus.plain_speed[joint]
    update_angles(bus)


@dataclass(frozen=True)
class Encoders(Part[_Own]):
    """The first part of every step."""

    step, modes = _measure, ALWAYS

    def build(self, setting: Setting) -> _Own:
        return _Own(
            encoders=np.array([first := setting.plant.channels[0].encoder, 1 - first]),
            quick_keep=math.exp(-QUICK_BANDWIDTH * setting.period),
            plain_keep=math.exp(-FILTER_BANDWIDTH * setting.period),
        )

    def carry_over(self, own: _Own, last: _Own) -> None:
        own.last_counts[0], own.continues = last.last_counts[0], True

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        report.count(
            "A counter jumped or rolled over {times}. This had no effect.", own.false_jumps
        )
