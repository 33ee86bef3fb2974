"""Designing an observer: its gain, its degree, and the ellipsoid that proves it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_matrix, as_positive
from qube_homog._base.errors import DesignError, InputError, MissingDependencyError
from qube_homog._base.exact import Frame, fraction, rational, rounded
from qube_homog.design.finding.lyapunov import gramian_design, roomy_frame
from qube_homog.design.plant.structure import stabilisable_chains
from qube_homog.design.plant.system import System
from qube_homog.design.proving.additions import slowest_decay
from qube_homog.design.proving.certificate import CheckError
from qube_homog.design.proving.observer import Model, Observer, with_offsets
from qube_homog.design.proving.observing import (
    Corner,
    error_corners,
    needed_scale,
    prove,
    useful_betas,
)
from qube_homog.design.result import Design, with_parts

_USUAL_FLOOR = 0.01
_TOO_STIFF = (
    "Double precision is not accurate enough for this observer. Measure more outputs, scale the "
    "states to similar sizes, or choose a rate nearer to the plant's own."
)


def _frames(corners: list[Corner], decay: float, shares: Sequence[float]) -> Iterator[Frame]:
    """Yield shapes for the error's ellipsoid: one without a solver, and the least at each β."""
    middle = sum((each.loop for each in corners[1:]), corners[0].loop) / len(corners)
    yield (frame := roomy_frame(middle + fraction(decay / 4) * rational(np.eye(middle.nrows()))))
    with suppress(MissingDependencyError):
        from qube_homog.design.finding.lmi import least_for_corners

        for share in shares:
            if better := least_for_corners(corners, frame, share * decay):
                yield better


def _proved(observer: Observer, plant: System, shares: Sequence[float]) -> Observer | None:
    """Return the observer with the least ellipsoid that was found, if any passes its check."""
    if observer.speeds is None:
        return None
    corners, found = error_corners(observer, plant), []
    decay = min(slowest_decay(each.loop.charpoly()) for each in corners)
    with suppress(np.linalg.LinAlgError, ValueError):
        for frame in _frames(corners, decay, shares) if decay > 0 else ():
            scale, beta = needed_scale(corners, frame, useful_betas(corners, frame))
            if 0 < scale < math.inf:
                F = math.sqrt(1.001 * scale) * rounded(frame.factor)
                found.append(dataclasses.replace(observer, F=F, beta=beta))
    for each in sorted(found, key=lambda each: float(np.square(np.asarray(each.F)).sum())):
        with suppress(DesignError):
            prove(each, plant, None)
            return each
    return None


def _most_homogeneous(linear: Observer, plant: System) -> Observer:
    """Halve the degree until it is proved, and then once more, for a smaller ellipsoid."""
    for halvings in (*range(8), *range(8, 40, 4)):
        nu = -(0.5**halvings) / len(linear.parts)
        if _proved(dataclasses.replace(linear, nu=nu), plant, [0.05]):
            return dataclasses.replace(linear, nu=float(f"{nu / 2:.2g}"))
    return linear


def _gains(model: Model, nu: float, gain: ArrayLike | None, rho: float | None) -> tuple[Array, ...]:
    """Return L, L0 and G0."""
    A, _, C = model
    try:
        chains = stabilisable_chains(A.T, C.T)[0]
    except DesignError:
        chains = None
    if chains is None or chains.reached < len(A):
        raise DesignError(
            "(A, C) is not observable, with any offsets. Measure more, or leave out the unseen "
            "states or offsets."
        )
    L0 = chains.K0.T
    if gain is None:
        dual = System(A.T, C.T, C.T, np.eye(len(C)))
        degree = float(
            min(max(-nu, -1), 1 / (chains.levels.max() + 1))
        )  # the rest is refused later
        L = gramian_design(dual, chains, degree, as_positive("rho", rho or 0.0))[1].T
    else:
        L = as_matrix("The observer's gain", gain, *C.T.shape) - L0
        if (slowest := np.linalg.eigvals(A + (L0 + L) @ C).real.max()) >= 0:
            raise DesignError(
                f"The observer's gain is unstable: A + LC has a pole with real part "
                f"{slowest:+.3g}. If it is for A - LC, negate it."
            )
    return L, L0, -chains.G0.T


def with_observer(
    design: Design,
    C: ArrayLike,
    *,
    nu: float | None = None,
    gain: ArrayLike | None = None,
    rho: float | None = None,
    nu_outside: float | None = None,
    floor: float | None = None,
    ceiling: float | None = None,
    noise: float = 0.0,
    input_offsets: bool = False,
    output_offsets: Sequence[int] = (),
) -> Design:
    """Return the design with a homogeneous observer, for a plant of which only y = Cx is measured.

    `certificate.observer` holds what is proved of it, or None. A note says the same in words.

    Parameters
    ----------
    design, C
        The design, and the matrix of its measured outputs.
    nu, nu_outside
        The degree while the output's error is below 1, and above. Without `nu`, one is chosen
        that can be proved: below 0, or on a very stiff plant 0. With it, the proof is tried if
        a floor and a ceiling are given.
    gain
        A linear observer's L to upgrade, with A + LC stable: the **negative** of the usual one.
    rho
        In place of `gain`, the rate of a direct design, in 1/s.
    floor, ceiling
        The limits on the length of the output's error. Without `nu`, the defaults are 0.01 and 1.
    noise
        The greatest length of the measurement's error, for the proved bounds.
    input_offsets, output_offsets
        Also estimate a constant offset of each input, which is then cancelled, and of each listed
        row of C. These follow x in the estimate, and `gain` has a row for each.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) the plant is not observable, or `noise`
        is given and no bound can be proved.
    """
    plant = System(*design.plant, design.Q)
    rows = as_matrix("C", C, columns=len(plant.A))
    if (gain is None) == (rho is None):
        raise InputError("Give the observer either a linear gain or a rate rho.")
    if nu is None and nu_outside is not None:
        raise InputError("nu_outside needs nu. Give both, or neither.")
    if not math.isfinite(nu or 0.0):
        raise InputError(f"nu must be a finite number, but it is {nu}.")
    if nu is None:
        floor, ceiling = (
            _USUAL_FLOOR if floor is None else floor,
            1.0 if ceiling is None else ceiling,
        )
    if np.ndim(noise) or np.ndim(input_offsets):
        raise InputError(
            "noise is one number, the length of the whole error, and input_offsets is True or "
            "False, for all inputs. Give no list."
        )
    offsets = bool(input_offsets), tuple(np.ravel(output_offsets).tolist())
    model = with_offsets(plant.A, plant.B, rows, *offsets)
    try:
        L, L0, G0 = _gains(model, nu or 0.0, gain, rho)
        observer = Observer(rows, L, L0, G0, nu or 0.0, nu_outside, floor, ceiling, *offsets, noise)
        observer.checks(plant.A, plant.B)
        observer = _most_homogeneous(observer, plant) if nu is None else observer
        proved = _proved(observer, plant, [1.3, 0.8, 0.3, 0.05])
    except (np.linalg.LinAlgError, ArithmeticError, CheckError):
        raise DesignError(_TOO_STIFF) from None
    if proved is None and nu is None:
        raise DesignError(_TOO_STIFF)
    if proved is None and noise:
        raise DesignError(
            "No bound under noise can be proved for this nu, floor and ceiling. Leave out nu, or "
            "give a floor and a ceiling nearer to 1."
        )
    return with_parts(design, observer=proved or observer)
