import dataclasses
import pickle

import control
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import qube_homog as qh
from tests.support import ROOT, VENDOR_GAIN, chain, random_plant

# The pendulum of the HCS Toolbox's examples. The reference values below are for it.
A = np.array(
    [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [0, 152.005739, -12.254199, -0.500484],
        [0, 264.307998, -12.111708, -0.870243],
    ]
)
B = np.array([[0], [0], [50.637185], [50.048380]])
OBSERVER_GAIN = [[0, 0.5005], [12.1117, -11.2415], [-42.0617, -152.5127], [-10.5401, -296.2791]]


def settled(simulation, level=1e-6):
    assert simulation.norm[-1] < level
    return simulation.time[np.flatnonzero(simulation.norm >= level)[-1]]


@pytest.fixture(scope="module")
def toolbox_design():
    P = solve_continuous_lyapunov((A + B @ [VENDOR_GAIN]).T, -2 * np.eye(4))
    upgraded = qh.upgrade_gain(
        (A, B), VENDOR_GAIN, mu=-1, D=1e-3 * B, norm_floor=0.1, norm_ceiling=1
    )
    return dataclasses.replace(upgraded, X=np.linalg.inv(P), beta=0.01)


def test_the_reference_values_of_the_upgrade(toolbox_design):
    design = toolbox_design
    np.testing.assert_allclose(design.K0, [[0, -5.281050, 0.242, 0.017388]], atol=1e-6)
    np.testing.assert_allclose(design.G0[0], [-3, 2.024781, -0.003293, 0.003331], atol=2e-6)
    np.testing.assert_allclose(design.P[1], [-7.200103, 96.701947, -6.857030, 7.470436], rtol=1e-5)
    assert design.certificate.degrees.monotonicity.high / 2 == pytest.approx(0.160658, abs=1e-6)
    assert design.controller.norm([1, 1, 0, 0]) == pytest.approx(3.011337, abs=1e-5)
    ends = [
        qh.simulate(each, [1, 1, 0, 0], 3, period=1e-3, saturation=10).x[-1]
        for each in (design, dataclasses.replace(design, mu=0))
    ]
    assert np.linalg.norm(ends, axis=1) == pytest.approx([4.8e-8, 5.8e-3], rel=0.1)


def test_the_reference_values_of_the_pi_law_and_of_the_observer(toolbox_design):
    pi = qh.upgrade_gain((A, B), VENDOR_GAIN, mu=0.16, integral_gain=[0.5, -26.66, 1.26, -2.73])
    np.testing.assert_allclose(
        pi.integral_gain, [[0.495013, -26.660830, 1.266059, -2.720015]], atol=2e-6
    )
    assert pi.certificate.degrees.monotonicity.high / 2 == pytest.approx(0.160558, abs=1e-6)
    observer = qh.with_observer(toolbox_design, np.eye(2, 4), nu=-0.09, gain=OBSERVER_GAIN).observer
    assert observer.usual_degrees(A) == pytest.approx([-0.090215, 0.110066], abs=1.1e-5)
    expected = observer.L0 + 0.4**-0.09 * expm(-0.09 * np.log(0.4) * observer.G0) @ observer.L
    np.testing.assert_allclose(observer.gain(0.4), expected)
    poles = [
        np.sort_complex(np.linalg.eigvals(A + observer.gain(e) @ observer.C)) for e in (0.4, 1)
    ]
    np.testing.assert_allclose(poles[0], 0.4**-0.09 * poles[1], rtol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qh.direct_design(chain(2), mu=-0.5, rho=1, mu_outside=0.25),
        lambda: qh.upgrade_gain(chain(3), [-6, -11, -6], mu=-0.3, mu_outside=0.1),
        lambda: qh.least_trace_design(chain(2), mu=-0.5, mu_outside=0.2, max_pole_radius=5),
    ],
)
def test_a_fixed_time_holds_from_starts_up_to_1e12(make):
    design, random = make(), np.random.default_rng(0)
    bound = design.certificate.fixed_time
    for size in (1.0, 1e6, 1e12):
        x0 = size * random.normal(size=len(design.A))
        assert (
            settled(qh.simulate(design, x0, bound)) < design.settling_time(x0) <= bound * (1 + 1e-6)
        )


@pytest.mark.parametrize("seed", range(4))
def test_the_law_of_two_degrees_is_its_definition(seed):
    *plant, random = random_plant(seed, 4)
    design = pickle.loads(pickle.dumps(qh.direct_design(plant, mu=-0.1, rho=1, mu_outside=0.03)))
    for x in random.normal(size=(8, len(design.A))) * np.logspace(-4, 6, 8)[:, None]:
        mu = 0.03 if x @ design.P @ x > 1 else -0.1
        G = np.eye(len(x)) + mu * design.G0
        r = qh.homogeneous_norm(x, G, design.P)
        expected = design.K0 @ x + r ** (1 + mu) * design.K @ expm(-np.log(r) * G) @ x
        np.testing.assert_allclose(design.controller(x), expected, rtol=1e-7)


