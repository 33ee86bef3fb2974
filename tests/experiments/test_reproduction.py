"""Each computed row against the paper's own equations, solved here with SciPy alone."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import brentq, minimize_scalar

import qube_homog as qh
from qube_homog._base.files import shipped
from qube_homog.experiments import printed

A, B = qh.qube_model(shipped("calibration") / "paper.toml")
AMPLITUDE = np.array([0.2, 0.3, 0.3, 0.4])


def structure():
    """Solve A G0 − G0 A + B Y0 = A and G0 B = 0."""
    one = np.eye(4)
    rows = np.block(
        [[np.kron(A, one) - np.kron(one, A.T), np.kron(B, one)], [np.kron(one, B.T), 0 * one]]
    )
    found = np.linalg.solve(rows, np.append(A, np.zeros(4)))
    G0, Y0 = found[:16].reshape(4, 4), found[16:]
    return G0, Y0, Y0 @ np.linalg.inv(G0 - one)


def steady_peak_under_the_printed_law(G0, K0):
    (rates, axes), K = np.linalg.eig(np.eye(4) - 0.7 * G0), printed.SIMULATION_K[0]
    P, back = np.linalg.inv(printed.SIMULATION_X), np.linalg.inv(axes)
    np.testing.assert_allclose(axes * np.exp(rates) @ back, expm(np.eye(4) - 0.7 * G0), atol=1e-9)

    def slope(t, x):
        def shrunk(s):
            return axes @ (np.exp(-s * rates) * (back @ x))

        s = brentq(lambda s: np.log(shrunk(s) @ P @ shrunk(s)), -20, 5)
        u = K0 @ x + np.exp(0.3 * s) * K @ shrunk(s)
        return A @ x + B[:, 0] * u + AMPLITUDE * np.sin(0.5 * t)

    # The loop is odd, so half a cycle of the steady motion holds its peak.
    time = np.linspace(2, 2 + 2 * np.pi, 700)
    path = solve_ivp(slope, (0, time[-1]), [0.01, 0, 0, 0], "LSODA", time, rtol=1e-6, atol=1e-8)
    return np.abs(path.y[0]).max()


def least_trace_of_the_experiment():
    loop, D = A + B @ printed.EXPERIMENT_GAIN, printed.EXPERIMENT_D

    def trace(beta):
        return solve_continuous_lyapunov(loop + beta / 2 * np.eye(4), -D @ D.T / beta).trace()

    return minimize_scalar(trace, bounds=(0.1, -1.99 * np.linalg.eigvals(loop).real.max())).fun


@pytest.mark.renders
@pytest.mark.slow
def test_the_verdicts_and_the_figures(cli):
    rows = {row["quantity"]: row for row in cli("reproduce", "--out", "out", "--json").json["rows"]}
    G0, Y0, K0 = structure()
    closed_loop = A + B @ (K0 + printed.SIMULATION_K)
    amplitude = abs(np.linalg.solve(0.5j * np.eye(4) - closed_loop, AMPLITUDE)[0])

    for name, value in {"G0": G0, "Y0": Y0[None]}.items():
        np.testing.assert_allclose(rows[name]["computed"], value, atol=1e-8)
        assert rows[name]["verdict"] == "reproduced"
    linear = rows["linear: steady max |x1|"]
    assert linear["computed"] == pytest.approx(amplitude, abs=1e-6)
    assert (round(linear["computed"], 4), linear["verdict"]) == (0.1296, "reproduced")
    assert rows["homogeneous, printed X: max |x1|"]["computed"] == pytest.approx(
        steady_peak_under_the_printed_law(G0, K0), rel=1e-3
    )
    assert rows["experiment: trace of X"]["computed"] == pytest.approx(
        least_trace_of_the_experiment(), rel=5e-4
    )
    assert rows["printed X is invariant"]["verdict"] == "not reproduced"
    assert all(row["reason"] for row in rows.values() if row["verdict"] != "reproduced")
    drawn = {path.stem for path in Path("out").glob("*.pdf")}
    assert drawn == {"x1", "x2", "phase_plane", "ellipsoid"}


def test_the_papers_structure_solves_its_equations():
    (G0, Y0, K0), own = structure(), qh.homogenize((A, B))
    np.testing.assert_allclose(
        np.vstack([own.G0, own.Y0, own.K0]), np.vstack([G0, Y0, K0]), atol=1e-8
    )
    np.testing.assert_allclose(G0, printed.G0, atol=0.005)
