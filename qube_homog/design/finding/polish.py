"""Going on from where the semidefinite program stops.

Its disc asks that X itself prove where the poles lie, which is far more than that they lie there.
So the gain is improved under the true constraint, by descent on Lyapunov equations.
"""

import math
import time
import warnings

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.optimize import minimize

from qube_homog._base.arrays import Array
from qube_homog._base.exact import balls, precise, rounded
from qube_homog.design.finding.descent import merit
from qube_homog.design.finding.fixed_gain import least_for_gain
from qube_homog.design.finding.lyapunov import thickening
from qube_homog.design.finding.problem import Problem, Solution
from qube_homog.design.proving.invariance import closed_loop_of

_BARRIERS = (1e-2, 1e-3, 1e-4)  # the weight of the poles' nearness to the disc's edge
_INPUT_PENALTY = 2e3
_INPUT_SOUGHT = 0.996
_OUTSIDE = 1e3


def _better_gain(problem: Problem, start: Solution) -> Array:
    """Return a local minimum of the trace under every condition but monotonicity."""
    system, frame, radius = problem.system, start.frame, problem.max_pole_radius
    A, B = frame.map(closed_loop_of(system, start.gain)), frame.columns(system.B)
    entry, extra = frame.columns(system.disturbance), thickening(problem, frame)
    C, base, identity = frame.rows(problem.C), frame.rows(start.gain), np.eye(len(A))
    units = start.beta * np.linalg.pinv(B) @ np.linalg.svd(B, full_matrices=False)[0]

    def objective(point: Array, barrier: float) -> tuple[float, Array]:
        change = units @ point[1:].reshape(-1, len(A))
        beta, loop, gain = start.beta * math.exp(min(point[0], 50)), A + B @ change, base + change
        poles = np.linalg.eigvals(loop)
        if poles.real.max() >= -beta / 2 or np.abs(poles).max() >= (radius or math.inf):
            return _OUTSIDE, np.zeros_like(point)
        shifted, forcing = loop + beta / 2 * identity, entry @ entry.T / beta
        X = solve_continuous_lyapunov(shifted, -forcing - beta * extra)
        output = C + problem.E @ gain
        cost = np.trace(output @ X @ output.T)
        if not cost > 0:
            return _OUTSIDE, np.zeros_like(point)
        value, weight = math.log(cost), output.T @ output / cost
        slope = 2 * problem.E.T @ output @ X / cost
        if problem.max_input:
            squares, axes = np.linalg.eigh(gain @ X @ gain.T)
            largest = max(squares[-1], 1e-300)
            excess = max(math.log(largest / (_INPUT_SOUGHT * problem.max_input) ** 2), 0)
            worst = 2 * _INPUT_PENALTY * excess / largest * np.outer(axes[:, -1], axes[:, -1])
            value += _INPUT_PENALTY * excess**2
            weight, slope = weight + gain.T @ worst @ gain, slope + 2 * worst @ gain @ X
        adjoint = solve_continuous_lyapunov(shifted.T, -weight)
        slope = slope + 2 * B.T @ adjoint @ X
        if radius:
            step = loop / radius
            echo, echo_adjoint = (
                solve_discrete_lyapunov(m, identity, "bilinear") for m in (step, step.T)
            )
            if not np.trace(echo) > 0:
                return _OUTSIDE, np.zeros_like(point)
            value += barrier * math.log(np.trace(echo))
            slope += 2 * barrier / (radius * np.trace(echo)) * B.T @ echo_adjoint @ step @ echo
        along_beta = np.trace(adjoint @ (beta * X - forcing + beta * extra))
        return value, np.append(along_beta, units.T @ slope)

    point = np.zeros(1 + units.shape[1] * len(A))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a poor step only gives a gain that is not taken
        for barrier in _BARRIERS:
            options = {"maxiter": 150, "gtol": 1e-4}
            point = minimize(objective, point, (barrier,), "BFGS", True, options=options).x
    with precise():
        return rounded(
            balls(start.gain) + balls(units @ point[1:].reshape(-1, len(A))) * frame.inverse
        )


def polish(problem: Problem, start: Solution, deadline: float) -> Solution:
    """Return a solution that is no worse, with the least ellipsoid of its own gain."""
    best = least_for_gain(problem, start.gain, deadline, start)[0] or start
    best = min(start, best, key=lambda each: merit(problem, each))
    for _ in range(20):
        before, goal = merit(problem, best), _better_gain(problem, best)
        for share in (1.0, 0.4):  # monotonicity may cost more than the whole step gains
            gain = best.gain + share * (goal - best.gain)
            loop = best.frame.map(closed_loop_of(problem.system, gain))
            is_stable = np.linalg.eigvals(loop).real.max() < 0
            found = least_for_gain(problem, gain, deadline)[0] if is_stable else None
            if found and merit(problem, found) < before + 1e-6:
                best = found
                break
        if not merit(problem, best) < before - 1e-3 or time.monotonic() > deadline:
            break
    return best
