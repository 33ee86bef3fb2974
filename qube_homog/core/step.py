"""The control step: one sample in, one voltage out, and no other effect than on its own memory.

That memory is one block. It holds the bus, each part's record, and tables of the parts in their
order. Each part is compiled on its own, so a new combination compiles nothing.
"""

import copy
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self, cast

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import c_function, inlined, kernel
from qube_homog._base.native import call, pointer_to, record_at
from qube_homog._base.records import Record, bytes_of
from qube_homog.core.bus import Bus, clip, remember_input, stop
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import Law, Own, Part, Report, Setting
from qube_homog.core.qube import VOLTAGE_LIMIT

MOST_LINEUPS, _MOST_PARTS = 8, 32
_STEP, _RESET, _OWN, _MODES, _IS_LAW = range(5)
_MODE_BITS = 4


class _Lineups(Record):
    rows: Annotated[Array, (MOST_LINEUPS, 2, _MOST_PARTS, 5), "i8"]


class _Stamp(Record):
    """Lies just before each part's record."""

    last_ran: int  # the step and the mode


_STAMP_SIZE = _Stamp.dtype.itemsize


@inlined
def ran_in_this_step(bus: Bus, own: int) -> bool:
    return record_at(own - _STAMP_SIZE, _Stamp).last_ran >> _MODE_BITS == bus.steps


@inlined
def _run_parts(bus: Bus, table: int) -> None:
    start = pointer_to(bus)
    rows = record_at(start + bus.lineups, _Lineups).rows[bus.lineup, table]
    for k in range(_MOST_PARTS):
        if not rows[k, _STEP]:
            return
        if rows[k, _MODES] >> bus.mode & 1:
            own, stamp = start + rows[k, _OWN], bus.steps << _MODE_BITS | bus.mode
            before = record_at(own - _STAMP_SIZE, _Stamp)
            begins, before.last_ran = before.last_ran != stamp - (1 << _MODE_BITS), stamp
            if begins and rows[k, _RESET]:
                call(rows[k, _RESET], (own, start))
            if begins or not (rows[k, _IS_LAW] and bus.time < bus.law_rests_until):
                call(rows[k, _STEP], (own, start))


@kernel
def step(bus: Bus, first_count: int, second_count: int, status: int, periods: int) -> float:
    """Return the voltage for a sample that is `periods` after the last.

    Once `bus.cause` is set the run is over, and the voltage is 0.
    """
    if bus.cause:
        return 0.0
    bus.raw_counts[0], bus.raw_counts[1], bus.status = first_count, second_count, status
    bus.periods, bus.dt = periods, periods * bus.period
    bus.time = (bus.samples + periods - 1) * bus.period
    bus.samples, bus.steps = bus.samples + periods, bus.steps + 1
    for _ in range(periods - 1):  # the card held it through the missed samples
        remember_input(bus.inputs, bus.inputs[0])
    for i in range(4):
        bus.target[i] = 0.0
    bus.reference = bus.test_signal = bus.feedforward = bus.feedback = 0.0
    bus.compensation = bus.friction_offset = bus.disturbance = 0.0

    _run_parts(bus, 0)

    command = bus.test_signal + (bus.feedforward + bus.compensation + bus.feedback)
    if not math.isfinite(command + bus.disturbance + bus.quick_speed[0] + bus.quick_speed[1]):
        stop(bus, Cause.NOT_A_NUMBER)
    if bus.cause:
        return 0.0
    limit = VOLTAGE_LIMIT if bus.mode == Mode.BRAKE else bus.voltage_limit
    bus.command = clip(command, limit)
    remember_input(bus.inputs, bus.command - bus.friction_offset)
    bus.voltage = clip(bus.command + bus.disturbance, limit)
    return bus.voltage


@inlined
def complete_the_log(bus: Bus) -> None:
    """Run the parts that only the log needs, once the voltage is on its way."""
    bus.norm = 0.0
    _run_parts(bus, 1)


class _Place(NamedTuple):
    layout: type[Record]
    offset: int

    @property
    def state(self) -> slice:
        start, layout = self.offset, self.layout
        return slice(start + layout.state_offset, start + layout.dtype.itemsize)

    @property
    def changing(self) -> Array:
        """The bytes of a part's stamp and state."""
        return np.asarray(np.r_[self.offset - _STAMP_SIZE : self.offset, self.state])


