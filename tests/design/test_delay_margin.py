import dataclasses

import numpy as np
import pytest
from scipy.linalg import expm

import qube_homog as qh
from qube_homog.design.proving.additions import Sampling
from tests.support import chain, lqr_gain


def growth(design, period, delay):
    """Return the spectral radius of the loop of a linear design's own sampled controller."""
    (A, B, _), controller = design.plant, design.sampled(period)
    (n, m), whole = B.shape, int(delay // period)
    block = np.block([[A, B], [np.zeros((m, n + m))]])
    first, second = (expm(t * block)[:n] for t in (delay % period, period - delay % period))
    sizes = np.cumsum([n, len(controller.estimate), len(controller.integral)])

    def step(state):
        x, controller.estimate, controller.integral, past = np.split(state, sizes)
        inputs = np.vstack(
            [controller(design.observer.C @ x if design.observer else x), past.reshape(-1, m)]
        )
        x = second @ np.r_[first @ np.r_[x, inputs[whole + 1]], inputs[whole]]
        return np.r_[x, controller.estimate, controller.integral, inputs[:-1].ravel()]

    matrix = np.array([step(each) for each in np.eye(sizes[-1] + m * (whole + 1))])
    return np.abs(np.linalg.eigvals(matrix)).max()


def assert_exact(design, period):
    margin = design.delay_margin(period)
    assert max(growth(design, period, share * margin) for share in np.linspace(0, 0.995, 12)) < 1
    assert growth(design, period, 1.003 * margin) > 1


def test_a_narrow_resonance_is_not_missed():
    A = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -400, -0.04]])
    design = qh.upgrade_gain((A, [0, 1, 0, 1]), [-0.1, -0.4, 0, -0.2], mu=0)
    assert design.delay_margin(0.01) < 0.09
    assert_exact(design, 0.01)


@pytest.mark.parametrize("seed", range(12))
def test_on_lightly_damped_plants_with_several_inputs(seed):
    random = np.random.default_rng(seed)
    rates, damping = random.uniform(1, 30, 3), 10 ** random.uniform(-3, -1)
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-np.diag(rates**2), -damping * np.eye(3)]])
    B = np.vstack([np.zeros((3, 1 + seed % 3)), random.normal(size=(3, 1 + seed % 3))])
    assert_exact(qh.upgrade_gain((A, B), lqr_gain(A, B), mu=0), 0.004 * (1 + seed % 4))


@pytest.mark.parametrize("method", ["explicit", "semi-implicit"])
@pytest.mark.parametrize("has_observer", [False, True])
def test_the_integrator_and_the_observer_count(method, has_observer):
    design = qh.direct_design(chain(2), mu=0, rho=2, integral_rate=2)
    if has_observer:
        design = qh.with_observer(design, [1, 0], nu=0, rho=8)
    assert_exact(dataclasses.replace(design, sampling=Sampling(method, 0.01)), 0.01)


def test_a_pi_loop_that_diverges_without_delay_has_no_margin():
    design = qh.direct_design(chain(2), mu=0, rho=1, integral_rate=30)
    assert (growth(design, 0.01, 0) > 1, design.delay_margin(0.01)) == (True, 0)


@pytest.mark.parametrize("seed", range(12))
def test_a_mode_above_the_nyquist_frequency(seed):
    random, period = np.random.default_rng(seed), 0.01
    rate = random.uniform(320, 900)
    A = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -(rate**2), -0.05 * rate]])
    design = qh.upgrade_gain((A, [0, 1, 0, 1]), [-23, -7.6, 0, -random.uniform(60, 200)], mu=0)
    margin = design.delay_margin(period)
    assert all(
        growth(design, period, each) < 1
        for each in np.linspace(0, 0.995 * margin, 60 * (margin > 0))
    )
    assert growth(design, period, 1.003 * margin) > 1


def test_a_rate_in_place_of_the_period_gives_no_margin():
    assert qh.default_design().delay_margin(1000) == 0
