"""A design's closed loop on its linear plant, continuous or sampled."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from qube_homog._base.arrays import Array, as_matrix, as_real
from qube_homog._base.errors import InputError
from qube_homog.design.running.stepping import Dynamics, SampledController
from qube_homog.design.sampling import zero_order_hold

if TYPE_CHECKING:
    from qube_homog.design.result import Design

Disturbance = Callable[[float, Array], Array]
DisturbanceLike = ArrayLike | str | Callable[[float], ArrayLike] | None
MOST_SAMPLES = 2_000_000
_POINTS = 2001
_MOST_EVALUATIONS = 400_000
_FASTEST = (1e2, 1e4)  # poles, as a multiple of those on the ellipsoid


class Path(NamedTuple):
    """One row for each time. `own` holds the controller's states: any x̂, then any v."""

    time: Array
    x: Array
    u: Array
    own: Array


def disturbance_of(design: "Design", given: DisturbanceLike) -> Disturbance:
    """Return Dω as a function of the time and the state."""
    D = design.plant[2]
    if isinstance(given, str):
        if given != "worst":
            raise InputError("disturbance is 'worst', a constant, or a function of the time.")
        entry = np.linalg.solve(np.linalg.cholesky(design.Q), D.T).T
        law = design.controller

        def worst(_: float, x: Array) -> Array:
            """Push the norm up as hard as the bound allows, smoothly where no push does."""
            metric = law.level_metric(law.clamped(max(float(law.norm(x)), 1e-30)))
            reach, z = metric @ entry, metric @ x
            pull = reach.T @ z if z.any() else np.ones(entry.shape[1])
            size = math.hypot(*pull, 1e-3 * np.linalg.norm(reach) * np.linalg.norm(z))
            return np.asarray(entry @ pull / (size or 1.0))

        return worst

    def entering(omega: ArrayLike) -> Array:
        return np.asarray(D @ as_matrix("The disturbance", omega, 1, D.shape[1])[0])

    if callable(given):
        return lambda t, _: entering(given(t))
    constant = np.zeros(len(D)) if given is None else entering(given)
    return lambda _t, _x: constant


def continuous(
    design: "Design", x0: Array, duration: float, push: Disturbance, saturation: float | None
) -> Path:
    law, n = design.controller, len(x0)
    if law.law.mu < 0:  # no integrator can follow poles that grow without bound
        is_mixed = np.count_nonzero(design.G0 - np.diag(np.diag(design.G0))) > 0
        # Where the states mix the dilation's levels, the smallest is lost in the others' digits.
        depth = max(int(law.law.levels[-1]), 1) if is_mixed else 1
        fastest = min(max(1e6 ** (1 / depth), _FASTEST[0]), _FASTEST[1])
        law = law.with_floor(max(fastest ** (1 / law.law.mu), 1e-30))
    own, evaluations = Dynamics(design, law, saturation), 0

    def derivative(t: float, state: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        if evaluations > _MOST_EVALUATIONS or not np.abs(state).max() < 1e150:
            cause = "switches too fast" if evaluations > _MOST_EVALUATIONS else "diverges"
            raise InputError(
                f"The continuous loop {cause} at {t:.3g} s. Give a period, or a shorter duration."
            )
        if np.abs(state).max() < 1e-3 * tolerance:  # or it would sink into the subnormal numbers
            state = np.zeros(len(state))
        x, w = state[:n], state[n:]
        y = own.measured @ x
        change = own.A @ x + own.B @ own.output(w, y) + push(t, x)
        return np.concatenate([change, own.derivative(w, y)]) if len(w) else change

    start = np.pad(x0, (0, own.estimated + own.integrated))
    size = min(np.abs(x0).max() or math.inf, math.sqrt(np.diag(design.X).min()))
    # An error that the integrator lets pass must not carry the state out of the thinnest level set.
    thinnest = 1 / np.linalg.norm(law.level_metric(min(law.clamped(0.0), 1.0) or 1.0), 2)
    tolerance = min(1e-11 * size, 1e-3 * thinnest)
    time = np.linspace(0, duration, _POINTS)
    options = {"t_eval": time, "rtol": 1e-8, "atol": tolerance, "max_step": duration / 500}
    for method in ("LSODA", "Radau"):  # the first is quicker, and the second gives up less
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = solve_ivp(derivative, (0, duration), start, method, **options)
        if solution.success:
            break
    else:
        raise InputError(
            f"The continuous loop cannot be integrated: {solution.message} Give a period."
        )
    x, w = solution.y[:n].T, solution.y[n:].T
    inputs = [own.output(*each) for each in zip(w, x @ own.measured.T, strict=True)]
    return Path(time, x, np.array(inputs), w)


def sampled(
    design: "Design",
    controller: SampledController,
    x0: Array,
    duration: float,
    push: Disturbance,
    noise: ArrayLike,
    delay: float,
    seed: int,
) -> Path:
    """Step the plant exactly, with the input and the disturbance held over each period."""
    (A, B, _), h = design.plant, controller.period
    measured = design.observer.C if design.observer else np.eye(len(A))
    sizes = as_real("noise", noise)
    if sizes.shape not in ((), (len(measured),)) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise InputError(f"noise must be one deviation, or {len(measured)}, each at least 0.")
    if not 0 <= delay < math.inf:
        raise InputError(f"delay must be at least 0 s, but it is {delay}.")
    if (count := round(duration / h) + 1) > MOST_SAMPLES:
        raise InputError(
            f"That is {count:.3g} samples, and the limit is {MOST_SAMPLES}. Ask for fewer."
        )
    F, integral = zero_order_hold(A, np.eye(len(A)), h)
    whole = math.floor(delay / h + 1e-9)
    newer = zero_order_hold(A, B, h - max(delay - whole * h, 0.0))[1]
    older = integral @ B - newer

    random, x = np.random.default_rng(seed), x0
    path = Path(
        h * np.arange(count),
        np.full((count, len(A)), np.nan),
        np.full((count, B.shape[1]), np.nan),
        np.full((count, len(controller.estimate) + len(controller.integral)), np.nan),
    )
    for k, t in enumerate(path.time):
        if not np.abs(x).max() < 1e100:  # it has diverged, and the rest stays NaN
            break
        path.x[k], path.own[k] = x, np.concatenate([controller.estimate, controller.integral])
        path.u[k] = controller(measured @ x + sizes * random.standard_normal(len(measured)))
        x = F @ x + integral @ push(t, x)
        for age, effect in ((whole, newer), (whole + 1, older)):
            x += effect @ path.u[k - age] if k >= age else 0
    return path
