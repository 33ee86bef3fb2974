"""Arithmetic without rounding: rationals decide inequalities, and balls carry everything else.

Floating point only proposes numbers. What is stated has been decided on the stored ones.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, symmetric

Rational = Any
"""A matrix of exact fractions."""
Balls = Any
"""A matrix of enclosures, each a midpoint of about 150 digits and a radius."""

_BITS = 512
NEGLIGIBLE = 1e-100  # a ratio that only the midpoints' own rounding produces
_precision_lock = threading.RLock()  # the library has one precision for all threads


@contextmanager
def precise() -> Iterator[None]:
    """Give ball arithmetic its working precision. It also serves as a decorator."""
    with _precision_lock:
        previous, ctx.prec = ctx.prec, _BITS
        try:
            yield
        finally:
            ctx.prec = previous


def fraction(value: float) -> Any:
    return fmpq(*float(value).as_integer_ratio())


def rational(matrix: ArrayLike) -> Rational:
    values = np.asarray(matrix, float)
    return fmpq_mat(*values.shape, [fraction(value) for value in values.flat])


def balls(matrix: Any) -> Balls:
    if isinstance(matrix, np.ndarray):
        return arb_mat(*matrix.shape, matrix.astype(float).ravel().tolist())
    return arb_mat(matrix)


def rounded(matrix: Rational | Balls) -> Array:
    """Return the nearest floats."""
    if isinstance(matrix, fmpq_mat):
        values = [int(entry.p) / int(entry.q) for entry in matrix.entries()]
    else:
        values = [float(entry.mid()) for entry in matrix.entries()]
    return np.reshape(values, (matrix.nrows(), matrix.ncols()))


def cleaned(matrix: Balls) -> Array:
    """Return the nearest floats, with what is zero but for rounding set to exactly zero."""
    values = rounded(matrix)
    return np.where(np.abs(values) > NEGLIGIBLE * np.abs(values).max(initial=0), values, 0.0)


def both_ways(matrix: Rational) -> Rational:
    return matrix + matrix.transpose()


def is_positive(matrix: Rational, strictly: bool = True) -> bool:
    """Decide whether a symmetric matrix is positive definite, or else semidefinite.

    Its eigenvalues are real, so they are positive exactly if no coefficient of det(sI + M) is not.
    """
    coefficients = (-matrix).charpoly().coeffs()
    return all(each > 0 if strictly else each >= 0 for each in coefficients)


def length_bound(matrix: Balls) -> float:
    """Return an upper bound of the Frobenius norm, and so of the spectral one."""
    return math.hypot(*(float(entry.abs_upper()) for entry in matrix.entries())) * (1 + 1e-12)


class Frame:
    """The coordinates z = F⁻¹x, in which the ellipsoid of X = FFᵀ is the unit ball."""

    @precise()
    def __init__(self, factor: Balls) -> None:
        self.factor = factor
        try:
            self.inverse = factor.inv()
        except ZeroDivisionError:
            raise np.linalg.LinAlgError("the ellipsoid is flat") from None

    @classmethod
    @precise()
    def of(cls, X: Array | Rational | Balls) -> Self:
        """Return the frame of X's Cholesky factor. It exists only if X is positive definite."""
        shape = balls(X)
        n = shape.nrows()
        factor = arb_mat(n, n)
        for j in range(n):
            for i in range(j, n):
                rest = shape[i, j] - sum((factor[i, k] * factor[j, k] for k in range(j)), arb(0))
                if i == j and not rest > 0:
                    raise np.linalg.LinAlgError("the matrix is not positive definite")
                factor[i, j] = rest.sqrt() if i == j else rest / factor[j, j]
        return cls(factor)

    @precise()
    def then(self, X: Array) -> "Frame":
        """Return the frame of an ellipsoid that is given in this frame's coordinates."""
        return Frame((self.factor * balls(np.linalg.cholesky(X))).mid())

    @precise()
    def shape(self) -> Array:
        return rounded(self.factor * self.factor.transpose())

    @precise()
    def map(self, matrix: Any) -> Array:
        """Return a linear map of the state space in these coordinates."""
        return rounded(self.inverse * balls(matrix) * self.factor)

    @precise()
    def form(self, matrix: Any) -> Array:
        """Return, in these coordinates, a symmetric matrix that transforms as X does."""
        return symmetric(rounded(self.inverse * balls(matrix) * self.inverse.transpose()))

    @precise()
    def columns(self, matrix: Any) -> Array:
        return rounded(self.inverse * balls(matrix))

    @precise()
    def rows(self, matrix: Any) -> Array:
        return rounded(balls(matrix) * self.factor)


def greatest_multiple(matrix: Rational, unit: Rational) -> float:
    """Return, rounded down, the greatest t with `matrix` ⪰ t·`unit`, where `unit` ≻ 0."""
    values = np.linalg.eigvalsh(Frame.of(unit).form(matrix))
    if not values.any():
        return 0.0
    step = 4e-16 * np.abs(values).max()
    while not is_positive(matrix - fraction(values[0] - step) * unit, strictly=False):
        step *= 4
    least = float(values[0] - step)
    return 0.0 if least < 0 <= values[0] + step and is_positive(matrix, strictly=False) else least
