"""A user's estimator and swing-up, and a `Controller` that joins them to a law."""

import itertools
import threading
from pathlib import Path

import control
import numba
import numpy as np
import pytest
from scipy import signal

import qube_homog as qh
from qube_homog.core.modes import Mode
from tests.support import coasted

A, B = qh.qube_model()
C = np.eye(2, 4)
GAIN = control.place(A.T, C.T, [-60, -65, -70, -75]).T
OBSERVER = control.ss(A - GAIN @ C, np.hstack([GAIN, B]), np.eye(4), 0)


def differences(angles, dt, memory):
    change = (angles - memory[:2] + np.pi) % (2 * np.pi) - np.pi
    memory[2:4] += (1 - np.exp(-100 * dt)) * (change / dt - memory[2:4])
    memory[:2] = angles
    return memory[:4]


class Differences:
    def __init__(self):
        self.memory = np.zeros(4)

    def __call__(self, angles, dt):
        return differences(angles, dt, self.memory)


def pumping(x):
    energy = 0.0022 * x[3] ** 2 + np.cos(x[1]) - 1
    push = min(-20 * energy, 2.5) * (1 if x[3] * np.cos(x[1]) >= 0 else -1)
    return push - x[0] - 0.05 * x[2]


def test_every_form_of_an_estimator_gives_the_same_run():
    forms = differences, numba.njit(differences), Differences(), Differences
    runs = [qh.run("vendor", estimator=each, duration=4.5) for each in forms]
    assert [each.estimator for each in runs] == ["differences"] * 2 + ["Differences"] * 2
    rows = np.flatnonzero(runs[0].mode == Mode.BALANCE)[:200]
    for each in runs:
        assert each.balanced
        np.testing.assert_allclose(each.voltage[rows], runs[0].voltage[rows], atol=1e-6)


@pytest.mark.parametrize("module", ["pendulum", "disc"])
def test_an_estimator_gets_the_noisy_angles_and_the_command_without_the_disturbance(module):
    seen, joints = {}, 1 + (module == "pendulum")

    def watching(angles, voltage, time, dt, memory):
        seen[round(time, 3)] = angles[0], voltage
        return differences(np.resize(angles, 2), dt, memory).reshape(2, 2)[:, :joints].ravel()

    given = {"noise": 1e-3, "disturbance": "constant:0.2", "duration": 5}
    run = qh.run("vendor", module=module, estimator=watching, **given)
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[-500:-1]
    angle, voltage = np.array([seen[round(t, 3)] for t in run.time[rows]]).T
    np.testing.assert_allclose(angle, (run.theta + run.noise.reshape(-1, joints)[:, 0])[rows])
    np.testing.assert_allclose(voltage, run.voltage[rows - 1] - 0.2, atol=1e-9)


@pytest.mark.parametrize("form", ["continuous", "discrete", "scipy", "nonlinear"])
def test_a_system_as_the_estimator_follows_the_librarys_own_simulation(form):
    system = {
        "continuous": OBSERVER,
        "discrete": OBSERVER.sample(1e-3),
        "scipy": signal.StateSpace(OBSERVER.A, OBSERVER.B, OBSERVER.C, OBSERVER.D),
        "nonlinear": control.nlsys(
            lambda _, w, u, __: OBSERVER.A @ w + OBSERVER.B @ u, inputs=3, states=4
        ),
    }[form]
    run = qh.run("vendor", estimator=system, duration=5)
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[:-1]
    inputs = np.array([run.theta, run.alpha, run.voltage])[:, rows]
    truth = control.forced_response(
        system if form == "discrete" else OBSERVER, 1e-3 * np.arange(len(rows)), inputs
    )
    assert run.balanced
    tolerance = 1e-8 if form == "discrete" else 0.02  # the library ramps the voltage too
    np.testing.assert_allclose(run.estimated_state[rows][500:], truth.y.T[500:], atol=tolerance)
    assert (run.record["delay_margin"] is None) == (form == "nonlinear")


@pytest.mark.parametrize("extra", [0, 1])
def test_a_slow_observer_starts_at_the_catch(extra):
    """A textbook Kalman filter, perhaps with a state for the disturbance, is lost until then."""
    flow = np.pad(np.hstack([A, B][: 1 + extra]), ((0, extra), (0, 0)))
    entry, seen = np.pad(B, ((0, extra), (0, 0))), np.eye(2, 4 + extra)
    noises = np.hstack([entry, np.eye(4 + extra)[:, 4:]])
    gain = control.lqe(flow, noises, seen, np.eye(1 + extra), 1e-6 * np.eye(2))[0]
    system = control.ss(flow - gain @ seen, np.hstack([gain, entry]), np.eye(4, 4 + extra), 0)
    assert all(qh.run("vendor", estimator=system, seed=seed).balanced for seed in range(3))


def test_an_unstable_estimator_is_refused_on_a_device(card):
    swapped = control.ss(OBSERVER.A, OBSERVER.B[:, [1, 0, 2]], OBSERVER.C, 0)
    with card.plugged_in(), pytest.raises(qh.DesignError, match="Check the estimator"):
        qh.run(estimator=swapped, backend="quanser")


@pytest.mark.parametrize("compile_it", [lambda function: function, numba.njit])
@pytest.mark.mostly_slow
def test_a_users_swing_up_hands_over_to_our_balance(compile_it):
    runs = [qh.run(swing_up=compile_it(pumping), duration=20, seed=seed) for seed in range(3)]
    assert all(each.balanced and each.estimator == "kalman" for each in runs)
    assert np.median([each.steady["theta_rms"] for each in runs]) < 0.004
    assert "pumping" in repr(runs[0])


def raises(*_):
    raise KeyError("mine")


