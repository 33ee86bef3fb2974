"""What a study adds to a run: a disturbance, noise, and a lower limit on the voltage."""

import numpy as np
import pytest
from scipy import signal, stats

import qube_homog as qh
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from tests.support import VENDOR_GAIN, coasted, read_record, read_samples

MODULES = pytest.mark.parametrize("module", ["pendulum", "disc"])
SIGNS = pytest.mark.parametrize("sign", [1, -1])


def since_start(run):
    return run.time - run.events["swing_up_start"]


def open_loop(shape, duration=20, **options):
    run = qh.run(module="disc", voltage=shape, duration=duration, **options)
    rows = (run.mode == Mode.EXCITE)[:-1] & (since_start(run)[:-1] > 0.9995)
    return run.voltage[:-1][rows]


def test_a_pulse_has_its_height_length_and_time():
    run = qh.run(module="disc", voltage="pulse:-3:0.25:0.5", duration=2)
    on = since_start(run)[(run.voltage == -3) & (run.mode == Mode.EXCITE)]
    assert (len(on), on[0]) == (250, pytest.approx(0.5, abs=1.1e-3))


def test_a_prbs_is_a_sequence_of_maximal_length():
    bits = open_loop("prbs:2:0.001", 34.0)[: 2**15 - 1] / 2
    circular = np.fft.irfft(np.abs(np.fft.rfft(bits)) ** 2, len(bits))
    np.testing.assert_allclose(circular[1:], -1, atol=1e-6)
    edges = np.flatnonzero(np.diff(open_loop("prbs:2:0.05")))
    assert set(np.diff(edges) % 50) == {0}


def test_a_random_signal_keeps_to_its_band_and_its_size():
    volts = open_loop("random:3:4", 60)
    hertz, power = signal.welch(volts, 1000, "blackmanharris", nperseg=8000)
    assert 1.5 < np.abs(volts).max() <= 3
    assert power[hertz > 4.6].sum() < 1e-4 * power.sum()
    assert 0.5 < power[hertz < 2].sum() / power[hertz >= 2].sum() < 2


@pytest.mark.parametrize(
    "given", [{"disturbance": "prbs:0.3"}, {"disturbance": "random:0.3"}, {"noise": 1e-3}]
)
def test_the_seed_alone_sets_what_is_random(given):
    def added(controller, seed):
        run = qh.run(controller, module="disc", duration=3, seed=seed, **given)
        rows = np.flatnonzero(run.mode == Mode.BALANCE)[:2900]
        return run.disturbance[rows] + np.ravel(run.noise[rows])

    np.testing.assert_array_equal(added("vendor", 1), added("homogeneous", 1))
    assert not np.array_equal(added("vendor", 1), added("vendor", 2))


def test_a_disturbance_is_that_of_the_scenario_and_no_command():
    """The filter would take a sine inside the controller for a command, and not cancel it."""
    given = qh.compare(["linear"], disturbance="sine:0.3:2", trials=3).values()["linear"]
    scenario = qh.compare(["linear"], scenario="disturbance", trials=3).values()["linear"]
    assert given.mean() == pytest.approx(scenario.mean(), rel=0.15)


@MODULES
def test_the_log_has_the_whole_voltage_and_what_was_added(module):
    gain = np.array(VENDOR_GAIN if module == "pendulum" else [-4, -0.175])
    given = {"disturbance": lambda t: 0.4 * np.sin(7 * t), "noise": 2e-3, "reference": 0}
    qh.run(gain, module=module, estimator="filter", duration=9, out="run", **given)
    run = qh.load_run("run")
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[-3000:-1]
    np.testing.assert_allclose(
        run.disturbance[rows], 0.4 * np.sin(7 * since_start(run)[rows]), atol=3e-3
    )
    command = run.estimated_state[rows] @ gain
    np.testing.assert_allclose(run.voltage[rows], command + run.disturbance[rows], atol=1e-3)
    sensed = run.theta[rows] + read_samples("run")["theta_noise"][rows]
    np.testing.assert_allclose(run.estimated_state[rows, 0], sensed, atol=1e-5)
    np.testing.assert_allclose(np.sin(np.pi * np.diff(run.theta[rows]) / COUNT), 0, atol=5e-3)
    labels = " ".join(axes.get_ylabel() for axes in run.plot().axes)
    assert all(word in labels for word in ("disturbance", "noise"))


