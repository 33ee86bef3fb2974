"""Designs that are made from others: sliding mode, and a prescribed time."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, null_space

from qube_homog._base.arrays import as_matrix, as_positive, as_vector, rounded_text
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.exact import Frame
from qube_homog.design.finding import storing
from qube_homog.design.finding.synthesis import direct_design
from qube_homog.design.plant.system import Plant, make_system
from qube_homog.design.proving.additions import Surface
from qube_homog.design.result import Design, warned


def sliding_mode_design(
    plant: Plant,
    C: ArrayLike,
    *,
    rho: float,
    mu: float | None = None,
    integral_rate: float | None = None,
    D: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    norm_floor: float | None = None,
    norm_ceiling: float | None = None,
) -> Design:
    """Drive the output σ = Cx to zero in finite time, by u = K̃x + v(σ).

    K̃ makes σ move by itself, and v is the direct design for that motion, on an ellipsoid twice as
    wide as the disturbance needs. The design's A, B, D and X are those of σ; `surface` has the
    whole plant and `remaining_poles`, and `controller` takes the whole state.

    Parameters
    ----------
    C
        Independent rows. Where u reaches an output only through derivatives, add those as rows.
    mu
        −1 unless given, or −1/2 with integral action.
    plant, rho, integral_rate, D, Q, norm_floor, norm_ceiling
        As in `direct_design`.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) no K̃ exists or the rest is unstable.
    """
    A, B, entry, bound = make_system(plant, D, Q)
    rows = as_matrix("C", C, columns=len(A))
    if np.linalg.matrix_rank(rows) < len(rows):
        raise InputError("The rows of C are not independent. Leave out those that repeat others.")
    basis = null_space(rows)
    leak = rows @ A @ basis @ basis.T
    K = -np.linalg.pinv(rows @ B) @ leak
    if np.linalg.norm(leak + rows @ B @ K) > 1e-9 * np.linalg.norm(np.abs(rows) @ np.abs(A)):
        raise DesignError(
            "No feedback makes sigma = Cx move by itself: the range of CA(I - pinv(C) C) must lie "
            "in that of CB. Add the output's derivative, CA, to the rows of C."
        )
    if not (rows @ entry).any():
        raise InputError(
            "The disturbance does not affect sigma, so it cannot set the size of the ellipsoid. "
            "Give a D that does."
        )
    reduced = direct_design(
        (rows @ (A + B @ K) @ np.linalg.pinv(rows), rows @ B),
        mu=(-0.5 if integral_rate else -1.0) if mu is None else mu,
        rho=rho,
        D=rows @ entry,
        Q=bound,
        norm_floor=norm_floor,
        norm_ceiling=norm_ceiling,
        integral_rate=integral_rate,
    )
    weight = None if reduced.integral_weight is None else 4 * reduced.integral_weight
    return dataclasses.replace(
        reduced, X=4 * reduced.X, integral_weight=weight, surface=Surface(A, B, entry, rows, K)
    )


def prescribed_time(design: Design, time: float, x0: ArrayLike | None = None) -> Design:
    """Return the design run faster or slower, so that it settles within `time` seconds.

    A `max_input` or `max_pole_radius` is kept if it still holds. Otherwise, and for a design with
    an observer, a warning and a note say what is no longer promised.

    Parameters
    ----------
    design
        One with μ < 0 and no floor, for a controllable plant.
    time
        In s.
    x0
        The initial state. The ellipsoid is made to contain it; the time holds for all inside.
        A design with `mu_outside` needs none: its time then holds from every start.

    Raises
    ------
    InputError
        If the design does not settle in finite time, or (as DesignError) the faster one fails.
    """
    exact = dataclasses.replace(design, observer=None) if design.observer else design
    certificate = exact.certificate
    if design.mu >= 0 or design.norm_floor or not certificate.decay_rate > 0 or design.surface:
        raise InputError(
            "A prescribed time needs mu < 0, and no norm_floor, integral action or sliding surface."
        )
    if math.isinf(exact.settling_time(np.linalg.cholesky(design.X)[:, 0] / 2)):
        raise InputError(
            "No input reaches some states, and they decay only exponentially. Leave them out of "
            "the plant."
        )
    if x0 is None and math.isinf(certificate.fixed_time):
        raise InputError("Give the start x0, or a design with mu_outside and no norm_ceiling.")
    start = np.zeros(len(design.A)) if x0 is None else as_vector("x0", x0, len(design.A))
    now = certificate.fixed_time if x0 is None else 1 / (-design.mu * certificate.decay_rate)
    speed = (1 + 1e-4) * now / as_positive("time", time)
    # exp(τG0) carries the loop into the same one, exp(τ) times as fast.
    stretch = expm(math.log(speed) * design.G0)
    law = {name: getattr(design, name) for name in ("K0", "G0", "mu", "mu_outside", "norm_ceiling")}
    law |= {"K": speed * design.K @ np.linalg.inv(stretch), "C": design.C, "E": design.E}

    def attempt() -> Design:
        frame = Frame.of(stretch @ design.X @ stretch.T)
        faster: Design = storing.stored(design.system, frame, law)
        reach = float(np.sum(Frame.of(faster.X).columns(start.reshape(-1, 1)) ** 2))
        faster = dataclasses.replace(faster, X=faster.X * max(1.0, reach * (1 + 1e-7)))
        proved = faster.certificate.fixed_time if x0 is None else faster.settling_time(start)
        if not proved <= time:
            raise ArithmeticError
        return faster

    faster = storing.first_that_passes([attempt], "Choose a time nearer to the design's own")
    needed = {
        "max_input": faster.certificate.input_bound,
        "max_pole_radius": float(np.abs(faster.certificate.poles).max()) * (1 + 1e-9),
    }
    limits = {name: getattr(design, name) for name in needed if getattr(design, name)}
    kept = {name: limit for name, limit in limits.items() if needed[name] < limit}
    parts = {name: getattr(design, name) for name in ("observer", "sampling", "qube")}
    notes = [
        f"{name} = {limit:g} no longer holds: to settle in {time:g} s, the design needs "
        f"{rounded_text(needed[name], upward=True)}."
        for name, limit in limits.items()
        if name not in kept
    ]
    if design.observer:
        notes.append(
            f"The time of {time:g} s holds for the exact state only. The observer was not made "
            "faster, and no time is promised for the loop with the observer."
        )
    return warned(dataclasses.replace(faster, **kept, **parts), *notes)