def test_a_prescribed_time_is_kept_and_is_tight():
    x0 = [5.0, 0, 0]
    design = qh.prescribed_time(qh.direct_design(chain(3), mu=-0.5, rho=1), 2, x0)
    assert 1.97 < settled(qh.simulate(design, x0, 3)) <= 2
    anywhere = qh.prescribed_time(qh.direct_design(chain(2), mu=-0.5, rho=1, mu_outside=0.25), 1)
    assert 0.5 < settled(qh.simulate(anywhere, [1e12, 0], 2)) <= 1


@pytest.mark.parametrize("clamps", [{}, {"norm_floor": 0.3, "norm_ceiling": 2}])
@pytest.mark.parametrize("seed", range(3))
def test_a_constant_disturbance_is_rejected_and_the_energy_never_grows(seed, clamps):
    *plant, random = random_plant(seed, 4)
    design = qh.direct_design(plant, mu=-0.3, rho=2, integral_rate=2, **clamps)
    push = random.uniform(-1, 1, design.B.shape[1])
    result = qh.simulate(
        design, random.normal(size=len(design.A)), 15, disturbance=push, period=5e-3
    )
    assert np.abs(result.x[-1]).max() < 1e-3
    np.testing.assert_allclose(result.integral[-1], -push, atol=5e-3)
    for x in random.normal(size=(30, len(design.A))) * np.logspace(-3, 2, 30)[:, None]:
        assert (
            design.controller.energy_gradient(x) @ (design.A @ x + design.B @ design.controller(x))
            < 0
        )
    assert np.isinf(design.certificate.state_bounds).all()


def test_the_integrator_is_the_toolboxs_and_stays_bounded_below_the_floor():
    design = qh.direct_design(chain(2), mu=-0.4, rho=1, integral_rate=1, norm_floor=0.1)
    x, rate = np.array([0.4, -0.1]), design.to_control().dynamics
    r = design.controller.norm(x)
    z = expm(-np.log(r) * design.G_d) @ x
    expected = r**0.2 * design.integral_gain @ z / (z @ design.P @ design.G_d @ z)
    np.testing.assert_allclose(rate(0, [0], x), expected)
    assert abs(rate(0, [0], 1e-7 * x)) < 1e-4


def test_the_integrator_does_not_wind_up():
    design = qh.direct_design(chain(1), mu=-0.3, rho=1, integral_rate=1)
    result = qh.simulate(design, [20], 60, saturation=1, disturbance=0.5, period=1e-2)
    assert np.abs(result.integral).max() < 1.5
    assert abs(result.x[-1, 0]) < 1e-2


def test_an_observer_of_two_degrees_converges_nearly_as_soon_from_far_away():
    design = qh.with_observer(
        qh.direct_design(chain(2), mu=0, rho=1), [1, 0], nu=-0.25, nu_outside=0.25, rho=3
    )
    times = []
    for start in (1e2, 1e8):
        result = qh.simulate(design, [start, 0], 3.5)
        times.append(result.time[np.abs(result.x - result.estimate).max(axis=1) > 1][-1])
    assert 0 < times[0] < times[1] < 3
    assert "not proved" in design.certificate.notes[0]


@pytest.mark.slow
def test_an_observers_error_vanishes_in_finite_time():
    stable = qh.upgrade_gain(chain(2), [-1, -2], mu=0)
    errors = []
    for nu in (0, -0.25):
        result = qh.simulate(qh.with_observer(stable, [1, 0], nu=nu, gain=[-4, -4]), [1, 0], 2.5)
        errors.append(np.abs(result.x - result.estimate)[-1].max())
    assert errors[1] < 1e-7 < 1e-3 < errors[0]


def test_a_sliding_mode_holds_its_output_at_zero_against_the_disturbance():
    design, x0 = qh.sliding_mode_design(chain(3), [2, 3, 1], rho=1), [1, 1, 1]
    np.testing.assert_allclose(design.surface.remaining_poles, [-2, -1])
    assert settled(qh.simulate(design, x0, 4), 1e-3) == pytest.approx(
        design.settling_time(x0), abs=0.01
    )
    pushed = qh.simulate(design, x0, 10, disturbance=np.sin)
    assert np.abs(pushed.x[pushed.time > 6] @ [2, 3, 1]).max() < 1e-3
    assert design.controller([1, 0, -2]) == pytest.approx(design.surface.K @ [1, 0, -2])


@pytest.mark.parametrize(
    ("plant", "mu", "x0"),
    [
        (chain(4), -0.5, [1, 0, 0, 0]),
        ((A, B), -0.5, [0.1, 0.05, 0, 0]),
        (random_plant(1, 4)[:2], -1, None),
    ],
)
def test_consistent_sampling_reaches_zero_in_finitely_many_samples(plant, mu, x0):
    design = qh.direct_design(plant, mu=mu, rho=2)
    x0 = x0 or np.ones(len(design.A))
    time = design.settling_time(x0)
    result = qh.simulate(design, x0, 1.5 * time, period=time / 200, sampling="consistent")
    zero = np.argmax(np.abs(result.x).max(axis=1) < 1e-11)
    assert 200 <= zero <= 205
    assert np.abs(result.x[zero:]).max() < 1e-10


