"""Measure what homogeneity gives against plain linear gains: docs/performance.md."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qube_homog.control.controller import QubeController
from qube_homog.experiments.tuning.ensemble import STEP, Case, Plants, Snapshot, step_for
from qube_homog.experiments.tuning.evaluation import WAIT
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.references.shape import Shape
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.proofs.loop_bounds import settled_gain
from qube_homog.plants.pendulum.real_qubes import unit_with

CASES = Plants(unit_with()).unseen(120, 3)
LIMITS, TAPS = (10.0, 5.0, 3.0), (0.75, 1.0, 1.5, 2.0, 3.0, 4.0)
RAMP = 0.1, 3.0  # the target jumps by 0.1 rad at most, and goes on at 3 rad/s


def measured(controller: QubeController, is_ramped: bool) -> dict[str, float]:
    ready = step_for(controller)

    def on(case: Case) -> dict[str, float]:
        snapshot = Snapshot.at_catch(case, ready)
        found = {"rest, mrad": 1e3 * snapshot.rest(WAIT, 4.0).theta}
        for size in (0.3, STEP, 0.8):
            step = snapshot.upset(step=case.sign * size)
            if is_ramped:
                step.step[Shape].largest_jump, step.step[Shape].catch_up_speed = RAMP
            found[f"step of {size} rad, s"] = step.settling_time(4.0)
            found[f"step of {size} rad, V"] = step.card.peak_voltage
        for tap in TAPS:
            found[f"tap of {tap} rad/s, s"] = snapshot.upset(tap=case.sign * tap).settling_time(6.0)
        for volts in LIMITS:
            snapshot.bus.voltage_limit = volts
            found[f"largest tap at {volts:g} V"] = snapshot.largest_upset(tap=case.sign)
        return found

    with ThreadPoolExecutor() as pool:
        rows = list(pool.map(on, CASES))
    return {name: float(np.median([row[name] for row in rows])) for name in rows[0]}


if __name__ == "__main__":
    ours = make_controller()
    at_rest = tuple(settled_gain(ours)[0].tolist())
    stiff = dataclasses.replace(ours, law=Gain(at_rest))
    columns = {
        "homogeneous": measured(ours, False),
        "its gain at rest, ramped": measured(stiff, True),
        "linear": measured(make_controller("linear"), False),
        "tuned-linear": measured(make_controller("tuned-linear"), False),
    }
    print(f"{'':24}", *(f"{name:>24}" for name in columns))
    for row in columns["homogeneous"]:
        print(f"{row:24}", *(f"{each[row]:24.2f}" for each in columns.values()))
