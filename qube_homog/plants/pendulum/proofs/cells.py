"""The settled loop's bounds for every plant in a cell of parameters.

Such a plant is the cell's centre c plus bounded sources, which join the fixed point of
`loop_bounds`. Count each signal from its value at rest. Lagrange's equations are, exactly,

    (M(α) q′)′ = (g V(t − τ) − b θ′ − k θ,  (m g₀ l + S) sin α − bp α′) + friction,

with S = θ′ (Jp cos α θ′ + h α′). Where the right side differs from the centre's linear one, that is
a torque. M − M_c and τ − τ_c would be too, but through the large accelerations that the encoders'
noise causes. So they are taken as a momentum,

    m = (M_c − M) q′ + (g_c ∫ V dt from t − τ_c to t − τ, 0).

With T = (0, M_c⁻¹), the state x − Tm has the true angles. It obeys the centre's equations, with the
further input A_c T m.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from qube_homog._base.arrays import Array
from qube_homog.analysis.linear_loop import SampledLoop
from qube_homog.control.controller import QubeController
from qube_homog.parts.estimators.kalman import LARGEST_DISTURBANCE
from qube_homog.plants.pendulum.parameters import LARGEST_REFERENCE, Calibration, Parameters
from qube_homog.plants.pendulum.proofs.filter_error import Assumed
from qube_homog.plants.pendulum.proofs.loop_bounds import SIGNALS, DoesNotCloseError, Settled
from qube_homog.plants.pendulum.real_qubes import BOTH_INERTIAS, with_values

Box = Mapping[str, tuple[float, float]]
"""The least and the greatest value of each parameter that varies."""
# Only the greatest of each counts, so these are never cut.
_LOSSES = ("arm_friction", "static_friction", "dead_band", "pendulum_friction")
_WIDEST, _NARROWEST = 0.18, 0.03
_USUAL_SPEED = 1.5  # rad/s; any value is sound
_SLIP = np.array([0, 0, 1.0, -1.0])
_NUMBERS = itertools.count()
_ARM_TORQUE, _PIVOT_TORQUE, _ARM_MOMENTUM, _PIVOT_MOMENTUM = np.eye(6)[2:]


class Region(NamedTuple):
    """The plants that are `base` with any values from a `box`."""

    base: Parameters
    box: Box


class SettledOnCell(Settled):
    """The set in which one controller keeps every plant of a cell."""

    def __init__(
        self,
        controller: QubeController,
        period: float,
        base: Parameters,
        cell: Box,
        rough: bool = False,
    ) -> None:
        self._low, self._high = (
            with_values(base, {name: ends[side] for name, ends in cell.items()}) for side in (0, 1)
        )
        self._radii = {n: (high - low) / 2 for n, (low, high) in cell.items() if n not in _LOSSES}
        middle = {name: sum(cell[name]) / 2 for name in self._radii}
        # S is hardly ever negative, so the centre takes about half of it as more gravity.
        self._usual_S = self._high.pendulum_inertia * _USUAL_SPEED**2
        gravity = middle.get("gravity_torque", base.gravity_torque) + self._usual_S
        losses = {name: getattr(self._high, name) for name in _LOSSES}
        centre = with_values(base, middle | losses | {"gravity_torque": gravity})
        super().__init__(controller, period, centre, rough)

    def _with_sources(self, loop: SampledLoop) -> tuple[SampledLoop, Assumed, Array]:
        weakest = self._high.model_copy(update={"torque_per_volt": self._low.torque_per_volt})
        assumed = Assumed.of(Calibration(parameters=weakest), self.estimator)
        own = Assumed.of(self.controller.calibration, self.estimator)
        assumed = assumed._replace(feedforward=own.feedforward)
        sizes = np.pad(assumed.sizes(self._high), (0, 2))
        if self.estimator.kind != "kalman":  # which would cancel it
            sizes[2] += self._high.torque_per_volt * self._wrong_cable_voltage
        entries = np.hstack([loop.torques, loop.A @ loop.torques])
        signals = loop.signals | {"slip": _SLIP[None] @ loop.signals["state"]}
        return loop._replace(torques=entries, signals=signals), assumed, sizes

    def _cables(self) -> tuple[float, float, float]:
        """Return the volts that hold a rad against the cable: the model's, the least, the most."""
        model, low, high = self.controller.calibration.parameters, self._low, self._high
        return (
            model.cable_stiffness / model.torque_per_volt,
            low.cable_stiffness / high.torque_per_volt,
            high.cable_stiffness / low.torque_per_volt,
        )

    @property
    def _wrong_cable_voltage(self) -> float:
        own, least, most = self._cables()
        return max(own - least, most - own) * LARGEST_REFERENCE

    @property
    def cable_voltage(self) -> float:
        return max(self._cables()) * max(self.largest_reference, 0.0)

    def _slip(self, sizes: Array, state: Array, volts: float) -> float:
        """Bound θ′ − α′, which is much smaller than either speed."""
        entries = np.abs(_SLIP @ self.loop.torques)
        rate = np.abs(_SLIP @ self.loop.A) @ state + entries @ sizes[2:]
        rate += entries[0] * self.plant.torque_per_volt * volts
        at_samples = self.per_unit["slip"][0] @ sizes
        return float(at_samples + self.loop.period / 2 * rate + entries[:2] @ sizes[4:])

    def mismatch(self, sizes: Array, state: Array, volts: float) -> dict[str, Array]:
        """Return what a unit of each parameter, away from the centre, adds to each source."""
        theta, alpha, arm_speed, speed = state
        return {
            "arm_inertia": arm_speed * _ARM_MOMENTUM,
            "pendulum_inertia": speed * _PIVOT_MOMENTUM,
            "coupling": speed * _ARM_MOMENTUM + arm_speed * _PIVOT_MOMENTUM,
            BOTH_INERTIAS: speed * _ARM_MOMENTUM
            + self._slip(sizes, state, volts) * _PIVOT_MOMENTUM,
            "delay": self.plant.torque_per_volt * volts * _ARM_MOMENTUM,
            "torque_per_volt": volts * _ARM_TORQUE,
            "cable_stiffness": theta * _ARM_TORQUE,
            "arm_damping": arm_speed * _ARM_TORQUE,
            "gravity_torque": alpha * _PIVOT_TORQUE,
            "pendulum_damping": speed * _PIVOT_TORQUE,
        }

    def _nonlinear(self, state: Array) -> Array:
        """Return what the terms that are not linear add to each source."""
        (_, alpha, arm_speed, speed), plant = state, self._high
        inertia, coupling = plant.pendulum_inertia, plant.coupling
        most = arm_speed * (inertia * arm_speed + coupling * speed)
        least = -((coupling * speed) ** 2) / (
            4 * self._low.pendulum_inertia * math.cos(min(alpha, 1.5))
        )
        torque = max(most - self._usual_S, self._usual_S - least) * alpha
        torque += self.plant.gravity_torque * alpha**3 / 6
        momenta = (inertia * arm_speed + coupling / 2 * speed) * _ARM_MOMENTUM
        momenta += coupling / 2 * arm_speed * _PIVOT_MOMENTUM
        return np.asarray(torque * _PIVOT_TORQUE + alpha**2 * momenta)

    def _worst(self, sizes: Array) -> tuple[Array, float, Array]:
        state, _, volts = self._between_samples(sizes)
        state[2:] += np.abs(self.loop.torques[2:, :2]) @ sizes[4:]
        wrong = self.mismatch(sizes, state + self._offsets[:4], volts + self._offsets[4])
        needed = sum(wrong[name] * radius for name, radius in self._radii.items())
        return state, volts, needed + self._nonlinear(state)

    def uses(self) -> dict[str, float]:
        shares, name = super().uses(), "the largest disturbance estimate"
        if name in shares:
            shares[name] += self._wrong_cable_voltage / LARGEST_DISTURBANCE
        return shares


