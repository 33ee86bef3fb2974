"""Setting up a simulated Qube: its parameters, its rest position and its faults."""

import math
from collections.abc import Sequence

import numpy as np

from qube_homog._base.clock import system_clock
from qube_homog._base.errors import InputError
from qube_homog._base.jit import Record, new_record
from qube_homog.mock.faults import MOST_FAULTS, Fault, FaultKind
from qube_homog.mock.physics import CARD
from qube_homog.qube.disc import DiscParameters
from qube_homog.qube.dynamics import model_record
from qube_homog.qube.models import Plant
from qube_homog.qube.parameters import ARM_STOP, COUNT, LONGEST_DELAY, PERIOD, Parameters

OPEN_ERRORS = {
    FaultKind.BOARD_NOT_FOUND: -108,
    FaultKind.BOARD_IN_USE: -109,
    FaultKind.BOARD_LEFT_OPEN: -1073,
}
NO_WATCHDOG, NO_OVERFLOW_MODE = -595, -1188
ARM_FRICTION = (1e-4, 8e-4)
_SCALED = ("arm_inertia", "pendulum_inertia", "coupling", "torque_per_volt")


def require_spread(spread: float) -> float:
    if not 0 <= spread <= 0.5:
        raise InputError(f"The spread is {spread:g}. Give a share from 0 to 0.5, such as 0.1.")
    return spread


def _varied_delay(delay: float, random: np.random.Generator) -> float:
    return min(max(delay, 1e-3) + random.uniform(-1e-3, 1e-3), LONGEST_DELAY)


def perturbed(nominal: Parameters, random: np.random.Generator, spread: float) -> Parameters:
    """Scale the inertias and the motor by up to `spread`, and vary losses as real Qubes do."""
    while True:
        values = nominal.model_dump()
        values |= {name: values[name] * random.uniform(1 - spread, 1 + spread) for name in _SCALED}
        for name in ("arm_damping", "pendulum_damping"):
            values[name] *= random.uniform(0.6, 1.4)
        values["pendulum_friction"] *= max(random.uniform(-0.4, 1.4), 0.0)  # some have none
        values["cable_stiffness"] *= random.uniform(0.2, 1.3)
        low, high = ARM_FRICTION
        values["arm_friction"] = random.uniform(low, max(high, 1.3 * nominal.arm_friction))
        values["delay"] = _varied_delay(nominal.delay, random)
        # Beyond this the arm would have next to no inertia of its own.
        coupled = [
            v["coupling"] ** 2 / v["arm_inertia"] / v["pendulum_inertia"]
            for v in (values, dict(nominal))
        ]
        if coupled[0] <= max(0.75, coupled[1]):
            return Parameters.model_construct(**values)


def perturbed_disc(
    nominal: DiscParameters, random: np.random.Generator, spread: float
) -> DiscParameters:
    """Scale the gain and the time constant by up to `spread`, and vary friction and delay."""
    values = {
        name: getattr(nominal, name) * random.uniform(1 - spread, 1 + spread)
        for name in ("gain", "time_constant")
    }
    values["friction"] = nominal.friction * random.uniform(0.4, 2.0)
    values["delay"] = _varied_delay(nominal.delay, random)
    return nominal.model_copy(update=values)


def schedule(state: Record, faults: Sequence[Fault]) -> None:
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
            state.model["pendulum_damping"] = 1e-3
        if time <= state.time:  # some are asked for before any time passes
            state.struck |= 1 << kind


def at_rest(plant: Plant, seed: int, faults: Sequence[Fault] = ()) -> Record:
    """Return a Qube at rest, with any pendulum hanging and each encoder a bit of a count off."""
    parameters = plant.as_arm() if isinstance(plant, DiscParameters) else plant
    random = np.random.default_rng(seed)
    # Friction holds the arm a little away from where the cable is relaxed.
    held = parameters.arm_friction / max(parameters.cable_stiffness, 1e-9)
    state = new_record(
        CARD,
        model=model_record(parameters),
        x=(0, math.pi, 0, 0),
        stop=ARM_STOP if plant is parameters else math.inf,
        compensation=max(-plant.dead_band, 0.0),
        clock=system_clock(),
        period=PERIOD,
        count_zero=random.uniform(-0.5, 0.5, 2),
        cable_rest=random.uniform(-0.5, 0.5) * min(held, 0.2),
        schedule=math.inf,
        lift_start=math.inf,
    )
    schedule(state, faults)
    return state


def clear_watchdog(state: Record) -> None:
    if state.is_locked:
        state.written, state.amplifier_on = state.locked_voltage, state.locked_amplifier
    state.watchdog_expired = state.is_locked = False
    state.watchdog_reloaded = state.time
