"""The semidefinite programs. Each is posed where the last answer is the unit ball.

A solver's tolerance is then relative along every axis. Its answers are only proposals, and its
failure proves nothing.
"""

import warnings
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.errors import MissingDependencyError, install_command
from qube_homog._base.exact import (
    Frame,
    Rational,
    balls,
    both_ways,
    fraction,
    is_positive,
    precise,
    rational,
    rounded,
)
from qube_homog.design.finding.lyapunov import thickening
from qube_homog.design.finding.problem import Problem, Solution, level_gain
from qube_homog.design.proving.invariance import closed_loop_of
from qube_homog.design.proving.observing import Corner

try:
    import cvxpy as cp
except ImportError:
    raise MissingDependencyError(
        f"This design needs a solver. Install it with: {install_command('cvxpy')}. On Windows for "
        "ARM it has no wheel, so use the x64 build of Python there."
    ) from None

_THINNEST = 1e-5  # no axis collapses in one step; the next one starts from what is left
_INPUT_SPARED = 1.5e-3


def _solved(problem: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "may be inaccurate": the certificate is the judge
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1, max_iter=60)
        except BaseException as error:
            # cvxpy raises many kinds on numbers out of range, and Clarabel's panic is no Exception.
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            return False
    return all(
        each.value is not None and np.isfinite(each.value).all() for each in problem.variables()
    )


def _both_ways(matrix: Any) -> Any:
    return matrix + matrix.T


def _evening(sizes: Array) -> Array:
    """Return the congruence that makes all rows weigh alike in an inequality of such sizes."""
    values, axes = np.linalg.eigh(sizes)
    return np.asarray((axes / np.sqrt(np.maximum(np.abs(values), 1.0))).T)


def _evened(inequality: Any, sizes: Array) -> Any:
    weights = _evening(sizes)
    return _both_ways(weights @ inequality @ weights.T) / 2


def improve(
    problem: Problem, centre: Solution, beta: float
) -> tuple[tuple[Frame, Array] | None, bool]:
    """Return the least ellipsoid at one β and its gain, or else whether it is infeasible.

    Where the limit on u is out of reach, the answer comes as near as it can.
    """
    system, frame, base = problem.system, centre.frame, centre.gain
    n, m = system.B.shape
    X, excess = cp.Variable((n, n), symmetric=True), cp.Variable(nonneg=True)
    # The change of the gain is measured by its effect on the loop.
    B = frame.columns(system.B)
    _, strengths, directions = np.linalg.svd(B, full_matrices=False)
    useful = strengths > 1e-12 * strengths.max(initial=0)
    is_free = problem.gain is None and useful.any()
    unit = max(beta, problem.max_pole_radius or 0.0)
    input_units = unit * directions[useful].T / strengths[useful]
    change: Any = input_units @ cp.Variable((useful.sum(), n)) if is_free else np.zeros((m, n))

    dynamics = frame.map(closed_loop_of(system, base))
    closed_loop = dynamics @ X + B @ change
    entry = frame.columns(system.disturbance) / beta
    decay = -_both_ways(closed_loop) / beta - X - entry @ entry.T - thickening(problem, frame)
    constraints = [X >> _THINNEST * np.eye(n), _evened(decay, _both_ways(dynamics) / beta) >> 0]
    for mu in problem.degrees:
        generator = np.eye(n) + mu * frame.map(problem.G0)
        growth = _both_ways(generator @ X) - problem.monotonicity_margin * X
        constraints.append(_evened(growth, _both_ways(generator)) >> 0)
    if problem.max_pole_radius and is_free:
        scaled = closed_loop / (problem.max_pole_radius * (1 - 1e-5))
        constraints.append(cp.bmat([[X, scaled], [scaled.T, X]]) >> 0)
    if problem.max_input:
        for norm in problem.input_levels:
            u = norm ** (1 + problem.mu) * (frame.rows(base) @ X + change)
            u = (u + level_gain(problem, frame, norm) @ X) / (
                (1 - _INPUT_SPARED) * problem.max_input
            )
            constraints.append(cp.bmat([[X, u.T], [u, (1 + excess) * np.eye(m)]]) >> 0)

    output = frame.rows(problem.C + problem.E @ base)
    size = np.linalg.norm(output) or 1.0
    cost = cp.trace(output.T @ output / size**2 @ X)
    if is_free and problem.E.any():
        # (C + EK) X (C + EK)ᵀ is linear in X and the change, but for one square of the change.
        weighted = np.linalg.qr(problem.E, "r") @ change / size
        square = cp.Variable((weighted.shape[0],) * 2, symmetric=True)
        constraints.append(cp.bmat([[square, weighted], [weighted.T, X]]) >> 0)
        cost += 2 * cp.trace(output.T @ problem.E @ change) / size**2 + cp.trace(square)
    # The last term holds axes that the output does not see near their present size.
    objective = cost + 1e-7 * cp.trace(X) + 1e3 * excess
    program = cp.Problem(cp.Minimize(objective), constraints)
    if not _solved(program):
        return None, program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
    try:
        moved = frame.then(symmetric(X.value))
    except np.linalg.LinAlgError:
        return None, False
    if not is_free:
        return (moved, base), False
    with precise():
        step = balls(np.linalg.solve(X.value, change.value.T).T) * frame.inverse
        return (moved, rounded(balls(base) + step)), False


