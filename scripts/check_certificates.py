"""Design for published plants, and recheck each result: the table of docs/certificates.md.

python scripts/check_certificates.py PLANTS.json [direct] [upgrade] [least]

The file is a list of plants, each with `name`, `A`, `B` and perhaps `D`. The recheck shares no code
with the library: it eliminates in Python's fractions, and exponentiates in 80 decimal digits.
"""

import decimal
import json
import sys
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_are

import qube_homog as qh

Matrix = Any
NORMS = (0.01, 0.3, 1.0, 100.0)


def converted(matrix: Matrix, kind: Callable[[float], Any]) -> Matrix:
    return np.frompyfunc(kind, 1, 1)(np.asarray(matrix, float))


def is_semidefinite(matrix: Matrix) -> bool:
    while len(matrix):
        pivot = matrix[0, 0]
        if pivot < 0 or (pivot == 0 and matrix[0].any()):
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / (pivot or 1)
    return True


def broken_inequalities(design: qh.Design) -> list[str]:
    names = ("A", "B", "D", "Q", "X", "K", "K0", "G0")
    A, B, D, Q, X, K, K0, G0 = (converted(getattr(design, name), Fraction) for name in names)
    beta, certificate = Fraction(design.beta), design.certificate
    flow = (A + B @ (K0 + K)) @ X

    def growth(mu: float) -> Matrix:
        return 2 * X + Fraction(mu) * (G0 @ X + X @ G0.T)

    claims = {
        "X": X,
        "invariance": np.block([[beta * Q, -D.T], [-D, -flow - flow.T - beta * X]]),
        "monotonicity": growth(design.mu),
        **{
            f"mu = {end}": growth(end)
            for end in certificate.degrees.monotonicity
            if np.isfinite(end)
        },
        "state bounds": np.diag(converted(certificate.state_bounds, Fraction) ** 2 - X.diagonal()),
    }
    if np.isfinite(certificate.decay_rate):
        claims["rate"] = -flow - flow.T - Fraction(certificate.decay_rate) * growth(design.mu)
    return [name for name, matrix in claims.items() if not is_semidefinite(matrix)]


def exponential(matrix: Matrix) -> Matrix:
    halvings = int(np.log2(float(abs(matrix).sum()) + 1)) + 24
    term = total = converted(np.eye(len(matrix)), Decimal)
    for order in range(1, 11):
        term = term @ matrix / (order * 2**halvings)
        total = total + term
    for _ in range(halvings):
        total = total @ total
    return total


def dilated(G: Matrix, columns: Matrix, exponents: Matrix) -> Matrix:
    """Return each column under its own small dilation."""
    term, order = columns, 0
    while abs(term).max() > abs(columns).max() / 10**45:
        order += 1
        term = G @ term * exponents / order
        columns = columns + term
    return columns


