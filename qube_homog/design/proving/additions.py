"""What a design can carry beside its static law: integrator, surface, observer, sampling."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_continuous_lyapunov

from qube_homog._base.arrays import Array, as_matrix, as_positive, as_square, symmetric
from qube_homog._base.errors import DesignError, InputError, suggest
from qube_homog._base.exact import Rational, precise, rational
from qube_homog.design.proving.certificate import Check
from qube_homog.design.proving.claim import Claim, require_clamps
from qube_homog.homogeneity.dilation import growth_rates
from qube_homog.homogeneity.modes import levels_of

SAMPLING_METHODS = ("explicit", "semi-implicit", "consistent")


@precise()
def slowest_decay(polynomial: Rational) -> float:
    """Return, rounded down, minus the greatest real part among a polynomial's roots."""
    parts = [float(root.real.upper()) for root, _ in polynomial.complex_roots()]
    return -max(parts) * (1 - 1e-15) if parts else math.inf


def _residual(name: str, difference: Array, *terms: Array) -> Check:
    size = sum(float(np.linalg.norm(each)) for each in terms) or 1.0
    return Check(name, float(np.linalg.norm(difference)) / size, False).required()


class Integrator(NamedTuple):
    """u gains v, where v′ = −weight · Bᵀ∇W for the law's Lyapunov function W."""

    weight: Array
    B: Array

    @property
    def from_gradient(self) -> Array:
        return np.asarray(-self.weight @ self.B.T)

    def require_suits(self, law: Claim) -> None:
        if law.mu < -0.5 and not law.norm_floor:
            raise InputError(
                f"With mu = {law.mu:g} the integrator's rate is unbounded near 0. "
                "Choose mu >= -0.5, or give a norm_floor."
            )
        if law.max_input:
            raise InputError("Nothing bounds the integrator, so max_input cannot be promised.")


@dataclass(frozen=True, eq=False)
class Surface:
    """The whole plant (A, B, D) of a sliding mode on σ = Cx, and the gain K that isolates σ."""

    A: Array
    B: Array
    D: Array
    C: Array
    K: Array

    def __post_init__(self) -> None:
        A = as_square("The surface's A", self.A)
        B, n = as_matrix("The surface's B", self.B, len(A)), len(A)
        vars(self).update(
            A=A,
            B=B,
            D=as_matrix("The surface's D", self.D, n),
            C=as_matrix("The surface's C", self.C, columns=n),
            K=as_matrix("The surface's K", self.K, B.shape[1], n),
        )

    @property
    def remaining_poles(self) -> Array:
        """The poles of the motion on σ = 0."""
        basis = null_space(self.C)
        return np.sort_complex(np.linalg.eigvals(basis.T @ (self.A + self.B @ self.K) @ basis))

    def checks(self, reduced: Claim) -> list[Check]:
        A, B, C = self.A, self.B, self.C
        if (len(C), B.shape[1], self.D.shape[1]) != (*reduced.B.shape, reduced.D.shape[1]):
            raise DesignError("The surface does not fit the design's own A, B and D. Design again.")
        drift = C @ A + C @ B @ self.K
        found = [
            _residual("sigma moves by itself", drift - reduced.A @ C, C @ A, C @ B @ self.K, C),
            _residual("sigma's input", C @ B - reduced.B, np.abs(C) @ np.abs(B)),
            _residual("sigma's disturbance", C @ self.D - reduced.D, np.abs(C) @ np.abs(self.D)),
        ]
        # The projection onto σ = 0 leaves len(C) poles at exactly 0, which are divided out.
        rows = rational(C)
        onto = rational(np.eye(len(A))) - rows.transpose() * (rows * rows.transpose()).inv() * rows
        polynomial = (onto * (rational(A) + rational(B) * rational(self.K)) * onto).charpoly()
        decay = slowest_decay(type(polynomial)(polynomial.coeffs()[len(C) :]))
        if not decay > 1e-12 * np.linalg.norm(A + B @ self.K):
            raise DesignError(
                f"The motion that remains on Cx = 0 has a pole with real part {-decay + 0:+.3g}, "
                "so the state would not settle. Choose a C whose zeros are stable."
            )
        return [*found, Check("decay on the surface", min(decay, 1e300), True)]


