"""What the notes of a design say, against simulations."""

from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.exact import rational
from tests.support import VENDOR_GAIN, chain, lqr_gain, random_plant


@pytest.mark.slow
def test_a_prescribed_time_keeps_each_limit_or_warns_of_it(cli):
    bounded = qh.bounded_design(chain(3), max_input=1, max_pole_radius=5, D=[0, 0, 0.01])
    with pytest.warns(UserWarning, match="no longer holds") as told:
        fast = qh.prescribed_time(bounded, 0.2, x0=[1, 0, 0])
    assert [str(each.message) for each in told] == list(fast.certificate.notes[-2:])
    assert (fast.max_input, abs(fast.controller([1, 0, 0])) > 1) == (None, True)

    slow = qh.prescribed_time(bounded, 200, x0=[0.01, 0, 0])
    assert (slow.max_input, slow.max_pole_radius) == (1, 5)
    assert np.abs(qh.simulate(slow, [0.01, 0, 0], 20, period=0.01).u).max() <= 1

    Path("spec.toml").write_text(
        "mu = -0.5\n[plant]\nA = [[0, 1], [0, 0]]\nB = [[0], [1]]\n"
        "[gain]\nmax_pole_radius = 2\n[settle]\ntime = 0.1\nx0 = [1, 0]\n"
    )
    assert "max_pole_radius = 2 no longer holds" in cli("design", "spec.toml").out


def test_a_derived_design_keeps_its_qube():
    design = qh.default_design({"arm_inertia": 3e-4}, norm_floor=0)
    observed = qh.with_observer(design, np.eye(2, 4), nu=-0.05, rho=30)
    assert qh.prescribed_time(design, 5, x0=[0.1, 0, 0, 0]).qube == observed.qube == design.qube


def test_no_time_is_promised_through_an_observer():
    exact = qh.direct_design(chain(2), mu=-0.5, rho=1, mu_outside=0.25)
    observed = qh.with_observer(exact, [1, 0], nu=-0.2, rho=1)
    with pytest.warns(UserWarning, match="exact state only"):
        fast = qh.prescribed_time(observed, 0.5, x0=[1, 0])
    assert np.abs(qh.simulate(fast, [1, 0], 0.5, period=1e-4).x[-1]).max() > 0.1
    for design in (observed, fast):
        assert design.settling_time([1, 0]) == design.certificate.fixed_time == np.inf


def test_a_sliding_mode_with_an_integrator_promises_only_sigma():
    plant = np.diag([1.0, -1]), np.eye(2)
    design = qh.sliding_mode_design(plant, C=[1, 0], rho=1, integral_rate=1, norm_floor=0.05)
    result = qh.simulate(design, [1, 0], 40, disturbance=[0.3, 0.5])
    assert [*result.x[-1], result.integral[-1, 0]] == pytest.approx([0, 0.5, -0.3], abs=1e-6)
    assert "sigma goes to 0 and CBv to -CBp" in design.certificate.notes[0]
    assert "x goes to 0" not in " ".join(design.certificate.notes)


def test_a_mode_that_no_input_reaches_allows_no_finite_time():
    plant = [[0, 1, 0], [0, 0, 1], [0, 0, -0.5]], [0, 1, 0]
    design = qh.direct_design(plant, mu=-0.5, rho=1, mu_outside=0.25)
    assert design.certificate.fixed_time == design.settling_time([1, 0, 1]) == np.inf
    bound = design.settling_time([1, 0, 1], level=0.1)
    assert qh.simulate(design, [1, 0, 1], bound, period=0.01).norm[-1] <= 0.1
    with pytest.raises(qh.InputError, match="only exponentially"):
        qh.prescribed_time(design, 5, x0=[1, 0, 1])


def test_a_changed_integral_gain_is_stated_with_its_size():
    A, B = qh.qube_model()
    K = lqr_gain(np.block([[A, np.zeros((4, 1))], [np.eye(1, 5)]]), np.vstack([B, 0]))
    given = K[0, 4] * np.eye(1, 4)
    with pytest.warns(UserWarning, match="integral gain was replaced"):
        design = qh.upgrade_gain((A, B), K[:, :4], mu=0, integral_gain=given)
    change = np.linalg.norm(design.integral_gain - given) / np.linalg.norm(given)
    assert f"by {100 * change:.0f} %" in design.certificate.notes[-1]


def test_the_ellipsoid_must_hold_for_the_rounded_gain_too():
    # The exact sum of the gains leaves a hair of room, and the sum that users compute none.
    numbers = {"A": [[0]], "B": [[1]], "D": [[1]], "Q": [[1]], "G0": [[0]], "mu": 0, "beta": 2}
    gains = {"K": [[-2]], "K0": [[-(2.0**-60)]]}
    assert rational(gains["K"]) + rational(gains["K0"]) != rational(np.add(*gains.values()))
    with pytest.raises(qh.DesignError, match="invariance LMI"):
        qh.Design(**numbers, **gains, X=[[0.25]])
    assert qh.Design(**numbers, **gains, X=[[0.25 + 1e-9]]).certificate.attractive


def test_the_printed_bounds_are_on_their_safe_side(cli):
    gain = str(VENDOR_GAIN)
    Path("spec.toml").write_text(f"[gain]\nlinear = {gain}\n")
    rows = dict(
        line.split("  ", 1) for line in cli("design", "spec.toml").out.splitlines() if "  " in line
    )
    design = qh.load_design("design.json")
    printed = np.array(rows["Bound on each state"].split(), float)
    assert (printed >= np.sqrt(np.diag(design.X))).all()
    assert float(rows["Decay rate rho"]) <= design.certificate.decay_rate
    assert float(rows["Trace / least trace"].split()[2]) < 1.1


@pytest.mark.parametrize("seed", range(6))
def test_an_observers_frozen_poles_are_its_linear_ones_scaled(seed):
    A, B, random = random_plant(seed, 4)
    C, nu = random.normal(size=(1 + seed % 2, len(A))), -0.1
    observer = qh.with_observer(qh.direct_design((A, B), mu=0, rho=1), C, nu=nu, rho=2).observer
    linear = np.linalg.eigvals(A + observer.gain(1.0) @ C)
    for error in (1e-4, 0.3, 50.0):
        frozen = np.poly(A + observer.gain(error) @ C)
        np.testing.assert_allclose(frozen, np.poly(error**nu * linear).real, rtol=1e-6)
    assert linear.real.max() < 0
