"""Draw what each family of controllers can reach on the range of real Qubes. It takes minutes.

Each search seeks the most precise arm at rest, under one limit on the step's peak voltage or one
demand on the largest tap. Its result is then measured on other plants.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Feedback
from qube_homog.core.qube import PERIOD
from qube_homog.experiments.tuning import evaluation
from qube_homog.experiments.tuning.candidates import Space
from qube_homog.experiments.tuning.ensemble import Case, Plants, Snapshot, step_for
from qube_homog.experiments.tuning.search import searching
from qube_homog.experiments.tuning.trials import Demands
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import load_calibration
from qube_homog.plants.pendulum.real_qubes import unit_with
from qube_homog.presentation import figures

PLANTS = Plants(unit_with())
CASES = PLANTS.unseen(120, 3)
FREE = Demands(PERIOD, 1.0, 11.0, math.inf, 0.5, (1.0, 0.0, 0.0, 0.0), wants_proof=False)
DEMANDS = [
    *(FREE._replace(step_peak=volts) for volts in (1.2, 1.7, 2.5, 4.0, 7.0)),
    *(FREE._replace(largest_tap=share) for share in (0.85, 0.95, 1.02, 1.08)),
]


def measured(controller: QubeController) -> list[float]:
    """Return the medians of the arm at rest in mrad, the peak, the largest tap and the voltage."""
    own, ready = evaluation.measure(controller, CASES), step_for(controller)

    def largest_tap(case: Case) -> float:
        snapshot = Snapshot.at_catch(case, ready)
        snapshot.rest(evaluation.WAIT, 0.5)
        return snapshot.largest_upset(tap=case.sign)

    with ThreadPoolExecutor() as pool:
        taps = list(pool.map(largest_tap, CASES))
    return list(np.median([1e3 * own["theta"], own["step_peak"], taps, own["voltage"]], axis=1))


def front(rest: Array, price: Array) -> Array:
    """Return, by rising price, the indices of the points that no other beats in both."""
    order = np.lexsort([rest, price])
    return np.asarray(order[rest[order] == np.minimum.accumulate(rest[order])])


def draw(families: dict[str, Array], default: list[float]) -> figures.Sheet:
    with figures.figure(2.9, "The range of real Qubes, simulated") as sheet:
        panels = sheet.subplots(1, 2, sharey=True)
        for axes, column, sign in zip(panels, (1, 2), (1, -1), strict=True):
            styles = (figures.BLUE, "o"), (figures.ORANGE, "s")
            for (name, rows), (colour, marker) in zip(families.items(), styles, strict=True):
                points = rows[:, [column, 0]]
                look = {"color": colour, "marker": marker, "markersize": 4}
                axes.plot(*points.T, linestyle="", alpha=0.25, **look)
                axes.plot(*points[front(rows[:, 0], sign * rows[:, column])].T, label=name, **look)
            axes.plot(default[column], default[0], "k*", markersize=8, label="the default")
            axes.margins(x=0.06)
        panels[0].set(xlabel="peak of a 0.55 rad step, V", ylabel="arm at rest, mrad RMS")
        panels[0].set_ylim(0, 1.1 * max(rows[:, 0].max() for rows in families.values()))
        panels[1].set_xlabel("largest tap survived, rad/s")
        panels[0].legend(loc="lower left")
    return sheet


if __name__ == "__main__":
    calibration, found = load_calibration(), {}
    with searching(calibration, PLANTS, PERIOD, 20, 0) as search:
        for feedback in (Feedback.HOMOGENEOUS, Feedback.LINEAR):
            space, name = Space(feedback, calibration), feedback.name.lower()
            points = [search.best_of(space, each, lambda _: None).point for each in DEMANDS]
            found[name] = np.array([measured(space.controller(point)) for point in points])
            print(name, found[name].round(3), sep="\n", flush=True)
    image = Path(__file__).resolve().parent.parent / "docs/images/fronts.png"
    draw(found, measured(make_controller())).saved(image)