def test_semi_implicit_sampling_ends_the_chatter(toolbox_design):
    design = dataclasses.replace(toolbox_design, norm_floor=None, norm_ceiling=None)
    explicit, implicit = (
        np.abs(qh.simulate(design, [0.1, 0.05, 0, 0], 3, period=1e-3, sampling=each).u[-500:]).max()
        for each in ("explicit", "semi-implicit")
    )
    assert explicit > 5
    assert implicit < 0.05


def test_the_worst_disturbance_comes_near_the_ellipsoid_and_stays_inside():
    result = qh.simulate(
        qh.upgrade_gain((A, B), VENDOR_GAIN, mu=-0.5), np.zeros(4), 2, disturbance="worst"
    )
    assert 0.85 < result.norm.max() <= 1
    assert len(result.plot().axes) == 4


def test_delay_and_noise_act_as_stated():
    design = qh.upgrade_gain(chain(1), [-1], mu=0)
    late = qh.simulate(design, [1], 0.4, period=0.1, delay=0.25)
    np.testing.assert_allclose(late.x[:, 0], [1, 1, 1, 0.95, 0.85])
    noisy = qh.simulate(design, [0], 20, period=0.01, noise=0.1)
    assert (noisy.u + noisy.x).std() == pytest.approx(0.1, rel=0.05)


def test_python_control_closes_the_same_loop():
    design = qh.direct_design(chain(2), mu=-0.3, rho=1, integral_rate=1, norm_floor=0.1)
    loop = control.feedback(control.ss(*chain(2), np.eye(2), 0), design.to_control(), sign=+1)
    ours = qh.simulate(design, [1, 0], 3, disturbance=0.5)
    theirs = control.input_output_response(
        loop, ours.time[::100], 0.5, [1, 0, 0], solve_ivp_kwargs={"rtol": 1e-8, "atol": 1e-10}
    )
    np.testing.assert_allclose(theirs.outputs.T, ours.x[::100], atol=1e-4)


DIRECT = {"mu": -0.5, "rho": 1}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: qh.direct_design(chain(2), **DIRECT, mu_outside=0.2, norm_ceiling=1),
            "has no effect",
        ),
        (lambda: qh.direct_design(chain(2), **DIRECT, mu_outside=0.6), "mu_outside = 0.6"),
        (lambda: qh.direct_design(chain(2), mu=-0.8, rho=1, integral_rate=1), "unbounded near 0"),
        (
            lambda: qh.upgrade_gain(chain(2), [-1, -2], mu=-0.1, integral_gain=[1, 0]),
            "PI law is unstable",
        ),
        (lambda: qh.sliding_mode_design(chain(3), [1, 0, 0], rho=1), "derivative"),
        (lambda: qh.sliding_mode_design(chain(2), [-1, 1], rho=1), "remains on Cx = 0"),
        (
            lambda: qh.with_observer(qh.direct_design(chain(2), **DIRECT), [0, 1], nu=0, rho=1),
            "not observable",
        ),
        (
            lambda: qh.upgrade_gain(chain(2), [-1, -2], mu=-0.5).sampled(0.01, "consistent"),
            "equality",
        ),
        (
            lambda: qh.direct_design(chain(2), **DIRECT, norm_floor=0.5).sampled(
                0.01, "consistent"
            ),
            "clamps",
        ),
        (
            lambda: qh.simulate(qh.direct_design(chain(2), **DIRECT), [1, 0], noise=0.1),
            "Give a period",
        ),
        (lambda: qh.prescribed_time(qh.direct_design(chain(2), **DIRECT), 1), "x0"),
        (lambda: qh.prescribed_time(qh.direct_design(chain(2), **DIRECT), 1, [1]), "x0 must be"),
        (lambda: qh.simulate(qh.direct_design(chain(2), **DIRECT), [1, [0, 1]]), "x0 must hold"),
        (lambda: qh.direct_design(chain(2), **DIRECT).sampled(), "Give a period"),
        (
            lambda: qh.with_observer(
                qh.direct_design(chain(2), **DIRECT), [1, 0], nu=np.nan, rho=1
            ),
            "nu must be a finite",
        ),
        (lambda: qh.analyze([]), "at least one log"),
    ],
)
def test_what_does_not_apply_is_refused(make, words):
    with pytest.raises(qh.InputError, match=words):
        make()


@pytest.mark.parametrize("name", ["fixed-time", "integral", "observer", "sliding", "semi-implicit"])
@pytest.mark.slow
def test_each_is_specified_stored_and_balances_the_qube(cli, name):
    assert "all passed" in cli("design", ROOT / f"examples/toolbox/{name}.toml").out
    run = qh.run(qh.load_design("design.json"), duration=7)
    assert (run.controller, run.balanced) == (f"homogeneous-{name}", True)
