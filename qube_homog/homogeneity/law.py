"""The feedback u = K0 x + r^(1+μ) K d(−ln r) x, with r the clamped canonical norm of x.

G0 is diagonalisable with eigenvalues 0, −1, −2, …, the negated *levels*. In its eigenbasis, with
s = ln r and q = exp(μ s), d(−s) multiplies each coordinate by exp(−s) q^level. So the law needs no
matrix exponential.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import Array, as_states, symmetric
from qube_homog._base.exact import Frame, Rational, rational, rounded
from qube_homog._base.jit import inlined, kernel
from qube_homog._base.native import multiply_add
from qube_homog._base.records import struct
from qube_homog.homogeneity.modes import dilation_structure, levels_of, modal_coordinates

MOST_STEPS = 80
STEP_TOLERANCE = 1e-5  # the next step would be of the order of its cube
SAFE_SIZE = 1e60  # states beyond it, or below its inverse, are rescaled before squaring


class LawConstants(NamedTuple):
    """The law's constants. y = to_modal x are the coordinates in the eigenbasis of G0."""

    to_modal: Array
    to_modal_rest: Array  # what rounding took from it
    levels: Array
    root: Array  # upper triangular, with ‖x‖_P = ‖root y‖; P itself would square the conditioning
    modal_gain: Array  # K in y
    K0: Array
    linear_gain: Array  # K0 + K
    mu: float
    mu_outside: float  # beyond the ellipsoid
    log_floor: float
    log_ceiling: float
    slowest_rate: float
    compensated: float  # 1 where y cancels so much that it needs twice the digits

    @property
    def exact_to_modal(self) -> Rational:
        return rational(self.to_modal) + rational(self.to_modal_rest)


def law_type(states: int, inputs: int) -> np.dtype[np.void]:
    """Return a record with the fields of `LawConstants`, whose sizes the compiler then knows."""
    shapes = {
        "to_modal": ("f8", (states, states)),
        "to_modal_rest": ("f8", (states, states)),
        "levels": ("f8", (states,)),
        "root": ("f8", (states, states)),
        "modal_gain": ("f8", (inputs, states)),
        "K0": ("f8", (inputs, states)),
        "linear_gain": ("f8", (inputs, states)),
    }
    return struct(**{name: shapes.get(name, "f8") for name in LawConstants._fields})


@inlined
def _solve_log_norm(
    law: LawConstants, mu: float, y: Array, scaled: Array, log_scale: float, s: float
) -> float:
    """Find the root of ln ‖root (y q^levels)‖ + log_scale − s by Newton's method in a bracket."""
    n, low, high, last_step = len(y), -math.inf, math.inf, math.inf
    for _ in range(MOST_STEPS):
        q, power = math.exp(mu * s), 1.0
        for j in range(n):
            if j and law.levels[j] != law.levels[j - 1]:
                power *= q
            scaled[j] = y[j] * power
        value = slope = bend = 0.0  # the square, and half of its two derivatives in ln q
        for i in range(n):
            z = dz = ddz = 0.0
            for j in range(n):  # a fixed length lets the compiler unroll it
                if j < i:
                    continue
                term = law.root[i, j] * scaled[j]
                z += term
                weighted = law.levels[j] * term
                dz += weighted
                ddz += law.levels[j] * weighted
            value += z * z
            slope += z * dz
            bend += dz * dz + z * ddz
        mean_level = slope / value
        rate = 1 - mu * mean_level
        bending = mu * mu * (0.5 * bend / value - mean_level * mean_level)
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
def _compensated_row(law: LawConstants, i: int, x: Array) -> float:
    """Return y[i], with the rounding of every product and sum added back."""
    total = lost = 0.0
    for j in range(len(x)):
        product = law.to_modal[i, j] * x[j]
        before, total = total, total + product
        taken = total - before
        lost += multiply_add(law.to_modal[i, j], x[j], -product) + law.to_modal_rest[i, j] * x[j]
        lost += (before - (total - taken)) + (product - taken)
    return total + lost


