"""Measure the default on plants that played no part in choosing it: docs/performance.md."""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import qube_homog as qh
from qube_homog._base.documents import to_json
from qube_homog.control.task import Task
from qube_homog.core.step import ControlStep
from qube_homog.experiments.tuning import evaluation
from qube_homog.experiments.tuning.ensemble import (
    PULSE,
    STEP,
    TAP,
    Case,
    Plants,
    Snapshot,
    step_for,
)
from qube_homog.mock.device import MockDevice
from qube_homog.parts.guards.chatter import ChatterGuard
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.factory import make_controller
from qube_homog.plants.module import three_waves
from qube_homog.plants.pendulum.parameters import VENDOR_GAIN, Parameters
from qube_homog.plants.pendulum.proofs.loop_bounds import Settled
from qube_homog.plants.pendulum.real_qubes import outside_the_range, unit_with
from qube_homog.runtime.simulation import simulate

OURS, VENDOR = make_controller(), make_controller("vendor")
READY, NOMINAL = step_for(OURS), OURS.calibration.parameters
CASES = Plants(unit_with()).unseen(500)
CHATTER = 0.6  # V RMS at rest
POOL = ThreadPoolExecutor()


def at_rest(case: Case, step: ControlStep = READY) -> Snapshot:
    snapshot = Snapshot.at_catch(case, step)
    snapshot.rest(evaluation.WAIT, 1.0)
    return snapshot


def controllers() -> dict[str, Any]:
    names = ("homogeneous", "linear", "tuned-linear", "vendor-kalman", "vendor")
    measured = {name: evaluation.measure(make_controller(name), CASES) for name in names}
    report = {
        name: evaluation.against_vendor(each, measured["vendor"])
        | {
            "falls in any upset": int(np.isinf(each["mean"] + each["move"]).sum()),
            "greatest": {key: values.max() for key, values in each.items()},
        }
        for name, each in measured.items()
    }
    report["over tuned-linear"] = evaluation.paired(
        measured["tuned-linear"], measured["homogeneous"]
    )
    true_zero = [case._replace(zero_error=0.0) for case in CASES]
    report["the vendor's arm without a zero error"] = np.median(
        evaluation.measure(VENDOR, true_zero)["theta"]
    )
    return report


def between_the_clamps() -> dict[str, float]:
    """Return the share of ticks on which the gain moves, in the second after each upset."""
    upsets = {"rest": {}, "step": {"step": STEP}, "pulse": {"pulse": PULSE}, "tap": {"tap": TAP}}
    shares = dict.fromkeys(upsets, 0.0)
    for snapshot in POOL.map(at_rest, CASES[:40]):
        for name, sizes in upsets.items():
            upset = snapshot.upset(**sizes)
            for _ in range(200):
                upset.go_on(0.0045)
                shares[name] += (OURS.norm.law.log_floor < upset.bus.log_norm < 0) / 8000
    return shares


def _is_sound(plant: Parameters) -> bool:
    """Tell whether it stays up without chatter on several seeds, and after a step and a tap."""
    own = evaluation.measure(OURS, [Case(plant, seed) for seed in range(3)])
    if not (np.isfinite(own["mean"]).all() and own["voltage"].max() < CHATTER):
        return False
    plants = [plant.model_dump(), plant.model_dump() | {"dead_band": 0.0}] * 3
    runs = (qh.run(plant=each, seed=seed, duration=20) for seed, each in enumerate(plants))
    return all(run.balanced and not run.events["backed_off"] for run in runs)


def tolerance() -> dict[str, Any]:
    """Return by what factors one parameter alone can differ, and how other plants fare."""
    middle = unit_with(dead_band=0.1)
    report: dict[str, Any] = {name: _is_sound(p) for name, p in outside_the_range().items()}
    for name in ("torque_per_volt", "arm_inertia", "pendulum_inertia", "coupling", "arm_friction"):
        report[name] = [1.0, 1.0]
        for side, step in enumerate((1 / 1.05, 1.05)):
            while 0.1 < (factor := report[name][side] * step) < 10 and _is_sound(
                middle.model_copy(update={name: factor * getattr(middle, name)})
            ):
                report[name][side] = factor
    delays = np.arange(1.5e-3, 6.1e-3, 5e-4)
    report["delays"] = [each for each in delays if _is_sound(unit_with(dead_band=0.1, delay=each))]
    names = ("arm_inertia", "pendulum_inertia", "coupling", "torque_per_volt")
    report["corners of the 10 % box that fail"] = [
        shares
        for shares in itertools.product((0.9, 1.1), repeat=4)
        if not _is_sound(
            NOMINAL.model_copy(
                update={n: s * getattr(NOMINAL, n) for n, s in zip(names, shares, strict=True)}
            )
        )
    ]
    for spread, each in itertools.product((0.1, 0.25), (OURS, VENDOR)):
        volts = evaluation.measure(each, Plants(NOMINAL, spread).unseen(200))["voltage"]
        falls, rough = int(np.isinf(volts).sum()), int((volts > CHATTER).sum())
        report[f"{each.name} at a spread of {spread}"] = {"falls": falls, "chatter": rough - falls}
    return report


