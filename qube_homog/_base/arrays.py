"""Checked conversion of what callers pass as matrices and numbers."""

import decimal
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qube_homog._base.errors import InputError

Array = NDArray[Any]


def as_real(name: str, value: ArrayLike) -> Array:
    """Return a float copy of `value`."""
    try:
        if not np.iscomplexobj(value):
            return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers, in rows of equal length.")


def as_matrix(
    name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None
) -> Array:
    """Return a finite, read-only matrix. A vector is a column if only that fits `rows`."""
    matrix = as_real(name, value)
    if matrix.ndim == 1 and rows not in (None, 1) and columns in (None, 1):
        matrix = matrix[:, None]
    matrix = np.atleast_2d(matrix)
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{name} must be a non-empty list of rows; its shape is {matrix.shape}.")
    expected = (rows or matrix.shape[0], columns or matrix.shape[1])
    if matrix.shape != expected:
        raise InputError(
            f"{name} must be {expected[0]} x {expected[1]}, but it is "
            f"{matrix.shape[0]} x {matrix.shape[1]}. Give it as a list of rows."
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds a NaN or an infinity. Replace it with a finite number.")
    matrix.flags.writeable = False
    return matrix


def as_vector(name: str, value: ArrayLike, length: int) -> Array:
    """Return a finite, read-only vector, given as a row or a column."""
    return np.asarray(as_matrix(name, as_real(name, value).ravel(), 1, length)[0])


def as_square(name: str, value: ArrayLike) -> Array:
    matrix = as_matrix(name, value)
    return as_matrix(name, matrix, len(matrix), len(matrix))


def as_positive_definite(name: str, value: ArrayLike, size: int) -> Array:
    """Return a symmetric positive definite matrix, judged without regard to units."""
    matrix = as_matrix(name, value, size, size)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)).any():
        raise InputError(f"{name} must be symmetric. Make it equal to its transpose.")
    try:
        np.linalg.cholesky(symmetric(matrix))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{name} must be positive definite, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Raise its diagonal."
        ) from None
    return as_matrix(name, symmetric(matrix))


def as_states(x: ArrayLike, size: int) -> Array:
    """Return one state or a batch of them, with the state on the last axis. NaN is let through."""
    states = as_real("x", x)
    if states.shape[-1:] != (size,):
        raise InputError(f"x must have shape ({size},) or (..., {size}), but has {states.shape}.")
    return states


def as_positive(name: str, value: float) -> float:
    if isinstance(value, str) or not (math.isfinite(value) and value > 0):
        shown = f"the text '{value}'" if isinstance(value, str) else value
        raise InputError(f"{name} must be a finite number above 0, but it is {shown}.")
    return float(value)


def as_count(name: str, value: int, least: int, most: float = math.inf) -> int:
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {span}, but it is {value!r}.")
    return int(value)


def as_seed(seed: int) -> int:
    return as_count("seed", seed, 0)


def symmetric(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.T) / 2)


def rounded_text(value: float, upward: bool, digits: int = 4) -> str:
    """Return a bound in a few digits, rounded to its safe side."""
    if not math.isfinite(value):
        return str(value)
    context = decimal.Context(digits, decimal.ROUND_CEILING if upward else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(float(value))):.{digits}g}"
