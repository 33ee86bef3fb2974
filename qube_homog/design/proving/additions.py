"""What a design can carry beside its static law: integrator, surface, sampling."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from qube_homog._base.arrays import Array, as_matrix, as_positive, as_square
from qube_homog._base.errors import DesignError, InputError, suggest
from qube_homog._base.exact import Rational, precise, rational
from qube_homog.design.proving.certificate import Check
from qube_homog.design.proving.claim import Claim

SAMPLING_METHODS = ("explicit", "semi-implicit", "consistent")


@precise()
def slowest_decay(polynomial: Rational) -> float:
    """Return, rounded down, minus the greatest real part among a polynomial's roots."""
    parts = [float(root.real.upper()) for root, _ in polynomial.complex_roots()]
    return -max(parts) * (1 - 1e-15) if parts else math.inf


def residual(name: str, difference: Array, *terms: Array) -> Check:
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
            residual("sigma moves by itself", drift - reduced.A @ C, C @ A, C @ B @ self.K, C),
            residual("sigma's input", C @ B - reduced.B, np.abs(C) @ np.abs(B)),
            residual("sigma's disturbance", C @ self.D - reduced.D, np.abs(C) @ np.abs(self.D)),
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


class Sampling(NamedTuple):
    """How a design's law is sampled, and how often."""

    method: str
    period: float

    def checked(self) -> "Sampling":
        if self.method not in SAMPLING_METHODS:
            hint = suggest(str(self.method), SAMPLING_METHODS)
            raise InputError(f"There is no sampling '{self.method}'. {hint}")
        return Sampling(self.method, as_positive("The sample period", self.period))
