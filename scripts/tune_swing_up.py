"""Search for the constants of the energy law, `Pumping` in plants/pendulum/swing_up.py."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.experiments.tuning.ensemble import Case, Plants, Snapshot, step_for
from qube_homog.experiments.tuning.search import descend
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.real_qubes import outside_the_range, unit_with
from qube_homog.plants.pendulum.swing_up import EnergySwingUp, Pumping

LOW = Pumping(0.6, 0.0, 8.0, 1.0, 0.0, 0.2, 0.0, 0.0, 1.5, 0.0, 0.0, 0.3)
HIGH = Pumping(1.2, 0.7, 60.0, 8.0, 0.05, 2.5, 0.25, 5.0, 4.5, 1.0, 2.5, 1.0)
OURS, GROUPS, GENERATIONS = make_controller(), 16, 100
# It is the fallback, so half of its plants lie far from the model.
CASES = Plants(unit_with()).unseen(8 * GROUPS, 5) + Plants(unit_with(), 0.2).unseen(5 * GROUPS, 5)
CASES += [Case(plant, seed) for plant in outside_the_range().values() for seed in range(GROUPS)]


def law_at(point: Array) -> Pumping:
    return Pumping(*(float(f"{v:.3g}") for v in np.add(LOW, point * np.subtract(HIGH, LOW))))


def cost(point: Array, group: int) -> list[float]:
    """Return the log of the time to the catch, with fines for the voltage, the arm and a fall."""
    step, costs = step_for(dataclasses.replace(OURS, swing_up=EnergySwingUp(law_at(point)))), []
    for case in CASES[group::GROUPS]:
        now = Snapshot.at_catch(case, step)
        fines = 8.0 * (not now.go_on(0.7)) + 0.3 * max(now.card.peak_voltage - 5, 0)
        fines += 3 * max(now.card.widest_arm - 1, 0)
        costs.append(min((now.bus.first_catch or 9) - now.bus.task_start + fines, 10))
    return [math.log(np.mean(costs))]


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        start = np.subtract(Pumping(), LOW) / np.subtract(HIGH, LOW)
        path = list(
            descend(
                lambda points, groups: np.array(list(pool.map(cost, points, groups))),
                lambda logs: float(logs[0]),
                start.clip(0, 1),
                GENERATIONS,
                GROUPS,
                np.random.default_rng(0),
            )
        )
    for point in (start, np.mean(path[-GENERATIONS // 4 :], axis=0)):
        print(np.exp([cost(point, group) for group in range(GROUPS)]).mean(), law_at(point))
