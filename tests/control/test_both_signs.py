"""Each guard, just below and just above its limit, in both directions."""

import numpy as np
import pytest

import qube_homog as qh
from tests.support import coasted, fed

pytestmark = pytest.mark.parametrize("sign", [1, -1])


@pytest.mark.parametrize(
    ("module", "joint", "limit"), [("pendulum", 0, 40), ("pendulum", 1, 80), ("disc", 0, 400)]
)
def test_runaway(sign, module, joint, limit):
    def cause(share):
        angles = np.zeros((2, 35))
        angles[joint] = sign * share * limit * 1e-3 * np.arange(35)
        return fed(*angles, module=module)[0]

    assert (cause(0.96), cause(1.05)) == ("running", "runaway")


@pytest.mark.parametrize("module", ["pendulum", "disc"])
@pytest.mark.parametrize(("volts", "time"), [(10, 0.061), (2.2, 0.1)])
def test_a_push_that_moves_nothing(sign, module, volts, time):
    found = fed(np.zeros(200), np.zeros(200), sign * volts, module)
    assert found == ("frozen_counts", pytest.approx(time, abs=0.003))


@pytest.mark.parametrize("module", ["pendulum", "disc"])
def test_a_weak_push_that_moves_nothing_is_followed_by_a_test(sign, module):
    run = qh.run(module=module, voltage=sign * 0.4, fault="frozen-counts@3.2", duration=5)
    assert (run.ended["cause"], run.events["probes"] > 0) == ("frozen_counts", True)


def test_an_arm_that_stands_under_a_push_while_the_pendulum_moves(sign):
    jitter = np.arange(200) % 2 * 0.003
    assert fed(np.zeros(200), jitter, sign * 1.1)[0] == "running"
    assert fed(np.zeros(200), jitter, sign * 2.2) == ("arm_blocked", pytest.approx(0.1, abs=0.015))


@pytest.mark.parametrize(("speed", "cause"), [(4, "running"), (8, "impact")])
def test_impact(sign, speed, cause):
    theta = sign * speed * 1e-3 * np.arange(40).clip(max=30)
    assert fed(theta, np.zeros(40))[0] == cause


@pytest.mark.parametrize("module", ["pendulum", "disc"])
def test_saturation(sign, module):
    creeping = sign * 0.5e-3 * np.arange(600)
    assert fed(creeping, np.zeros(600), sign * 9.9, module)[0] == "running"
    found = fed(creeping, np.zeros(600), sign * 10, module)
    assert found == ("saturation", pytest.approx(0.5, abs=0.003))


def test_heat_counts_the_back_emf(sign):
    assert qh.run(module="disc", voltage=sign * 10, duration=30).ended["cause"] == "completed"
    creeping = sign * 0.5e-3 * np.arange(9000)
    found = fed(creeping, np.zeros(9000), sign * 6.0, "disc")
    assert found == ("overheating", pytest.approx(-10 * np.log(1 - (4.2 / 5.979) ** 2), rel=0.01))


def test_the_arms_limit(sign):
    for options in ({"fault": f"arm-shove={4 * sign}"}, {"voltage": 3 * sign}):
        run, hit = coasted(**options)
        assert (run.ended["cause"], hit) == ("arm_limit", 0)


def test_chatter_is_noticed_after_it_has_lasted_for_its_time(sign):
    def notices(length):
        def law(x, time):
            ripple = sign * np.sin(2 * np.pi * 100 * time) * (2 < time < 2 + length)
            return -4 * x[0] - 0.2 * x[1] + 1.5 * ripple

        return " ".join(qh.run(law, module="disc", reference=0, duration=3).notices)

    assert "chattered" not in notices(0.8)
    assert "chattered" in notices(1.0)


def test_no_voltage_or_reference_may_pass_its_limit(sign):
    peak = ([0, 1, 2], np.array([-1, 10.1, 0]) * sign)
    for options in (
        {"voltage": peak},
        {"voltage": sign * 10.1},
        {"voltage": f"sine:{sign * 10.1}"},
        {"reference": sign * 1.01},
        {"reference": ([5, 10], [0, sign * 1.05])},
        {"reference": f"sine:{sign}:2"},
        {"reference": f"sine:{sign}:0.1", "module": "disc"},
        {"reference": ([0, 2], [sign * 200] * 2), "module": "disc"},
    ):
        with pytest.raises(qh.InputError, match=r"limit|within|cannot follow"):
            qh.run(**options)
