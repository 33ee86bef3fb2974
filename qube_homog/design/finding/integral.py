"""The integrator v′ = −Γ Bᵀ∇W(x) of a homogeneous PI law, and an ellipsoid to suit it."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from qube_homog._base.arrays import Array, as_positive, symmetric
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import Frame
from qube_homog.design.plant.system import System


def weight_for_rate(system: System, X: Array, rate: float) -> Array:
    """Return the Γ with which state and integrator trade energy at `rate` on the ellipsoid."""
    entry = Frame.of(X).columns(system.B)
    values, axes = np.linalg.eigh(entry.T @ entry)
    values = np.where(values > 1e-12 * values[-1], values, values[-1])
    return symmetric(as_positive("integral_rate", rate) ** 2 * axes / values @ axes.T)


def ellipsoid_for_gains(system: System, gain: Array, integral_gain: Array) -> Array:
    """Return an X for which BᵀX⁻¹ points nearly along the given integral gain."""
    A, B = system.A, system.B
    n, m = B.shape
    if np.linalg.matrix_rank(B) < m:
        raise DesignError("A PI law needs independent inputs. Leave out those that repeat others.")
    whole = np.block([[A + B @ gain, B], [integral_gain, np.zeros((m, m))]])
    if (slowest := np.linalg.eigvals(whole).real.max()) > -1e-9:
        raise DesignError(
            f"The linear PI law is unstable: it has a pole with real part {slowest:+.3g}. "
            "Check the signs: u = +Kx + v and v' = +Ki x."
        )
    N = -B @ np.linalg.inv(B.T @ B) / 2
    M = A.T @ N @ N.T @ A - 2 * symmetric(N @ integral_gain)
    shift = 2 + max(0.0, -np.linalg.eigvalsh(M)[0])
    P = solve_continuous_lyapunov((A + B @ gain).T, -(M + shift * np.eye(n)))
    return symmetric(np.linalg.inv(P))


def weight_for_gain(system: System, X: Array, integral_gain: Array) -> Array:
    """Return the Γ for which −Γ BᵀX⁻¹ is nearest to the given integral gain."""
    inverse = symmetric(-np.linalg.solve(X, system.B).T @ np.linalg.pinv(integral_gain))
    if np.linalg.eigvalsh(inverse)[0] <= 0:
        raise DesignError(
            "This integral gain points too far from any that can be proved. Use a direct design "
            "with integral_rate, or an integral gain nearer to a multiple of the proportional one."
        )
    return symmetric(np.linalg.inv(inverse))
