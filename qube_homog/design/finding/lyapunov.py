"""The designs that Lyapunov and Riccati equations give without a solver."""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import block_diag, matrix_balance, solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.exact import (
    Balls,
    Frame,
    Rational,
    balls,
    length_bound,
    precise,
    rational,
    rounded,
)
from qube_homog.design.finding.problem import Problem, Solution, scaled_to_fit
from qube_homog.design.plant.structure import Chains, balanced_frame
from qube_homog.design.plant.system import System
from qube_homog.design.proving.invariance import closed_loop_of

_UNREACHED = 1e-60  # a share of the largest variance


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


@precise()
def _precise_lyapunov(dynamics: Balls, forcing: Balls, rate: float) -> Balls:
    """Solve AX + XAᵀ + F = 0 by doubling, for poles of about that `rate`."""
    identity = balls(np.eye(dynamics.nrows()))
    inverse = (dynamics - rate * identity).solve(identity, algorithm="approx").mid()
    step = (inverse * (dynamics + rate * identity)).mid()
    X = (2 * rate * inverse * forcing * inverse.transpose()).mid()
    for _ in range(80):
        X, step = (X + step * X * step.transpose()).mid(), (step * step).mid()
        if length_bound(step) < 1e-40:
            return X
    raise ArithmeticError("the loop is not stable")


class LeastEllipsoid:
    """The least ellipsoid of a gain under the invariance LMI alone.

    At each β that is a Lyapunov equation, and its trace is convex in β. So `trace` is a lower bound
    for every design with this gain. The solution may be flat; `thickened` gives one that is not.
    """

    @precise()
    def __init__(self, problem: Problem, gain: Array) -> None:
        self._problem, self._gain = problem, gain
        self._loop = closed_loop_of(problem.system, gain)
        roomy = roomy_frame(self._loop)
        poles = np.linalg.eigvals(roomy.map(self._loop))
        self.fastest_beta = top = -2 * float(poles.real.max())
        self._rate = math.sqrt(top / 4 * np.abs(poles).max())
        entry = balls(problem.system.disturbance)
        self._forcing = entry * entry.transpose()

        # Floating point is accurate where one such solution is the unit ball.
        middle = self._solve(top / 2, self._forcing * (2 / top))
        reached, room = np.diag(rounded(middle)), np.diag(roomy.shape())
        shares = (reached / room)[reached > _UNREACHED * reached.max()]
        # A state that the disturbance does not reach still needs a size.
        self._sizes = np.maximum(reached, shares.min() * room)
        frame = Frame.of(
            middle + self._solve(top / 2, balls(np.diag(_UNREACHED * top * self._sizes)))
        )
        self._dynamics = frame.map(self._loop)
        self._output = frame.rows(rational(problem.C) + rational(problem.E) * rational(gain))
        self._forcings = frame.form(self._forcing), frame.form(np.diag(self._sizes))
        self.trace = self._best(0.0)[1]

    def _solve(self, beta: float, forcing: Balls) -> Balls:
        shifted = balls(self._loop) + beta / 2 * balls(np.eye(self._loop.nrows()))
        return _precise_lyapunov(shifted, forcing, self._rate)

    def _trace(self, beta: float, forcing: Array) -> float:
        X = _lyapunov(self._dynamics + beta / 2 * np.eye(len(forcing)), forcing)
        return abs(float(np.trace(self._output @ X @ self._output.T)))

    def _best(self, thickness: float) -> tuple[float, float]:
        def trace(share: float) -> float:
            beta, (pushes, sizes) = share * self.fastest_beta, self._forcings
            return self._trace(beta, pushes / beta + beta * thickness * sizes)

        best = minimize_scalar(
            trace, bounds=(1e-4, 0.9999), method="bounded", options={"xatol": 1e-5}
        )
        return best.x * self.fastest_beta, float(best.fun)

    @property
    def slow_limit(self) -> float:
        """The limit of β times the trace as β goes to 0."""
        return self._trace(0.0, self._forcings[0])

    @precise()
    def thickened(self, thickness: float) -> Solution | None:
        beta = self._best(thickness)[0]
        forcing = self._forcing / beta + balls(np.diag(beta * thickness * self._sizes))
        return scaled_to_fit(self._problem, Frame.of(self._solve(beta, forcing)), self._gain)


class RiccatiPoint(NamedTuple):
    """The best gain at one β, and its trace."""

    trace: float
    beta: float
    gain: Array


def riccati_path(problem: Problem) -> list[RiccatiPoint]:
    """Return the best gains, by rising β, where nothing limits them but their share of the output.

    At each β that is the LQR problem of A + β/2. It has no answer unless E weighs every input. The
    path ends where floating point can no longer solve it.
    """
    system, C, E = problem.system, problem.C, problem.E
    A, B, entry = system.A, system.B, system.disturbance
    if np.linalg.matrix_rank(E) < B.shape[1]:
        return []
    path: list[RiccatiPoint] = []

    def trace_at(log_beta: float) -> float:
        beta = math.exp(log_beta)
        shifted = A + beta / 2 * np.eye(len(A))
        with suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_continuous_are(shifted, B, C.T @ C, E.T @ E, s=C.T @ E)
            gain = -np.linalg.solve(E.T @ E, B.T @ P + E.T @ C)
            trace = float(np.trace(entry.T @ P @ entry)) / beta
            # β times the trace cannot fall as β rises, unless the solver has lost its digits.
            before = [each for each in path if beta / 3 < each.beta < beta]
            is_sound = all(each.trace * each.beta < 1.001 * trace * beta for each in before)
            if is_sound and trace > 0 and np.linalg.eigvals(shifted + B @ gain).real.max() < 0:
                path.append(RiccatiPoint(trace, beta, gain))
                return math.log(trace)
        return 1e3

    # The best β follows the slowest motion, which in a stiff plant is far below the fastest.
    fastest = np.linalg.norm(matrix_balance(A, permute=False)[0], 2) or 1.0
    grid = np.log(fastest) + np.r_[np.arange(-40.0, -16.0), np.arange(-16.0, 8.0, 0.5)]
    centre = min(grid, key=trace_at)
    minimize_scalar(trace_at, bounds=(centre - 1, centre + 1), method="bounded")
    return sorted(path, key=lambda each: each.beta)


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
