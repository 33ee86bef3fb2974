"""Measure the default on plants that played no part in choosing it: docs/performance.md.

With --rivals it also tunes a linear gain under two easier sets of rules, which takes minutes.
"""

import dataclasses
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import qube_homog as qh
from qube_homog._base.documents import to_json
from qube_homog.experiments.tuning import evaluation
from qube_homog.experiments.tuning.candidates import SHAPED_REFERENCE, Space
from qube_homog.experiments.tuning.cost import Demands
from qube_homog.experiments.tuning.ensemble import PULSE, STEP, TAP, Case, Moment
from qube_homog.experiments.tuning.search import Search
from qube_homog.mock.device import MockDevice
from qube_homog.qube.controllers import make_controller
from qube_homog.qube.feedback import VENDOR_GAIN, Feedback
from qube_homog.qube.loop_bounds import Settled
from qube_homog.runtime.plan import Task, tick_constants
from qube_homog.runtime.simulation import simulate

OURS, VENDOR = make_controller(), make_controller("vendor")
CONSTANTS, NOMINAL = tick_constants(OURS), OURS.model.parameters
CASES = evaluation.unseen_cases(NOMINAL, 200)
POOL = ThreadPoolExecutor()


def at_rest(case: Case, feedback: Feedback = Feedback.HOMOGENEOUS) -> Moment:
    moment = Moment.at_catch(case, CONSTANTS)
    moment.rest(CONSTANTS, feedback, 3.0, 1.0)
    return moment


def controllers() -> dict[str, Any]:
    names = ("homogeneous", "linear", "tuned-linear", "vendor-kalman", "vendor")
    measured = {name: evaluation.measure(make_controller(name), CASES) for name in names}
    report = {
        n: evaluation.against_vendor(each, measured["vendor"]) for n, each in measured.items()
    }
    report["over tuned-linear"] = evaluation.paired(
        measured["tuned-linear"], measured["homogeneous"]
    )
    if "--rivals" in sys.argv:
        for name, ranges, peak in (("shaped", SHAPED_REFERENCE, 2.5), ("any peak", None, math.inf)):
            space = Space(Feedback.LINEAR, OURS.model, ranges)
            with Search(OURS.model, Demands(1e-3, 0.9, peak), 72, 0) as search:
                point = search.best_of(space, lambda _: None).point
            shaping = {k: v for k, v in space.values(point).items() if k in SHAPED_REFERENCE}
            rival = evaluation.measure(space.controller(point), CASES, 1e-3, **shaping)
            report[name] = evaluation.against_vendor(rival, measured["vendor"])
            report[f"over {name}"] = evaluation.paired(rival, measured["homogeneous"])
    return report


def between_the_clamps() -> dict[str, float]:
    """Return the share of ticks on which the gain moves, in the second after each upset."""
    upsets = {"rest": {}, "step": {"step": STEP}, "pulse": {"pulse": PULSE}, "tap": {"tap": TAP}}
    shares = dict.fromkeys(upsets, 0.0)
    for moment in POOL.map(at_rest, CASES[:40]):
        for name, sizes in upsets.items():
            upset = moment.upset(**sizes)
            for _ in range(200):
                upset.go_on(CONSTANTS, 0.0045)
                shares[name] += (OURS.law.law.log_floor < upset.memory["log_norm"] < 0) / 8000
    return shares


def robustness() -> dict[str, Any]:
    report: dict[str, Any] = {}
    wide = evaluation.unseen_cases(NOMINAL, 200, 0.25)
    for each in (OURS, VENDOR):
        volts = evaluation.measure(each, wide)["voltage"]
        falls, rough = int(np.isinf(volts).sum()), int((volts > 0.6).sum())
        report[f"{each.name} at a spread of 25 %"] = {"falls": falls, "above 0.6 V": rough - falls}

    def largest(case: Case) -> list[list[float]]:
        moments = [at_rest(case, each.feedback) for each in (OURS, VENDOR)]
        return [
            [m.largest_upset(CONSTANTS, **{k: case.sign}) for m in moments]
            for k in ("tap", "pulse")
        ]

    sizes = np.array(list(POOL.map(largest, CASES)))
    report["largest tap and pulse, ours and the vendor's"] = np.median(sizes, axis=0)
    report["least ratio of them"] = (sizes[..., 0] / sizes[..., 1]).min(axis=0)
    wrong = [case._replace(zero_error=6 * case.sign) for case in CASES]
    offsets = [
        Moment.at_catch(c, CONSTANTS).rest(CONSTANTS, OURS.feedback, 5, 5).offset for c in wrong
    ]
    report["arm's offset under a zero error, median and worst"] = np.percentile(offsets, [50, 100])
    return report


def swing_ups(rate: float) -> dict[str, Any]:
    constants, devices = tick_constants(OURS, 1 / rate), [MockDevice(*case[:2]) for case in CASES]
    runs = [simulate(each, constants, Task(duration=30), log=False) for each in devices]
    times = [run.memory.first_catch - run.memory.task_start for run in runs]
    return {
        "stayed up": sum(run.stayed_up for run in runs),
        "time, median and longest": np.percentile(times, [50, 100]),
        "widest arm": max(device.state.widest_arm for device in devices),
        "probes": sum(run.memory.guards.probes for run in runs),
    }


def within_the_bounds() -> dict[str, Any]:
    """Run 200 minutes on the model itself, with any friction up to the assumed."""
    settled = Settled(OURS, 1e-3)

    def peaks(seed: int) -> list[float]:
        friction = settled.friction * NOMINAL.torque_per_volt * seed / 199
        device = MockDevice(NOMINAL.model_copy(update={"arm_friction": friction}), seed)
        log = simulate(device, CONSTANTS, Task(duration=66)).columns
        return [
            np.abs(log[name][-60000:]).max() for name in ("true_theta", "true_alpha", "voltage")
        ]

    return {
        "bounds": [*settled.state[:2], settled.total_voltage],
        "greatest": np.max(list(POOL.map(peaks, range(200))), axis=0),
    }


def paper_recipe() -> dict[str, Any]:
    """Return the ratios of arm and voltage to the vendor's, by the recipe's disturbance bound."""
    (A, B), paper = qh.qube_model(), make_controller("paper")
    variants = {"paper": paper}
    for bound in (0.05, 0.2, 0.3):
        design = qh.upgrade_gain(
            (A, B), VENDOR_GAIN, mu=-0.7, D=bound * B, norm_floor=0.8, norm_ceiling=1
        )
        variants[f"{bound} V"] = dataclasses.replace(paper, law=design.controller)
    base = evaluation.measure(VENDOR, CASES[:30])
    ratios = {
        n: evaluation.paired(base, evaluation.measure(c, CASES[:30])) for n, c in variants.items()
    }
    return {name: {key: each[key] for key in ("theta", "voltage")} for name, each in ratios.items()}


if __name__ == "__main__":
    figures = {
        **controllers(),
        "between the clamps": between_the_clamps(),
        **robustness(),
        **{f"swing-up at {rate} Hz": swing_ups(rate) for rate in (1000, 500)},
        "proven bounds": within_the_bounds(),
        "paper's recipe": paper_recipe(),
    }
    print(to_json(figures))
