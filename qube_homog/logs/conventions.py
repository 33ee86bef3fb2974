"""Inferring a log's zero and signs from the equations of motion.

Negating θ, α and V together changes nothing in the model, so α keeps the sign that it has in the
file, and the other two are made to agree with it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.logs.equations import Equations
from qube_homog.logs.log import Log

_LONGEST_SAMPLE = 60.0


class Evidence(NamedTuple):
    """A free fit of α″ = ratio · cos α θ″ + gravity · sin α + …, and of the motor's sign."""

    ratio: float
    gravity: float
    residual: float
    voltage_sign: float
    arm_residual: float

    @property
    def is_a_pendulum(self) -> bool:
        return self.residual < 0.6 and 0.3 < abs(self.ratio) < 3

    @property
    def frequency(self) -> float:
        return math.sqrt(abs(self.gravity))

    @property
    def is_a_qube(self) -> bool:
        return self.is_a_pendulum and 7.5 < self.frequency < 15


def _busiest_part(log: Log) -> Log:
    length = round(_LONGEST_SAMPLE / log.step)
    if len(log.time) <= length:
        return log
    travel = np.cumsum(np.abs(np.diff(log.alpha, prepend=log.alpha[0])))
    first = int(np.argmax(travel[length:] - travel[:-length]))
    parts = {name: series[first : first + length] for name, series in log.series.items()}
    return dataclasses.replace(log, **parts)  # type: ignore[arg-type]


def _regress(regressors: Array, target: Array) -> tuple[Array, float]:
    """Return the least-squares coefficients, and the residual as a share of the target."""
    coefficients, size = np.linalg.lstsq(regressors, target)[0], np.linalg.norm(target)
    return coefficients, float(
        np.linalg.norm(target - regressors @ coefficients) / size if size else 1
    )


def weigh(log: Log) -> Evidence:
    equations = Equations(_busiest_part(log))
    rows = equations.pendulum_rows
    if rows.sum() < 30:
        return Evidence(0.0, 0.0, 1.0, 0.0, 1.0)
    target, terms = equations.pendulum_equation()
    regressors = np.column_stack([terms["ratio"], terms["gravity"], terms["offset"]])[rows]
    (ratio, gravity, _), residual = _regress(regressors, target[rows])
    if (
        np.linalg.cond(regressors[:, :2] / (np.linalg.norm(regressors[:, :2], axis=0) + 1e-30))
        > 100
    ):
        residual = 1.0  # one pure sine fits any pendulum

    # With α turned by π, the ratio's sign turns together with that of sin α, so this holds anyhow.
    target, terms = equations.arm_equation(1.0, ratio, 0.0)
    regressors = np.column_stack(list(terms.values()))[equations.valid]
    coefficients, arm_residual = _regress(regressors, target[equations.valid])
    voltage = dict(zip(terms, coefficients, strict=True)).get("torque_per_volt", 0.0)
    return Evidence(ratio, gravity, residual, float(np.sign(voltage)), arm_residual)


def normalise(log: Log, evidence: Evidence, zero_is_hanging: bool) -> Log:
    """Return the log with α = 0 upright and, where the evidence tells, in the model's signs."""
    alpha = log.alpha + math.pi * zero_is_hanging
    if not evidence.is_a_pendulum:
        log.inferred.append("signs: the motion does not tell, so they are taken as logged")
        return dataclasses.replace(log, alpha=alpha)
    arm_sign = math.copysign(1.0, evidence.ratio) * (-1 if zero_is_hanging else 1)
    voltage_sign = arm_sign * (evidence.voltage_sign or 1.0)
    negated = ["theta"] * (arm_sign < 0) + ["voltage"] * (
        voltage_sign < 0 and log.voltage is not None
    )
    log.inferred.append(
        f"signs: {' and '.join(negated)} negated, to agree with alpha"
        if negated
        else "signs: as logged"
    )
    return dataclasses.replace(
        log,
        alpha=alpha,
        theta=arm_sign * log.theta,
        reference=None if log.reference is None else arm_sign * log.reference,
        voltage=None if log.voltage is None else voltage_sign * log.voltage,
    )