FAILURES = {
    "raises": (raises, KeyError),
    "nan": (lambda good: good * np.nan, qh.QubeHomogError),
    "none": (lambda _: None, qh.QubeHomogError),
    "size": (lambda _: [1.0, 2.0], qh.QubeHomogError),
    "exits": (lambda _: exit(), SystemExit),
    "hangs": (lambda _: threading.Event().wait(0.5), qh.QubeHomogError),
}


@pytest.mark.parametrize(
    ("how", "part"), list(itertools.product(FAILURES, ["estimator", "swing_up"]))
)
@pytest.mark.mostly_slow(quick=4)
def test_whatever_a_part_does_the_motor_ends_up_off(card, how, part):
    fail, error = FAILURES[how]
    function = {
        "estimator": lambda time: fail(np.zeros(4)) if time > 1.4 else np.zeros(4),
        "swing_up": lambda x, time: fail(1.0) if time > 1.4 else 1.0,
    }[part]
    with card.plugged_in(real_time=int(how == "hangs")), pytest.raises(error) as failure:
        qh.run("vendor", backend="quanser", loop_rate=250, **{part: function})
    ended = failure.value.result.ended
    assert ended["cause"] == ("controller_hung" if how == "hangs" else "controller_failed")
    assert f"Your {part.replace('_', '-')}" in ended["message"]
    card.assert_left_safe()


def test_a_numba_estimator_is_checked_like_a_controller():
    @numba.njit
    def overruns(angles, memory):
        memory[0] += 1
        return 0.0, 0.0, 0.0, memory[int(memory[0])]

    with pytest.raises(IndexError) as failure:
        qh.run(estimator=overruns)
    assert failure.value.result.voltage[-1] == 0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lie", [(0.05, 0, 0, 0), (0, 0.05, 0, 0), (1e6, 0, 0, 0)])
def test_no_guard_believes_an_estimate(sign, lie):
    for seed in range(3):
        run, hit = coasted(estimator=lambda angles: sign * np.array(lie), seed=seed, duration=40)
        assert (run.ended["exit_code"], hit) == (3, 0)
        assert "estimator" in run.ended["message"]


@pytest.mark.parametrize("volts", [10, -10, 3, -3])
def test_no_swing_up_reaches_an_end_stop(volts):
    run, hit = coasted(swing_up=lambda x: volts, duration=40)
    assert (run.ended["exit_code"], hit) == (3, 0)


def test_each_entry_has_its_own_parts_and_is_named_for_them():
    entries = [
        "vendor",
        qh.Controller("vendor", estimator=differences),
        qh.Controller("linear", swing_up=pumping, rate=250),
        qh.Controller(estimator="filter"),
    ]
    result = qh.compare(entries, trials=1, out="out")
    names = ["vendor", "vendor+differences", "linear+pumping+250Hz", "homogeneous+filter"]
    assert result.estimators == dict(
        zip(names, ["filter", "differences", "kalman", "filter"], strict=True)
    )
    assert list(result.swing_ups.values()) == ["planned", "planned", "pumping", "planned"]
    assert list(result.controller_rates.values()) == [None, None, 250, None]
    assert not result.scenarios["rest"]["effects"]  # those of the built-in ones do not apply
    for text in (repr(result), Path("out/tables.tex").read_text("utf-8")):
        assert all(word in text for word in ("differences", "pumping", "250 Hz"))


def test_a_users_part_cannot_take_one_of_our_names():
    def kalman(angles, dt, memory):
        return differences(angles, dt, memory)

    assert qh.run(estimator=kalman, duration=0.1).estimator == "own kalman"
    assert qh.run("vendor-kalman", estimator=kalman, duration=0.1).controller == "vendor"
    entry = qh.Controller("vendor", estimator="kalman")
    assert list(qh.compare([entry], trials=1).estimators) == ["vendor-kalman"]


def test_the_command_line_takes_parts_and_entries_from_a_file(cli):
    Path("mine.py").write_text(
        "import qube_homog as qh\n"
        "from tests.runtime.test_users_parts import differences, pumping\n"
        "both = qh.Controller('vendor', differences, pumping)\n"
    )
    parts = "--estimator", "mine.py:differences", "--swing-up", "mine.py:pumping"
    cli("run", "--controller", "vendor", *parts, "--duration", 4, "--out", "flags")
    cli("run", "--controller", "mine.py:both", "--duration", 4, "--out", "entry")
    np.testing.assert_array_equal(qh.load_run("flags").voltage, qh.load_run("entry").voltage)
    cli("run", "--controller", "mine.py:both", *parts).assert_refused("its own estimator")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"estimator": lambda x: x}, "asks for 'x'"),
        ({"estimator": 3}, "no estimator"),
        ({"estimator": OBSERVER, "module": "disc"}, "number 3 and 4"),
        ({"estimator": OBSERVER.sample(2e-3)}, "500 Hz"),
        ({"swing_up": pumping, "module": "disc"}, "has no swing-up"),
        ({"swing_up": pumping, "voltage": 1}, "no effect"),
        ({"swing_up": OBSERVER}, "cannot be the swing-up"),
    ],
)
def test_a_part_that_cannot_act_is_refused(given, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(**given)


def test_a_designs_controller_can_be_called_from_numba():
    law = qh.default_design().controller

    @numba.njit
    def wrapped(x):
        return law(x)

    for x in np.random.default_rng(0).normal(size=(60, 4)) * np.geomspace(1e-4, 3, 60)[:, None]:
        np.testing.assert_allclose(wrapped(x), law(x), rtol=1e-9)
    ours, theirs = (qh.run(each, duration=4) for each in ("homogeneous", wrapped))
    rows = np.flatnonzero(ours.mode == Mode.BALANCE)[:100]
    np.testing.assert_allclose(theirs.voltage[rows], ours.voltage[rows], atol=1e-6)
