import dataclasses

import control
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import qube_homog as qh
from qube_homog._base.files import shipped
from tests.support import VENDOR_GAIN, chain, random_plant

PAPER = qh.qube_model(shipped("calibration") / "paper.toml")
PAPER_Q = np.diag([2.0, 2, 1, 2])
PAPER_GAIN = qh.homogenize(PAPER).K0 + np.array([27.12, -177.13, 10.91, -17.93])
seeds = st.integers(0, 10**6)


def on_level_set(design, norm, random, count=300):
    z = random.normal(size=(count, len(design.A)))
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    return z @ np.linalg.cholesky(design.X).T @ expm(np.log(norm) * design.G_d).T


def worst_growth(design, states):
    """Return the norm's derivative at each state, under the disturbance that is worst there."""
    gradient = qh.homogeneous_norm_gradient(states, design.G_d, design.P)
    drift = states @ design.A.T + design.controller(states) @ design.B.T
    pull = gradient @ design.D
    return (gradient * drift).sum(axis=1) + np.sqrt(
        (pull @ np.linalg.inv(design.Q) * pull).sum(axis=1)
    )


@settings(max_examples=9)
@given(seeds, st.sampled_from([-0.4, 0, 0.1]), st.sampled_from(["trace", "upgrade", "direct"]))
@pytest.mark.slow
def test_the_ellipsoid_is_invariant_and_attracts_and_the_bounds_hold(seed, mu, method):
    A, B, random = random_plant(seed)
    disturbance = {"D": B @ random.normal(size=(B.shape[1], 2)), "Q": np.diag([1.0, 4.0])}
    if method == "trace":
        design = qh.least_trace_design((A, B), mu=mu, max_pole_radius=8, **disturbance)
        assert np.abs(np.linalg.eigvals(A + B @ design.linear_gain)).max() < 8
    elif method == "upgrade":
        gain = -control.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]
        design = qh.upgrade_gain((A, B), gain, mu=mu, **disturbance)
        np.testing.assert_allclose(design.linear_gain, gain, atol=1e-9)
    else:
        design = qh.direct_design((A, B), mu=mu, rho=2, **disturbance)
    assert design.certificate.attractive
    for norm in (1, 1.5, 20):
        assert worst_growth(design, on_level_set(design, norm, random)).max() < 0
    inside = np.vstack([on_level_set(design, norm, random) for norm in (1, 0.8, 0.4, 0.05)])
    assert (np.abs(inside) <= design.certificate.state_bounds * (1 + 1e-9)).all()
    assert np.linalg.norm(design.controller(inside), axis=1).max() <= design.certificate.input_bound


def test_a_trajectory_under_the_worst_disturbance_enters_the_ellipsoid_and_stays():
    design = qh.least_trace_design(chain(3), mu=-0.5, max_pole_radius=5)
    x, norms, P = np.array([0.3, 0, 0]), [], design.P
    for _ in range(3000):
        z = x * design.controller.norm(x) ** -design.G_d.diagonal()
        push = np.sign(z @ P @ design.D)
        x = x + 5e-3 * (design.A @ x + design.B @ design.controller(x) + design.D @ push)
        norms.append(design.controller.norm(x))
    entered = int(np.argmax(np.array(norms) < 1))
    assert entered > 0
    assert max(norms[entered:]) < 1


def time_to_reach(design, start, level):
    def arrived(_, x):
        return design.controller.norm(x) - level

    arrived.terminal = True
    path = solve_ivp(
        lambda _, x: design.A @ x + design.B @ design.controller(x),
        (0, 500),
        start,
        "LSODA",
        events=arrived,
        rtol=1e-9,
        atol=1e-14,
    )
    return path.t_events[0][0]


@settings(max_examples=8)
@given(seeds, st.sampled_from([-1, -0.4, 0, 0.2]))
def test_the_direct_design_settles_exactly_on_its_bound(seed, mu):
    A, B, random = random_plant(seed, 4)
    design = qh.direct_design((A, B), mu=mu, rho=1.5)
    start = on_level_set(design, 2.0, random)[0]
    assert 1.5 * (1 - 1e-5) < design.certificate.decay_rate <= 1.5
    assert time_to_reach(design, start, 0.05) == pytest.approx(
        design.settling_time(start, 0.05), rel=1e-4
    )
    assert design.settling_time(start) == (
        pytest.approx(2**-mu / (-mu * 1.5), rel=1e-5) if mu < 0 else np.inf
    )


