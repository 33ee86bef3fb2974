"""Least squares on the windowed equations of motion, with jackknife uncertainties.

The motion fixes only ratios. The scale comes from the gravity torque m g l, which is kept.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.logs.equations import Equations
from qube_homog.logs.log import Log
from qube_homog.qube.parameters import Parameters

BLOCK = 1.0  # s; every fifth block is held out
_JACKKNIFE_GROUPS = 10
_SIGNED = ("offset", "lateness", "ratio", "gravity", "torque_per_volt", "arm_inertia")
# What no model explains: noise, in rad/s² and N m, plus a share of the motion's own size.
_PENDULUM_NOISE, _PIVOT_NOISE, _ARM_NOISE, _MODEL_ERROR = 1.0, 0.08, 1e-3, 0.03
_WIDER_WINDOW = 0.04
_CLEARANCE = 0.2  # s, beyond which the windows see nothing
_LARGEST_RESIDUAL = 0.3
_LARGEST_BURST = 4.0  # times the expected error
_HANDLING_TIME = 1.5  # s at either end of a log in which a hand may touch
_LOSSES = (
    "arm_damping",
    "arm_friction",
    "cable_stiffness",
    "pendulum_damping",
    "pendulum_friction",
)
_VAGUEST_SCALE = 0.08  # an inertia or motor constant known less well is no better than its default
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
        self.fitted = (phase < 2 * BLOCK - _CLEARANCE) | (phase > 3 * BLOCK + _CLEARANCE)
        inside = np.pad(equations.valid, 20)
        self.valid = equations.widen(inside.astype(float), _WIDER_WINDOW)[20:-20] > 0.995
        self.untouched = self.valid.copy()
        self.group = (self.age // (BLOCK / 2)).astype(int) % _JACKKNIFE_GROUPS
        self.delay = 0.0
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
            values["pendulum_inertia"], values["coupling"], self.delay
        )
        return self._regression(*equation, _ARM_NOISE)


@dataclass(frozen=True)
class Fit:
    """`values` has every parameter, and `uncertainty` (one σ) those that the data could tell."""

    records: list[FittedLog]
    values: dict[str, float]
    uncertainty: dict[str, float]
    residuals: dict[str, float]  # RMS, as a share of each equation's left side
    notes: list[str]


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


class _Estimate(NamedTuple):
    values: dict[str, float]
    delays: list[float]
    misfits: dict[str, list[tuple[Array, _Regression]]]
    offsets: list[dict[str, float]]


def _estimate(
    records: list[FittedLog], prior: Parameters, kept: set[str], leave_out: int = -1
) -> _Estimate:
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
    pivot, _ = solve("pendulum", [each.pivot for each in records], fixed)
    fixed = {loss: pivot[loss] for loss in ("damping", "friction")}
    shared, _ = solve("pendulum", [each.pendulum for each in records], fixed)
    inertia = prior.gravity_torque / max(shared["gravity"], 1e-9)
    values = {
        "pendulum_frequency": math.sqrt(prior.gravity_torque / inertia),
        "pendulum_inertia": inertia,
        "coupling": shared["ratio"] * inertia,
        "pendulum_damping": shared["damping"] * inertia,
        "pendulum_friction": shared["friction"] * inertia,
    }
    fixed = {name: defaults[name] for name in kept}
    shared, own = solve("arm", [each.arm(values) for each in records], fixed)
    values = {**defaults, **values, **shared}
    delays = [
        each.delay + mine.get("lateness", 0.0) / (values["torque_per_volt"] or 1.0)
        for each, mine in zip(records, own, strict=True)
    ]
    driven = [d for d, each in zip(delays, records, strict=True) if each.equations.is_driven]
    values["delay"] = float(np.mean(driven)) if driven else prior.delay
    by_log = [{joint: offsets[joint][k] for joint in offsets} for k in range(len(records))]
    return _Estimate(values, delays, misfits, by_log)


def _converge(records: list[FittedLog], prior: Parameters, kept: set[str]) -> _Estimate:
    for _ in range(4):  # Gauss-Newton on the delay
        estimate = _estimate(records, prior, kept)
        for each, delay, offsets in zip(records, estimate.delays, estimate.offsets, strict=True):
            each.delay, each.offsets = min(max(delay, -_LONGEST_DELAY), _LONGEST_DELAY), offsets
    return estimate


def _residual(records: list[FittedLog], estimate: _Estimate, joint: str) -> float:
    squares = np.zeros(2)
    for each, (misfit, regression) in zip(records, estimate.misfits[joint], strict=True):
        rows = each.untouched & getattr(each.equations, f"{joint}_rows")
        # Under a steady drive the pendulum's torque alone can be small, so the motor's counts too.
        drive = regression.terms.get("torque_per_volt", 0.0) * estimate.values["torque_per_volt"]
        squares += (misfit[rows] ** 2).sum(), (regression.target**2 + drive**2)[rows].sum()
    return float(np.sqrt(squares[0] / squares[1])) if squares[1] else 0.0


def _bursts(each: FittedLog, index: int, estimate: _Estimate) -> Array:
    """Return each row's local residual, as a multiple of the expected error."""
    sizes = [
        each.equations.level(misfit * each.valid, 0.1) / regression.error
        for misfit, regression in (estimate.misfits[joint][index] for joint in ("pendulum", "arm"))
    ]
    # A limit cycle across one count is not noise that averages out, so it is allowed more.
    return np.asarray(np.max(sizes, axis=0) / (1 + each.quiet))


