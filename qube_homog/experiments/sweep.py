"""The paper's study: each controller's error against a disturbance's size, and its certificate."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qube_homog._base.errors import DesignError, InputError
from qube_homog.analysis.linear_loop import worst_disturbance
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Feedback, Waveform
from qube_homog.core.qube import COUNT, VOLTAGE_LIMIT
from qube_homog.design.finding.synthesis import upgrade_gain
from qube_homog.design.result import Design
from qube_homog.experiments.statistics import Trial
from qube_homog.parts.excitation import Excitation, parse_excitation
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.module import Module, Scenarios

RECORD = "sweep.json"
SHAPES, SIZES = ("sine", "worst"), (0.25, 0.5, 1.0, 1.5, 2.0)  # V
CONTROLLERS = ("vendor", "tuned-linear", "linear", "homogeneous")
_MOST_SIZES = 20
CAUSES = {
    "lost": "the controller lost the plant. The certificate is for the linear model",
    "backed_off": "the controller backed off from chatter, so the certified law did not run",
    "limit": "the voltage reached its limit, which the certificate does not have",
    "rest": "the error without any disturbance explains the excess. The certificate has no "
    "friction, dead band, rounding, noise or error of the pendulum's zero",
    "estimator": "the linear loop's worst case exceeds it too. That loop has the estimator and the "
    "delay, and the certificate assumes the exact state",
    "other": "the linear loop at rest does not explain that. The estimator and the delay may, at "
    "another gain. So may friction, large angles, or a plant that differs from the model",
}


def _shape(module: Module, shape: str, size: float) -> Excitation:
    name, *numbers = shape.split(":")
    text = ":".join([name, repr(size), *numbers])
    return parse_excitation(text, "disturbance", module.reference_start, module.scenarios.event)


def scenarios_for(
    module: Module, shapes: Sequence[str], sizes: Sequence[float]
) -> tuple[Scenarios, dict[str, tuple[str, float]]]:
    """Return a scenario for each shape and size, the gentlest first, and what each name means."""
    if len(sizes) > _MOST_SIZES or not all(0 < size <= VOLTAGE_LIMIT for size in sizes):
        raise InputError(f"Give up to {_MOST_SIZES} sizes, above 0 and within {VOLTAGE_LIMIT:g} V.")
    rest, tasks, meanings = module.scenarios.tasks["rest"], {}, {}
    for size in sorted(set(sizes)):
        for shape in shapes:
            added = _shape(module, shape, size)
            start, end = module.scenarios.window
            if added.waveform == Waveform.PULSE and not start <= added.start < end:
                raise InputError(
                    f"The error is measured from {start:g} s to {end:g} s. Let the pulse come in "
                    "that time, or leave out its time."
                )
            tasks[added.name] = dataclasses.replace(rest, disturbances=(added,))
            meanings[added.name] = shape, size
    return module.scenarios._replace(tasks={"rest": rest} | tasks), meanings


def _certificate(controller: QubeController) -> Design | None:
    """Return the design of a static law, or for another gain its least ellipsoid for the angle."""
    design = controller.design
    if controller.gain and controller.law.kind != Feedback.LINEAR:
        A, B = controller.calibration.parameters.linear_model()
        try:
            return upgrade_gain((A, B), controller.gain, mu=0, C=np.eye(1, len(A)))
        except DesignError:
            return None
    is_static = controller.gain or type(controller.law) is Homogeneous
    if not (is_static and design) or design.surface or design.integrator or design.mu_outside:
        return None
    return design


def certified_bounds(controller: QubeController, sizes: Sequence[float]) -> list[float]:
    """Return how far the first angle reaches in the invariant ellipsoid of each size, or NaN.

    A design's ellipsoid, for c volts, is the level 1 of its norm. The level r is then invariant for
    c r^(1+μ) volts. Beyond a clamp, and for a gain, the ellipsoid grows in proportion to the volts.
    """
    if not (design := _certificate(controller)):
        return [math.nan] * len(sizes)
    entry, B, law = design.system.disturbance, design.B, design.controller
    c = float(np.linalg.norm(entry) / np.linalg.norm(B))
    if entry.shape != B.shape or not np.allclose(entry @ entry.T, c**2 * B @ B.T, atol=0):
        return [math.nan] * len(sizes)
    if controller.gain:
        return [math.sqrt(design.X[0, 0]) * size / c for size in sizes]
    (low, high), power, bounds = design.certificate.norm_range, 1 + design.mu, []
    for size in sizes:
        log_level = math.log(size / c) / max(power, 1e-9)
        level = law.clamped(
            math.exp(np.clip(log_level, math.log(max(low, 1e-9)), math.log(min(high, 1e9))))
        )
        scale = size / c / level**power
        reach = float(np.linalg.norm(np.linalg.inv(law.level_metric(level))[0]))
        if math.isclose(level, law.clamped(0.0 if scale < 1 else math.inf)):
            bounds.append(reach * scale)
        else:
            bounds.append(reach if scale <= 1 + 1e-9 else math.nan)
    return bounds


def _point(trials: list[Trial], angle: str) -> dict[str, Any]:
    measures = [each.measures for each in trials if each.measures]
    return {
        "trials": len(trials),
        "lost": len(trials) - len(measures),
        "backed_off": sum(each.backed_off for each in trials),
        "largest": max((each[f"{angle}_peak"] for each in measures), default=math.nan),
        "rms": float(np.mean([each[f"{angle}_rms"] for each in measures] or math.nan)),
        "peak_voltage": max((each["voltage_peak"] for each in measures), default=math.nan),
    }


def _cause(point: dict[str, Any], at_rest: float, limit: float) -> str | None:
    """Return the first of `CAUSES` that applies, if the error exceeds the certificate."""
    largest, bound = point["largest"], point["certified"]
    if math.isnan(bound) or not (point["lost"] or largest > bound + COUNT / 2):
        return None
    applies = {
        "lost": point["lost"],
        "backed_off": point["backed_off"],
        "limit": point["peak_voltage"] >= limit,
        "rest": largest <= bound + at_rest,
        "estimator": point["linear_worst_case"] > bound,
    }
    return next((name for name, holds in applies.items() if holds), "other")


@functools.lru_cache(16)  # the results are saved after every trial
def _predictions(
    controller: QubeController, sizes: tuple[float, ...], period: float
) -> tuple[float, list[float]]:
    loop = controller.linear_loop(period)
    per_volt = worst_disturbance(loop, period)[1] if loop else math.nan
    return per_volt, certified_bounds(controller, sizes)


def results(
    controller: QubeController,
    trials: list[Trial],
    meanings: dict[str, tuple[str, float]],
    period: float,
    limit: float,
) -> dict[str, Any]:
    """Return one controller's errors in rad, at rest and for each shape and size."""
    angle, sizes = controller.plant.angles[0], [size for _, size in meanings.values()]
    own = [each for each in trials if each.controller == controller.name]
    rest = _point([each for each in own if each.scenario == "rest"], angle)
    per_volt, bounds = _predictions(controller, tuple(sizes), period)
    points = []
    for (name, (shape, size)), bound in zip(meanings.items(), bounds, strict=True):
        if met := [each for each in own if each.scenario == name]:
            point = {"disturbance": shape, "size": size, **_point(met, angle)}
            point |= {"certified": bound, "linear_worst_case": per_volt * size}
            points.append(point | {"exceeds_because": _cause(point, rest["largest"], limit)})
    return {"at_rest": rest, "points": points}
