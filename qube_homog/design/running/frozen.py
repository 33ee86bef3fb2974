"""A design with its gains frozen, as linear systems. They allow checks, and prove nothing."""

import itertools
import math
from typing import cast

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.design.proving.guarantees import WholeClaim
from qube_homog.design.proving.observer import Observer
from qube_homog.design.sampling import Discrete, signals_of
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


def is_semi_implicit(design: WholeClaim) -> bool:
    return bool(design.sampling and design.sampling.method == "semi-implicit")


def observer_gains(design: WholeClaim, count: int) -> list[Array]:
    observer = cast(Observer, design.observer)
    outside = observer.nu if observer.nu_outside is None else observer.nu_outside
    clamps, grows = (observer.floor, observer.ceiling), (observer.nu < 0, outside > 0)
    is_unbounded = any(g and not clamp for clamp, g in zip(clamps, grows, strict=True))
    if is_unbounded and not is_semi_implicit(design):
        return []
    ends = [
        c or (far if g else 1.0) for c, g, far in zip(clamps, grows, _UNCLAMPED_ERRORS, strict=True)
    ]
    return [
        observer.gain(error) for error in np.unique([1.0, *np.geomspace(ends[0], ends[1], count)])
    ]


def observer_step(design: WholeClaim, S: Array, h: float, z: Array, u: Array, y: Array) -> Array:
    """Return the observer's next estimate at the gain S."""
    A, B, C = cast(Observer, design.observer).model(*design.plant[:2])
    change = h * (A @ z + B @ u + S @ (C @ z - y))
    if is_semi_implicit(design):
        change = np.linalg.solve(np.eye(len(A)) - h * (A + S @ C), change)
    return np.asarray(z + change)


def integral_entry(design: WholeClaim, law: Controller) -> Array:
    """Return the integrator's Γ Bᵀ, in the law's modal coordinates."""
    assert design.integrator
    return np.asarray(law.law.to_modal @ design.integrator.from_gradient.T)


def frozen_laws(design: WholeClaim, law: Controller, h: float, count: int) -> list[Discrete]:
    """Return the law and any integrator across the clamps, or none if the gain is unbounded."""
    (A, B, _), found = design.plant, []
    for norm in _norms(law, count):
        gain, one = law.frozen_gain(norm), np.eye(B.shape[1])
        if is_semi_implicit(design):
            gain = gain @ np.linalg.inv(np.eye(len(A)) - h * (A + B @ gain))
        if design.integrator:
            rate = design.integrator.from_gradient @ law.frozen_energy(norm)
            found.append(Discrete(one, h * rate, one, gain))
        else:
            found.append(Discrete.of_gain(gain))
    return found


def frozen_controllers(design: WholeClaim, law: Controller, h: float, count: int) -> list[Discrete]:
    """Return what `SampledController` does from the true x to u, at each pair of frozen gains."""
    laws, (n, m) = frozen_laws(design, law, h, count), design.plant[1].shape
    if not (observer := design.observer):
        return laws
    found = []
    for own, S in itertools.product(laws, observer_gains(design, count)):
        z, integral, true = signals_of(len(S), len(own.A), n)
        u = own.C @ integral + own.D @ z[:n] - (z[n : n + m] if observer.input_offsets else 0)
        estimate = observer_step(design, S, h, z, u, observer.C @ true)
        found.append(
            Discrete.of_signals(np.vstack([estimate, own.A @ integral + own.B @ z[:n]]), u)
        )
    return found
