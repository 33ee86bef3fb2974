import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import qube_homog as qh
from qube_homog._base.files import shipped
from qube_homog.plants.pendulum.dynamics import advance, model_record


def without(parameters, *losses):
    return parameters.model_copy(update=dict.fromkeys(losses, 0.0))


def test_the_papers_model_is_the_one_in_the_hcs_toolbox():
    A, B = qh.qube_model(shipped("calibration") / "paper.toml")
    expected = [[0, 152.005739, -12.254199, -0.500484], [0, 264.307998, -12.111708, -0.870243]]
    np.testing.assert_allclose(A[2:], expected, atol=1e-6)
    np.testing.assert_allclose(B[:, 0], [0, 0, 50.637185, 50.048380], atol=1e-6)


def test_large_motion_follows_hamiltons_equations(parameters):
    p = without(parameters, "arm_damping", "arm_friction", "pendulum_damping", "pendulum_friction")

    def mass(alpha):
        cross = -p.coupling * np.cos(alpha)
        return np.array(
            [
                [p.arm_inertia + p.pendulum_inertia * np.sin(alpha) ** 2, cross],
                [cross, p.pendulum_inertia],
            ]
        )

    def energy(z):
        kinetic = z[2:] @ np.linalg.solve(mass(z[1]), z[2:]) / 2
        return (
            kinetic
            + p.gravity_torque * np.cos(z[1])
            + p.cable_stiffness * z[0] ** 2 / 2
            - 2e-3 * z[0]
        )

    def slope(_, z):
        gradient = np.array([energy(z + 1e-20j * axis).imag for axis in np.eye(4)]) / 1e-20
        return [*gradient[2:], *-gradient[:2]]

    x = np.array([0.2, 1.0, 3.0, -4.0])
    expected = solve_ivp(slope, (0, 1), [*x[:2], *mass(x[1]) @ x[2:]], rtol=1e-10, atol=1e-13).y[
        :2, -1
    ]
    advance(model_record(p), x, 2e-3, 1.0)
    np.testing.assert_allclose(x[:2], expected, atol=2e-3)


def test_small_motion_follows_the_linear_model(parameters):
    smooth = without(parameters, "arm_friction", "pendulum_friction")
    x = 1e-5 * np.array([1.0, -2.0, 3.0, 4.0])
    expected = expm(0.1 * smooth.linear_model()[0]) @ x
    advance(model_record(smooth), x, 0.0, 0.1)
    np.testing.assert_allclose(x, expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(("share", "moves"), [(0.99, False), (1.05, True)])
def test_the_arm_sticks_exactly_until_friction_is_overcome(parameters, share, moves):
    x = np.array([0.0, np.pi, 0.0, 0.0])
    advance(model_record(parameters), x, share * parameters.arm_friction, 0.5)
    assert (x[0] != 0) == moves
