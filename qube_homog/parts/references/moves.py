"""Planned moves, to where the scope's shift and any `move:` lead. They add to any other reference.

A path scales with the move's size, so each is planned for 1 rad.
"""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Pair, Record, struct
from qube_homog.core.bus import Bus, task_time, time_in_mode
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import Part, Report, Setting
from qube_homog.core.qube import FILTER_BANDWIDTH

MOVE_VOLTAGE = 1.8  # beyond what holds the target
PATHS, TERMS = 24, 10
SHARES = np.linspace(0, 1, 201)
WAIT_AFTER_CATCH = 1.0  # s
_NEGLIGIBLE = 1e-9


class MoveShapes(NamedTuple):
    """Paths of several durations, and the second joint's free rise that follows any of them."""

    durations: Array
    largest: Array  # rad, that each can cover within the limits
    paths: Array  # the state and the volts, as polynomials in the share of the time, lowest first
    rising_rate: float = 0.0  # 1/s
    rising_volts: float = 0.0  # that hold the first joint, for each rad of the second


@functools.lru_cache(16)
def _least_jerk(model: Any) -> MoveShapes:
    """Return the moves of a plant with one joint."""
    (A, B), durations = model.linear_model(), np.geomspace(0.08, 5000, PATHS)
    paths, angle = np.zeros((PATHS, 5, TERMS)), np.zeros(TERMS)
    angle[3:6] = 10, -15, 6
    for path, duration in zip(paths, durations, strict=True):
        D = np.diag(np.arange(1, TERMS), 1) / duration
        path[0], path[2], path[4] = angle, D @ angle, (D @ D @ angle - A[1, 1] * D @ angle) / B[1]
    peaks = np.abs(paths[:, 4] @ polynomial.polyvander(SHARES, TERMS - 1).T).max(axis=1)
    return MoveShapes(durations, MOVE_VOLTAGE / peaks, paths)


class _Own(Record):
    shapes: Annotated[
        MoveShapes,
        struct(
            durations=("f8", PATHS),
            largest=("f8", PATHS),
            paths=("f8", (PATHS, 5, TERMS)),
            rising_rate="f8",
            rising_volts="f8",
        ),
    ]
    amplitude: float
    start: float
    span: Pair  # that the goal stays in
    holding_voltage: float
    origin: float = 0.0  # where the last move ended
    goal: float = 0.0
    distance: float = 0.0  # 0 between moves
    path: int = 0
    ends_at: float = 0.0
    lean: float = 0.0  # what is left of the second joint's, from earlier moves
    is_active: bool = False
    planned: Annotated[Array, 5] = ZEROS  # the state, and volts
    filtered: Pair = ZEROS  # the planned speeds as the speed filter would see them


@inlined
def _begin(own: _Own, bus: Bus, goal: float) -> None:
    own.goal, own.distance, own.is_active, own.path = goal, goal - own.origin, True, 0
    while own.path + 1 < PATHS and own.shapes.largest[own.path] < abs(own.distance):
        own.path += 1
    own.ends_at = bus.time + own.shapes.durations[own.path]


@inlined
def _on_path(own: _Own, signal: int, share: float) -> float:
    value = 0.0
    for term in range(TERMS - 1, -1, -1):
        value = value * share + own.shapes.paths[own.path, signal, term]
    return own.distance * value


@inlined
def _advance(own: _Own, bus: Bus) -> None:
    shapes, planned = own.shapes, own.planned
    before, late = (planned[0], planned[1]), bus.time - own.ends_at
    own.lean *= math.exp(-shapes.rising_rate * bus.dt)
    if own.distance and late >= 0:
        own.lean += _on_path(own, 1, 1.0) * math.exp(-shapes.rising_rate * late)
        own.origin, own.distance = own.goal, 0.0
    own.is_active = own.distance != 0 or abs(own.lean) > _NEGLIGIBLE
    own.lean *= own.is_active
    for signal in range(5):
        share = 1 + late / shapes.durations[own.path]
        planned[signal] = _on_path(own, signal, share) if own.distance else 0.0
    planned[0] += own.origin
    planned[1] += own.lean
    planned[3] -= shapes.rising_rate * own.lean
    planned[4] += shapes.rising_volts * own.lean
    keep = math.exp(-FILTER_BANDWIDTH * bus.dt)
    for joint in range(2):
        speed = (planned[joint] - before[joint]) / bus.dt
        own.filtered[joint] = own.is_active * (speed + keep * (own.filtered[joint] - speed))


def _follow(own: _Own, bus: Bus) -> None:
    """A new goal waits for the end of the last move."""
    goal = bus.shift + own.amplitude * (task_time(bus) >= own.start)
    goal = max(min(goal, own.span[1]), own.span[0])
    if goal != own.origin and not own.distance and time_in_mode(bus) >= WAIT_AFTER_CATCH:
        _begin(own, bus, goal)
    if own.is_active:
        _advance(own, bus)
    for joint in range(2):
        bus.target[joint] += own.planned[joint]
        bus.target[2 + joint] += own.filtered[joint] if bus.speeds_lag else own.planned[2 + joint]
    bus.reference += own.planned[0]
    bus.feedforward += own.holding_voltage * own.planned[0] + own.planned[4]


def _forget(own: _Own, bus: Bus) -> None:
    own.origin = own.distance = own.lean = own.filtered[0] = own.filtered[1] = 0.0
    own.is_active = False
    for i in range(5):
        own.planned[i] = 0.0


@dataclass(frozen=True)
class Moves(Part[_Own]):
    """The sum with another reference, which stays in `other`, must stay within the limit."""

    amplitude: float
    start: float
    other: tuple[float, float]
    holds: bool = True  # the target, by a feedforward
    step, reset, modes = _follow, _forget, (Mode.BALANCE,)

    def build(self, setting: Setting) -> _Own:
        plant, model = setting.plant, setting.model
        return _Own(
            shapes=plant.move_shapes(model) or _least_jerk(model),
            amplitude=self.amplitude,
            start=self.start,
            span=plant.limits.angle * np.array([-1, 1]) - self.other,
            holding_voltage=self.holds * plant.holding_voltage(model),
        )

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        report.upsets["the move"] = own.ends_at
        if bus.cause == Cause.COMPLETED and bus.mode == Mode.BALANCE and own.distance:
            report.notices.append(
                f"The move is not over: it needs {own.ends_at - bus.time:.1f} s more. "
                "Raise --duration."
            )