def rounder(problem: Problem, frame: Frame, closed_loop: Rational) -> tuple[Frame | None, bool]:
    """Move towards an ellipsoid that the loop shrinks and the dilation grows.

    Also tell whether the solver's dual proves, in exact arithmetic, that there is none.
    """
    n = len(problem.G0)
    identity = rational(np.eye(n))
    base = identity - rational(np.eye(n) * problem.monotonicity_margin / 2)
    generators = [base + rational(np.eye(n) * mu) * rational(problem.G0) for mu in problem.degrees]
    slowest = -np.linalg.eigvals(frame.map(closed_loop)).real.max()
    flows = [-closed_loop * rational(np.eye(n) / slowest), *generators]
    X, room = cp.Variable((n, n), symmetric=True), cp.Variable()
    whitened = [frame.map(flow) for flow in flows]
    weights = [_evening(_both_ways(each)) for each in whitened]
    inequalities = [
        _both_ways(w @ each @ X @ w.T) >> room * np.eye(n)
        for each, w in zip(whitened, weights, strict=True)
    ]
    if not _solved(cp.Problem(cp.Maximize(room), [*inequalities, X >> 0, cp.trace(X) == n])):
        return None, False

    # If some Z ⪰ 0 make the sum of Zᵀflow + flowᵀZ negative definite, no X has all flows grow it.
    if room.value < 0:
        back, total = rational(rounded(frame.inverse)), 0 * identity
        for flow, w, inequality in zip(flows, weights, inequalities, strict=True):
            values, axes = np.linalg.eigh(symmetric(inequality.dual_value))
            root = rational((axes * np.sqrt(values.clip(0))).T @ w) * back
            total += both_ways(root.transpose() * root * flow)
        if is_positive(-total):
            return None, True
    values, axes = np.linalg.eigh(symmetric(X.value))
    floor = 1e-9 if room.value > 1e-7 else 1e-4
    return frame.then(symmetric(axes * values.clip(floor) @ axes.T)), False


def common_lyapunov(
    loops: list[tuple[Array, Array, Array]], keep: float, limits: Array, metric: Array
) -> Array | None:
    """Return a P with V⁺ < keep·V for V = ξᵀPξ, under each ξ⁺ = Fξ + Gw with |w| ≤ ‖Wξ‖.

    `loops` holds each (F, G, W). The ellipsoid V ≤ 1 reaches as far along the first axis as
    |limits·ξ| ≤ 1 allows, and `metric` is a guess of its shape. The answer is checked exactly.
    """
    n, back = len(metric), np.linalg.inv(metric)
    P, weights = cp.Variable((n, n), symmetric=True), cp.Variable(len(loops), nonneg=True)
    constraints = [cp.bmat([[np.eye(1), row], [row.T, P]]) >> 0 for row in (limits @ back)[:, None]]
    first, last = np.eye(n, n + 1), np.eye(1, n + 1, n)
    for k, (F, G, W) in enumerate(loops):
        step, bound = metric @ np.hstack([F @ back, G]), W @ back @ first
        # A tenth more decay than is claimed leaves room for the solver's tolerance.
        change = (step.T @ P @ step - keep**1.1 * first.T @ P @ first) / (1 - keep)
        surplus = weights[k] * (last.T @ last - (1 + 1e-4) * bound.T @ bound) - change
        constraints.append(_both_ways(surplus) >> 1e-6 * np.eye(n + 1))
    if not _solved(cp.Problem(cp.Minimize(metric[:, 0] @ P @ metric[:, 0]), constraints)):
        return None
    found = symmetric(metric.T @ P.value @ metric)
    exact, state, push = rational(found), rational(first), rational(last)
    for weight, (F, G, W) in zip(weights.value * (1 - keep), loops, strict=True):
        step, bound = rational(np.hstack([F, G])), rational(W) * state
        surplus = fraction(weight) * (push.transpose() * push - bound.transpose() * bound)
        surplus += fraction(keep) * state.transpose() * exact * state
        if not (weight >= 0 and is_positive(surplus - step.transpose() * exact * step)):
            return None
    return found if is_positive(exact) else None


def least_for_corners(corners: list[Corner], frame: Frame, beta: float) -> Frame | None:
    """Return the shape of the least ellipsoid that is invariant at every corner, at one β."""
    loops, pushes = (
        [to(each[k]) for each in corners] for k, to in enumerate((frame.map, frame.form))
    )
    identity, size = np.eye(len(loops[0])), max(np.linalg.norm(each, 2) for each in pushes)
    X = cp.Variable(identity.shape, symmetric=True)
    constraints = [X >> _THINNEST * identity]
    for loop, push in zip(loops, pushes, strict=True):
        decay = -_both_ways(loop @ X) / beta - X - push / size - 1e-3 * identity
        constraints.append(_evened(decay, _both_ways(loop) / beta) >> 0)
    factor = rounded(frame.factor)
    weights = factor.T @ factor / np.linalg.norm(factor, 2) ** 2 + 1e-4 * identity
    if not _solved(cp.Problem(cp.Minimize(cp.trace(weights @ X)), constraints)):
        return None
    shape = symmetric(np.asarray(X.value))
    return frame.then(shape) if np.linalg.eigvalsh(shape)[0] > 0 else None