def test_the_noise_is_white_and_uniform_and_each_angle_has_its_own():
    run = qh.run(noise=(1e-3, 2e-3), duration=10)
    noise = run.noise[run.mode >= Mode.SWING_UP][1:-1] / [1e-3, 2e-3]
    assert all(stats.kstest(each, "uniform", (-1, 2)).pvalue > 1e-4 for each in noise.T)
    pairs = np.corrcoef(np.hstack([noise[1:], noise[:-1]]).T)
    assert np.abs(pairs - np.eye(4)).max() < 0.05


@MODULES
def test_noise_does_not_hide_dead_encoders(module):
    run = qh.run(module=module, noise=4e-3, fault="frozen-counts@6")
    assert (run.ended["cause"], run.time[-1] < 12) == ("frozen_counts", True)


@SIGNS
def test_the_guards_see_a_disturbance_that_the_controller_does_not_oppose(sign):
    shaking = f"square:{sign * 9}:0.02"
    run = qh.run(lambda x: 0.0, module="disc", estimator="filter", disturbance=shaking)
    assert run.ended["cause"] == "overheating"


@SIGNS
@MODULES
def test_the_limit_holds_for_the_sum(sign, module):
    run = qh.run(module=module, voltage_limit=3, disturbance=f"pulse:{sign * 9}:0.02:6")
    assert (sign * run.voltage[since_start(run) > 6]).max() == 3
    assert np.abs(run.voltage[run.mode != Mode.BRAKE]).max() == 3


@SIGNS
def test_the_brake_keeps_its_full_voltage(sign):
    run, hit = coasted(voltage_limit=2, fault=f"arm-shove={4 * sign}")
    assert (run.ended["cause"], hit) == ("arm_limit", 0)
    assert np.abs(run.voltage[run.mode == Mode.BRAKE]).max() > 5
    assert np.abs(run.voltage[run.mode != Mode.BRAKE]).max() == 2


@pytest.mark.parametrize("given", [{"disturbance": "sine:0.05"}, {"noise": 1e-4}])
def test_no_bound_is_claimed_for_such_a_run(given):
    assert qh.run(duration=20).loop_bounds["inside"]
    run = qh.run(duration=20, **given)
    assert run.loop_bounds["inside"] is None
    sheets = [run.plot(), *run.plot().subfigs]
    assert not any("proven" in axes.get_title() for each in sheets for axes in each.axes)


def test_the_answer_to_a_fast_disturbance_is_no_chatter_but_chatter_still_is():
    assert not qh.run(disturbance="sine:1.5:0.1").events["backed_off"]
    given = {"disturbance": "random:0.3:20", "plant": {"coupling": 1.71e-4}, "swing_up": "energy"}
    assert any(qh.run(seed=seed, **given).events["backed_off"] for seed in range(6))


def test_a_disturbance_that_never_acts_is_mentioned():
    assert "no effect" in " ".join(qh.run(disturbance="pulse:1:0.1:0.2", duration=6).notices)
    assert "no effect" in " ".join(qh.run(disturbance="step:1", duration=2).notices)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"disturbance": "sine:11"}, "within 10 V"),
        ({"disturbance": "prbs:1:0.0001"}, "too short"),
        ({"disturbance": "random:1:400"}, "too fast"),
        ({"disturbance": "sinus:1"}, "Did you mean"),
        ({"disturbance": "worst:1", "controller": lambda x: 0.0}, "stable linear loop"),
        ({"voltage": "worst:1"}, "no voltage 'worst'"),
        ({"noise": -1e-3}, "noise"),
        ({"noise": 3}, "noise"),
        ({"noise": (1e-3, 1e-3), "module": "disc"}, "noise"),
        ({"noise": 1e-3, "voltage": 1}, "no effect"),
        ({"voltage_limit": 1}, "test pulse"),
        ({"voltage_limit": 11}, "to 10"),
        ({"voltage_limit": float("nan")}, "to 10"),
    ],
)
def test_what_cannot_act_is_refused(given, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(**given)


def test_all_of_it_reaches_a_card(card):
    given = ["--disturbance", "prbs:0.2", "--noise", "0.001,0.002", "--voltage-limit", 4]
    assert card.run("run", "--duration", 8, *given, "--out", "run").code == 0
    log = read_samples("run")
    assert (log["disturbance"].max(), np.abs(log["voltage"]).max() <= 4) == (0.2, True)
    assert log["alpha_noise"].max() > 0.0019
    assert read_record("run")["settings"]["seed"] == 0
    card.assert_left_safe()
