"""A user's controller with a rate, signals and a state of its own."""

import functools
import re
import runpy
import time

import control
import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qube_homog as qh
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.dynamics import advance, model_record
from tests.support import ROOT, VENDOR_GAIN, fine_timer, read_samples

K = np.array(VENDOR_GAIN, float)


def logging(x, t, dt, signals):
    signals[0], signals[1] = t, dt
    return (K * x).sum()


@pytest.mark.parametrize("compile_it", [lambda f: f, numba.njit])
@pytest.mark.mostly_slow
def test_a_function_keeps_its_own_rate_and_its_signals_reach_every_result(compile_it, cli):
    function = compile_it(logging)
    function.signal_names = ["called at", "path"]
    run = qh.run(function, controller_rate=80, duration=8, out="run")
    for each in (run, qh.load_run("run"), qh.run(function, controller_rate=80, duration=8)):
        called, dt = each.signals.values()
        assert len(called) == len(each.time)
        assert not called[each.mode != 4].any()
        steps = np.diff(np.unique(called[called > 0]))
        assert set(steps.round(6)) == {0.012, 0.013}
        assert (steps.mean(), dt[-1]) == pytest.approx((1 / 80, 1 / 80), rel=1e-3)
        age = (each.time - called)[called > 0]
        assert (age.min(), age.max()) == pytest.approx((0.001, 0.013))
    assert run.record["timing"]["controller"]["added_delay"] == pytest.approx(0.00675)
    assert {"called at", "path"} <= {axes.get_ylabel() for axes in run.plot().axes}
    assert cli("analyze", "run").code == 0


def test_signals_of_any_size_and_name_read_back():
    values = [1.23456789012e-40, -9.9999999999999e25, np.inf, -np.inf, np.nan, 7.0, -0.1]

    def law(x, signals):
        signals[:] = values
        return K @ x

    law.signal_names = ["Theta", "a,b", "=1+1", "Kosten ä", "cost", "COST", "signal_1"]
    qh.run(law, duration=4, out="run")
    signals = qh.load_run("run").signals
    assert list(signals) == law.signal_names
    np.testing.assert_allclose([each[-1] for each in signals.values()], values, rtol=1e-11)
    assert read_samples("run")["cost"].size


@pytest.mark.parametrize("names", [None, "cost", ["a", "a"], list("abcdefghijklmnopq")])
def test_signals_without_good_names_are_refused(names):
    def law(x, signals):
        return 0.0

    law.signal_names = names
    with pytest.raises(qh.InputError, match="signal_names"):
        qh.run(law)


def test_a_parameter_dt_with_a_default_stays_the_users_without_a_rate():
    seen = set()
    qh.run(lambda x, dt=0.5: seen.add(dt) or K @ x, duration=4)
    assert seen == {0.5}


@pytest.mark.parametrize(("rate", "is_stable"), [(25, False), (80, True), (333, True)])
def test_the_check_of_a_held_gain_agrees_with_the_mock(card, rate, is_stable):
    smooth = {"arm_friction": 0, "pendulum_friction": 0}
    run = qh.run("vendor", controller_rate=rate, calibration=smooth, duration=10)
    assert (run.record["delay_margin"] > 0, run.balanced) == (is_stable, is_stable)
    if is_stable:
        changes = np.count_nonzero(np.diff(run.voltage[-2000:]))
        assert changes <= 2 * rate + 1
    else:
        card.run("run", "--controller-rate", 20).assert_refused("Raise --controller-rate")


def test_no_bound_is_claimed_at_another_rate():
    assert qh.run().loop_bounds["theta"]
    bounds = qh.run(controller_rate=100).loop_bounds
    assert (bounds["theta"], bounds["real_qubes"]["theta"]) == (None, None)
    assert qh.run(controller_rate=1000).loop_bounds["theta"]


def test_a_rate_that_cannot_be_kept_is_refused(cli):
    cli("run", "--controller-rate", 19).assert_refused("20 or more")
    cli("compare", "--controller-rate", 500, "--loop-rate", 250).assert_refused("--loop-rate")


