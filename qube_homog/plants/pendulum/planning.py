"""Finding a swing-up for a model: a voltage from hanging to upright, and gains along its path.

A plan is its voltage at evenly spaced knots. Its length is a fixed number of the pendulum's swings.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from qube_homog._base.arrays import Array
from qube_homog._base.jit import kernel
from qube_homog.plants.pendulum.dynamics import accelerations, model_record
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.setup import KNOTS

ROWS = 201
_LENGTH = 12.0  # in units of one over the pendulum's frequency, so about 1.1 s
MOST_VOLTAGE, _WIDEST_ARM = 4.1, 0.95  # which leave the feedback room
_END_SCALES = np.array([1e-3, 1e-3, 1e-2, 1e-2])  # an error at the end that is as good as none
_RATE_WEIGHT = 0.7
_LATE_WEIGHT = 8.0  # the feedback needs its room most near the top
_ERROR_SCALES = np.array([0.3, 0.15, 4.0, 4.0])  # errors that cost as much as 1 V
_END_WEIGHT = 3.0  # times the LQR's cost at the top


class Plan(NamedTuple):
    """Each row has the state, the volts and the four gains. α starts at π and does not wrap."""

    duration: float
    rows: Array


def _duration(model: Parameters) -> float:
    return _LENGTH / model.pendulum_frequency


@kernel
def _roll(model: Parameters, states: Array, volts: Array, dt: float) -> None:
    """Fill each path of `states` from its first row, by Runge and Kutta."""
    for path in range(states.shape[1]):
        for k in range(len(states) - 1):
            x, after, rate = states[k, path], states[k + 1, path], (0.0, 0.0, 0.0, 0.0)
            for i in range(4):
                after[i] = x[i]
            for share, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                h, u = share * dt, volts[k, path] + share * (volts[k + 1, path] - volts[k, path])
                at = x[0] + h * rate[0], x[1] + h * rate[1], x[2] + h * rate[2], x[3] + h * rate[3]
                arm, pendulum = accelerations(model, at, u)
                rate = at[2], at[3], arm, pendulum
                for i in range(4):
                    after[i] += weight * dt * rate[i]


def _rolled(model: Parameters, starts: Array, volts: Array) -> Array:
    """Return the states by row and path. `volts` has a column for each path."""
    states = np.zeros((*volts.shape, 4)) + starts
    _roll(model_record(model), states, np.ascontiguousarray(volts), _duration(model) / (ROWS - 1))
    return states


def _paths(model: Parameters, knots: Array) -> tuple[Array, Array]:
    """Return the states and the volts of each column of `knots`."""
    places = np.linspace(0, KNOTS - 1, ROWS)
    volts = (1 - np.abs(places[:, None] - np.arange(KNOTS))).clip(0) @ knots
    return _rolled(model, np.array([0, math.pi, 0, 0]), volts), volts


def _miss(end: Array) -> Array:
    """Return the distance from rest on top, which the pendulum may reach from either side."""
    return np.array([end[..., 0], 2 * np.sin(end[..., 1] / 2), end[..., 2], end[..., 3]])


def solve(model: Parameters, start: Array) -> Array:
    """Return the knots near `start` with the least voltage and change that end at rest on top."""
    from scipy.optimize import minimize

    @functools.lru_cache(1)
    def demands(point: bytes) -> tuple[Array, Array]:
        """Return the miss at the end and the arm's room on the way, and their slopes."""
        states = _paths(model, np.frombuffer(point)[:, None] + 1e-6 * np.eye(KNOTS, KNOTS + 1))[0]
        misses = _miss(states[-1]) * (_END_SCALES[0] / _END_SCALES)[:, None]
        values = np.vstack([misses, _WIDEST_ARM**2 - states[4::4, :, 0] ** 2])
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
    found = minimize(
        lambda at: (at @ weights @ at, 2 * weights @ at),
        start.clip(-MOST_VOLTAGE, MOST_VOLTAGE),
        jac=True,
        method="SLSQP",
        bounds=[(-MOST_VOLTAGE, MOST_VOLTAGE)] * (KNOTS - 1) + [(0, 0)],
        constraints=constraints,
        options={"maxiter": 150, "ftol": 1e-5},
    )
    knots = np.asarray(found.x)
    for _ in range(6):  # the search may end before it arrives, and Newton's steps go the rest
        miss, slopes = (each[:4] for each in demands(knots.tobytes()))
        is_free = (np.abs(knots) < MOST_VOLTAGE - 0.02) & (np.arange(KNOTS) < KNOTS - 1)
        change = np.linalg.lstsq(slopes * is_free, -miss)[0].clip(-0.2, 0.2)
        knots = (knots + change).clip(-MOST_VOLTAGE, MOST_VOLTAGE)
    return knots


def _gains(model: Parameters, states: Array, volts: Array) -> Array:
    """Return the time-varying LQR along a path."""
    nudges = np.tile(1e-6 * np.eye(6, 5), (ROWS - 1, 1))  # the last of each six is none
    inputs = np.repeat([volts[:-1], volts[1:]], 6, axis=1) + nudges[:, 4]
    after = _rolled(model, np.repeat(states[:-1], 6, axis=0) + nudges[:, :4], inputs)[1]
    after, weights = after.reshape(-1, 6, 4).transpose(0, 2, 1), np.diag(_ERROR_SCALES**-2)
    pairs = [(each[:, :4], each[:, 4:]) for each in (after[..., :5] - after[..., 5:]) / 1e-6]
    cost, gains = _END_WEIGHT * solve_discrete_are(*pairs[-1], weights, np.eye(1)), []
    for A, B in reversed(pairs):
        gain = -(B.T @ cost @ A) / (1 + B.T @ cost @ B)
        cost = weights + gain.T @ gain + (A + B @ gain).T @ cost @ (A + B @ gain)
        gains.append(gain[0])
    return np.array([*gains[::-1], gains[0]])


def _arrives(model: Parameters, knots: Array) -> bool:
    states = _paths(model, knots[:, None])[0][:, 0]
    is_within = (
        np.abs(knots).max() <= MOST_VOLTAGE and np.abs(states[:, 0]).max() < _WIDEST_ARM + 0.02
    )
    return bool(is_within and (np.abs(_miss(states[-1])) < _END_SCALES).all())


@functools.lru_cache(32)
def knots_for(model: Parameters, start: tuple[float, ...]) -> tuple[float, ...] | None:
    """Return `start` if it suits the model, or else a plan near it, or None if there is none."""
    if _arrives(model, np.array(start)):
        return start
    for scale in (1.0, 0.7, 0.45):  # a stronger motor needs less
        knots = solve(model, scale * np.array(start)).round(6)
        if _arrives(model, knots):
            return tuple(knots.tolist())
    return None


@functools.lru_cache(32)
def plan_for(model: Parameters, start: tuple[float, ...]) -> Plan | None:
    if not (knots := knots_for(model, start)):
        return None
    states, volts = (each[:, 0] for each in _paths(model, np.array(knots)[:, None]))
    return Plan(_duration(model), np.column_stack([states, volts, _gains(model, states, volts)]))
