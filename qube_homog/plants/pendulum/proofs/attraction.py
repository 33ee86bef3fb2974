"""That the sampled loop returns to its settled set, with the gain moving over the whole clamp.

The Kalman filter's innovation does not depend on the gain. So the estimate is η + ξ, where η moves
under that innovation at the floor's gain and stays in the settled set, and ξ⁺ = (F + GK(r))ξ + Gw.
Here w = (K(r) − K(floor))η. It is 0 until the norm passes the floor, and by then ξ is large enough
for |w| ≤ c‖W(r)ξ‖. One quadratic function that falls for every r and w takes ξ to 0.
"""

import itertools
import math
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.analysis.responses import MARGIN
from qube_homog.core.modes import Feedback
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.design.sampling import zero_order_hold
from qube_homog.homogeneity.law import Controller
from qube_homog.parts.estimators.kalman import ZERO_LEARNS_WITHIN
from qube_homog.plants.pendulum.proofs.filter_error import limits_on_the_way
from qube_homog.plants.pendulum.proofs.loop_bounds import DoesNotCloseError, Settled

_CELLS = 16
_SLOWEST_RETURN = 0.2  # 1/s


def _bow(law: Controller, low: float, high: float, metric: Array) -> float:
    """Bound how far the gain strays from the chord between two norms, per unit of ‖metric·ξ‖."""
    constants = law.law
    powers = (constants.mu_outside if low >= 1 else constants.mu) * (1 + constants.levels)
    sizes = np.linalg.norm(constants.to_modal @ np.linalg.inv(metric), axis=1)
    bending = powers**2 * np.maximum(low**powers, high**powers) * np.abs(constants.modal_gain[0])
    return float(math.log(high / low) ** 2 / 8 * bending @ sizes)


def _cases(settled: Settled) -> tuple[list[tuple[Array, Array]], float]:
    """Return each gain with the matrix that bounds its w, and the most that η adds to the volts."""
    law, estimate = settled.controller.norm, settled.loop.signals["estimate"]
    cases, most = [(settled.gain, np.zeros((4, 4)))], 0.0
    if settled.controller.law.kind != Feedback.HOMOGENEOUS:
        return cases, most
    if math.isinf(law.law.log_ceiling) or np.linalg.matrix_rank(law.law.to_modal) < 4:
        raise DoesNotCloseError("the proof needs a norm of the whole state, with a ceiling")
    logs = [np.linspace(end, 0, _CELLS + 1) for end in (law.law.log_floor, law.law.log_ceiling)]
    norms = np.exp(np.unique(logs))
    inside = settled.reach(norms[0])

    def peaks(rows: Array) -> Array:
        return np.asarray(MARGIN * settled.responses.peaks(rows @ estimate) @ settled.sizes)

    for low, high in itertools.pairwise(norms):
        metric, ends = law.level_metric(low), [law.frozen_gain(r) for r in (low, high)]
        share, bow = min(inside, float(np.linalg.norm(peaks(metric)))), _bow(law, low, high, metric)
        push = float(peaks(np.vstack(ends) - settled.gain).max()) + bow * share
        cases += [(gain, (bow + push / (1 - share)) * metric) for gain in ends]
        most = max(most, push)
    return cases, most


def region_of_attraction(settled: Settled) -> dict[str, Any]:
    """Return the ellipsoid of displacements from which the loop provably returns, or a `reason`."""
    from qube_homog.design.finding.lmi import common_lyapunov

    try:
        if settled.estimator.kind != "kalman":
            raise DoesNotCloseError("the speed filter's error depends on the gain")
        cases, push = _cases(settled)
        (A, B) = settled.plant.linear_model()
        delay = settled.plant.delay
        period = settled.loop.period
        F, G = zero_order_hold(A, B, period)
        # The filter's own α is that of the estimate one delay earlier.
        lean = zero_order_hold(A, B, -delay)[0][1:2]
        in_flight = VOLTAGE_LIMIT * delay * abs(lean @ B).item()
        lean_room = ZERO_LEARNS_WITHIN - settled.worst("filter")[1] - in_flight
        volts_room = VOLTAGE_LIMIT - settled.total_voltage - push
        if min(lean_room, volts_room) <= 0:
            raise DoesNotCloseError(
                "the bounds of the settled loop leave no room within the limits"
            )
        limits = np.vstack([lean / lean_room, *(gain / volts_room for gain, _ in cases)])
        loops = [(F + G @ gain, G, bound) for gain, bound in cases]
        start = settled.controller.norm.level_metric(1.0)
        P = common_lyapunov(loops, math.exp(-2 * _SLOWEST_RETURN * period), limits, start)
        if P is None:
            raise DoesNotCloseError(
                "no quadratic Lyapunov function was found that decreases at every gain"
            )
    except DoesNotCloseError as error:
        return {"proved": False, "reason": str(error)}

    shape = np.linalg.inv(P)

    def extent(rows: Array) -> float:
        return math.sqrt(np.linalg.eigvalsh(rows @ shape @ rows.T)[-1])

    # The bow of the gain is within each bound on w.
    volts = max(extent(gain) + extent(bound) for gain, bound in cases)
    shape *= (1 - 1e-9) * min(lean_room / extent(lean), volts_room / volts) ** 2
    return {
        "proved": True,
        "reason": None,
        "X": shape,
        "along_each_state": 1 / np.sqrt(np.diag(np.linalg.inv(shape))),
        "rate": _SLOWEST_RETURN,
    }


def settling(settled: Settled, way: dict[str, Any]) -> dict[str, Any]:
    """Say whether the loop reaches its set from a wrong zero: the filter first, then the law."""
    if not way["proved"]:
        return {"proved": False, "reason": way["reason"]}
    shares = limits_on_the_way(
        settled.controller.calibration, settled.estimator, settled.loop.period
    )
    reasons = [
        f"while the zero is being estimated, the worst case reaches {share:.3g} times {name}"
        for name, share in shares.items()
        if not share < 1
    ]
    return {"proved": not reasons, "reason": next(iter(reasons), None), "limits_used": shares}
