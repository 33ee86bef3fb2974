"""The eigenspaces of G0, whose eigenvalues are the negated *levels* 0, 1, 2, …."""

import numpy as np
from flint import acb_mat

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError
from qube_homog._base.exact import (
    NEGLIGIBLE,
    Balls,
    Frame,
    Rational,
    balls,
    fraction,
    precise,
    rational,
    rounded,
)


def dilation_structure(G0: Array, mu: float) -> Rational:
    """Return the G0 for which the rounded G_d, which defines the law, is exactly I + μ G0."""
    if abs(mu) < 1e-6:
        return rational(G0)
    identity = np.eye(len(G0))
    return (rational(identity + mu * G0) - rational(identity)) / fraction(mu)


@precise()
def levels_of(G0: Array | Rational) -> Array:
    """Return the levels in ascending order, each as often as it occurs."""
    values = np.array([complex(each) for each in acb_mat(balls(G0)).eig(algorithm="approx")])
    levels = np.sort(np.rint(-values.real))
    if np.abs(values - np.rint(values.real)).max() > 0.1 or not (
        levels[0] == 0 and set(np.diff(levels)) <= {0, 1}
    ):
        raise DesignError(
            "G0 does not have the eigenvalues 0, -1, -2, ... in double precision. "
            "Scale the states to similar sizes, or reduce the model."
        )
    return levels.astype(np.uint64)


@precise()
def _projectors(G0: Rational, levels: Array) -> list[Balls]:
    """Return the projector onto each eigenspace along the others."""
    generator, identity, count = balls(G0), balls(np.eye(len(levels))), int(levels[-1]) + 1
    found = []
    for level in range(count):
        projector = identity
        for other in set(range(count)) - {level}:
            projector = projector * (generator + other * identity) / (other - level)
        # The stored eigenvalues are integers only up to rounding; each pass squares that error.
        for _ in range(4):
            square = (projector * projector).mid()
            projector = (3 * square - 2 * square * projector).mid()
        found.append(projector)
    return found


@precise()
def modal_coordinates(G0: Rational, levels: Array, frame: Frame) -> tuple[Array, Array]:
    """Return T with T G0 = −diag(levels) T, as the nearest floats and what they leave over.

    Each eigenspace is orthonormal in the frame's metric. Any other basis would add its own
    conditioning to that of the ellipsoid.
    """
    rows, rests = [], []
    for level, projector in enumerate(_projectors(G0, levels)):
        axes = np.linalg.svd(frame.map(projector))[0][:, : (levels == level).sum()]
        block = balls(axes.T) * frame.inverse * projector
        nearest = rounded(block)
        counts = np.abs(nearest) > NEGLIGIBLE * np.abs(nearest).max(axis=1, keepdims=True)
        rows.append(nearest * counts)
        rests.append(rounded(block - balls(nearest)) * counts)
    return np.vstack(rows), np.vstack(rests)
