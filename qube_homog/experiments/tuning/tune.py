"""The best homogeneous controller for a calibration, and a linear rival of the same effort."""

import math
from collections.abc import Callable
from typing import Any

from qube_homog.design.result import Design, with_setup
from qube_homog.experiments.tuning import evaluation
from qube_homog.experiments.tuning.candidates import Space
from qube_homog.experiments.tuning.cost import Demands
from qube_homog.experiments.tuning.search import Found, Search
from qube_homog.qube.controllers import make_controller
from qube_homog.qube.defaults import disturbance_bound
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import Calibration
from qube_homog.qube.setup import LinearRival, QubeSetup

_UNSEEN_PLANTS = 100
_REPORTING_BATCH = 1


def tune(
    calibration: Calibration,
    demands: Demands,
    generations: int,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[Design, dict[str, Any], dict[str, Found]]:
    homogeneous, linear = (
        Space(each, calibration) for each in (Feedback.HOMOGENEOUS, Feedback.LINEAR)
    )
    with Search(calibration, demands, generations, seed) as search:
        found = {
            "homogeneous": search.best_of(homogeneous, lambda share: progress(share / 2)),
            "tuned-linear": search.best_of(linear, lambda share: progress((1 + share) / 2)),
        }
    point, rival = found["homogeneous"].point, linear.controller(found["tuned-linear"].point)
    setup = QubeSetup(
        calibration=calibration,
        estimator=homogeneous.controller(point).estimator,
        tuned_linear=LinearRival(gain=list(rival.gain or ()), estimator=rival.estimator),
        loop_rate=round(1 / demands.period, 9),
    )
    design = with_setup(homogeneous.design(point), setup)

    cases = evaluation.unseen_cases(
        calibration.parameters, min(_UNSEEN_PLANTS, 8 * generations), batch=_REPORTING_BATCH
    )
    controllers = {name: make_controller(name, design) for name in (*found, "vendor")}
    measured = {
        name: evaluation.measure(each, cases, demands.period) for name, each in controllers.items()
    }
    report = {
        "simulated": True,
        "voltage_budget": demands.voltage_budget,
        "gain": design.linear_gain[0],
        "mu": design.mu,
        "disturbance_bound": disturbance_bound(design),
        "norm_floor": design.norm_floor,
        "norm_ceiling": design.norm_ceiling,
        "estimator": setup.estimator,
        "search": {
            name: {
                "cost": math.exp(each.best.cost),
                "start_costs": each.start_costs,
                "late_gain": each.late_gain,
            }
            for name, each in found.items()
        },
        "unseen": {
            name: {
                **evaluation.against_vendor(measured[name], measured["vendor"]),
                "delay_margin": controllers[name].delay_margin(demands.period),
            }
            for name in found
        },
        "over_linear": evaluation.paired(measured["tuned-linear"], measured["homogeneous"]),
    }
    return design, report, found
