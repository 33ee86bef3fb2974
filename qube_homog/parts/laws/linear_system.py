"""A system of python-control or SciPy as a controller, from the state's error to volts."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.design.sampling import Discrete


class LinearSystem(NamedTuple):
    """Matrices with an input for each state, and `dt`: 0 if continuous, None for any period."""

    matrices: Discrete
    dt: float | None

    def sampled(self, period: float) -> Discrete:
        """Return the discrete system, by Tustin's method if this one is continuous."""
        if self.dt != 0:
            return self.matrices
        A, B, C, D = self.matrices
        back = np.linalg.inv(np.eye(len(A)) - period / 2 * A)
        step = back @ (np.eye(len(A)) + period / 2 * A)
        return Discrete(step, period * back @ B, C @ back, D + period / 2 * C @ back @ B)


def is_a_system(given: object) -> bool:
    homes = [each.__module__ for each in type(given).__mro__]
    return any(home.startswith(("control.", "scipy.signal.")) for home in homes) and hasattr(
        given, "dt"
    )


def _realised(numerators: Any, denominators: Any, what: str) -> list[Array]:
    """Return A, B, C and D of a row of transfer functions, which would otherwise need Slycot."""
    from scipy.signal import tf2ss

    parts = []
    for top, bottom in zip(numerators, denominators, strict=True):
        top, bottom = np.trim_zeros(top, "f"), np.trim_zeros(bottom, "f")
        if len(top) > len(bottom):
            raise InputError(f"The {what} is improper. Give each derivative a filter.")
        is_static = len(bottom) == 1 or not len(top)
        static = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[top.sum() / bottom[0]]]
        parts.append(static if is_static else tf2ss(top, bottom))
    A, B, C, D = zip(*parts, strict=True)
    return [block_diag(*A), block_diag(*B), np.hstack(C), np.hstack(D)]


def matrices_of(given: Any, what: str) -> Discrete:
    """Return A, B, C and D of a state-space system or of transfer functions."""
    if hasattr(given, "A"):
        A, B, C, D = (np.array(each, float) for each in (given.A, given.B, given.C, given.D))
    else:
        rows = [_realised(*row, what) for row in zip(given.num, given.den, strict=True)]
        joins = block_diag, lambda *m: np.vstack(m), block_diag, lambda *m: np.vstack(m)
        A, B, C, D = (
            join(*each) for join, each in zip(joins, zip(*rows, strict=True), strict=True)
        )
    if not all(np.isfinite(each).all() for each in (A, B, C, D)):
        raise InputError(f"The {what}'s matrices hold a NaN or an infinity. Check its design.")
    return Discrete(A, B.reshape(len(A), len(D.T)), C.reshape(len(D), len(A)), D)


def as_linear_system(given: Any, states: int = 4) -> LinearSystem:
    is_scipys = not hasattr(given, "ninputs")
    inputs, outputs = (
        (given.inputs, given.outputs) if is_scipys else (given.ninputs, given.noutputs)
    )
    if not any(hasattr(given, name) for name in ("A", "num", "zeros")):
        raise InputError(
            f"A {type(given).__name__} cannot be the controller. Give a StateSpace or a "
            "TransferFunction, or write it as a function f(x)."
        )
    if inputs not in (states // 2, states) or outputs != 1:
        wanted = "four states or the two angles" if states == 4 else "two states or the angle"
        raise InputError(
            f"The controller's inputs and outputs number {inputs} and {outputs}. Give it the "
            f"{wanted} as inputs, and the volts as its one output."
        )
    (A, B, C, D), picks = matrices_of(given, "controller"), np.eye(inputs, states)
    matrices = Discrete(A, B @ picks, C, D @ picks)
    return LinearSystem(matrices, None if given.dt is True else float(given.dt or 0))


class RunningSystem:
    """It starts afresh at each catch."""

    def __init__(self, matrices: Discrete) -> None:
        self._step = np.block([[matrices.A, matrices.B], [matrices.C, matrices.D]])
        self.reset()

    def reset(self) -> None:
        self._last, self._state = -math.inf, np.zeros(len(self._step) - 1)

    def __call__(self, x: Array, time: float, dt: float) -> float:
        if not 0 < time - self._last < dt + 0.1:
            self.reset()
        result = self._step @ np.concatenate([self._state, x])
        self._last, self._state = time, result[:-1]
        return float(result[-1])