@inlined
def _is_outside(law: LawConstants, y: Array, scale: float) -> bool:
    square = 0.0
    for i in range(len(y)):
        z = 0.0
        for j in range(i, len(y)):
            z += law.root[i, j] * y[j]
        square += z * z
    return math.sqrt(square) * scale > 1


@inlined
def evaluate(law: LawConstants, x: Array, guess: float, y: Array, scaled: Array, u: Array) -> float:
    """Write the control for `x` into `u`, and return ln ‖x‖_d before the clamp.

    `guess` is the last result, or anything else. `y` and `scaled`, each of x's size, are scratch.
    """
    n = len(y)
    size = 0.0
    for i in range(n):
        total = 0.0
        if law.compensated:
            total = _compensated_row(law, i, x)
        else:
            for j in range(n):
                total += law.to_modal[i, j] * x[j]
        y[i] = total
        size += abs(total)
    scale, log_scale = 1.0, 0.0
    if not 1 / SAFE_SIZE < size < SAFE_SIZE:
        if not 0 < size < math.inf:
            for k in range(len(u)):
                u[k] = 0.0 if size == 0 else math.nan
                for i in range(n):  # on a sliding surface y is 0, and x is not
                    u[k] += law.K0[k, i] * x[i]
            return -math.inf if size == 0 else math.nan
        scale, log_scale = size, math.log(size)
        for i in range(n):
            y[i] /= scale

    mu = law.mu
    if law.mu_outside != mu and _is_outside(law, y, scale):
        mu = law.mu_outside
    s = _solve_log_norm(law, mu, y, scaled, log_scale, guess if math.isfinite(guess) else 0.0)

    # K0 and K may be huge and nearly opposite, so near r = 1 the law is their sum and a change.
    exponent = mu * min(max(s, law.log_floor), law.log_ceiling)
    is_near = exponent > -0.5
    first = math.expm1(exponent) if is_near else math.exp(exponent)
    q, carry = (1 + first, first) if is_near else (first, 0.0)
    weight = first
    for i in range(n):
        if i and law.levels[i] != law.levels[i - 1]:
            weight = weight * q + carry
        scaled[i] = y[i] * weight
    for k in range(len(u)):
        homogeneous = linear = 0.0
        for i in range(n):
            homogeneous += law.modal_gain[k, i] * scaled[i]
            linear += (law.linear_gain[k, i] if is_near else law.K0[k, i]) * x[i]
        u[k] = linear + scale * homogeneous
    return s


