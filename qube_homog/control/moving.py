"""Following planned moves. They add to any other reference."""

import math

from qube_homog._base.jit import Record, inlined
from qube_homog.control.state import time_in_mode
from qube_homog.qube.moves import TERMS
from qube_homog.qube.parameters import FILTER_BANDWIDTH

WAIT_AFTER_CATCH = 1.0  # s
_NEGLIGIBLE = 1e-9


@inlined
def forget_moves(memory: Record) -> None:
    move = memory.move
    move.origin = move.size = move.lean = 0.0
    move.is_active = False
    for i in range(5):
        move.planned[i] = 0.0
    move.filtered[0] = move.filtered[1] = 0.0


@inlined
def _begin(moves: Record, memory: Record, goal: float) -> None:
    move = memory.move
    move.goal, move.size, move.is_active, move.path = goal, goal - move.origin, True, 0
    while move.path + 1 < len(moves.largest) and moves.largest[move.path] < abs(move.size):
        move.path += 1
    move.ends_at = memory.time + moves.durations[move.path]


@inlined
def _on_path(moves: Record, move: Record, signal: int, share: float) -> float:
    value = 0.0
    for term in range(TERMS - 1, -1, -1):
        value = value * share + moves.paths[move.path, signal, term]
    return float(move.size * value)


@inlined
def follow_moves(moves: Record, memory: Record, goal: float, dt: float) -> None:
    """Set `planned` to this tick's state and volts. A new goal waits for the arm's last move."""
    move, planned = memory.move, memory.move.planned
    if goal != move.origin and not move.size and time_in_mode(memory) >= WAIT_AFTER_CATCH:
        _begin(moves, memory, goal)
    if not move.is_active:
        return
    before, late = (planned[0], planned[1]), memory.time - move.ends_at
    move.lean *= math.exp(-moves.rising_rate * dt)
    if move.size and late >= 0:
        move.lean += _on_path(moves, move, 1, 1.0) * math.exp(-moves.rising_rate * late)
        move.origin, move.size = move.goal, 0.0
    move.is_active = move.size != 0 or abs(move.lean) > _NEGLIGIBLE
    move.lean *= move.is_active
    for signal in range(5):
        share = 1 + late / moves.durations[move.path]
        planned[signal] = _on_path(moves, move, signal, share) if move.size else 0.0
    planned[0] += move.origin
    planned[1] += move.lean
    planned[3] -= moves.rising_rate * move.lean
    planned[4] += moves.rising_volts * move.lean
    # The speed filter lags, so its speeds are compared with planned ones that lag as much.
    keep = math.exp(-FILTER_BANDWIDTH * dt)
    for joint in range(2):
        speed = (planned[joint] - before[joint]) / dt
        move.filtered[joint] = move.is_active * (speed + keep * (move.filtered[joint] - speed))