@pytest.mark.parametrize(("floor", "ceiling"), [(None, None), (0.6, 1)])
def test_an_upgrade_settles_within_its_bound(floor, ceiling):
    design = qh.upgrade_gain(PAPER, VENDOR_GAIN, mu=-0.7, norm_floor=floor, norm_ceiling=ceiling)
    start = on_level_set(design, 3.0, np.random.default_rng(0))[0]
    assert time_to_reach(design, start, 0.1) < design.settling_time(start, 0.1) < np.inf


def plain_least_trace(design, beta, radius=None):
    """The paper's problem as it stands, unscaled and at one β."""
    A0, B, G = design.A + design.B @ design.K0, design.B, design.G_d
    X = cp.Variable(A0.shape, symmetric=True)
    Y = cp.Variable(B.T.shape) if radius else design.K @ X
    M = A0 @ X + B @ Y
    constraints = [
        cp.bmat([[M + M.T + beta * X, design.D], [design.D.T, -beta * design.Q]]) << 0,
        G @ X + X @ G.T >> 0.02 * X,
        X >> 0,
    ]
    if radius:
        constraints.append(cp.bmat([[radius * X, M], [M.T, radius * X]]) >> 0)
    return cp.Problem(cp.Minimize(cp.trace(X)), constraints).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", ["monotone by itself", "monotonicity binds", "free gain"])
@pytest.mark.mostly_slow
def test_no_beta_gives_a_smaller_trace(case):
    if case == "free gain":
        design = qh.least_trace_design(chain(2), mu=-0.5, max_pole_radius=3)
    elif case == "monotonicity binds":
        design = qh.upgrade_gain(PAPER, PAPER_GAIN, mu=-0.7, D=np.eye(4), Q=PAPER_Q)
    else:
        design = qh.upgrade_gain(PAPER, VENDOR_GAIN, mu=-0.7)
    if design.max_pole_radius:  # the disc's LMI is only where the search starts
        in_the_disc = [plain_least_trace(design, beta, 3) for beta in np.linspace(1, 3, 9)]
        assert design.X.trace() < min(in_the_disc)
    traces = [plain_least_trace(design, share * design.beta) for share in (0.9, 1, 1.1)]
    assert design.X.trace() == pytest.approx(traces[1], rel=1e-3)
    assert min(traces) == traces[1]


@pytest.mark.slow
def test_weights_and_an_input_bound_take_effect():
    request = {"mu": -0.5, "max_pole_radius": 20, "D": np.eye(4)}
    free = qh.least_trace_design(PAPER, **request)
    weighted = qh.least_trace_design(PAPER, state_weights=[1000, 1, 1, 1], **request)
    limit = 0.85 * free.certificate.input_bound
    limited = qh.least_trace_design(PAPER, max_input=limit, **request)
    assert weighted.X[0, 0] < free.X[0, 0]
    assert 0.97 * limit < limited.certificate.input_bound <= limit
    assert limited.X.trace() > free.X.trace()


@pytest.mark.slow
def test_twelve_states_and_three_inputs():
    random = np.random.default_rng(4)
    A, B = random.normal(size=(12, 12)), random.normal(size=(12, 3))
    design = qh.least_trace_design((A, B), mu=-0.5, max_pole_radius=50)
    assert worst_growth(design, on_level_set(design, 1, random)).max() < 0


@pytest.mark.slow
def test_the_bounded_controller_is_bounded_everywhere():
    A, B = chain(3)
    design = qh.bounded_design((A, B), max_input=1, max_pole_radius=5, D=0.55 * B)
    random = np.random.default_rng(0)
    peak = np.abs(
        design.controller(random.normal(size=(4000, 3)) * np.logspace(-9, 9, 4000)[:, None])
    ).max()
    assert not design.K0.any()
    assert 0.95 < peak <= 1
    assert worst_growth(design, on_level_set(design, 1e3, random)).max() < 0


def test_the_intervals_of_mu_are_exact():
    design = qh.upgrade_gain(PAPER, PAPER_GAIN, mu=0, D=np.eye(4), Q=PAPER_Q)
    degrees, G0 = design.certificate.degrees, design.G0
    np.testing.assert_allclose(degrees.disturbance, (-0.812, 0.412), atol=5e-4)
    assert degrees.invariance == degrees.monotonicity

    def least(mu):
        G = np.eye(4) + mu * G0
        return np.linalg.eigvalsh(G @ design.X + design.X @ G.T)[0]

    for end in degrees.monotonicity:
        assert least(0.999 * end) > 0 > least(1.001 * end)


