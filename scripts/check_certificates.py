"""Design for published plants, and recheck each result: the table of docs/certificates.md.

python scripts/check_certificates.py PLANTS.json|random [direct] [upgrade] [least]

The file is a list of plants, each with `name`, `A`, `B` and perhaps `D`. The recheck shares no code
with the library: it eliminates in Python's fractions, and exponentiates in 80 decimal digits.
Each least ellipsoid meets rivals, from the textbook's equations and a plain semidefinite program.
"""

import decimal
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.signal import place_poles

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


def rival_ellipsoids(design: qh.Design, gain: Matrix) -> Iterator[tuple[Matrix, float]]:
    """Yield proposals of X and β for a gain, with no promise that they are valid."""
    loop, forcing = design.A + design.B @ gain, design.D @ np.linalg.solve(design.Q, design.D.T)
    one, top = np.eye(len(loop)), -2 * np.linalg.eigvals(loop).real.max()
    for beta in top * np.linspace(0.04, 0.98, 24):
        for share in (1e-12, 1e-8, 1e-4):
            push = forcing / beta + share * np.trace(forcing) / beta * one
            yield solve_continuous_lyapunov(loop + beta / 2 * one, -1.0001 * push), beta
    if design.mu and len(loop) <= 8 and np.array_equal(gain, design.linear_gain):
        root = np.linalg.cholesky(design.X)
        flow, G = (np.linalg.solve(root, each @ root) for each in (loop, design.G_d))
        push = np.linalg.solve(root, np.linalg.solve(root, forcing).T)
        for beta in top * np.geomspace(0.03, 0.95, 10):
            X = cp.Variable(one.shape, symmetric=True)
            decay = (flow @ X + X @ flow.T + 1.001 * (beta * X + push / beta)) / beta
            limits = [decay + decay.T << -1e-6 * one, G @ X + X @ G.T >> 0.021 * X, X >> 0]
            cost = cp.trace(root.T @ root @ X) / design.X.trace()
            cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)
            if X.value is not None:
                yield root @ X.value @ root.T, beta


def is_valid(design: qh.Design, gain: Matrix, X: Matrix, beta: float) -> bool:
    A, B, D, Q, G, K, X = (
        converted(each, Fraction)
        for each in (design.A, design.B, design.D, design.Q, design.G_d, gain, X / 2 + X.T / 2)
    )
    flow, rate = (A + B @ K) @ X, Fraction(beta)
    invariance = np.block([[rate * Q, -D.T], [-D, -flow - flow.T - rate * X]])
    return all(map(is_semidefinite, (X, invariance, G @ X + X @ G.T - X / 50)))


def best_rival(design: qh.Design) -> float:
    """Return the least trace below the design's of a rival that is exactly valid, else its own."""
    gains, (A, B), rivals = [design.linear_gain], (design.A, design.B), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if radius := design.max_pole_radius:
            for shift in radius * np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4]):
                for effort in (0.03, 1, 30):
                    with suppress(ValueError, np.linalg.LinAlgError):
                        gain = lqr_gain(A + shift * np.eye(len(A)), B / effort) / effort
                        gains += [gain] * bool(abs(np.linalg.eigvals(A + B @ gain)).max() < radius)
        for gain in gains:
            with suppress(ValueError, np.linalg.LinAlgError, cp.SolverError):
                for X, beta in rival_ellipsoids(design, gain):
                    rivals += [(X.trace(), gain, X, beta)] * bool(0 < X.trace() < design.X.trace())
    valid = (each[0] for each in sorted(rivals, key=lambda r: r[0]) if is_valid(design, *each[1:]))
    return float(next(valid, design.X.trace()))


def random_plants(count: int = 40) -> list[dict[str, Any]]:
    """Return plants with gains that place fast poles, whose ellipsoids are very thin."""
    plants = []
    for seed in range(count):
        random, n = np.random.default_rng(seed), 3 + seed % 5
        A, B = random.normal(size=(n, n)), random.normal(size=(n, 1 + seed % 2))
        gain = -place_poles(A, B, -2.0 * np.arange(1, n + 1)).gain_matrix
        plants.append({"name": f"seed {seed}", "A": A, "B": B, "gain": gain})
    return plants


def requests(plant: dict[str, Any]) -> Iterator[tuple[str, Callable[[], qh.Design]]]:
    pair = A, B = np.array(plant["A"]), np.array(plant["B"])
    for rho in np.geomspace(0.01, 100, 12):
        yield "direct", partial(qh.direct_design, pair, mu=-0.5, rho=rho)
    gain = plant["gain"] if "gain" in plant else lqr_gain(A, B)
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
                if excess := design.certificate.excess:
                    over = design.X.trace() / best_rival(design)
                    false += ["the lower bound of the trace"] * bool(over > 1.001 * excess)
                    row["over_rival"] = max(row.get("over_rival", 1.0), float(over))
                    row["may_not_be_least"] = row.get("may_not_be_least", 0) + (excess > 1.1)
                row["false"] += [f"{plant['name']}: {claim}" for claim in false]
                row["law_error"] = max(row["law_error"], error)
    return table


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    is_random = sys.argv[1] == "random"
    listed = random_plants() if is_random else json.loads(Path(sys.argv[1]).read_text("utf-8"))
    for title, found in survey(listed, tuple(sys.argv[2:]) or ("",)).items():
        refused = found.pop("refused")
        counts = {name: refused.count(name) for name in refused}
        print(f"{title}: {found['tried'] - len(refused)} accepted, {found}\n  refused: {counts}")
