"""What a design guarantees, and the checks that this rests on."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog.design.proving.degrees import Degrees

RESIDUAL_LIMIT = 1e-8
LAW_CHECK, RATE_CHECK = "compiled law", "decay in spite of rounding"
_REDESIGN = "Change the specification and design again; the matrices cannot be edited."
_CLAMP = (
    "Double precision is not accurate enough for this dilation, at norms from 0.01 to 100. Bring "
    "mu nearer to 0, or narrow norm_floor and norm_ceiling."
)


class Check(NamedTuple):
    """One identity's relative residual, or one inequality's relative margin."""

    name: str
    value: float
    is_margin: bool

    @property
    def passed(self) -> bool:
        return self.value > 0 if self.is_margin else self.value <= RESIDUAL_LIMIT

    def required(self) -> "Check":
        if not self.passed:
            raise CheckError(self)
        return self


class CheckError(DesignError):
    """A design fails one of its checks."""

    def __init__(self, check: Check | str) -> None:
        self.check = check
        if isinstance(check, Check):
            kind = "margin" if check.is_margin else "residual"
            cure = _CLAMP if check.name in (LAW_CHECK, RATE_CHECK) else _REDESIGN
            check = f"The design fails its check '{check.name}' ({kind} {check.value:.3g}). {cure}"
        super().__init__(check)


@dataclass(frozen=True, eq=False)
class ObserverBounds:
    """What is proved of an observer, and of the loop through it.

    Attributes
    ----------
    decay_rate
        Without noise and disturbance, the error's norm ‖F⁻¹e‖, with the observer's F, falls at
        least as exp(−decay_rate·t).
    error_bounds
        The most that each entry of the error can be, once it is inside its ellipsoid.
    state_bounds
        The same for each true state, if the estimate also starts inside its own invariant set, as
        it does at 0. They are infinite where no such set is proved.
    """

    decay_rate: float
    error_bounds: Array
    state_bounds: Array


@dataclass(frozen=True, eq=False)
class Certificate:
    """What a design guarantees for its continuous-time linear plant with the exact state.

    Every bound, rate and interval is rounded to its safe side.

    Attributes
    ----------
    checks
        Every identity and inequality that the guarantees rest on.
    poles
        Eigenvalues of A + B(K0 + K), the loop on the ellipsoid's boundary.
    state_bounds, input_bound, output_bounds
        The most that each abs(x_i), the length of u and each abs(z_i) can be inside the ellipsoid.
        The last is None without an output z = Cx + Eu.
    decay_rate
        A ρ in 1/s with r′ ≤ −ρ r^(1+μ) between the clamps, without disturbance. It is NaN if states
        that no input reaches keep that from being proved.
    norm_range
        The norms between which `decay_rate` and `attractive` hold in spite of the rounding of G0
        and K0. It covers 0.01 to 100 at least.
    G0_omega, G_d_omega
        The solution of G0 D = D G0_ω and the generator of the disturbance's dilation, or None.
    degrees
        The intervals of μ for this ellipsoid.
    attractive
        Whether every trajectory is guaranteed to approach the ellipsoid.
    decay_rate_outside, fixed_time
        With `mu_outside`: its ρ, and a time within which the norm falls through all of
        `norm_range`. That is infinite under a clamp or an observer, and if no input reaches some
        states.
    excess
        Where the least ellipsoid was sought: its trace over a lower bound of the least, computed in
        floating point. Above 1.1 a note says why. It is None otherwise, and after loading a file.
    observer
        `decay_rate`, `error_bounds` and `state_bounds` for measured outputs, where an observer's
        convergence is proved. The other attributes are for the exact state.
    notes
        What is not guaranteed, and why.
    """

    checks: tuple[Check, ...]
    poles: Array
    state_bounds: Array
    input_bound: float
    decay_rate: float
    G0_omega: Array | None
    G_d_omega: Array | None
    degrees: Degrees
    attractive: bool
    notes: tuple[str, ...]
    output_bounds: Array | None = None
    norm_range: tuple[float, float] = (0.0, math.inf)
    decay_rate_outside: float | None = None
    fixed_time: float = math.inf
    excess: float | None = None
    observer: ObserverBounds | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
