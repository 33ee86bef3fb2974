"""The designs that Lyapunov and Riccati equations give without a solver."""

import math
import warnings
from contextlib import suppress

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import block_diag, solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.exact import Balls, Frame, Rational, balls, precise, rounded
from qube_homog.design.invariance import closed_loop_of
from qube_homog.design.problem import Problem, Solution, scaled_to_fit
from qube_homog.design.structure import Chains, balanced_frame
from qube_homog.design.system import System


def _lyapunov(dynamics: Array, forcing: Array) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer is refined, or fails its checks
        return symmetric(solve_continuous_lyapunov(dynamics, -forcing))


def _definite(X: Array, floor: float) -> Array:
    """Return X with the eigenvalues that rounding has swamped raised."""
    values, axes = np.linalg.eigh(X)
    return symmetric(axes * np.maximum(values, floor * values[-1]) @ axes.T)


def roomy_frame(closed_loop: Rational) -> Frame:
    """Return the frame of a Lyapunov function of a stable loop, with no needlessly thin axis."""
    start = frame = balanced_frame(rounded(closed_loop))
    for _ in range(4):  # each pass solves in the coordinates of the last, and gains digits
        X = _lyapunov(frame.map(closed_loop), frame.form(start.shape()))
        frame = frame.then(_definite(X, 1e-12))
        if np.linalg.cond(X) < 1e6:
            break
    return frame


def thickening(problem: Problem, frame: Frame) -> Array:
    """Return the forcing, per unit of β, that keeps an ellipsoid near this one thick enough."""
    bounds = np.diag(frame.shape())
    return problem.thickness * frame.form(np.diag(bounds))


def least_ellipsoid(problem: Problem, gain: Array) -> Solution | None:
    """Minimise the trace under the invariance LMI alone. At each β that is a Lyapunov equation."""
    closed_loop = closed_loop_of(problem.system, gain)
    roomy = roomy_frame(closed_loop)
    best = first = scaled_to_fit(problem, roomy, gain)
    if first is None:
        return None
    top = -2 * np.linalg.eigvals(roomy.map(closed_loop)).real.max()
    frame = first.frame
    for _ in range(8):
        dynamics, entry = frame.map(closed_loop), frame.columns(problem.system.disturbance)
        output = frame.rows(problem.C + problem.E @ gain)
        # A trace of the first ellipsoid keeps X definite where the disturbance does not reach.
        shrunk = (np.diag(frame.shape()) / np.diag(first.frame.shape())).max()
        extra = thickening(problem, frame) + 1e-14 * shrunk * frame.form(first.frame.shape())

        def solve(share: float) -> Array:
            beta = share * top
            shifted = dynamics + beta / 2 * np.eye(len(dynamics))  # noqa: B023 (used at once)
            return _lyapunov(shifted, entry @ entry.T / beta + beta * extra)  # noqa: B023

        X = solve(
            minimize_scalar(
                lambda share: abs(np.trace(output @ solve(share) @ output.T)),  # noqa: B023
                bounds=(1e-3, 0.9999),
                method="bounded",
                options={"xatol": 1e-4},
            ).x
        )
        frame = frame.then(_definite(X, 1e-9))
        found = scaled_to_fit(problem, frame, gain)
        if found and best and found.cost <= best.cost * (1 + 1e-6):
            best = found
        if found and np.linalg.cond(X) < 1e3:
            return found if best is first else best
    return best


def riccati_gain(problem: Problem) -> Array | None:
    """Return the best gain where nothing limits it but its own share of the output.

    At each β that is the LQR problem of A + β/2. It has no answer unless E weighs every input.
    """
    system, C, E = problem.system, problem.C, problem.E
    A, B, entry = system.A, system.B, system.disturbance
    if np.linalg.matrix_rank(E) < B.shape[1]:
        return None
    gains: dict[float, Array] = {}

    def log_cost(log_beta: float) -> float:
        shifted = A + math.exp(log_beta) / 2 * np.eye(len(A))
        with suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_continuous_are(shifted, B, C.T @ C, E.T @ E, s=C.T @ E)
            gain = -np.linalg.solve(E.T @ E, B.T @ P + E.T @ C)
            if np.linalg.eigvals(shifted + B @ gain).real.max() < 0:
                cost = math.log(np.trace(entry.T @ P @ entry)) - log_beta
                gains[cost] = gain
                return cost
        return 1e3

    grid = np.log(np.linalg.norm(A, 2) or 1.0) + np.arange(-16.0, 8.0)
    centre = min(grid, key=log_cost)
    minimize_scalar(log_cost, bounds=(centre - 1, centre + 1), method="bounded")
    return gains[min(gains)] if gains else None


def _entrywise(matrix: Balls, factors: list[list[arb]]) -> Balls:
    pairs = zip(matrix.tolist(), factors, strict=True)
    return arb_mat([[x * y for x, y in zip(*pair, strict=True)] for pair in pairs]).mid()


@precise()
def gramian_design(system: System, chains: Chains, mu: float, rho: float) -> tuple[Frame, Array]:
    """Return X and K with (A0 + ρG_d)X + X(A0 + ρG_d)ᵀ = BBᵀ and KX = −Bᵀ/2.

    This X is a weighted controllability Gramian, and monotone for every admissible μ. Along the
    chains the equation is a finite recursion.
    """
    n, reached = len(system.A), chains.reached
    to_chains, basis = chains.to_chains, chains.to_chains.inv()
    drift = to_chains * (balls(system.A) + balls(system.B) * balls(chains.K0)) * basis
    levels = np.pad(chains.levels, (0, n - reached), constant_values=-9)
    shift = _entrywise(
        drift, ((levels[:, None] == levels + 1) & (levels >= 0)).astype(int).tolist()
    )
    entry = balls(np.diag(levels == 0)) * to_chains * balls(system.B)
    slowness = [
        [1 / (rho * (2 - arb(mu) * int(i + j))) if min(i, j) >= 0 else 0 for j in levels]
        for i in levels
    ]

    rest = np.zeros((0, 0))
    if reached < n:
        rest = roomy_frame(balls(rounded(drift)[reached:, reached:])).shape()
    padding = balls(block_diag(np.zeros((reached, reached)), rest))

    X = arb_mat(n, n)
    for _ in range(2 * int(levels.max(initial=0)) + 1):
        moved = shift * X
        X = _entrywise(entry * entry.transpose() - moved - moved.transpose(), slowness)
    if reached < n:  # size each block for the share of the disturbance that it gets
        pushes = Frame.of(X + padding).columns(to_chains * balls(system.disturbance))
        ratio = np.linalg.norm(pushes[reached:]) / (np.linalg.norm(pushes[:reached]) or np.inf)
        padding *= max(float(ratio * rho / -chains.unreached_poles.real.max()) ** 2, 1e-6)
    K = -(X + padding).solve(entry).transpose() * to_chains / 2
    return Frame((basis * Frame.of(X + padding).factor).mid()), rounded(K)
