"""A design's homogeneous observer, as `SampledController` steps it.

    z ← z + h (A z + B u + S(e) e),     e = C z − y,

with the last sample's u and y. Semi-implicit sampling divides the change by I − h (A + S C).
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.jit import inlined
from qube_homog._base.native import solve_in_place
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, clip
from qube_homog.core.part import Estimator, EstimatorModel, Report, Setting
from qube_homog.core.plant import Plant
from qube_homog.core.qube import INPUT_HISTORY
from qube_homog.design.proving.observer import SMALLEST_ERROR, Observer
from qube_homog.design.result import Design
from qube_homog.design.running.frozen import is_semi_implicit, observer_gains, observer_step
from qube_homog.design.sampling import signals_of
from qube_homog.parts.estimators.kalman import SLIDING_SPEED

_N = 6  # the state and two offsets; a smaller observer is padded with zeros


class _Own(Record):
    A: Annotated[Array, (_N, _N)]
    B: Annotated[Array, _N]
    C: Annotated[Array, (2, _N)]
    measured: Annotated[Array, (2, 2)]
    gain: Annotated[Array, (_N, 2)]
    parts: Annotated[Array, (_N, _N, 2)]
    nu: float
    nu_outside: float
    floor: float
    ceiling: float
    is_implicit: bool
    cancels_offset: bool
    friction_voltage: float
    zero_place: int  # of the pendulum's zero error in the estimate, or 0
    estimate: Annotated[Array, _N] = ZEROS
    angles: Pair = ZEROS  # of the last sample
    error: Pair = ZEROS
    rows: Annotated[Array, (_N, _N + 1)] = ZEROS
    is_fresh: bool = False


@inlined
def _advance(own: _Own, volts: float, period: float, is_measured: bool) -> None:
    z, rows, error = own.estimate, own.rows, own.error
    for k in range(2):
        error[k] = -own.measured[k, 0] * own.angles[0] - own.measured[k, 1] * own.angles[1]
        for j in range(_N):
            error[k] += own.C[k, j] * z[j]
    size = min(max(math.hypot(error[0], error[1]), own.floor), own.ceiling)
    exponent = (own.nu if size <= 1 else own.nu_outside) * math.log(size)
    for i in range(_N):
        rows[i, _N] = own.B[i] * volts
        for j in range(_N):
            rows[i, _N] += own.A[i, j] * z[j]
            rows[i, j] = (i == j) - period * own.A[i, j]
    for level in range(-1, _N if is_measured else -1):
        weight = 1.0 if level < 0 else math.expm1(exponent * (level + 1))
        for i in range(_N):
            for k in range(2):
                gain = own.gain[i, k] if level < 0 else weight * own.parts[level, i, k]
                rows[i, _N] += gain * error[k]
                for j in range(_N * own.is_implicit):
                    rows[i, j] -= period * gain * own.C[k, j]
    if own.is_implicit:
        solve_in_place(rows)
    for i in range(_N):
        z[i] += period * rows[i, _N]


def _restart(own: _Own, bus: Bus) -> None:
    for joint in range(2):
        own.estimate[joint], own.estimate[2 + joint] = bus.sensed[joint], bus.quick_speed[joint]
    own.estimate[4], own.estimate[5], own.is_fresh = 0.0, 0.0, True


def _estimate(own: _Own, bus: Bus) -> None:
    for k in range(0 if own.is_fresh else bus.periods):
        _advance(own, bus.inputs[0], bus.period, k == 0)
    own.angles[0], own.angles[1], own.is_fresh = bus.sensed[0], bus.sensed[1], False
    for i in range(4):
        bus.state[i] = own.estimate[i]
    bus.lead, bus.speeds_lag = 0.0, False
    if own.cancels_offset:
        bus.friction_offset = own.friction_voltage * clip(bus.state[2] / SLIDING_SPEED, 1.0)
        bus.compensation = bus.friction_offset - own.estimate[4]


def gain_schedule(own: Observer) -> dict[str, Any]:
    return {
        "nu": own.nu,
        "nu_outside": own.nu if own.nu_outside is None else own.nu_outside,
        "floor": own.floor or SMALLEST_ERROR,
        "ceiling": own.ceiling or math.inf,
    }


def _padded(matrix: Array, *shape: int) -> Array:
    return np.pad(matrix, [(0, more) for more in np.subtract(shape, matrix.shape)])


@dataclass(frozen=True, eq=False)
class HomogeneousObserver(Estimator[_Own]):
    """With offsets at the input, it also feeds this share of the friction forward."""

    design: Design
    friction_share: float
    name, step, reset = "observer", _estimate, _restart

    @property
    def _observer(self) -> Observer:
        return cast(Observer, self.design.observer)

    def require_measurable(self, plant: Plant) -> None:
        own, angles = self._observer, len(plant.channels)
        if own.C[:, angles:].any() or len(own.C) > angles or len(own.L) > 2 * angles + 2:
            what = "its two angles" if angles == 2 else f"the {plant.part}'s angle"
            raise DesignError(
                f"The Qube measures only {what}. Give the observer a C for just that."
            )

    def build(self, setting: Setting) -> _Own:
        plant, own = setting.plant, self._observer
        A, B, C = own.model(*self.design.plant[:2])
        # Each state goes to its place among the four of the bus, and any offsets follow those.
        into = np.eye(_N)[:, [*plant.states, 4, 5][: len(A)]]
        C = _padded(C @ into.T, 2, _N)
        zeros = [
            4 + int(row[4:].argmax()) for row in C if row[:2].tolist() == [0, 1] and row[4:].any()
        ]
        return _Own(
            A=into @ A @ into.T,
            B=into @ B[:, 0],
            C=C,
            measured=_padded((own.C @ plant.picks)[:, :2], 2, 2),
            gain=_padded(into @ (own.L0 + own.L), _N, 2),
            parts=_padded(into @ own.parts, _N, _N, 2),
            is_implicit=is_semi_implicit(self.design),
            cancels_offset=bool(own.input_offsets),
            friction_voltage=self.friction_share * plant.friction_voltage(setting.model),
            zero_place=max(zeros, default=0),
            **gain_schedule(own),
        )

    def linear(self, setting: Setting, gains: int) -> list[EstimatorModel]:
        own, n = self._observer, len(setting.plant.states)
        z, last, angles, past = signals_of(len(own.L), n // 2, n // 2, INPUT_HISTORY)
        y = own.C[:, : n // 2] @ last
        steps = [
            observer_step(self.design, S, setting.period, z, past[:1], y)
            for S in observer_gains(self.design, gains)
        ]
        return [
            EstimatorModel(
                np.vstack([z, angles]), z[:n], -z[n : n + 1] if own.input_offsets else 0 * z[:1]
            )
            for z in steps
        ]

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        if own.zero_place:
            report.events["estimated_zero_error"] = float(own.estimate[own.zero_place])
