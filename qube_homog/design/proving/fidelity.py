"""The compiled law beside its definition, which is evaluated with the matrix exponential."""

import math
from typing import Any

import numpy as np
from flint import arb, arb_mat

from qube_homog._base.arrays import Array
from qube_homog._base.exact import Balls, balls, precise, rounded
from qube_homog.design.proving.claim import Exact
from qube_homog.homogeneity.law import Controller

_DIRECTIONS = 24
_UNSAMPLED = 4.0  # how much worse a state that is not tried may fare


def _diagonal(entries: Any) -> Balls:
    matrix = arb_mat(len(entries), len(entries))
    for k, entry in enumerate(entries):
        matrix[k, k] = entry
    return matrix


def _squares(columns: Balls) -> list[Any]:
    return [sum(x * x for x in column) for column in columns.transpose().tolist()]


def _dilated(generator: Balls, columns: Balls, exponents: Array) -> Balls:
    """Return each column under its own small dilation, by the exponential's series."""
    largest, factors, term = np.abs(exponents).max(), _diagonal(exponents.tolist()), columns
    for order in range(1, 3 if largest < 1e-12 else 8 if largest < 1e-5 else 80):
        term = generator * term * factors / order
        columns += term
    return columns


def _error_on_level(exact: Exact, controller: Controller, mu: float, level: float) -> float:
    frame, s = exact.frame, arb(level).log()
    generator = exact.generator(mu)
    directions = np.random.default_rng(0).normal(size=(len(exact.claim.A), _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    shrink = (-s * balls(generator)).exp()
    states = rounded(shrink.solve(frame.factor * balls(directions), algorithm="approx"))
    # Rounding moves each state off its level, so go on to the level that the compiled norm finds.
    found = np.log(controller.norm(states.T) / level)
    if not np.abs(found).max() < 1:
        return math.inf
    z = _dilated(balls(generator), shrink * balls(states), -found)

    # One Newton step from there is the norm's error, and leads to the true input.
    unit, turned = frame.columns(z), frame.columns(balls(generator) * z)
    square = (unit * unit).sum(axis=0)
    excess = [float((each - 1).mid()) for each in _squares(frame.inverse * z)]
    offset = np.log1p(excess) / 2 * square / (unit * turned).sum(axis=0)
    powers = [((s + a + b) * (1 + arb(mu))).exp() for a, b in zip(found, offset, strict=True)]
    scaled = _dilated(balls(generator), z, -offset) * _diagonal(powers)
    u = rounded(balls(exact.K0) * balls(states) + balls(exact.K) * scaled)

    norm_error = np.abs(offset).max()
    typical = math.sqrt((u * u).sum(axis=0).mean()) or 1.0
    input_error = np.linalg.norm(controller(states.T).T - u, axis=0).max() / typical
    return float(np.max([norm_error, input_error]))


@precise()
def law_error(exact: Exact, controller: Controller) -> float:
    """Return the greatest relative error of the compiled norm and input, from sampled states."""
    claim = exact.claim
    levels = {exact.lowest, math.sqrt(exact.lowest), 1.0, math.sqrt(exact.highest), exact.highest}
    with np.errstate(all="ignore"):
        errors = [
            _error_on_level(exact, controller, claim.mu, r) for r in (levels if claim.mu else {1.0})
        ]
    return _UNSAMPLED * float(np.max(errors))
