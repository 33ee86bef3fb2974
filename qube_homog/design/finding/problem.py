"""The least-ellipsoid problem, and what counts as an answer to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array, symmetric
from qube_homog._base.exact import Frame, balls, precise, rational
from qube_homog.design.plant.system import System
from qube_homog.design.proving.invariance import closed_loop_of, least_invariant_scale


@dataclass(frozen=True)
class Problem:
    """Minimise the trace of the ellipsoid of z = Cx + Eu. Without a `gain`, that is free too."""

    system: System
    G0: Array
    K0: Array
    mu: float
    C: Array
    E: Array
    monotonicity_margin: float
    # Each state is also pushed by this share of its own bound. That keeps the ellipsoid thick
    # enough to survive being rounded to double precision.
    thickness: float
    gain: Array | None = None
    max_pole_radius: float | None = None
    max_input: float | None = None
    input_levels: tuple[float, ...] = (1.0,)  # the norms at which max_input is imposed
    mu_outside: float | None = None

    @property
    def degrees(self) -> list[float]:
        """Those other than 0, each of which needs a monotone dilation."""
        return [each for each in (self.mu, self.mu_outside) if each]


class Solution(NamedTuple):
    """An invariant ellipsoid, the total gain, β and the trace."""

    frame: Frame
    gain: Array
    beta: float
    cost: float


def monotonicity(problem: Problem, frame: Frame) -> float:
    """Return the greatest ε with G_d X + X G_dᵀ ⪰ εX."""
    rates = np.linalg.eigvalsh(symmetric(frame.map(problem.G0)))
    return float(2 + 2 * np.outer(problem.degrees or [0.0], rates).min())


@precise()
def level_gain(problem: Problem, frame: Frame, norm: float) -> Array:
    """Return K0 d(ln norm) − norm^(1+μ) K0, by which u on that level differs from a scaled gain."""
    dilation = (
        math.log(norm) * (balls(np.eye(len(problem.G0))) + problem.mu * balls(problem.G0))
    ).exp()
    return frame.rows(balls(problem.K0) * dilation - norm ** (1 + problem.mu) * balls(problem.K0))


def output_trace(problem: Problem, frame: Frame, gain: Array) -> float:
    output = frame.rows(rational(problem.C) + rational(problem.E) * rational(gain))
    return float((output * output).sum())


@precise()
def scaled_to_fit(problem: Problem, frame: Frame, gain: Array) -> Solution | None:
    """Return the least invariant multiple of an ellipsoid, or None if no multiple is invariant."""
    system = problem.system
    scale, beta = least_invariant_scale(system, closed_loop_of(system, gain), frame)
    if not 0 < scale < np.inf:
        return None
    fitted = Frame((frame.factor * scale**0.5).mid())
    return Solution(fitted, gain, beta, output_trace(problem, fitted, gain))
