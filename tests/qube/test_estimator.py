import dataclasses

import numpy as np
import pytest

from qube_homog.control.controller import ESTIMATORS
from qube_homog.design.sampling import zero_order_hold
from qube_homog.plants.choosing import default_design
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import Calibration
from tests.qube.support import balancing, measure


def late_voltage(controller, delay, period):
    """Close the compiled step around the linear plant, with encoders 1000 times finer."""
    bus, parameters = balancing(controller, period).bus, controller.calibration.parameters
    F, G = zero_order_hold(*parameters.linear_model(), period)
    x, last, inputs = np.array([0, 1e-5, 0, 0]), np.zeros(2), [0.0] * (delay + 1)
    for k in range(3000):
        inputs.append(measure(bus, x[:2], last))
        last = x[:2]
        x = F @ x + G[:, 0] * inputs[k + 1]
        if abs(inputs[-1]) > 0.1:
            break
    return np.abs(inputs[-300:]).max()


@pytest.mark.parametrize("period", [1e-3, 2e-3])
@pytest.mark.parametrize("kind", ["kalman", "filter"])
def test_the_margin_predicts_when_the_compiled_step_goes_unstable(
    default, parameters, kind, period
):
    noises = default[1].estimator.model_copy(update={"friction_share": 0})
    own = dataclasses.replace(make_controller("linear"), estimator=ESTIMATORS[kind](noises))
    limit = (parameters.delay + own.delay_margin(period)) / period
    assert late_voltage(own, int(limit - 0.5), period) < 1e-3
    assert late_voltage(own, int(limit + 1.5), period) > 1e-2


def test_the_default_keeps_its_poles_on_another_calibration(default, parameters):
    heavier = parameters.model_copy(update={"arm_inertia": 4e-4})
    moved = default_design(Calibration(parameters=heavier))
    np.testing.assert_allclose(moved.certificate.poles, default[0].certificate.poles, rtol=1e-6)
    assert not np.allclose(moved.linear_gain, default[0].linear_gain, rtol=0.05)


@pytest.mark.parametrize("rate", [500, 250, 100])
def test_the_margin_at_a_laws_own_rate_predicts_when_the_compiled_step_goes_unstable(
    parameters, rate
):
    own = make_controller("vendor", controller_rate=rate)
    limit = (parameters.delay + own.delay_margin()) / 1e-3
    assert late_voltage(own, int(limit - 0.5), 1e-3) < 1e-3
    assert late_voltage(own, int(limit + 1.5), 1e-3) > 1e-2