@pytest.mark.parametrize("rate", [None, 100])
@pytest.mark.mostly_slow
def test_a_controller_that_outlasts_its_period_is_named_once(rate):
    def slow(x, t, memory):
        if t >= memory[0]:
            time.sleep(0.025)
            memory[0] = t + 0.7
        return K @ x

    notices = qh.compare(["vendor-kalman", slow], trials=2, controller_rate=rate).notices
    assert sum("slow is too slow" in each for each in notices) == 1


@fine_timer
@pytest.mark.slow
def test_a_slow_controller_runs_beside_the_loop():
    def slow(x):
        time.sleep(0.006)
        return K @ x

    run = qh.run(slow, controller_rate=100, realtime=True, duration=4.5)
    own = run.record["timing"]["controller"]
    assert own["calls"] > 5
    assert own["added_delay"] > 0.0105
    # Inside the loop, each call would have cost five samples.
    assert np.percentile(run.columns["compute_time"][run.mode == 4], 95) < 0.003


@pytest.mark.parametrize(("fault", "cause"), [(lambda: 1 / 0, "failed"), (None, "hung")])
@pytest.mark.slow
def test_a_failure_beside_the_loop_ends_the_run_at_0_v(card, fault, cause):
    def law(x, memory):
        memory[0] += 1
        if memory[0] > 10:
            (fault or functools.partial(time.sleep, 1.0))()
        return 0.5

    law.own_swing_up = True
    with card.plugged_in(real_time=1), pytest.raises((ZeroDivisionError, qh.QubeHomogError)) as end:
        qh.run(law, backend="quanser", controller_rate=50, loop_rate=250, out="run")
    run = end.value.result
    assert run.ended["cause"] == f"controller_{cause}"
    assert np.ptp(run.time[run.voltage == 0.5]) < 0.2 + 0.15
    card.assert_left_safe()


class Integrating:
    def __init__(self):
        self.total, self.last = 0.0, np.inf

    def update(self, x, t):
        if t < self.last:
            STARTS.append(self.total)
        self.total, self.last = self.total + 1e-3 * x[0], t
        return K @ x + self.total


class Resetting(Integrating):
    def reset(self):
        self.total = 0.0


STARTS = []


@pytest.mark.parametrize("wrap", [lambda f: f, functools.partial])
@pytest.mark.parametrize("kind", [Integrating, Resetting])
def test_no_state_of_a_bound_method_leaks_between_trials(kind, wrap):
    STARTS.clear()
    qh.compare([wrap(kind().update)], trials=2, loop_rate=250)
    assert STARTS == [0, 0]


def test_nothing_is_added_to_a_controller_that_leaves_the_pendulum_hanging():
    def idle(x):
        return 0.0

    idle.own_swing_up = True
    run = qh.run(idle, duration=8)
    assert not run.voltage[run.mode == 3].any()
    assert "did not balance" in repr(run).splitlines()[0]
    assert (run.ended["cause"], run.ended["exit_code"]) == ("completed", 0)


@pytest.mark.parametrize("duration", np.arange(5, 12, 0.7))
def test_the_first_line_says_that_a_wrong_sign_did_not_balance(duration):
    run = qh.run(-K, duration=duration)
    assert "did not balance" in repr(run).splitlines()[0]


def test_what_is_timed_after_the_end_is_named():
    assert "step has no effect" in qh.run(reference="step:0.5", duration=4).notices[0]
    assert "push had no effect" in " ".join(qh.run(fault="push@60", duration=4).notices)
    assert "no effect" not in repr(qh.run(reference="step:0.5", fault="push=1@6", duration=6))


def test_only_a_designs_own_law_is_drawn_with_its_ellipsoid():
    def has_ellipsoid(controller):
        titles = [a.get_title(loc) for a in qh.run(controller).plot().axes for loc in LOCATIONS]
        return "ellipsoid" in " ".join(titles)

    def homogeneous_pid(x):
        return K @ x

    qh.save_design(qh.default_design(mu=-0.5), "mine.json")
    assert [*map(has_ellipsoid, (homogeneous_pid, K, "vendor"))] == [False] * 3
    assert has_ellipsoid("mine.json")