def test_what_is_not_guaranteed_is_said():
    no_dilation = qh.upgrade_gain(PAPER, VENDOR_GAIN, mu=-0.7, D=[0, 0, 2.53, 2.5])
    assert no_dilation.certificate.G0_omega is None
    assert "no dilation" in no_dilation.certificate.notes[0]
    assert not no_dilation.certificate.attractive
    assert dataclasses.replace(no_dilation, norm_ceiling=1).certificate.attractive
    too_far = qh.upgrade_gain(PAPER, PAPER_GAIN, mu=-0.85, D=np.eye(4), Q=PAPER_Q).certificate
    assert not too_far.attractive
    assert "-0.81" in too_far.notes[0]


def test_the_invariance_test_is_sharp():
    # x' = -2x + w with |w| <= 1 stays within 1/2.
    assert qh.is_invariant(([[0]], [[1]]), [[-2]], [[0.2501]])
    assert not qh.is_invariant(([[0]], [[1]]), [[-2]], [[0.2499]])
    design = qh.upgrade_gain(PAPER, VENDOR_GAIN, mu=-0.7)
    assert qh.is_invariant(PAPER, VENDOR_GAIN, design.X)
    assert not qh.is_invariant(PAPER, VENDOR_GAIN, 0.99 * design.X)
    assert not qh.is_invariant(PAPER, np.zeros(4), design.X)


def test_an_inadmissible_mu_comes_with_an_interval_that_works():
    A, B, _ = random_plant(2233)
    gain = -control.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]
    with pytest.raises(qh.DesignError, match="for this gain") as error:
        qh.upgrade_gain((A, B), gain, mu=-0.9)
    low = float(str(error.value).split("[")[1].split(",")[0])
    assert qh.upgrade_gain((A, B), gain, mu=0.98 * low).mu < -0.5
    with pytest.raises(qh.DesignError, match="for this gain"):
        qh.upgrade_gain((A, B), gain, mu=1.02 * low)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": (np.eye(2), [[1], [1]])}, r"\(A, B\) is not controllable"),
        ({"plant": (np.eye(2), np.zeros((2, 1)))}, "not controllable"),
        ({"plant": (np.ones((2, 3)), [[1], [1]])}, "A must be 2 x 2"),
        ({"plant": (np.eye(2), np.ones((3, 1)))}, "B must be 2 x 1"),
        ({"plant": ([[0, np.nan], [0, 0]], [[0], [1]])}, "A holds a NaN"),
        ({"plant": chain(17)}, "limit is 16"),
        ({"plant": control.ss(*chain(2), np.eye(2), 0, 0.1)}, "discrete"),
        ({"Q": [[-1]]}, "Q must be positive definite"),
        ({"D": np.zeros((2, 1))}, "D is zero"),
        ({"mu": -1.2}, r"\[-1, 0.5\]"),
        ({"mu": np.nan}, r"\[-1, 0.5\]"),
        ({"max_input": 0.5}, "infeasible.*max_input"),
        ({"max_pole_radius": 0}, "max_pole_radius"),
        ({"norm_floor": 2}, "norm_floor"),
        ({"state_weights": [1]}, "state_weights"),
    ],
)
def test_a_bad_request_names_what_to_change(changes, message):
    with pytest.raises(qh.InputError, match=message):
        qh.least_trace_design(**{"plant": chain(2), "mu": -0.5, "max_pole_radius": 5, **changes})


def test_python_controls_sign_is_pointed_out():
    with pytest.raises(qh.DesignError, match="Negate it"):
        qh.upgrade_gain(control.ss(*chain(2), np.eye(2), 0), [2, 3], mu=-0.5)


def test_the_whole_result_of_lqr_is_taken_with_a_word_on_its_sign():
    result = control.lqr(*chain(2), np.eye(2), 1)
    with pytest.warns(UserWarning, match="negated"):
        design = qh.upgrade_gain(chain(2), result, mu=-0.5)
    np.testing.assert_allclose(design.linear_gain, -result[0])


def test_the_qube_cannot_be_globally_bounded():
    with pytest.raises(qh.DesignError, match="K0 = 0"):
        qh.bounded_design(PAPER, max_input=10, max_pole_radius=50)
