"""The compiled law beside its definition, which is evaluated with the matrix exponential."""

import math

import numpy as np
from flint import arb

from qube_homog._base.exact import balls, precise, rounded
from qube_homog.design.claim import Exact
from qube_homog.homogeneity.law import Controller

_DIRECTIONS = 24
_UNSAMPLED = 4.0  # how much worse a state that is not tried may fare


def _error_on_level(exact: Exact, controller: Controller, mu: float, level: float) -> float:
    frame, s = exact.frame, arb(level).log()
    generator = exact.generator(mu)
    directions = np.random.default_rng(0).normal(size=(len(exact.claim.A), _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    shrink = (-s * balls(generator)).exp()
    states = rounded(shrink.solve(frame.factor * balls(directions), algorithm="approx"))
    z = shrink * balls(states)

    # Rounding moves each state off its level by a little, which one Newton step finds.
    unit, turned = frame.columns(z), frame.columns(balls(generator) * z)
    square = (unit * unit).sum(axis=0)
    offset = np.log(square) / 2 * square / (unit * turned).sum(axis=0)
    moved = (
        z + (mu + 1) * z * balls(np.diag(offset)) - balls(generator) * z * balls(np.diag(offset))
    )
    u = rounded(
        balls(exact.K0) * balls(states) + (s * (1 + arb(mu))).exp() * balls(exact.K) * moved
    )

    norm_error = np.abs(np.log(controller.norm(states.T) / level) - offset).max()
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
