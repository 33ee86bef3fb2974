"""The feedback u = K0 x + r^(1+μ) K d(−ln r) x, with r the clamped canonical norm of x.

G0 is diagonalisable with eigenvalues 0, −1, −2, …, the negated *levels*. In its eigenbasis, with
s = ln r and q = exp(μ s), ‖d(−s)x‖²_P is exp(−2s) times a polynomial in q. So the law needs no
matrix exponential.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance

from qube_homog._base.arrays import Array, as_states
from qube_homog._base.jit import Record, inlined, kernel, record_type
from qube_homog.homogeneity.dilation import growth_rates

MOST_STEPS = 80
STEP_TOLERANCE = 1e-5  # the next step would be of the order of its cube
SAFE_SIZE = 1e60  # states beyond it, or below its inverse, are rescaled before squaring


class Law(NamedTuple):
    """The law's constants. y = to_modal x are the coordinates in the eigenbasis of G0."""

    to_modal: Array
    levels: Array
    form: Array  # upper triangle of P in y, off-diagonal entries doubled
    modal_gain: Array  # K in y
    K0: Array
    mu: float
    log_floor: float
    log_ceiling: float
    slowest_rate: float


def law_type(states: int, inputs: int) -> np.dtype[np.void]:
    """Return a record with the fields of `Law`, whose sizes the compiler then knows."""
    shapes = {
        "to_modal": ("f8", (states, states)),
        "levels": ("u8", (states,)),
        "form": ("f8", (states, states)),
        "modal_gain": ("f8", (inputs, states)),
        "K0": ("f8", (inputs, states)),
    }
    return record_type(**{name: shapes.get(name, "f8") for name in Law._fields})


def modal_basis(G0: Array) -> tuple[Array, Array]:
    """Return V and the levels, with G0 V = −V diag(levels)."""
    balanced, (scale, _) = matrix_balance(G0, permute=False, separate=True)
    levels = np.sort(np.abs(np.rint(np.linalg.eigvals(balanced).real))).astype(np.uint64)
    eigenspaces = [
        np.linalg.svd(balanced + float(level) * np.eye(len(G0)))[2][-count:].T
        for level, count in zip(*np.unique(levels, return_counts=True), strict=True)
    ]
    return scale[:, None] * np.hstack(eigenspaces), levels


@inlined
def _solve_log_norm(law: Record, polynomial: Array, log_scale: float, s: float) -> float:
    """Find the root of ½ ln polynomial(q) + log_scale − s by Newton's method in a bracket."""
    low, high, last_step = -math.inf, math.inf, math.inf
    for _ in range(MOST_STEPS):
        q = math.exp(law.mu * s)
        value = slope = bend = 0.0
        for power in range(len(polynomial) - 1, -1, -1):
            bend = bend * q + slope
            slope = slope * q + value
            value = value * q + polynomial[power]
        mean_power = q * slope / value
        rate = 1 - 0.5 * law.mu * mean_power
        bending = 0.25 * law.mu**2 * (mean_power * (1 - mean_power) + 2 * q * (q * bend / value))
        excess = 0.5 * math.log(value) + (log_scale - s)
        # Halley's correction to Newton's step, where it is small, saves about two steps in five.
        correction = excess * bending
        if not abs(correction) < 0.5 * rate * rate:
            correction = 0.0
        step = excess * rate / (rate * rate - correction)
        if abs(step) < STEP_TOLERANCE:
            return float(s + step)
        if not math.isfinite(step):
            # q left the floating-point range, so the root lies on the side of 0.
            low, high = (s, high) if s < 0 else (low, s)
            s = 0.5 * (low + high) if math.isfinite(high - low) else 0.0
            continue
        if excess > 0:
            low, high = s, min(high, s + 1.01 * excess / law.slowest_rate)
        else:
            low, high = max(low, s + 1.01 * excess / law.slowest_rate), s
        if not (low <= s + step <= high and abs(step) < 0.7 * last_step):
            step = 0.5 * (low + high) - s
        s += step
        last_step = abs(step)
    return s