@dataclass(frozen=True, eq=False)
class Observer:
    """x̂′ = Ax̂ + Bu + S(ε)e with e = Cx̂ − y and S(ε) = L0 + ε^ν exp(ν ln ε G0) L.

    ε is the length of e, clamped between `floor` and `ceiling`. Above 1, ν is `nu_outside`.
    """

    C: Array
    L: Array
    L0: Array
    G0: Array
    nu: float
    nu_outside: float | None = None
    floor: float | None = None
    ceiling: float | None = None

    def __post_init__(self) -> None:
        G0 = as_square("The observer's G0", self.G0)
        C = as_matrix("The observer's C", self.C, columns=len(G0))
        gains = {
            n: as_matrix(f"The observer's {n}", vars(self)[n], *C.T.shape) for n in ("L", "L0")
        }
        require_clamps(self.floor, self.ceiling)
        count = int(levels_of(-G0)[-1]) + 1
        for name, value in (("nu", self.nu), ("nu_outside", self.nu_outside)):
            if value is not None and not -1 / count <= value <= 1:
                raise DesignError(f"{name} is {value}. Choose it in [{-1 / count:.4g}, 1].")
        if self.nu_outside is not None and self.ceiling == 1:
            raise InputError("nu_outside cannot act under a ceiling of 1. Raise the ceiling.")
        # Each eigenspace of G0 takes its own power of ε.
        parts = [gains["L"]] * count
        for level, other in np.argwhere(~np.eye(count, dtype=bool)):
            parts[level] = (G0 @ parts[level] - other * parts[level]) / (level - other)
        vars(self).update(C=C, G0=G0, **gains, _parts=np.array(parts))

    def gain(self, error: float) -> Array:
        """Return S where the output's error has this length."""
        size = min(max(error, self.floor or 1e-20), self.ceiling or math.inf)
        nu = self.nu if size <= 1 or self.nu_outside is None else self.nu_outside
        parts = vars(self)["_parts"]
        return np.asarray(
            self.L0 + np.tensordot(size ** (nu * np.arange(1, len(parts) + 1)), parts, 1)
        )

    def usual_degrees(self, A: Array) -> tuple[float, float]:
        """Return the range of ν that duality with the controller suggests. It proves nothing."""
        P = symmetric(solve_continuous_lyapunov(A + self.gain(1) @ self.C, -2 * np.eye(len(A))))
        rates = 2 * growth_rates(self.G0, np.linalg.cholesky(P))
        count = len(vars(self)["_parts"])
        return -1 / max(rates[-1], count), 1 / max(-rates[0], 1.0)

    def checks(self, A: Array) -> list[Check]:
        C, G0 = self.C, self.G0
        if G0.shape != A.shape:
            raise DesignError("The observer is for a plant of another size. Design it again.")
        A0 = A + self.L0 @ C
        loop = rational(A) + (rational(self.L0) + rational(self.L)) * rational(C)
        size = (1 + np.linalg.norm(G0)) * (np.abs(A) + np.abs(self.L0) @ np.abs(C))
        return [
            _residual("observer: A0 G0 - G0 A0 = A0", A0 @ G0 - G0 @ A0 - A0, size),
            _residual("observer: C G0 = 0", C @ G0, np.abs(C) * (1 + np.linalg.norm(G0))),
            Check(
                "observer: decay at a frozen gain", slowest_decay(loop.charpoly()), True
            ).required(),
        ]


class Sampling(NamedTuple):
    """How a design's law is sampled, and how often."""

    method: str
    period: float

    def checked(self) -> "Sampling":
        if self.method not in SAMPLING_METHODS:
            hint = suggest(str(self.method), SAMPLING_METHODS)
            raise InputError(f"There is no sampling '{self.method}'. {hint}")
        return Sampling(self.method, as_positive("The sample period", self.period))