LOCATIONS = ("center", "right")


def test_a_system_of_python_control_is_the_controller_that_it_describes():
    same = qh.run(control.ss([], [], [], [K]), duration=6)
    np.testing.assert_array_equal(same.voltage, qh.run(K, duration=6).voltage)
    # The vendor's law from the two angles, as transfer functions.
    pd = control.tf([[[2 + 75, 100], [-35 - 150, -1750]]], [[[1, 50], [1, 50]]])
    sampled = make_controller(pd).law.system.sampled(1e-3)
    ours = control.ss(*sampled, 1e-3)(np.exp(1e-3j * 7))[0, :2]
    np.testing.assert_allclose(ours, pd(7j)[0], rtol=1e-4)
    run = qh.run(pd)
    assert (run.balanced, run.record["delay_margin"] > 0) == (True, True)
    assert "Check its sign" in qh.run(-pd, duration=4).notices[0]


def test_a_discrete_system_brings_its_rate():
    lagging = control.ss(0.1, [K], 0.09, [0.9 * K], 0.01)
    run = qh.run(lagging)
    assert (run.balanced, run.record["settings"]["controller_rate"]) == (True, 100)
    with pytest.raises(qh.InputError, match="sampled at 100 Hz"):
        qh.run(lagging, controller_rate=200)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.tf(1, [1, 1]), "four states"),
        (control.tf([[[1, 1], [1]]], [[[1], [1]]]), "improper"),
        (control.nlsys(None, lambda t, x, u, p: u[0], inputs=4, outputs=1), "function f"),
    ],
)
def test_a_system_that_is_no_controller_is_refused_in_plain_words(system, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(system)


def test_the_nonlinear_model_is_the_mocks_and_has_the_linear_one_as_its_slope(parameters):
    f, x = qh.qube_dynamics({"dead_band": 0.1}), np.array([0.3, 2.0, 4.0, 9.0])
    solved = solve_ivp(lambda _, x: f(x, 2.1), (0, 0.02), x, rtol=1e-10).y[:, -1]
    advance(model_record(parameters), x, 2.0 * parameters.torque_per_volt, 0.02)
    np.testing.assert_allclose(solved, x, atol=1e-4)

    smooth = qh.qube_dynamics({"arm_friction": 0, "pendulum_friction": 0})
    slopes = [smooth(1e-7 * each[:4], 1e-7 * each[4:]) / 1e-7 for each in np.eye(5)]
    np.testing.assert_allclose(np.transpose(slopes), np.hstack(qh.qube_model()), atol=1e-5)
    assert numba.njit(lambda x: f(x, 1))(x) == pytest.approx(f(list(x), 1))


@pytest.mark.slow
def test_the_mpc_example_tracks_its_path(capsys):
    runpy.run_path(ROOT / "examples/mpc.py", run_name="__main__")
    out = capsys.readouterr().out
    assert (out.count("kalman, 100"), "differ" in out, "did not balance" in out) == (
        2,
        False,
        False,
    )
    assert float(re.search(r"arm ([\d.]+) mrad", out)[1]) < 20


def test_a_run_that_balanced_and_was_knocked_over_is_not_said_never_to_have_balanced():
    for moment in (10, 13, 16):
        run = qh.run(fault=f"push@{moment}")
        assert run.events["falls"]
        assert "did not balance" not in str(run) + run.ended["message"]
        assert "fell" in str(run).splitlines()[0]


def test_a_gain_and_the_same_function_get_the_same_delay_at_their_own_rate():
    gain = np.array([2.73, -40.9, 1.57, -3.5])
    runs = [qh.run(law, controller_rate=50, duration=5) for law in (gain, lambda x: gain @ x)]
    np.testing.assert_allclose(runs[0].voltage, runs[1].voltage, atol=1e-6)
    delays = [run.record["timing"]["controller"]["added_delay"] for run in runs]
    assert delays == pytest.approx([0.0105, 0.0105])
