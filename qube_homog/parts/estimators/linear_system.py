"""A system of python-control or SciPy as the estimator, from the angles and the voltage to x.

    w ← F w + G₀ (last angles) + G₁ angles + H (last command),     x = C w + D (angles, command)

A continuous system is sampled exactly, for a held voltage and for angles that move evenly between
two samples. A discrete one has G₁ = 0: its update waits until the voltage is known.

Its model does not hold during a swing-up, so at each catch its state is moved to the measured one.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.records import ZEROS, Record
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Mode
from qube_homog.core.part import UNTIL_THE_BRAKE, Estimator, EstimatorModel, Setting
from qube_homog.core.plant import Plant
from qube_homog.core.qube import INPUT_HISTORY
from qube_homog.design.sampling import Discrete, signals_of, zero_order_hold
from qube_homog.parts.functions import Calls, EstimatorFunction
from qube_homog.parts.laws.linear_system import matrices_of

MOST_STATES = 16
_MEMORY = MOST_STATES + 2


class _Own(Record):
    rows: Annotated[Array, (_MEMORY + 4, _MEMORY + 3)]  # to the next memory and the estimate
    inverse: Annotated[Array, (MOST_STATES, 4)]  # of C
    forgotten: int  # states, at a catch
    is_caught: bool = False
    given: Annotated[Array, _MEMORY + 3] = ZEROS  # the memory, the angles and the command
    found: Annotated[Array, _MEMORY + 4] = ZEROS


def _estimate(own: _Own, bus: Bus) -> None:
    given, found = own.given, own.found
    given[_MEMORY], given[_MEMORY + 1], given[_MEMORY + 2] = (
        bus.sensed[0],
        bus.sensed[1],
        bus.command,
    )
    for _ in range(bus.periods):
        for i in range(_MEMORY + 4):
            found[i] = 0.0
            for j in range(_MEMORY + 3):
                found[i] += own.rows[i, j] * given[j]
        for i in range(_MEMORY):
            given[i] = found[i]
    for i in range(4):
        if own.is_caught:
            measured = bus.sensed[i] if i < 2 else bus.quick_speed[i - 2]
            for k in range(MOST_STATES):
                given[k] += own.inverse[k, i] * (measured - found[_MEMORY + i])
            found[_MEMORY + i] = measured
        bus.state[i] = found[_MEMORY + i]
    own.is_caught = False
    bus.lead = bus.compensation = bus.friction_offset = 0.0
    bus.speeds_lag = False


def _begin(own: _Own, bus: Bus) -> None:
    own.is_caught = bus.mode == Mode.BALANCE
    for i in range(own.forgotten * own.is_caught):
        own.given[i] = 0.0


def _require_period(own: float | None, period: float) -> None:
    if own and not math.isclose(own, period, rel_tol=1e-6):
        raise InputError(
            f"The estimator is sampled at {1 / own:g} Hz, and the loop at {1 / period:g} Hz. "
            "Make it for the loop's rate, or give the continuous system."
        )


@dataclass(frozen=True, eq=False)
class LinearEstimator(Estimator[_Own]):
    """Its `dt` is 0 if it is continuous, and None if it suits any period."""

    matrices: Discrete
    dt: float | None
    name, step, reset, modes, is_users = "system", _estimate, _begin, UNTIL_THE_BRAKE, True

    def linear(self, setting: Setting, gains: int) -> list[EstimatorModel]:
        _require_period(self.dt, setting.period)
        (A, B, C, D), joints, h = self.matrices, len(setting.plant.channels), setting.period
        w, last, angles, past = signals_of(len(A), joints, joints, INPUT_HISTORY)
        before, now = (np.vstack([each, past[:1]]) for each in (last, angles))
        if self.dt == 0:
            ramped = np.block([[A, B], [np.zeros((len(B.T), len(A) + len(B.T)))]])
            F, G = zero_order_hold(ramped, np.eye(len(ramped))[:, len(A) :], h)
            w = (F @ np.vstack([w, before]) + G @ (now - before) / h)[: len(A)]
        else:
            w = A @ w + B @ before
        return [EstimatorModel(np.vstack([w, angles]), C @ w + D @ now, 0 * past[:1])]

    def build(self, setting: Setting) -> _Own:
        (step, estimate, *_), joints = self.linear(setting, 1)[0], len(setting.plant.channels)
        places = [*range(len(step)), *range(_MEMORY, _MEMORY + joints), _MEMORY + 2]
        rows = np.vstack([np.eye(_MEMORY, len(step)) @ step, setting.plant.picks.T @ estimate])
        A, B, C, _ = self.matrices
        return _Own(
            rows=rows[:, : len(places)] @ np.eye(_MEMORY + 3)[places],
            inverse=np.eye(MOST_STATES, len(A)) @ np.linalg.pinv(C) @ setting.plant.picks,
            forgotten=len(A) * bool(B[:, -1].any()),  # one without the voltage is a mere filter
        )


class _RunningSystem:
    """A nonlinear system of python-control. A continuous one takes Heun's steps."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.reset()

    def reset(self) -> None:
        self._state, self._last = np.zeros(self._system.nstates), np.zeros(0)

    def __call__(self, angles: Array, voltage: float, time: float, dt: float) -> Array:
        system, w = self._system, self._state
        before, now = (np.append(each, voltage)[: system.ninputs] for each in (self._last, angles))
        if len(self._last):
            change = np.ravel(system.dynamics(time - dt, w, before))
            if not system.dt:
                change = w + dt / 2 * (
                    change + np.ravel(system.dynamics(time, w + dt * change, now))
                )
            self._state = change
        self._last = angles
        return np.asarray(system.output(time, self._state, now))


@dataclass(frozen=True, eq=False)
class _NonlinearEstimator(EstimatorFunction):
    dt: float | None = None

    def build(self, setting: Setting) -> Calls:
        _require_period(self.dt, setting.period)
        return super().build(setting)


def as_estimator(system: Any, plant: Plant) -> Estimator[Any]:
    joints, is_linear = len(plant.channels), hasattr(system, "A") or hasattr(system, "num")
    if not (hasattr(system, "A") or hasattr(system, "dynamics") or hasattr(system, "ninputs")):
        raise InputError("An estimator from SciPy must be a StateSpace. Convert it with to_ss().")
    matrices = matrices_of(system, "estimator") if is_linear else None
    outputs, inputs = matrices.D.shape if matrices else (system.noutputs, system.ninputs)
    if inputs not in (joints, joints + 1) or outputs != 2 * joints:
        raise InputError(
            f"The estimator's inputs and outputs number {inputs} and {outputs}. Give it "
            f"{', '.join(plant.angles)} and perhaps the voltage as inputs, and the {2 * joints} "
            "states as outputs."
        )
    dt = None if system.dt is True else float(system.dt or 0)
    if not matrices:
        return _NonlinearEstimator(_RunningSystem(system), "system", dt)
    if len(matrices.A) > MOST_STATES:
        raise InputError(
            f"The estimator has {len(matrices.A)} states, and the limit is {MOST_STATES}. Reduce "
            "it, or write it as a function."
        )
    (A, B, C, D), picks = matrices, np.eye(inputs, joints + 1)
    return LinearEstimator(Discrete(A, B @ picks, C, D @ picks), dt)
