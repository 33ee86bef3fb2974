"""Least squares on the windowed equations of motion.

The motion fixes only ratios. The scale comes from the gravity torque m g l, which is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from qube_homog._base.arrays import Array
from qube_homog.core.qube import COUNT, LARGEST_DEAD_BAND
from qube_homog.logs.equations import Equations
from qube_homog.logs.inference.conventions import weigh
from qube_homog.logs.log import Log
from qube_homog.plants.pendulum.parameters import Parameters

BLOCK = 1.0  # s; every fifth block is held out
JACKKNIFE_GROUPS = 10
_OWN = ("offset", "lateness", "own_gain", "own_widening")  # to each log
_SIGNED = (*_OWN, "widening", "ratio", "gravity", "torque_per_volt", "arm_inertia")
# What no model explains: noise, in rad/s² and N m, plus a share of the motion's own size.
_PENDULUM_NOISE, _PIVOT_NOISE, _ARM_NOISE, _MODEL_ERROR = 1.0, 0.08, 1e-3, 0.03
_WIDER_WINDOW = 0.04
CLEARANCE = 0.2  # s, beyond which the windows see nothing
# With this share, the fits to many logs of one real Qube agree within their deviations.
_SHARE_OF_MISFIT = 0.3
_LONGEST_DELAY = 0.03
_LEAST_SWING = 3 * COUNT  # RMS


class _Regression(NamedTuple):
    target: Array
    terms: dict[str, Array]
    error: Array  # the expected size of each row's residual


class FittedLog:
    """One log's rows, and which of them are fitted."""

    def __init__(self, log: Log, is_blurred: bool = False) -> None:
        self.log, self._is_blurred = log, is_blurred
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
            self.leave_out_the_arm()
        self.group = (self.age // (BLOCK / 2)).astype(int) % JACKKNIFE_GROUPS
        self.delay = self.dead_band = self.gain = 0.0  # at which the equation is linearised
        self.offsets = {"pendulum": 0.0, "arm": 0.0}
        target, terms = equations.pendulum_equation()
        self.pendulum = self._regression(target, terms, _PENDULUM_NOISE, is_blurred)
        # In quiet balancing the voltage is mostly encoder noise fed back, which biases a fit.
        self.quiet = (terms["offset"] > 0.9) & (equations.level(target, 0.5) < 3 * _PENDULUM_NOISE)
        self.fitted &= ~self.quiet
        if is_blurred:  # within a few counts the pendulum sticks, and its steps are no noise
            alpha = np.interp(equations.row_time, equations.time, equations.alpha)
            swing = equations.level(alpha - equations.widen(alpha, 0.25), 0.5)
            self.valid &= swing > _LEAST_SWING
            self.untouched &= self.valid
        # The pivot's losses amount to a fraction of a count; only a wider window shows them.
        self.pivot = self._regression(target, terms, _PIVOT_NOISE, True)

    @property
    def has_arm(self) -> bool:
        return bool(self.equations.arm_rows.any())

    @property
    def has_volts(self) -> bool:
        return self.equations.is_driven and self.log.is_in_volts

    def leave_out_the_arm(self) -> None:
        self.equations.arm_rows[:], self.equations.is_driven = False, False

    def _regression(
        self, target: Array, terms: dict[str, Array], noise: float, is_blurred: bool
    ) -> _Regression:
        if is_blurred:
            target = self.equations.widen(target, _WIDER_WINDOW)
            terms = {
                name: self.equations.widen(each, _WIDER_WINDOW) for name, each in terms.items()
            }
        level = self.equations.level(target, 0.5)
        return _Regression(target, terms, np.hypot(noise, _MODEL_ERROR * level))

    def arm(self, values: dict[str, float]) -> _Regression:
        target, terms = self.equations.arm_equation(
            values["pendulum_inertia"], values["coupling"], self.delay, self.dead_band
        )
        if self.equations.is_driven and not self.log.is_in_volts:
            terms["own_gain"] = terms.pop("torque_per_volt")
            terms["own_widening"] = terms.pop("widening")
        return self._regression(target, terms, _ARM_NOISE, self._is_blurred)


def _solve(
    regressions: list[_Regression], rows: list[Array], fixed: dict[str, float], bounded: bool
) -> tuple[dict[str, float], list[dict[str, float]], dict[str, float]]:
    """Return the shared coefficients, each log's own, and how far a misfit of 1 can move each."""
    keys = [
        {name: (name, k if name in _OWN else -1) for name in each.terms}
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
    sizes = np.linalg.norm(np.linalg.inv(root), axis=0) / scale
    reach = {name: float(size) for (name, k), size in zip(unknowns, sizes, strict=True) if k < 0}
    return {**fixed, **{name: value for (name, k), value in found.items() if k < 0}}, own, reach


def _leeway(value: float, reach: float, slow_misfit: float, whole_misfit: float) -> float:
    """Return the error that a misfit allows a coefficient, as one σ.

    The slow part is the model's error, of which a share may lie along this coefficient. The rest is
    noise, which averages out but for shrinking the coefficient by its square.
    """
    noise = reach * math.sqrt(max(whole_misfit**2 - slow_misfit**2, 0.0))
    shrinking = noise * min(noise / max(abs(value), 1e-30), 1.0)
    return _SHARE_OF_MISFIT * math.hypot(reach * slow_misfit, shrinking)


class Estimate(NamedTuple):
    """The parameters, each log's own delay and offsets, and what they leave unexplained."""

    values: dict[str, float]
    delays: list[float]
    misfits: dict[str, list[tuple[Array, _Regression]]]
    offsets: list[dict[str, float]]
    gains: list[float]  # N m for each unit of the input
    dead_bands: list[float]
    leeway: dict[str, float]


def estimate_once(
    records: list[FittedLog],
    prior: Parameters,
    kept: set[str],
    leave_out: int = -1,
    with_leeway: bool = False,
) -> Estimate:
    """Fit the pendulum's equation and then the arm's, with the `kept` parameters at the prior."""
    used = [each.fitted & each.untouched & (each.group != leave_out) for each in records]
    defaults, misfits, offsets = prior.model_dump(), {}, {}
    leeway: dict[str, float] = {}

    def solve(
        joint: str, regressions: list[_Regression], fixed: dict[str, float]
    ) -> tuple[dict[str, float], list[dict[str, float]]]:
        rows = [
            u & getattr(r.equations, f"{joint}_rows") for u, r in zip(used, records, strict=True)
        ]
        # At a bound every jackknife trial would agree, and feign certainty.
        shared, own, reach = _solve(regressions, rows, fixed, bounded=leave_out < 0)
        misfits[joint] = [
            (r.target - sum({**shared, **mine}[name] * r.terms[name] for name in r.terms), r)
            for r, mine in zip(regressions, own, strict=True)
        ]
        if with_leeway:
            left = [
                misfit / r.error * u for (misfit, r), u in zip(misfits[joint], rows, strict=True)
            ]
            slow = [
                r.equations.widen(each, _WIDER_WINDOW)
                for r, each in zip(records, left, strict=True)
            ]
            sizes = [float(np.linalg.norm(np.concatenate(each))) for each in (slow, left)]
            leeway.update(
                {name: _leeway(shared[name], each, *sizes) for name, each in reach.items()}
            )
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
    share = leeway.pop("gravity", 0.0) * inertia / prior.gravity_torque
    leeway |= {
        "pendulum_frequency": share / 2 * values["pendulum_frequency"],
        "pendulum_inertia": share * inertia,
        "coupling": math.hypot(share * values["coupling"], leeway.get("ratio", 0.0) * inertia),
    }
    fixed = {name: defaults[name] for name in kept} | (
        {"widening": 0.0} if "dead_band" in kept else {}
    )
    shared, own = solve("arm", [each.arm(values) for each in records], fixed)
    values = {**defaults, **values, **shared}
    widening = values.pop("widening", 0.0)
    gains = [mine.get("own_gain", values["torque_per_volt"]) or 1.0 for mine in own]
    logs = list(zip(records, own, gains, strict=True))
    delays = [each.delay + mine.get("lateness", 0.0) / gain for each, mine, gain in logs]
    bands = [
        each.dead_band + mine.get("own_widening", widening) / gain for each, mine, gain in logs
    ]
    in_volts = (band for band, each in zip(bands, records, strict=True) if each.log.is_in_volts)
    values["dead_band"] = next(in_volts, prior.dead_band)
    driven = [d for d, each in zip(delays, records, strict=True) if each.equations.is_driven]
    values["delay"] = float(np.mean(driven)) if driven else prior.delay
    by_log = [{joint: offsets[joint][k] for joint in offsets} for k in range(len(records))]
    return Estimate(values, delays, misfits, by_log, gains, bands, leeway)


def converge(records: list[FittedLog], prior: Parameters, kept: set[str]) -> Estimate:
    for each in records:
        if "dead_band" in kept and each.log.is_in_volts:
            each.dead_band = prior.dead_band
    for _ in range(4):  # Gauss-Newton on the delay and the dead band
        estimate = estimate_once(records, prior, kept)
        for k, each in enumerate(records):
            each.delay = min(max(estimate.delays[k], -_LONGEST_DELAY), _LONGEST_DELAY)
            each.dead_band = min(max(estimate.dead_bands[k], 0.0), LARGEST_DEAD_BAND)
            each.offsets, each.gain = estimate.offsets[k], estimate.gains[k]
    return estimate