@kernel
def evaluate_each(law: Any, x: Array, y: Array, scaled: Array, u: Array, s: Array) -> None:
    for k in range(len(x)):
        s[k] = evaluate(law, x[k], 0.0, y, scaled, u[k])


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
        norm_floor: float | None = None,
        norm_ceiling: float | None = None,
        mu_outside: float | None = None,
        compensated: bool = False,
    ) -> None:
        frame = Frame.of(X)
        degrees = (mu, mu if mu_outside is None else mu_outside)
        if not any(degrees):  # the law is linear, and needs no dilation that could cost it digits
            K, K0, G0 = np.zeros_like(K), K0 + K, np.zeros_like(G0)
        structure = dilation_structure(G0, mu or degrees[1])
        levels = levels_of(structure)
        to_modal, rest = modal_coordinates(structure, levels, frame)
        basis = (rational(to_modal) + rational(rest)).inv()
        self.law = LawConstants(
            to_modal=np.ascontiguousarray(to_modal),
            to_modal_rest=np.ascontiguousarray(rest),
            compensated=float(compensated),
            levels=levels.astype(float),
            root=np.ascontiguousarray(np.linalg.qr(frame.columns(basis), "r")),
            modal_gain=rounded(rational(K) * basis),
            K0=np.array(K0),
            linear_gain=K0 + K,
            mu=float(mu),
            mu_outside=float(degrees[1]),
            log_floor=math.log(norm_floor) if norm_floor else -math.inf,
            log_ceiling=math.log(norm_ceiling) if norm_ceiling else math.inf,
            slowest_rate=float(
                1 + np.outer(degrees, np.linalg.eigvalsh(symmetric(frame.map(G0)))).min()
            ),
        )
        for matrix in self.law[:7]:
            np.asarray(matrix).flags.writeable = False

    def _with(self, **changes: Any) -> "Controller":
        changed = copy.copy(self)
        changed.law = self.law._replace(**changes)
        for matrix in changed.law[:7]:
            np.asarray(matrix).flags.writeable = False
        return changed

    def with_floor(self, floor: float) -> "Controller":
        """Return this law, linear at least below a norm."""
        return self._with(log_floor=max(self.law.log_floor, math.log(floor)))

    def through(self, C: Array, gain: Array) -> "Controller":
        """Return the law gain·x + u(Cx). Its modal coordinates beyond those of Cx are always 0."""
        law, more = self.law, C.shape[1] - len(C)
        whole = law.exact_to_modal * rational(C)
        nearest, below = rounded(whole), ((0, more), (0, 0))
        root = np.eye(C.shape[1])
        root[: len(C), : len(C)] = law.root
        return self._with(
            to_modal=np.pad(nearest, below),
            to_modal_rest=np.pad(rounded(whole - rational(nearest)), below),
            levels=np.pad(law.levels, (0, more), "edge"),
            root=root,
            modal_gain=np.pad(law.modal_gain, below[::-1]),
            K0=gain + law.K0 @ C,
            linear_gain=gain + law.linear_gain @ C,
        )

    def _evaluate(self, x: ArrayLike) -> tuple[Array, Array]:
        m, n = self.law.K0.shape
        states = as_states(x, n)
        flat = states.reshape(-1, n)
        u, log_norms = np.empty((len(flat), m)), np.empty(len(flat))
        evaluate_each(self.law, flat, np.empty(n), np.empty(n), u, log_norms)
        return u.reshape(*states.shape[:-1], m), log_norms.reshape(states.shape[:-1])

    def __call__(self, x: ArrayLike) -> Array:
        """Return u, of shape (m,) or (..., m), for `x` of shape (n,) or (..., n)."""
        return self._evaluate(x)[0]

    def norm(self, x: ArrayLike) -> float | Array:
        """Return the canonical homogeneous norm of `x`, before the clamp."""
        norms: Array = np.exp(self._evaluate(x)[1])
        return norms if norms.ndim else float(norms)

    def clamped(self, norm: float) -> float:
        return min(max(norm, math.exp(self.law.log_floor)), math.exp(self.law.log_ceiling))

    def _degree(self, norm: float) -> float:
        return self.law.mu_outside if norm > 1 else self.law.mu

    def frozen_gain(self, norm: float) -> Array:
        """Return the linear gain K0 + r^(1+μ) K d(−ln r) that acts where r equals `norm`."""
        law = self.law
        stretch = np.expm1(math.log(norm) * self._degree(norm) * (1.0 + law.levels))
        return np.asarray(law.linear_gain + (law.modal_gain * stretch) @ law.to_modal)

    def level_metric(self, norm: float) -> Array:
        """Return the W for which the homogeneous norm is at most `norm` exactly if ‖Wx‖ ≤ 1."""
        law = self.law
        return np.asarray(law.root * norm ** (self._degree(norm) * law.levels - 1) @ law.to_modal)

    def frozen_energy(self, norm: float) -> Array:
        """Return the matrix that `energy_gradient` applies beyond a clamp at this norm."""
        metric = self.level_metric(norm)
        return np.asarray(norm ** (2 + 2 * self._degree(norm)) * metric.T @ metric)

    def energy_gradient(self, x: Array) -> Array:
        """Return the gradient of a Lyapunov function of the clamped law.

        That is r^(2+2μ)/(2 + 2μ) between the clamps, and beyond a clamp c, where the law is linear,
        c^(2+2μ) ‖d(−ln c)x‖²_P / 2 and a constant.
        """
        law, norm = self.law, float(self.norm(x))
        level = self.clamped(norm)
        if not level > 1e-100:
            return np.zeros(len(x))
        mu, metric = self._degree(level), self.level_metric(level)
        z, rate = metric @ x, 1.0
        if level == norm:
            weights = (1 - mu * law.levels) * level ** (mu * law.levels - 1)
            rate = z @ law.root @ (weights * (law.to_modal @ x))
        return np.asarray(level ** (2 + 2 * mu) * z @ metric / rate)
