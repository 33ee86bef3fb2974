"""The two designs that Lyapunov equations give without a solver."""

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from qube_homog._base.arrays import (
    Array,
    symmetric,
    whitened,
)
from qube_homog.design.structure import Homogenization
from qube_homog.design.system import System
from qube_homog.homogeneity.law import modal_basis


def gramian_design(system: System, structure: Homogenization, mu: float, rho: float) -> list[Array]:
    """Return X and the total gain with (A0 + ρG_d)X + X(A0 + ρG_d)ᵀ = BBᵀ and Y = −Bᵀ/2.

    This X is a weighted controllability Gramian, and monotone for every admissible μ. In the
    eigenbasis of G0 the equation is a finite recursion.
    """
    basis, unsigned = modal_basis(structure.G0)
    levels = unsigned.astype(float)
    shift = whitened(system.A + system.B @ structure.K0, basis) * (levels[:, None] == levels + 1)
    B = np.linalg.solve(basis, system.B) * (levels[:, None] == 0)
    rates = rho * (2 - mu * (levels[:, None] + levels))
    X = np.zeros_like(shift)
    for _ in range(2 * structure.controllability_index - 1):
        X = (B @ B.T - shift @ X - X @ shift.T) / rates
    K = -np.linalg.solve(X, B).T @ np.linalg.inv(basis) / 2
    return [symmetric(basis @ X @ basis.T), structure.K0 + K]


def least_ellipsoid(
    system: System, gain: Array, weights: Array, largest_beta: float, slack: float
) -> tuple[Array, Array, float]:
    """Minimise the trace under the invariance LMI alone. At each β that is a Lyapunov equation."""
    closed_loop = system.A + system.B @ gain
    identity = np.eye(len(closed_loop))
    # A trace of B keeps X definite where the disturbance does not reach every state.
    reach = system.B * np.linalg.norm(system.disturbance) / np.linalg.norm(system.B)
    sources = np.hstack([system.disturbance, 1e-4 * reach])

    def solve(beta: float, factor: Array) -> Array:
        shifted = whitened(closed_loop, factor) + beta * (1 + slack) / 2 * identity
        entry = np.linalg.solve(factor, sources)
        X = solve_continuous_lyapunov(shifted, -entry @ entry.T / beta)
        return symmetric(factor @ X @ factor.T)

    factor = np.diag(matrix_balance(closed_loop, permute=False, separate=True)[1][0])
    rough = solve(largest_beta / 2, factor)
    factor = np.linalg.cholesky(rough + 1e-12 * np.diag(np.diag(rough)))
    top = largest_beta / (1 + slack)
    share = minimize_scalar(
        lambda share: np.trace(weights @ solve(share * top, factor)),
        bounds=(1e-3, 0.999),
        method="bounded",
        options={"xatol": 1e-4},
    ).x
    return solve(share * top, factor), gain, share * top
