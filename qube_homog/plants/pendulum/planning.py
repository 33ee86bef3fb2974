"""Finding a swing-up for a model: a voltage from hanging to upright, and gains along its path.

A plan is its voltage at evenly spaced knots. Its length is a fixed number of the pendulum's swings.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from qube_homog._base.arrays import Array
from qube_homog.plants.pendulum.dynamics import accelerations
from qube_homog.plants.pendulum.parameters import Parameters

KNOTS, ROWS = 21, 201
_LENGTH = 12.0  # in units of one over the pendulum's frequency, so about 1 s
_MOST_VOLTAGE, _WIDEST_ARM = 4.1, 0.95  # which leaves the feedback room
_END_SCALES = np.array([1e-3, 1e-3, 1e-2, 1e-2])  # an error at the end that is as good as none
_RATE_WEIGHT = 0.7
_LATE_WEIGHT = 8.0  # the feedback needs its room most near the top
_ERROR_SCALES = np.array([0.3, 0.15, 4.0, 4.0])  # errors that cost as much as 1 V
_END_WEIGHT = 3.0


class Plan(NamedTuple):
    """Each row has the state, the volts and the four gains. α starts at π and does not wrap."""

    duration: float
    rows: Array


def _duration(model: Parameters) -> float:
    return _LENGTH / model.pendulum_frequency


def _stepped(model: Parameters, x: Array, start: Array, end: Array) -> Array:
    """Return the states one row later by Runge and Kutta, under volts that change evenly."""

    def rate(at: Array, volts: Array) -> Array:
        return np.array([at[2], at[3], *accelerations(model, at, volts)])

    dt, middle = _duration(model) / (ROWS - 1), (start + end) / 2
    first = rate(x, start)
    second = rate(x + dt / 2 * first, middle)
    third = rate(x + dt / 2 * second, middle)
    return np.asarray(x + dt / 6 * (first + 2 * (second + third) + rate(x + dt * third, end)))


def _path(model: Parameters, knots: Array) -> tuple[Array, Array]:
    """Return the states and the volts in each row. A matrix of `knots` has a plan in each column."""
    places = np.linspace(0, KNOTS - 1, ROWS)
    volts = (1 - np.abs(places[:, None] - np.arange(KNOTS))).clip(0) @ knots
    states = [np.multiply.outer([0, math.pi, 0, 0], np.ones_like(knots[0]))]
    for k in range(ROWS - 1):
        states.append(_stepped(model, states[-1], volts[k], volts[k + 1]))
    return np.array(states), volts


def _miss(end: Array) -> Array:
    return np.asarray(np.array([end[0], 2 * np.cos((end[1] - math.pi) / 2), *end[2:]]).T / _END_SCALES)


def solve(model: Parameters, start: Array) -> Array:
    """Return the knots near `start` with the least voltage and change that end at rest on top."""
    from scipy.optimize import minimize

    @functools.lru_cache(1)
    def demands(point: bytes) -> tuple[Array, Array]:
        """Return the miss at the end and the arm's room on the way, and their slopes."""
        states = _path(model, np.frombuffer(point)[:, None] + 1e-6 * np.eye(KNOTS, KNOTS + 1))[0]
        values = np.vstack([1e-3 * _miss(states[-1]).T, _WIDEST_ARM**2 - states[4::4, 0] ** 2])
        return values[:, -1], (values[:, :-1] - values[:, -1:]) / 1e-6

    changes = _RATE_WEIGHT * np.diff(np.eye(KNOTS), axis=0, prepend=0)
    lateness = np.diag(1 + _LATE_WEIGHT * np.linspace(0, 1, KNOTS) ** 4)
    weights = (lateness + changes.T @ changes) / 100
    constraints: Any = [
        {
            "type": kind,
            "fun": lambda at, rows=rows: demands(at.tobytes())[0][rows],
            "jac": lambda at, rows=rows: demands(at.tobytes())[1][rows],
        }
        for kind, rows in (("eq", slice(4)), ("ineq", slice(4, None)))
    ]
    return minimize(
        lambda at: (at @ weights @ at, 2 * weights @ at),
        start.clip(-_MOST_VOLTAGE, _MOST_VOLTAGE),
        jac=True,
        method="SLSQP",
        bounds=[(-_MOST_VOLTAGE, _MOST_VOLTAGE)] * (KNOTS - 1) + [(0, 0)],
        constraints=constraints,
        options={"maxiter": 150, "ftol": 1e-5},
    ).x


def _gains(model: Parameters, states: Array, volts: Array) -> Array:
    """Return the time-varying LQR along a path."""
    nudged = np.vstack([states[:-1].T, 0 * volts[:-1]])[:, None] + 1e-6 * np.eye(5, 6)[..., None]
    after = _stepped(model, nudged[:4], volts[:-1] + nudged[4], volts[1:] + nudged[4])
    slopes, weights = (after[:, :5] - after[:, 5:]) / 1e-6, np.diag(_ERROR_SCALES**-2)
    pairs = [np.split(each, [4], axis=1) for each in slopes.transpose(2, 0, 1)]
    cost, gains = _END_WEIGHT * solve_discrete_are(*pairs[-1], weights, np.eye(1)), []
    for A, B in reversed(pairs):
        gain = -(B.T @ cost @ A) / (1 + B.T @ cost @ B)
        cost = weights + gain.T @ gain + (A + B @ gain).T @ cost @ (A + B @ gain)
        gains.append(gain[0])
    return np.array([*gains[::-1], gains[0]])


@functools.lru_cache(16)
def _fitted(model: Parameters, start: tuple[float, ...]) -> tuple[Array, Array, Array] | None:
    knots = np.array(start)
    for may_solve in (True, False):
        states, volts = _path(model, knots)
        if np.abs(_miss(states[-1])).max() < 1 and np.abs(states[:, 0]).max() < 1.2 * _WIDEST_ARM:
            return knots, states, volts
        if may_solve:
            knots = solve(model, knots)
    return None


def _planned_with(model: Parameters) -> Parameters:
    return model.model_copy(update={"delay": 0.0, "dead_band": 0.0, "static_friction": 0.0})


def knots_for(model: Parameters, start: tuple[float, ...]) -> list[float] | None:
    """Return `start` if it suits the model, or else a plan near it, or None if there is none."""
    found = _fitted(_planned_with(model), start)
    return found[0].tolist() if found else None


@functools.lru_cache(16)
def plan_for(model: Parameters, start: tuple[float, ...]) -> Plan | None:
    if not (found := _fitted(_planned_with(model), start)):
        return None
    return Plan(_duration(model), np.column_stack([*found[1:], _gains(model, *found[1:])]))
