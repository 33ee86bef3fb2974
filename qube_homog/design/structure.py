"""The feedback K0 and the generator G0 that make a controllable plant homogeneous."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog.design.system import Plant, make_system

_RANK_TOLERANCE = 1e-9


class Homogenization(NamedTuple):
    """A solution of A G0 − G0 A + B Y0 = A and G0 B = 0, with K0 = Y0 (G0 − I)⁻¹."""

    G0: Array
    Y0: Array
    K0: Array

    @property
    def controllability_index(self) -> int:
        return 1 - round(float(np.linalg.eigvals(self.G0).real.min()))

    def generator(self, mu: float) -> Array:
        """Return G_d = I + μ G0 for the degree `mu`."""
        return np.eye(len(self.G0)) + mu * self.G0


def _staircase(A: Array, B: Array) -> list[Array]:
    """Return orthonormal blocks: what B reaches, what AB adds to that, and so on."""
    blocks: list[Array] = []
    unreached = np.eye(len(A))
    lengths = np.linalg.norm(B, axis=0)
    reach, size = B / np.where(lengths > 0, lengths, 1), 1.0
    while unreached.size:
        directions, values, _ = np.linalg.svd(unreached.T @ reach)
        rank = int((values > _RANK_TOLERANCE * size).sum())
        if rank == 0:
            raise DesignError(
                f"(A, B) is not controllable: the inputs reach {len(A) - unreached.shape[1]} of "
                f"{len(A)} states. Add a column to B, or remove the unreachable states from A."
            )
        blocks.append(unreached @ directions[:, :rank])
        unreached = unreached @ directions[:, rank:]
        reach, size = A @ blocks[-1], float(np.linalg.norm(A, 2))
    return blocks


def homogenize(plant: Plant) -> Homogenization:
    """Solve A G0 − G0 A + B Y0 = A and G0 B = 0, so that A + B K0 is nilpotent.

    `plant` is (A, B) or a state-space object, with any number of inputs and any controllability
    indices. With several inputs the solution is one of many.

    Raises
    ------
    InputError
        If a matrix is malformed, or (as DesignError) the pair is not controllable.
    """
    given = make_system(plant)
    A, (scale, _) = matrix_balance(given.A, permute=False, separate=True)
    B = given.B / scale[:, None]
    blocks = _staircase(A, B)

    # Coordinates that are chains of integrators: differentiate each output that the input reaches
    # last, and start a new chain wherever the staircase widens.
    rows = [blocks[-1].T]
    for block in blocks[-2::-1]:
        derivative = rows[0] @ A
        derivative /= np.linalg.norm(derivative, axis=1, keepdims=True)
        unused = np.linalg.svd(derivative @ block)[2][len(derivative) :]
        rows.insert(0, np.vstack([derivative, unused @ block.T]))
    to_chains = np.vstack(rows)
    levels = np.repeat(np.arange(len(rows)), [len(level) for level in rows])

    G0 = -np.linalg.solve(to_chains, levels[:, None] * to_chains) * scale[:, None] / scale
    K0 = -np.linalg.pinv(rows[0] @ B) @ rows[0] @ A / scale
    return Homogenization(G0 + 0.0, K0 @ (G0 - np.eye(len(A))), K0 + 0.0)


def without_feedback(A: Array, B: Array) -> Homogenization | None:
    """Return a solution with K0 = 0, if the plant is homogeneous as it stands."""
    n, m = B.shape
    identity = np.eye(n)
    equations = np.vstack([np.kron(A, identity) - np.kron(identity, A.T), np.kron(identity, B.T)])
    target = np.concatenate([A.ravel(), np.zeros(n * m)])
    solution = np.linalg.lstsq(equations, target)[0]
    if np.linalg.norm(equations @ solution - target) > _RANK_TOLERANCE * np.linalg.norm(target):
        return None
    return Homogenization(solution.reshape(n, n), np.zeros((m, n)), np.zeros((m, n)))
