"""The bus: the signals that the parts of a control step share.

It has room for two joints. A state is (angle 0, angle 1, speed 0, speed 1), and the entries of a
joint that the plant lacks stay 0.
"""

import math
from typing import Annotated

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import ZEROS, Counts, Pair, Record
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.qube import INPUT_HISTORY

State = Annotated[Array, 4]
Gains = Annotated[Array, 4]


class Bus(Record):
    """All in SI units, and in the model's signs."""

    period: float
    voltage_limit: float  # of all but the brake
    per_count: Pair  # rad
    stands_up: Counts  # 1 for a joint whose angle is 0 half a turn from rest, and wraps
    lineups: int  # the offset of the tables of parts

    # This sample.
    raw_counts: Counts = ZEROS
    status: int = 0  # the card's fault bits
    periods: int = 0  # since the last sample
    dt: float = 0.0
    time: float = 0.0
    samples: int = 0  # with those that were missed
    steps: int = 0
    # What the encoders make of it.
    counts: Counts = ZEROS
    moved: Counts = ZEROS
    zero: Pair = ZEROS  # counts
    angles: Pair = ZEROS
    quick_speed: Pair = ZEROS
    plain_speed: Pair = ZEROS
    sensed: State = ZEROS  # the angles and their plain speeds, with any noise
    # The course of the run.
    mode: int = 0
    mode_start: float = 0.0
    task_start: float = 0.0  # 0 during start-up
    encoders_passed: bool = False  # their test at start-up
    first_catch: float = 0.0
    falls: int = 0
    cause: int = 0  # why the run is over
    brake_for: int = 0  # why it is to end, once the plant has been braked
    needs_a_brake: bool = False  # before the motor is off; the plant then acts on a signal itself
    is_interrupted: bool = False
    lineup: int = 0  # the one in force
    shift: float = 0.0  # of the reference, by the scope
    law_rests_until: float = 0.0  # if it has a rate of its own
    is_paced: bool = False
    is_calling: bool = False  # a user's function
    last_called: int = 0  # its Role
    catch_after: float = 0.0  # s; a swing-up may put the catch off
    # From a filter that holds at any angle: the state, the disturbance in V, and the zero's error.
    nonlinear: Annotated[Array, 6] = ZEROS
    nonlinear_at: int = -1  # the step in which it last ran
    # From the estimator.
    state: State = ZEROS
    lead: float = 0.0  # s by which that state is predicted
    speeds_lag: bool = False  # as those of the speed filter do
    # From the references, which add to these.
    reference: float = 0.0
    target: State = ZEROS
    jumped_at: float = 0.0
    # From the law. Below the norm's floor, this is only some value below that floor.
    log_norm: float = 0.0
    norm: float = 0.0  # for the log
    # The command is the sum of these four. The disturbance is added behind the estimator's back.
    test_signal: float = 0.0
    feedforward: float = 0.0
    compensation: float = 0.0
    feedback: float = 0.0
    disturbance: float = 0.0
    friction_offset: float = 0.0  # the part of the compensation that only cancels friction
    # Of the last step.
    command: float = 0.0  # within its limit
    voltage: float = 0.0  # with the disturbance
    inputs: Annotated[Array, INPUT_HISTORY] = ZEROS  # commands less friction, newest first


@inlined
def clip(value: float, limit: float) -> float:
    """Limit a value to ±limit, and let NaN through."""
    return limit if value > limit else -limit if value < -limit else value


@inlined
def wrap(angle: float) -> float:
    """Return the same angle in [−π, π)."""
    return angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5)


@inlined
def update_angles(bus: Bus) -> None:
    for joint in range(2):
        angle = (bus.counts[joint] - bus.zero[joint]) * bus.per_count[joint]
        angle = wrap(angle + math.pi) if bus.stands_up[joint] else angle
        bus.angles[joint] = bus.sensed[joint] = bus.state[joint] = angle


@inlined
def remember_input(inputs: Array, volts: float) -> None:
    for age in range(INPUT_HISTORY - 1, 0, -1):
        inputs[age] = inputs[age - 1]
    inputs[0] = volts


@inlined
def enter(bus: Bus, mode: Mode) -> None:
    bus.mode, bus.mode_start = mode.value, bus.time
    if mode == Mode.BALANCE and not bus.first_catch:
        bus.first_catch = bus.time


@inlined
def stop(bus: Bus, cause: Cause) -> None:
    """End the run at 0 V, once this step's other parts have run. The first cause stands."""
    bus.cause = bus.cause or cause.value


@inlined
def time_in_mode(bus: Bus) -> float:
    return bus.time - bus.mode_start


@inlined
def task_time(bus: Bus) -> float:
    return bus.time - bus.task_start


@inlined
def time_is_up(bus: Bus, duration: float) -> bool:
    return task_time(bus) > duration + bus.period / 2