def _layout(part: Part[Any]) -> type[Record]:
    return next(iter(inspect.get_annotations(type(part).step, eval_str=True).values()))  # type: ignore[no-any-return]


def compiled(kind: type[Part[Any]]) -> list[int]:
    """Return the addresses of a part's step and reset. It is compiled if that is needed."""
    return [c_function(each).address if each else 0 for each in (kind.step, kind.reset)]


class ControlStep:
    """The memory of a step. One of its lineups is in force, and equal parts are one part."""

    def __init__(
        self,
        setting: Setting,
        lineups: Sequence[Sequence[Part[Any]]],
        voltage_limit: float = VOLTAGE_LIMIT,
    ) -> None:
        self.setting, self._places, end = setting, dict[Part[Any], _Place](), Bus.dtype.itemsize
        for part in dict.fromkeys(itertools.chain(*lineups)):
            self._places[part] = place = _Place(_layout(part), end + _STAMP_SIZE)
            end = -(-place.state.stop // 8) * 8
        self._take(np.zeros(end + _Lineups.dtype.itemsize, np.uint8))
        self.bus.period, self.bus.lineups = setting.period, end
        self.bus.voltage_limit = voltage_limit
        for joint, channel in enumerate(setting.plant.channels):
            self.bus.per_count[joint] = channel.per_count
            self.bus.stands_up[joint] = channel.stands_up
        rows = {}
        for part, place in self._places.items():
            self._memory[place.offset : place.state.stop] = bytes_of(part.build(setting))
            modes = sum(1 << mode for mode in part.modes or setting.law_modes)
            rows[part] = [*compiled(type(part)), place.offset, modes, isinstance(part, Law)]
        tables = _Lineups.within(self._memory, end).rows
        for k, lineup in enumerate(lineups):
            for table in range(2):
                own = [rows[part] for part in lineup if part.is_for_the_log == table]
                tables[k, table, : len(own)] = np.reshape(own, (-1, 5))

    def _take(self, memory: Array) -> None:
        self._memory, self.bus = memory, Bus.within(memory)

    def parts(self, kind: Any = Part) -> Iterator[tuple[Any, Any]]:
        """Yield each part of a kind, with its record."""
        for part, (layout, offset) in self._places.items():
            if isinstance(part, kind):
                yield part, layout.within(self._memory, offset)

    def find(self, kind: type[Part[Own]]) -> Own | None:
        """Return the record of the first part of a kind."""
        return next((own for _, own in self.parts(kind)), None)

    def __getitem__(self, kind: type[Part[Own]]) -> Own:
        return cast(Own, next(self.parts(kind))[1])

    @property
    def size(self) -> int:
        """The bytes that lie before its tables."""
        return int(self.bus.lineups)

    def copy(self) -> "ControlStep":
        twin = copy.copy(self)
        twin._take(self._memory.copy())
        return twin

    @property
    def state(self) -> dict[type, Array]:
        """A copy of all that changes in a run, by the class of each part."""
        found = {type(part): self._memory[place.changing] for part, place in self._places.items()}
        return {**found, Bus: self._memory[_Place(Bus, 0).state].copy()}

    def resume(self, state: Mapping[type, Array]) -> Self:
        """Go on from where another step was, which may have other parts and constants."""
        self._memory[_Place(Bus, 0).state] = state[Bus]
        for part, place in self._places.items():
            if (own := state.get(type(part))) is not None:
                self._memory[place.changing] = own
        return self

    def become(self, other: "ControlStep") -> None:
        """Take the constants of a step of the same layout, where other threads have found this."""
        self._memory[:] = other.resume(self.state)._memory
        self.setting, self._places = other.setting, other._places

    def carry_over(self, last: "ControlStep") -> None:
        """Take what outlasts a run from the last one on the same open card."""
        self.bus.counts[0], self.bus.zero[0] = last.bus.counts[0], last.bus.zero[0]
        for part, own in self.parts():
            if (earlier := last.find(type(part))) is not None:
                part.carry_over(own, earlier)

    def report(self, kind: type[Any] = Part) -> Report:
        report = Report()
        for part, own in self.parts(kind):
            part.report(own, self.bus, report)
        return report