@inlined
def evaluate(law: Record, x: Array, guess: float, y: Array, polynomial: Array, u: Array) -> float:
    """Write the control for `x` into `u`, and return ln ‖x‖_d before the clamp.

    `guess` is the last result, or anything else. `y` (n) and `polynomial` (2n − 1) are scratch.
    """
    n = len(y)
    size = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += law.to_modal[i, j] * x[j]
        y[i] = total
        size += abs(total)
    scale, log_scale = 1.0, 0.0
    if not 1 / SAFE_SIZE < size < SAFE_SIZE:
        if not 0 < size < math.inf:
            for k in range(len(u)):
                u[k] = 0.0 if size == 0 else math.nan
            return -math.inf if size == 0 else math.nan
        scale, log_scale = size, math.log(size)
        for i in range(n):
            y[i] /= scale

    for power in range(len(polynomial)):
        polynomial[power] = 0.0
    for i in range(n):
        for j in range(i, n):
            polynomial[law.levels[i] + law.levels[j]] += law.form[i, j] * y[i] * y[j]
    s = _solve_log_norm(law, polynomial, log_scale, guess if math.isfinite(guess) else 0.0)

    q = math.exp(law.mu * min(max(s, law.log_floor), law.log_ceiling))
    for k in range(len(u)):
        # Horner's rule: the levels ascend in steps of at most one.
        homogeneous = linear = 0.0
        for i in range(n - 1, -1, -1):
            homogeneous += law.modal_gain[k, i] * y[i]
            if i == 0 or law.levels[i - 1] != law.levels[i]:
                homogeneous *= q
            linear += law.K0[k, i] * x[i]
        u[k] = linear + scale * homogeneous
    return s


@kernel
def _evaluate_each(law: Any, x: Array, y: Array, polynomial: Array, u: Array, s: Array) -> None:
    for k in range(len(x)):
        s[k] = evaluate(law, x[k], 0.0, y, polynomial, u[k])


class Controller:
    """The homogeneous feedback of a design. Call it on one state or on a batch."""

    def __init__(
        self,
        *,
        X: Array,
        K: Array,
        K0: Array,
        G0: Array,
        mu: float,
        norm_floor: float | None,
        norm_ceiling: float | None,
    ) -> None:
        basis, levels = modal_basis(G0)
        factor = np.linalg.cholesky(X)
        root = np.linalg.solve(factor, basis)
        form = root.T @ root
        self.law = Law(
            to_modal=np.ascontiguousarray(np.linalg.inv(basis)),
            levels=levels,
            form=np.triu(form) + np.triu(form, 1),
            modal_gain=K @ basis,
            K0=np.array(K0),
            mu=float(mu),
            log_floor=math.log(norm_floor) if norm_floor else -math.inf,
            log_ceiling=math.log(norm_ceiling) if norm_ceiling else math.inf,
            slowest_rate=float(1 + (mu * growth_rates(G0, factor)).min()),
        )
        for matrix in self.law[:5]:
            np.asarray(matrix).flags.writeable = False

    def _evaluate(self, x: ArrayLike) -> tuple[Array, Array]:
        m, n = self.law.K0.shape
        states = as_states(x, n)
        flat = states.reshape(-1, n)
        u, log_norms = np.empty((len(flat), m)), np.empty(len(flat))
        _evaluate_each(self.law, flat, np.empty(n), np.empty(2 * n - 1), u, log_norms)
        return u.reshape(*states.shape[:-1], m), log_norms.reshape(states.shape[:-1])

    def __call__(self, x: ArrayLike) -> Array:
        """Return u, of shape (m,) or (..., m), for `x` of shape (n,) or (..., n)."""
        return self._evaluate(x)[0]

    def norm(self, x: ArrayLike) -> float | Array:
        """Return the canonical homogeneous norm of `x`, before the clamp."""
        norms: Array = np.exp(self._evaluate(x)[1])
        return norms if norms.ndim else float(norms)

    def frozen_gain(self, norm: float) -> Array:
        """Return the linear gain K0 + r^(1+μ) K d(−ln r) that acts where r equals `norm`."""
        law = self.law
        stretch = norm ** (law.mu * (1.0 + law.levels))
        return np.asarray(law.K0 + (law.modal_gain * stretch) @ law.to_modal)
