"""The least-trace problem as a semidefinite program, with a search over β."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import Array, symmetric, whitened
from qube_homog.design.structure import Homogenization
from qube_homog.design.system import System
from qube_homog.homogeneity.law import modal_basis

_SHARES_OF_LARGEST_BETA = (0.95, 0.75, 0.5, 0.3, 0.17, 0.08, 0.03, 0.01, 0.002, 0.0002)


@dataclass(frozen=True)
class Request:
    """Minimise tr(weights X). Without a fixed total `gain`, the gain is a variable too."""

    system: System
    structure: Homogenization
    mu: float
    weights: Array
    monotonicity_margin: float
    largest_beta: float
    slack: float  # by how much every inequality is tightened, so that rounding cannot break it
    gain: Array | None = None
    max_pole_radius: float | None = None
    max_input: float | None = None
    input_levels: tuple[float, ...] = (1.0,)  # the norms at which max_input is imposed


class Solution(NamedTuple):
    """An ellipsoid, the total gain and β."""

    X: Array
    gain: Array
    beta: float


def _solved(problem: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "may be inaccurate": the certificate is the judge
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _symmetric_part(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


class _Program:
    """The problem in coordinates where a guess of X is the identity and the largest β is 1."""

    def __init__(self, request: Request, guess: Array) -> None:
        self.request = request
        self.factor = factor = np.linalg.cholesky(guess)
        system, K0, rate = request.system, request.structure.K0, request.largest_beta
        n, m = system.B.shape
        self.base = K0 if request.gain is None else request.gain
        self.beta, self.inverse_beta = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self.X = X = cp.Variable((n, n), symmetric=True)
        self.Y = Y = cp.Variable((m, n)) if request.gain is None else cp.Constant(np.zeros((m, n)))

        B = np.linalg.solve(factor, system.B) / rate
        self.input_units = np.linalg.pinv(np.linalg.svd(B, full_matrices=False)[0].T @ B)
        self.input_units = np.pad(self.input_units, ((0, 0), (0, m - self.input_units.shape[1])))
        drift = whitened(system.A + system.B @ self.base, factor) / rate
        closed_loop = drift @ X + B @ self.input_units @ Y
        entry = np.linalg.solve(factor, system.disturbance) / rate
        forcing = entry @ entry.T
        generator = whitened(request.structure.generator(request.mu), factor)
        tight = 1 - request.slack

        decay = 2 * _symmetric_part(closed_loop) + self.beta / tight * X
        constraints = [
            X >> 1e-4 * np.eye(n),  # no axis collapses; the next guess starts from what is left
            decay + self.inverse_beta * forcing << 0,
            2 * _symmetric_part(generator @ X) >> request.monotonicity_margin * X,
        ]
        if request.max_pole_radius:
            disc = tight * request.max_pole_radius / rate * X
            constraints.append(cp.bmat([[disc, closed_loop], [closed_loop.T, disc]]) >> 0)
        if request.max_input:
            basis, levels = modal_basis(request.structure.G0)
            for norm in request.input_levels:
                dilation = basis * norm ** (1 - request.mu * levels) @ np.linalg.inv(basis)
                u = K0 @ dilation @ factor @ X + norm ** (1 + request.mu) * self.input_units @ Y
                u = u / ((tight - 1e-3) * request.max_input)
                constraints.append(cp.bmat([[X, u.T], [u, np.eye(m)]]) >> 0)
        cost = factor.T @ request.weights @ factor
        self.problem = cp.Problem(cp.Minimize(cp.trace(cost / np.trace(cost) @ X)), constraints)

    def solve(self, share: float) -> Solution | None:
        self.beta.value, self.inverse_beta.value = share, 1 / share
        if not _solved(self.problem):
            return None
        try:
            X = symmetric(self.factor @ self.X.value @ self.factor.T)
            np.linalg.cholesky(X)
            extra = self.input_units @ self.Y.value @ np.linalg.inv(self.factor @ self.X.value)
        except np.linalg.LinAlgError:
            return None
        return Solution(X, self.base + extra, share * self.request.largest_beta)


def least_trace(request: Request, guess: Array) -> Solution | None:
    """Search β, in which the problem is not convex. Return None if no β is feasible."""
    found: list[tuple[float, Solution]] = []

    def log_trace(share: float) -> float:
        solution = program.solve(share)
        if solution is None:
            return 1e3
        found.append((math.log(np.trace(request.weights @ solution.X)), solution))
        return found[-1][0]

    def best() -> Solution:
        return min(found, key=lambda each: each[0])[1]

    program = _Program(request, guess)
    costs: list[float] = []
    for share in _SHARES_OF_LARGEST_BETA:
        costs.append(log_trace(share))
        if costs[-1] > min(costs):
            break
    if not found:
        return None

    index = int(np.argmin(costs))
    edges = (1.0, *_SHARES_OF_LARGEST_BETA, 1e-5)
    program = _Program(request, best().X)
    minimize_scalar(
        lambda logarithm: log_trace(math.exp(logarithm)),
        bounds=(math.log(edges[index + 2]), math.log(edges[index])),
        method="bounded",
        options={"xatol": 3e-3, "maxiter": 16},
    )
    # Scaled by its own answer, the solver's tolerance is relative along every axis.
    winner = best()
    return _Program(request, winner.X).solve(winner.beta / request.largest_beta) or winner


def feasible_degrees(request: Request, guess: Array) -> tuple[float, float]:
    """Return, by bisection, the ends of the interval of μ in which a fixed gain can be upgraded."""
    factor = np.linalg.cholesky(guess)
    system = request.system
    drift = whitened(system.A + system.B @ request.gain, factor) / request.largest_beta
    identity = np.eye(len(drift))
    X, mu = cp.Variable(drift.shape, symmetric=True), cp.Parameter()
    growth = 2 * X + 2 * mu * _symmetric_part(whitened(request.structure.G0, factor) @ X)
    problem = cp.Problem(
        cp.Minimize(cp.trace(X)),
        [
            X >> identity,
            2 * _symmetric_part(drift @ X) + 0.01 * X << 0,
            growth >> request.monotonicity_margin * X,
        ],
    )

    def end(limit: float) -> float:
        inside, outside, trial = 0.0, limit, limit
        while abs(outside - inside) > 2e-3:
            mu.value = trial
            inside, outside = (trial, outside) if _solved(problem) else (inside, trial)
            trial = (inside + outside) / 2
        return math.trunc(inside * 1000) / 1000

    return end(-1.0), end(1 / request.structure.controllability_index)