def cholesky(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the lower factor and its inverse."""
    factor, inverse = 0 * matrix, converted(np.eye(len(matrix)), Decimal)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / column[0].sqrt()
        inverse[j] = (inverse[j] - factor[j, :j] @ inverse[:j]) / factor[j, j]
    return factor, inverse


def recheck(design: qh.Design) -> tuple[list[str], float]:
    """Return the claims that are false, and the compiled law's greatest relative error."""
    false, error, certificate = broken_inequalities(design), 0.0, design.certificate
    with decimal.localcontext(prec=80):
        A, B, X, K, K0, G0 = (
            converted(getattr(design, name), Decimal) for name in ("A", "B", "X", "K", "K0", "G0")
        )
        mu, (factor, inverse) = Decimal(design.mu), cholesky(X)
        G = converted(np.eye(len(A)), Decimal) + mu * G0
        directions = np.random.default_rng(1).normal(size=(len(A), 16))
        unit = converted(directions / np.linalg.norm(directions, axis=0), Decimal)
        for norm in set(np.clip(NORMS, design.norm_floor or 0, design.norm_ceiling).tolist()):
            s = Decimal(norm).ln()
            grow, shrink, power = exponential(s * G), exponential(-s * G), (s * (1 + mu)).exp()
            gain = K0 + power * K @ shrink
            if np.isfinite(certificate.decay_rate):
                flow = shrink @ (A + B @ gain) @ grow / (mu * s).exp()
                surplus = -(flow + Decimal(certificate.decay_rate) * G) @ X
                if not is_semidefinite(surplus + surplus.T + X / 10**50):
                    false.append(f"rate at r = {norm}")
            inside = (gain @ grow @ factor).astype(float)
            if norm <= 1 and np.linalg.norm(inside, 2) > certificate.input_bound:
                false.append(f"input bound at r = {norm}")

            states = (grow @ factor @ unit).astype(float)
            z = shrink @ converted(states, Decimal)
            log_norms = np.full(len(states.T), s)
            for _ in range(5):  # rounding has moved each state off its level: Newton finds where to
                ball, turned = inverse @ z, inverse @ (G @ z)
                step = ((ball * ball).sum(axis=0) - 1) / (2 * (ball * turned).sum(axis=0))
                z, log_norms = dilated(G, z, -step), log_norms + step
                if abs(step).max() < 1e-15:
                    break
            clamps = (
                Decimal(design.norm_floor or 1e-300).ln(),
                Decimal(design.norm_ceiling or 1e300).ln(),
            )
            clamped = np.array([min(max(each, clamps[0]), clamps[1]) for each in log_norms])
            pull = dilated(G, z, log_norms - clamped) * np.exp(clamped * (1 + mu))
            u = (K0 @ converted(states, Decimal) + K @ pull).astype(float)
            norms = np.log(design.controller.norm(states.T)) - log_norms.astype(float)
            misses = np.linalg.norm(design.controller(states.T).T - u, axis=0)
            typical = np.sqrt((u * u).sum(axis=0).mean()) or 1.0
            error = max(error, np.abs(norms).max(), misses.max() / typical)
    return false, float(error)


def lqr_gain(A: Matrix, B: Matrix) -> Matrix:
    return -B.T @ solve_continuous_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))


def requests(plant: dict[str, Any]) -> Iterator[tuple[str, Callable[[], qh.Design]]]:
    pair = A, B = np.array(plant["A"]), np.array(plant["B"])
    for rho in np.geomspace(0.01, 100, 12):
        yield "direct", partial(qh.direct_design, pair, mu=-0.5, rho=rho)
    gain = lqr_gain(A, B)
    for mu in (-0.05, -0.5):
        yield f"upgrade, mu = {mu}", partial(qh.upgrade_gain, pair, gain, mu=mu)
    if "D" in plant:
        yield "upgrade, own D", partial(qh.upgrade_gain, pair, gain, mu=-0.05, D=plant["D"])
    radius = 2 * np.abs(np.linalg.eigvals(A + B @ gain)).max()
    yield "least", partial(qh.least_trace_design, pair, mu=-0.05, max_pole_radius=radius)


def survey(
    plants: list[dict[str, Any]], kinds: tuple[str, ...] = ("",)
) -> dict[str, dict[str, Any]]:
    table: dict[str, dict[str, Any]] = {}
    for plant in plants:
        for kind, request in requests(plant):
            if not kind.startswith(kinds):
                continue
            row = table.setdefault(
                kind, {"tried": 0, "refused": [], "false": [], "law_error": 0.0, "longest_s": 0.0}
            )
            row["tried"] += 1
            start, design = time.perf_counter(), None
            try:
                design = request()
            except qh.QubeHomogError:
                row["refused"].append(plant["name"])
            row["longest_s"] = max(row["longest_s"], time.perf_counter() - start)
            if design:
                false, error = recheck(design)
                row["false"] += [f"{plant['name']}: {claim}" for claim in false]
                row["law_error"] = max(row["law_error"], error)
    return table


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    listed = json.loads(Path(sys.argv[1]).read_text("utf-8"))
    for title, found in survey(listed, tuple(sys.argv[2:]) or ("",)).items():
        refused = found.pop("refused")
        counts = {name: refused.count(name) for name in refused}
        print(f"{title}: {found['tried'] - len(refused)} accepted, {found}\n  refused: {counts}")