class _Cell(NamedTuple):
    """Sorted with the worst first, and of those that do not close, the narrowest."""

    negated_bound: float
    width: float  # about the share that its parameters' ranges add to the bounds
    number: int
    box: Box
    bounds: tuple[float, ...]  # `SIGNALS`, and the negated largest reference
    reason: str | None


class _Prover:
    def __init__(
        self, controller: QubeController, period: float, base: Parameters, box: Box
    ) -> None:
        self._settled = functools.partial(SettledOnCell, controller, period, base)
        point = {n: ends if n in _LOSSES else (sum(ends) / 2,) * 2 for n, ends in box.items()}
        centre = self._settled(point)
        centre.require_closed()
        self._effects = {
            name: float(np.mean(centre.per_unit["state"] @ sources / centre.state))
            for name, sources in centre.mismatch(centre.sizes, centre.state, centre.voltage).items()
        }
        self.count = 0

    def _widths(self, box: Box) -> dict[str, float]:
        return {n: self._effects.get(n, 0.0) * (high - low) / 2 for n, (low, high) in box.items()}

    def halves(self, box: Box) -> list[Box]:
        widths = self._widths(box)
        name = max(widths, key=widths.__getitem__)
        low, high = box[name]
        return [{**box, name: ends} for ends in ((low, (low + high) / 2), ((low + high) / 2, high))]

    def cell(self, box: Box) -> _Cell:
        """Prove one cell, unless it is plainly too wide."""
        width, number, reason = (
            sum(self._widths(box).values()),
            next(_NUMBERS),
            "a cell is too wide",
        )
        if width < _WIDEST:
            self.count += 1
            try:
                own = self._settled(box)
                own.require_closed()
            except DoesNotCloseError as error:
                reason = str(error)
            else:
                bounds = *own.state[:2], own.total_voltage, -own.largest_reference
                return _Cell(-bounds[0], width, number, box, bounds, None)
        return _Cell(-math.inf, width, number, box, (), reason)


def cover(
    controller: QubeController, period: float, region: Region, most_cells: int
) -> list[_Cell]:
    """Return cells that cover the region and all close. The worst is halved while that helps."""
    prover = _Prover(controller, period, region.base, region.box)
    cells = [prover.cell(region.box)]
    while cells[0].width > _NARROWEST and prover.count < most_cells:
        for half in prover.halves(heapq.heappop(cells).box):
            heapq.heappush(cells, prover.cell(half))
    if cells[0].reason:
        cause = (
            cells[0].reason
            if cells[0].width <= _NARROWEST
            else f"{most_cells} cells of parameters were not enough for the proof"
        )
        raise DoesNotCloseError(cause)
    return cells


def bounds_over(
    controller: QubeController, period: float, region: Region, most_cells: int
) -> dict[str, Any]:
    """Return `theta`, `alpha` and `voltage` for the region, or else a `reason`."""
    try:
        with threadpool_limits(1):  # the matrices are small
            cells = cover(controller, period, region, most_cells)
    except DoesNotCloseError as error:
        return {**dict.fromkeys(SIGNALS), "reason": str(error)}
    *bounds, negated_reference = np.max([cell.bounds for cell in cells], axis=0).tolist()
    return {
        **dict(zip(SIGNALS, bounds, strict=True)),
        "reason": None,
        "largest_reference": -negated_reference,
        "cells": len(cells),
    }
