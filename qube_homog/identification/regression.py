"""Least squares on the windowed equations of motion.

The motion fixes only ratios. The scale comes from the gravity torque m g l, which is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from qube_homog._base.arrays import Array
from qube_homog.logs.equations import Equations
from qube_homog.logs.inference.conventions import weigh
from qube_homog.logs.log import Log
from qube_homog.qube.parameters import LARGEST_DEAD_BAND, Parameters

BLOCK = 1.0  # s; every fifth block is held out
JACKKNIFE_GROUPS = 10
_SIGNED = ("offset", "lateness", "widening", "ratio", "gravity", "torque_per_volt", "arm_inertia")
# What no model explains: noise, in rad/s² and N m, plus a share of the motion's own size.
_PENDULUM_NOISE, _PIVOT_NOISE, _ARM_NOISE, _MODEL_ERROR = 1.0, 0.08, 1e-3, 0.03
_WIDER_WINDOW = 0.04
CLEARANCE = 0.2  # s, beyond which the windows see nothing
_LONGEST_DELAY = 0.03


class _Regression(NamedTuple):
    target: Array
    terms: dict[str, Array]
    error: Array  # the expected size of each row's residual


class FittedLog:
    """One log's rows, and which of them are fitted."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.equations = equations = Equations(log)
        self.age = equations.row_time - log.time[0]
        phase = self.age % (5 * BLOCK)
        self.fitted = (phase < 2 * BLOCK - CLEARANCE) | (phase > 3 * BLOCK + CLEARANCE)
        inside = np.pad(equations.valid, 20)
        self.valid = equations.widen(inside.astype(float), _WIDER_WINDOW)[20:-20] > 0.995
        self.untouched = self.valid.copy()
        # An arm that is stuck or held obeys no equation of ours, and the pendulum swings alone.
        self.arm_is_still = weigh(log).arm_is_still
        if self.arm_is_still:
            equations.arm_rows[:], equations.is_driven = False, False
        self.group = (self.age // (BLOCK / 2)).astype(int) % JACKKNIFE_GROUPS
        self.delay = self.dead_band = 0.0  # at which the equation is linearised
        self.offsets = {"pendulum": 0.0, "arm": 0.0}
        target, terms = equations.pendulum_equation()
        self.pendulum = self._regression(target, terms, _PENDULUM_NOISE)
        # In quiet balancing the voltage is mostly encoder noise fed back, which biases a fit.
        self.quiet = (terms["offset"] > 0.9) & (equations.level(target, 0.5) < 3 * _PENDULUM_NOISE)
        self.fitted &= ~self.quiet
        # The pivot's losses amount to a fraction of a count; only a wider window shows them.
        self.pivot = self._regression(
            equations.widen(target, _WIDER_WINDOW),
            {name: equations.widen(term, _WIDER_WINDOW) for name, term in terms.items()},
            _PIVOT_NOISE,
        )

    def _regression(self, target: Array, terms: dict[str, Array], noise: float) -> _Regression:
        level = self.equations.level(target, 0.5)
        return _Regression(target, terms, np.hypot(noise, _MODEL_ERROR * level))

    def arm(self, values: dict[str, float]) -> _Regression:
        equation = self.equations.arm_equation(
            values["pendulum_inertia"], values["coupling"], self.delay, self.dead_band
        )
        return self._regression(*equation, _ARM_NOISE)


def _solve(
    regressions: list[_Regression], rows: list[Array], fixed: dict[str, float], bounded: bool
) -> tuple[dict[str, float], list[dict[str, float]]]:
    """Return the shared coefficients, and each log's own: its offset and lateness."""
    keys = [
        {name: (name, k if name in ("offset", "lateness") else -1) for name in each.terms}
        for k, each in enumerate(regressions)
    ]
    unknowns = sorted({key for each in keys for name, key in each.items() if name not in fixed})
    normal, moment = np.zeros((len(unknowns), len(unknowns))), np.zeros(len(unknowns))
    for each, used, own_keys in zip(regressions, rows, keys, strict=True):
        free = [name for name in each.terms if name not in fixed]
        known = sum(fixed[name] * each.terms[name] for name in each.terms if name in fixed)
        columns = np.array([each.terms[name][used] for name in free]) / each.error[used]
        at = [unknowns.index(own_keys[name]) for name in free]
        normal[np.ix_(at, at)] += columns @ columns.T
        moment[at] += columns @ ((each.target - known) / each.error)[used]
    scale = np.sqrt(np.diag(normal)) + 1e-30
    root = np.linalg.cholesky(normal / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    lowest = [0.0 if bounded and name not in _SIGNED else -np.inf for name, _ in unknowns]
    target = np.linalg.solve(root, moment / scale)
    solution = lsq_linear(root.T, target, (lowest, np.inf), method="bvls").x / scale
    found = dict(zip(unknowns, solution.tolist(), strict=True))
    own = [{name: found[key] for name, key in each.items() if key[1] >= 0} for each in keys]
    return {**fixed, **{name: value for (name, k), value in found.items() if k < 0}}, own


class Estimate(NamedTuple):
    """The parameters, each log's own delay and offsets, and what they leave unexplained."""

    values: dict[str, float]
    delays: list[float]
    misfits: dict[str, list[tuple[Array, _Regression]]]
    offsets: list[dict[str, float]]


def estimate_once(
    records: list[FittedLog], prior: Parameters, kept: set[str], leave_out: int = -1
) -> Estimate:
    """Fit the pendulum's equation and then the arm's, with the `kept` parameters at the prior."""
    used = [each.fitted & each.untouched & (each.group != leave_out) for each in records]
    defaults, misfits, offsets = prior.model_dump(), {}, {}

    def solve(
        joint: str, regressions: list[_Regression], fixed: dict[str, float]
    ) -> tuple[dict[str, float], list[dict[str, float]]]:
        rows = [
            u & getattr(r.equations, f"{joint}_rows") for u, r in zip(used, records, strict=True)
        ]
        # At a bound every jackknife trial would agree, and feign certainty.
        shared, own = _solve(regressions, rows, fixed, bounded=leave_out < 0)
        misfits[joint] = [
            (r.target - sum({**shared, **mine}[name] * r.terms[name] for name in r.terms), r)
            for r, mine in zip(regressions, own, strict=True)
        ]
        offsets[joint] = [mine["offset"] for mine in own]
        return shared, own

    fixed = {
        loss: defaults[f"pendulum_{loss}"] / prior.pendulum_inertia
        for loss in ("damping", "friction")
        if f"pendulum_{loss}" in kept
    }
    ratio = {"ratio": prior.coupling / prior.pendulum_inertia} if "coupling" in kept else {}
    pivot, _ = solve("pendulum", [each.pivot for each in records], fixed | ratio)
    fixed = ratio | {loss: pivot[loss] for loss in ("damping", "friction")}
    shared, _ = solve("pendulum", [each.pendulum for each in records], fixed)
    inertia = prior.gravity_torque / max(shared["gravity"], 1e-9)
    values = {
        "pendulum_frequency": math.sqrt(prior.gravity_torque / inertia),
        "pendulum_inertia": inertia,
        "coupling": shared["ratio"] * inertia,
        "pendulum_damping": shared["damping"] * inertia,
        "pendulum_friction": shared["friction"] * inertia,
    }
    fixed = {name: defaults[name] for name in kept} | (
        {"widening": 0.0} if "dead_band" in kept else {}
    )
    shared, own = solve("arm", [each.arm(values) for each in records], fixed)
    values = {**defaults, **values, **shared}
    widening = values.pop("widening", 0.0) / (values["torque_per_volt"] or 1.0)
    values["dead_band"] = records[0].dead_band + widening
    delays = [
        each.delay + mine.get("lateness", 0.0) / (values["torque_per_volt"] or 1.0)
        for each, mine in zip(records, own, strict=True)
    ]
    driven = [d for d, each in zip(delays, records, strict=True) if each.equations.is_driven]
    values["delay"] = float(np.mean(driven)) if driven else prior.delay
    by_log = [{joint: offsets[joint][k] for joint in offsets} for k in range(len(records))]
    return Estimate(values, delays, misfits, by_log)


def converge(records: list[FittedLog], prior: Parameters, kept: set[str]) -> Estimate:
    dead_band = prior.dead_band if "dead_band" in kept else records[0].dead_band
    for _ in range(4):  # Gauss-Newton on the delay and the dead band
        for each in records:
            each.dead_band = dead_band
        estimate = estimate_once(records, prior, kept)
        dead_band = min(max(estimate.values["dead_band"], 0.0), LARGEST_DEAD_BAND)
        for each, delay, offsets in zip(records, estimate.delays, estimate.offsets, strict=True):
            each.delay, each.offsets = min(max(delay, -_LONGEST_DELAY), _LONGEST_DELAY), offsets
    return estimate