def _require_explained(records: list[FittedLog], estimate: _Estimate) -> dict[str, float]:
    residuals = {joint: _residual(records, estimate, joint) for joint in ("pendulum", "arm")}
    bursts = [_bursts(each, k, estimate) * each.untouched for k, each in enumerate(records)]
    worst = int(np.argmax([burst.max() for burst in bursts]))
    if max(residuals.values()) > _LARGEST_RESIDUAL or bursts[worst].max() > _LARGEST_BURST:
        record = records[worst]
        when = record.equations.row_time[bursts[worst].argmax()]
        unlogged = "" if record.log.voltage is not None else ", and log the voltage if it is driven"
        raise InputError(
            f"The model cannot explain {record.log.path}: the residual is "
            f"{100 * residuals['pendulum']:.0f} % for the "
            f"pendulum and {100 * residuals['arm']:.0f} % "
            f"for the arm, and {bursts[worst].max():.0f} times "
            f"the usual at {when:.2f} s. Log "
            f"larger motion with no hand on the Qube and the arm off its stops{unlogged}."
        )
    return residuals


def _uncertainty(records: list[FittedLog], prior: Parameters, kept: set[str]) -> dict[str, float]:
    trials = [_estimate(records, prior, kept, group).values for group in range(_JACKKNIFE_GROUPS)]
    spread = math.sqrt(_JACKKNIFE_GROUPS - 1)
    return {name: spread * float(np.std([trial[name] for trial in trials])) for name in trials[0]}


def _trim_handling(records: list[FittedLog], prior: Parameters) -> list[str]:
    """Leave out the ends of a log where the pendulum was lifted, let go or caught by hand."""
    notes = []
    for each in records:  # a first fit without the ends, which a hand would bias
        long_enough = each.age[-1] > 4 * _HANDLING_TIME
        inner = (each.age > _HANDLING_TIME) & (each.age < each.age[-1] - _HANDLING_TIME)
        each.untouched &= inner | ~long_enough
    estimate = _converge(records, prior, set())
    for index, each in enumerate(records):
        touched = each.age[_bursts(each, index, estimate) > _LARGEST_BURST / 2]
        first = touched[touched < _HANDLING_TIME].max(initial=-np.inf) + _CLEARANCE
        last = touched[touched > each.age[-1] - _HANDLING_TIME].min(initial=np.inf) - _CLEARANCE
        each.untouched = each.valid & (each.age > first) & (each.age < last)
        for end, length in (("first", first), ("last", each.age[-1] - last)):
            if length > 0:
                notes.append(
                    f"{each.log.path.name}: the {end} {length:.1f} "
                    "s look handled, and were left out."
                )
    return notes


def fit_logs(logs: list[Log], prior: Parameters) -> Fit:
    """Fit one Qube to all the logs. What they cannot tell stays as in `prior`."""
    records = [FittedLog(log) for log in logs]
    for each in records:
        rows = (each.equations.pendulum_rows, each.equations.arm_rows)
        if min((each.fitted & joint).sum() for joint in rows) < 80:
            raise InputError(
                f"{each.log.path} holds too little motion to fit. Log a few seconds in which "
                "the arm and the pendulum both move; quiet balancing does not count."
            )
    notes = _trim_handling(records, prior)
    residuals = _require_explained(records, _converge(records, prior, set()))

    defaults = prior.model_dump()
    kept = set() if any(each.equations.is_driven for each in records) else {"torque_per_volt"}
    while True:
        values = _converge(records, prior, kept).values
        uncertainty = _uncertainty(records, prior, kept)
        # A loss is known once it is placed to a third of itself, or clearly off its default.
        doubt = {
            name: uncertainty[name] / max(values[name], defaults[name] / 2, 1e-12) / 0.35
            for name in _LOSSES
            if abs(values[name] - defaults[name]) <= 3 * uncertainty[name]
        }
        doubt |= {
            name: uncertainty[name] / max(values[name], 1e-12) / _VAGUEST_SCALE
            for name in ("arm_inertia", "torque_per_volt", "pendulum_inertia", "coupling")
        }
        vaguest = max((name for name in doubt if name not in kept), key=doubt.__getitem__)
        if doubt[vaguest] <= 1:
            break
        if vaguest in ("pendulum_inertia", "coupling"):
            raise InputError("The motion is too small to tell the inertias. Log larger swings.")
        kept.add(vaguest)
    if "torque_per_volt" in kept or uncertainty["delay"] > 1e-3:
        kept.add("delay")
    values |= {name: defaults[name] for name in kept}
    told = {
        name: size for name, size in uncertainty.items() if name not in {*kept, "gravity_torque"}
    }
    return Fit(records, values, told, residuals, notes)