def robustness() -> dict[str, Any]:
    report: dict[str, Any] = {}

    def largest(case: Case) -> list[list[float]]:
        snapshots = [at_rest(case, step_for(each)) for each in (OURS, VENDOR)]
        return [[m.largest_upset(**{k: case.sign}) for m in snapshots] for k in ("tap", "pulse")]

    sizes = np.array(list(POOL.map(largest, CASES[:200])))
    report["largest tap and pulse, ours and the vendor's"] = np.median(sizes, axis=0)
    report["least ratio of them"] = (sizes[..., 0] / sizes[..., 1]).min(axis=0)
    wrong = [case._replace(zero_error=6 * case.sign) for case in CASES]
    offsets = [Snapshot.at_catch(c, READY).rest(5, 5).offset for c in wrong]
    report["arm's offset under a zero error, median and worst"] = np.percentile(offsets, [50, 100])
    return report


def swing_ups(rate: float) -> dict[str, Any]:
    devices = [case.device() for case in CASES]
    runs = [simulate(each, OURS, Task(duration=30), 1 / rate, log=False) for each in devices]
    times = [run.bus.first_catch - run.bus.task_start for run in runs]
    return {
        "stayed up": sum(run.stayed_up for run in runs),
        "time, median and longest": np.percentile(times, [50, 100]),
        "widest arm": max(device.state.widest_arm for device in devices),
        "chattered": sum(bool(run.step[ChatterGuard].was_endured) for run in runs),
        "probes": sum(run.step.report().events["probes"] for run in runs),
    }


def within_the_bounds() -> dict[str, Any]:
    """Run 200 minutes on the model itself, with any friction up to the assumed."""
    settled = Settled(OURS, 1e-3)

    def peaks(seed: int) -> list[float]:
        friction = settled.friction * NOMINAL.torque_per_volt * seed / 199
        device = MockDevice(NOMINAL.model_copy(update={"arm_friction": friction}), seed)
        log = simulate(device, OURS, Task(duration=66)).columns
        return [
            np.abs(log[name][-60000:]).max() for name in ("true_theta", "true_alpha", "voltage")
        ]

    return {
        "bounds": [*settled.state[:2], settled.total_voltage],
        "greatest": np.max(list(POOL.map(peaks, range(200))), axis=0),
    }


def as_run() -> dict[str, Any]:
    """Return what `run` prints, where a move begins before the pendulum's zero is learnt."""
    moves = [qh.run(reference="move:0.55", plant="real_qubes", seed=k) for k in range(200)]
    times = np.array([(run.response or {})["settling_time"] or np.inf for run in moves])
    rests = [(qh.run(plant="real_qubes", seed=k).steady or {})["theta_rms"] for k in range(200)]
    return {
        "move, median and worst": np.percentile(times, [50, 100]),
        "share of moves over 0.5 s": (times > 0.5).mean(),
        "arm at rest": np.median(rests),
    }


def tracking() -> dict[str, Any]:
    paths = {
        "three waves": three_waves,
        "0.4 sin 6t": lambda t: 0.4 * np.sin(6 * t),
    }
    time, report = np.arange(0, 18, 0.01), {}
    for (name, path), plant in itertools.product(paths.items(), (None, "real_qubes")):
        errors = []
        for seed in range(100):
            run = qh.run(reference=(time, path(time)), plant=plant, seed=seed, duration=18)
            since, squares = (
                run.time - run.events["swing_up_start"],
                (run.theta - run.reference) ** 2,
            )
            errors.append([np.sqrt(squares[since > start].mean()) for start in (10, 5)])
        report[f"{name} on {plant or 'the model'}"] = np.percentile(errors, [50, 100], axis=0).T
    return report


def paper_recipe() -> dict[str, Any]:
    """Return the ratios of arm and voltage to the vendor's, by the recipe's disturbance bound."""
    (A, B), paper = qh.qube_model(), make_controller("paper")
    variants = {"paper": paper}
    for bound in (0.05, 0.2, 0.3):
        design = qh.upgrade_gain(
            (A, B), VENDOR_GAIN, mu=-0.7, D=bound * B, norm_floor=0.8, norm_ceiling=1
        )
        variants[f"{bound} V"] = dataclasses.replace(
            paper, law=Homogeneous(design.controller), norm=design.controller
        )
    cases = [case._replace(zero_error=0.0) for case in CASES[:30]]
    base = evaluation.measure(VENDOR, cases)
    ratios = {n: evaluation.paired(base, evaluation.measure(c, cases)) for n, c in variants.items()}
    return {name: {key: each[key] for key in ("theta", "voltage")} for name, each in ratios.items()}


if __name__ == "__main__":
    figures = {
        **controllers(),
        "between the clamps": between_the_clamps(),
        **robustness(),
        "tolerance": tolerance(),
        "as run": as_run(),
        "tracking from 10 s and from 5 s, median and worst": tracking(),
        **{f"swing-up at {rate} Hz": swing_ups(rate) for rate in (1000, 500)},
        "proven bounds": within_the_bounds(),
        "paper's recipe": paper_recipe(),
    }
    print(to_json(figures))
