"""The best homogeneous controller for a calibration, and a linear rival of the same effort."""

from collections.abc import Callable
from typing import Any

from qube_homog.core.modes import Feedback
from qube_homog.design.result import Design
from qube_homog.experiments.tuning import evaluation
from qube_homog.experiments.tuning.candidates import Space
from qube_homog.experiments.tuning.ensemble import Plants
from qube_homog.experiments.tuning.search import Found, searching
from qube_homog.experiments.tuning.trials import Demands
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.defaults import disturbance_bound, with_a_plan
from qube_homog.plants.pendulum.parameters import Calibration
from qube_homog.plants.pendulum.setup import LinearRival, QubeSetup

_UNSEEN_PLANTS = 100
_REPORTING_BATCH = 1


def tune(
    calibration: Calibration,
    plants: Plants,
    demands: Demands,
    generations: int,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[Design, dict[str, Any], dict[str, Found]]:
    homogeneous, linear = (
        Space(each, calibration) for each in (Feedback.HOMOGENEOUS, Feedback.LINEAR)
    )
    with searching(calibration, plants, demands.period, generations, seed) as search:
        best_linear = search.best_of(linear, demands, lambda share: progress(share / 2))
        twin = homogeneous.nearest_to_linear(best_linear.point)
        best = search.best_of(homogeneous, demands, lambda share: progress((1 + share) / 2), [twin])
    found = {"homogeneous": best, "tuned-linear": best_linear}
    point, rival = best.point, linear.controller(best_linear.point)
    setup = QubeSetup(
        calibration=calibration,
        estimator=homogeneous.controller(point).noises,
        tuned_linear=LinearRival(gain=list(rival.gain or ()), estimator=rival.noises),
        loop_rate=round(1 / demands.period, 9),
    )
    design = with_a_plan(homogeneous.design(point), setup)

    cases = plants.unseen(min(_UNSEEN_PLANTS, 8 * generations), _REPORTING_BATCH)
    controllers = {name: make_controller(name, design) for name in (*found, "vendor")}
    measured = {
        name: evaluation.measure(each, cases, demands.period) for name, each in controllers.items()
    }
    report = {
        "simulated": True,
        "plants": str(plants),
        "spread": plants.spread,
        "voltage_budget": demands.voltage_budget,
        "gain": design.linear_gain[0],
        "mu": design.mu,
        "disturbance_bound": disturbance_bound(design),
        "norm_floor": design.norm_floor,
        "norm_ceiling": design.norm_ceiling,
        "estimator": setup.estimator,
        "search": {
            name: {
                "cost": each.cost,
                "start_costs": [each.start_cost],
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
