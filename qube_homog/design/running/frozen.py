"""A design with its gains frozen, as linear systems. They allow checks, and prove nothing."""

import itertools
import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.design.proving.guarantees import WholeClaim
from qube_homog.design.proving.observer import Observer
from qube_homog.design.sampling import Regulator
from qube_homog.homogeneity.law import Controller

_UNCLAMPED_ERRORS = (1e-9, 1e9)


def _norms(controller: Controller, count: int) -> list[float]:
    law = controller.law
    if law.mu == law.mu_outside == 0:
        return [1.0]
    ends = [(law.log_floor, law.mu < 0), (law.log_ceiling, law.mu_outside > 0)]
    if any(grows and math.isinf(end) for end, grows in ends):
        return []
    low, high = (0.0 if math.isinf(end) else end for end, _ in ends)
    return [math.exp(s) for s in np.linspace(*((low, high) if law.mu < 0 else (high, low)), count)]


def frozen_gains(controller: Controller, count: int) -> list[Array]:
    """Return gains from the law's fastest end on, or none if they grow without bound."""
    return [controller.frozen_gain(norm) for norm in _norms(controller, count)]


def _observer_gains(observer: Observer, count: int, is_explicit: bool) -> list[Array]:
    outside = observer.nu if observer.nu_outside is None else observer.nu_outside
    clamps, grows = (observer.floor, observer.ceiling), (observer.nu < 0, outside > 0)
    if is_explicit and any(g and not clamp for clamp, g in zip(clamps, grows, strict=True)):
        return []
    ends = [
        c or (far if g else 1.0) for c, g, far in zip(clamps, grows, _UNCLAMPED_ERRORS, strict=True)
    ]
    return [
        observer.gain(error) for error in np.unique([1.0, *np.geomspace(ends[0], ends[1], count)])
    ]


def _regulator(
    design: WholeClaim, law: Controller, norm: float, S: Array | None, h: float, is_explicit: bool
) -> Regulator:
    """Return what `SampledController` does at one norm and one gain S of any observer."""
    A, B, _ = design.plant
    (n, m), gain = B.shape, law.frozen_gain(norm)
    if not is_explicit:
        gain = gain @ np.linalg.inv(np.eye(n) - h * (A + B @ gain))
    sizes = [0 if S is None else len(S), m * bool(design.integrator)]
    kept = sum(sizes)
    estimate, integral, true = np.split(np.eye(kept + n), np.cumsum(sizes))
    x = true if S is None else estimate[:n]
    u, steps = gain @ x + (integral if len(integral) else 0), [np.zeros((0, kept + n))]
    if S is not None and design.observer:
        A, B, C = design.observer.model(A, B)
        u = u - (estimate[n : n + m] if design.observer.input_offsets else 0)
        step = h * (A @ estimate + B @ u + S @ (C @ estimate - design.observer.C @ true))
        implicit = np.eye(len(A)) - h * (A + S @ C)
        steps += [estimate + (step if is_explicit else np.linalg.solve(implicit, step))]
    if design.integrator:
        steps += [integral + h * design.integrator.from_gradient @ law.frozen_energy(norm) @ x]
    step = np.vstack(steps)
    return Regulator(step[:, :kept], step[:, kept:], u[:, :kept], u[:, kept:])


def frozen_regulators(
    design: WholeClaim, law: Controller, period: float, count: int
) -> list[Regulator]:
    """Return the whole controller from x to u across its clamps, or none if a gain is unbounded."""
    is_explicit = not design.sampling or design.sampling.method != "semi-implicit"
    gains = _observer_gains(design.observer, count, is_explicit) if design.observer else [None]
    return [
        _regulator(design, law, norm, S, period, is_explicit)
        for norm, S in itertools.product(_norms(law, count), gains)
    ]
