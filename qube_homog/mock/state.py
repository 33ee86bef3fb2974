"""Setting up a simulated Qube: its parameters, its rest position and its faults."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qube_homog._base.clock import system_clock
from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT, PERIOD
from qube_homog.mock.faults import MOST_FAULTS, Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube
from qube_homog.plants.pendulum.parameters import ARM_STOP

OPEN_ERRORS = {
    FaultKind.BOARD_NOT_FOUND: -108,
    FaultKind.BOARD_IN_USE: -109,
    FaultKind.BOARD_LEFT_OPEN: -1073,
}
NO_WATCHDOG, NO_OVERFLOW_MODE = -595, -1188


def require_spread(spread: float) -> float:
    if not 0 <= spread <= 0.5:
        raise InputError(f"The spread is {spread:g}. Give a share from 0 to 0.5, such as 0.1.")
    return spread


def schedule(state: SimulatedQube, faults: Sequence[Fault]) -> None:
    """Add faults to those that are still to come."""
    waiting = [row for row in state.schedule[state.next_fault :].tolist() if row[2] < math.inf]
    rows = sorted([*waiting, *map(list, faults)], key=lambda row: row[2])
    if len(rows) > MOST_FAULTS:
        raise InputError(f"More than {MOST_FAULTS} faults would be waiting. Add some later.")
    state.schedule[:], state.next_fault = math.inf, 0
    state.schedule[: len(rows)] = np.reshape(rows, (-1, 3))
    for kind, size, time in faults:
        if kind == FaultKind.OFF_CENTRE:
            state.x[0] = min(max(size, -ARM_STOP), ARM_STOP)
            state.count_zero[0] += round(state.x[0] / COUNT)
            state.cable_rest += state.x[0]
        elif kind == FaultKind.SWINGING_START:
            state.x[1] += size
        elif kind == FaultKind.COUNTER_START:
            state.count_zero[:] += round(size)
        elif kind == FaultKind.RUBBING_PENDULUM:
            state.model.pendulum_damping = 1e-3
        if time <= state.time:  # some are asked for before any time passes
            state.struck |= 1 << kind


def at_rest(plant: Any, seed: int, faults: Sequence[Fault] = ()) -> SimulatedQube:
    """Return a Qube at rest, with any pendulum hanging and each encoder a bit of a count off."""
    random, joints = np.random.default_rng(seed), len(plant.linear_model()[0]) // 2
    state = SimulatedQube(
        joints=joints,
        **(
            {"disc": plant, "stop": math.inf} if joints == 1 else {"model": plant, "stop": ARM_STOP}
        ),
        dead_band=max(plant.dead_band, 0.0),
        compensation=max(-plant.dead_band, 0.0),
        delay=plant.delay,
        x=np.array([0, math.pi, 0, 0]),
        clock=system_clock(),
        period=PERIOD,
        count_zero=random.uniform(-0.5, 0.5, 2),
        schedule=np.array(math.inf),
        lift_start=math.inf,
    )
    # Friction holds the arm a little away from where the cable is relaxed.
    held = state.model.arm_friction / max(state.model.cable_stiffness, 1e-9)
    state.cable_rest = random.uniform(-0.5, 0.5) * min(held, 0.2)
    schedule(state, faults)
    return state


def clear_watchdog(state: SimulatedQube) -> None:
    if state.is_locked:
        state.written, state.amplifier_on = state.locked_voltage, state.locked_amplifier
    state.watchdog_expired = state.is_locked = False
    state.watchdog_reloaded = state.time
