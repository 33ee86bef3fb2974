"""Certificates against a second exact method, on small hard cases and on published plants."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

import qube_homog as qh
from qube_homog._base.arrays import rounded_text
from qube_homog.design.finding import lmi
from tests.support import SECOND_METHOD, chain, lqr_gain, recheck

SPRINGS = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0.0]]), np.eye(4)[:, 2:3]
LAG_BESIDE = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -2.0]]), np.eye(3)[:, 1:2]


def assert_sound(design):
    false, error = recheck(design)
    assert false == []
    assert error < 1e-8


def with_integrator():
    A, B = qh.qube_model()
    return np.block([[A, np.zeros((4, 1))], [np.eye(1, 5)]]), np.vstack([B, [0]])


@pytest.fixture(scope="module")
def plants():
    path = Path(os.environ.get("QUBE_PLANTS", "unset"))
    if not path.is_file():
        pytest.skip("QUBE_PLANTS does not name the published plants (docs/certificates.md)")
    return {each["name"]: each for each in json.loads(path.read_text("utf-8"))}


def test_the_second_method_can_fail(default):
    design = dataclasses.replace(default[0])
    vars(design)["X"] = 0.999 * design.X
    false, error = recheck(design)
    assert ("invariance" in false, error > 1e-5) == (True, True)


def test_a_thin_ellipsoid_is_sound_or_refused():
    accepted = 0
    for rho in (0.01, 0.1, 1, 10, 100, 1000):
        try:
            design = qh.direct_design(with_integrator(), mu=-0.5, rho=rho)
        except qh.DesignError as error:
            assert "double precision" in str(error)  # noqa: PT017
        else:
            assert_sound(design)
            accepted += 1
    assert 2 <= accepted < 6


def test_is_invariant_agrees_with_exact_arithmetic_where_floats_cannot_tell():
    # In x1 + x2 and x1 - x2 the loop is decoupled, and its ellipsoid is 1e7 times thinner one way.
    plant, thin = (-np.eye(2), [[1.0], [1.0]]), 2.0**-48
    X = 2 * np.ones((2, 2)) + thin * np.array([[1, -1], [-1, 1]])
    assert qh.is_invariant(plant, [0, 0], X)
    assert not qh.is_invariant(plant, [0, 0], X, D=[1 + 2**-22, 1 - 2**-22])
    assert qh.is_invariant(([[0]], [[1]]), [[-2]], [[0.25]])
    assert not qh.is_invariant(([[0]], [[1]]), [[-2]], [[np.nextafter(0.25, 0)]])


def test_the_law_is_accurate_where_one_level_spans_very_different_sizes():
    random = np.random.default_rng(3)
    A, B = np.kron(chain(3)[0], np.eye(3)), np.kron(chain(3)[1], np.eye(3))
    B = B @ np.diag([1e-4, 1, 1e4]) @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    assert_sound(qh.upgrade_gain((A, B), lqr_gain(A, B), mu=-0.3))


def test_rounding_limits_the_range_of_norms_unless_the_structure_is_exact():
    assert qh.direct_design(chain(4), mu=-0.5, rho=1).certificate.norm_range == (0, np.inf)
    design = qh.direct_design(qh.qube_model(), mu=-1, rho=5)
    low, high = design.certificate.norm_range
    assert 0 < low <= 0.01 < 100 <= high < np.inf
    assert design.settling_time([1, 0, 0, 0], level=1e-30) == np.inf


def test_printed_bounds_are_rounded_to_their_safe_side():
    assert [rounded_text(0.123411, up) for up in (True, False)] == ["0.1235", "0.1234"]
    assert [rounded_text(-0.812399, up) for up in (True, False)] == ["-0.8123", "-0.8124"]


def test_a_weak_coupling_is_controllable_and_a_rounded_zero_is_not():
    weak = [[-1e3, 1e-8], [0, -1.0]], [0, 1]
    assert qh.homogenize(weak).controllability_index == 2
    turn = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
    with pytest.raises(qh.DesignError, match="reach 1 of 2"):
        qh.homogenize((turn @ np.diag([-1, -2.0]) @ turn.T, turn[:, 0]))


@pytest.mark.parametrize("mu", [0, -0.3])
@pytest.mark.parametrize("method", ["upgrade", "direct", "least"])
@pytest.mark.mostly_slow
def test_a_plant_that_is_only_stabilisable(method, mu):
    common = {"mu": mu, "D": np.eye(3)}
    design = {
        "upgrade": lambda: qh.upgrade_gain(LAG_BESIDE, lqr_gain(*LAG_BESIDE), **common),
        "direct": lambda: qh.direct_design(LAG_BESIDE, rho=1, **common),
        "least": lambda: qh.least_trace_design(LAG_BESIDE, max_pole_radius=5, **common),
    }[method]()
    assert_sound(design)
    assert any("No input reaches" in note for note in design.certificate.notes) == bool(mu)
    assert dataclasses.replace(design, norm_ceiling=1).certificate.attractive
    x, dilation = np.array([0.3, -0.2, 0]), np.diag([2 ** (1 - mu), 2, 0])
    assert design.controller(dilation @ x) == pytest.approx(2 ** (1 + mu) * design.controller(x))


@pytest.mark.slow
def test_a_solvers_failure_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr(lmi, "_solved", lambda *_: False)
    with pytest.raises(qh.DesignError, match="does not prove") as error:
        qh.least_trace_design(chain(2), mu=-0.5, max_pole_radius=5, max_input=1.05)
    assert "infeasible" not in str(error.value)


@pytest.mark.slow
def test_a_wider_radius_is_never_worse():
    request = {"mu": 0, "D": np.eye(4)[:, 3:], "max_input": 2.4}
    narrow, wide = (qh.least_trace_design(SPRINGS, max_pole_radius=r, **request) for r in (10, 50))
    assert wide.X.trace() <= 1.001 * narrow.X.trace()
    assert wide.certificate.input_bound <= 2.4


@pytest.mark.slow
def test_least_is_least_on_a_long_chain():
    design = qh.least_trace_design(chain(8), mu=-0.1, max_pole_radius=2)
    again = qh.upgrade_gain(chain(8), design.linear_gain, mu=-0.1)
    assert design.X.trace() <= 1.001 * again.X.trace() < 30


@pytest.mark.slow
def test_the_least_output_ellipsoid_is_that_of_the_riccati_equation(cli):
    (A, B), D = SPRINGS, np.eye(4)[:, 3:]
    C, E = np.array([[0, 1, 0, 0], [0, 0, 0, 0.0]]), np.array([[0], [1.0]])

    def cost(beta):
        return (
            D.T @ solve_continuous_are(A + beta / 2 * np.eye(4), B, C.T @ C, 1) @ D
        ).item() / beta

    least = minimize_scalar(cost, bounds=(0.01, 3), method="bounded").fun
    tables = {"plant": {"A": A, "B": B}, "disturbance": {"D": D}, "output": {"C": C, "E": E}}
    Path("spec.json").write_text(json.dumps({"mu": -0.2, **tables}, default=np.ndarray.tolist))
    result = cli("design", "spec.json", "--json").json
    assert (
        result["output_trace"] == pytest.approx(least, rel=1e-4) == pytest.approx(15.126, abs=2e-3)
    )
    design = qh.load_design("design.json")
    sphere = np.random.default_rng(0).normal(size=(4000, 4))
    x = sphere / np.linalg.norm(sphere, axis=1, keepdims=True) @ np.linalg.cholesky(design.X).T
    peaks = np.abs(x @ C.T + design.controller(x) @ E.T).max(axis=0)
    assert (0.98 * design.certificate.output_bounds < peaks).all()
    assert (peaks <= design.certificate.output_bounds).all()

    limited = qh.least_trace_design(SPRINGS, mu=0, D=D, C=C, E=E, max_input=2.6)
    assert limited.certificate.input_bound <= 2.6 < design.certificate.input_bound


def test_a_stable_system_without_an_input(cli):
    A, D = np.array([[0, 1], [-2, -1.0]]), np.array([[0], [1.0]])
    least = minimize_scalar(
        lambda beta: solve_continuous_lyapunov(A + beta / 2 * np.eye(2), -D @ D.T / beta).trace(),
        bounds=(0.01, 0.99),
        method="bounded",
    ).fun
    assert qh.least_trace_design((A, None), mu=0, D=D).X.trace() == pytest.approx(least, rel=1e-4)
    Path("spec.toml").write_text("[plant]\nA = [[0, 1], [-2, -1]]\n[disturbance]\nD = [[0], [1]]")
    assert cli("design", "spec.toml", "--json").json["trace"] == pytest.approx(least, rel=1e-4)
    with pytest.raises(qh.InputError, match="has none either"):
        qh.least_trace_design((A, None), mu=-0.5, D=D)


@pytest.mark.parametrize(
    ("name", "rho"),
    [("HE4", 5), ("CTMS suspension", 0.03), ("FS", 0.1), ("FS", 1), ("CTDSX 2.2 Arnold-Laub", 1)],
)
def test_published_plants_that_defeat_floating_point(plants, name, rho):
    try:
        assert_sound(qh.direct_design((plants[name]["A"], plants[name]["B"]), mu=-0.5, rho=rho))
    except qh.DesignError as error:
        assert "double precision" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    "name",
    [
        "AC18",
        "NN6",
        "UWV",
        "WEC3",
        "quadrotor 12",
        "CTDSX 2.1 tape",
        "CTDSX 1.8 drum boiler",
        "AC7",
    ],
)
@pytest.mark.slow
def test_published_plants_take_an_lqr_upgrade(plants, name):
    kind = "upgrade, own D" if "D" in plants[name] else "upgrade, mu = -0.05"
    row = SECOND_METHOD["survey"]([plants[name]], (kind,))[kind]
    assert (row["refused"], row["false"], row["law_error"] < 1e-8) == ([], [], True)
