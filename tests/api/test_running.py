import _thread
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import qube_homog as qh
from qube_homog.mock.device import MockDevice
from qube_homog.runtime import cutoff
from qube_homog.runtime.loop import new_loop, percentiles, tally
from tests.support import VENDOR_GAIN, read_record, read_samples

K = np.array(VENDOR_GAIN, float)


def test_a_mock_run_writes_nothing_and_knows_the_truth():
    run = qh.run(duration=6)
    assert not list(Path().iterdir())
    assert run.balanced
    assert f"at {run.events['upright_at']:.2f} s" in repr(run)
    late = run.time > 5
    assert np.abs(run.true_state[late, :2] - np.c_[run.theta, run.alpha][late]).max() < 0.007
    assert np.abs(run.true_state - run.estimated_state)[late, 2:].std() < 0.1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(run)).theta, run.theta)


def test_a_saved_run_loads_as_it_was():
    run, loaded = qh.run(duration=6, out="run"), qh.load_run("run")
    np.testing.assert_allclose(
        loaded.estimated_state, qh.run(duration=6).estimated_state, atol=1e-4
    )
    assert repr(loaded) == repr(run)
    assert qh.analyze(run).theta_rms == pytest.approx(qh.analyze("run").theta_rms)


def test_runs_on_several_threads_are_the_same():
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: qh.run(duration=4), range(3)))
    assert len({run.voltage.tobytes() for run in runs}) == 1


def test_an_interrupt_is_raised_after_the_shutdown_with_the_run():
    def interrupt(x, time):
        if time > 5:
            _thread.interrupt_main()
        return K @ x

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as interrupted:
        qh.run(interrupt, duration=600)
    assert interrupted.value.result.ended["exit_code"] == 130
    assert signal.getsignal(signal.SIGINT) is handler


@numba.njit
def compiled(x):
    return K[0] * x[0] + K[1] * x[1] + K[2] * x[2] + K[3] * x[3]


def test_a_gain_and_its_functions_make_the_same_run():
    gain, fast, plain = (qh.run(each, duration=5) for each in (K, compiled, lambda x: K @ x))
    for run in (fast, plain):
        np.testing.assert_allclose(run.voltage[:4500], gain.voltage[:4500], atol=1e-6)
    assert ["plain Python" in " ".join(run.notices) for run in (fast, plain)] == [False, True]


def test_a_function_gets_what_it_asks_for_and_keeps_its_state():
    class Watching:
        def reset(self):
            self.seen = []

        def __call__(self, x, time, reference, angles):
            self.seen.append([time, reference, *angles])
            return K @ x

    controller = Watching()
    run = qh.run(controller, duration=6, reference=0.2)
    logged = np.c_[run.time, run.reference, run.theta, run.alpha][run.mode == 4]
    np.testing.assert_allclose(controller.seen[:1000], logged[:1000])


def raises(x):
    return 1 / int(x[0] > 9)


@numba.njit
def raises_compiled(x):
    if x[0] < 9:
        raise ValueError("too small")
    return 0.0


def hangs(x):
    while True:
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (raises, ZeroDivisionError, "division"),
        (raises_compiled, ValueError, "too small"),
        (lambda x: np.nan, qh.QubeHomogError, "returned nan"),
        (lambda x: "3 V", qh.QubeHomogError, "3 V"),
        (lambda x: x, qh.QubeHomogError, "one number"),
        (hangs, qh.QubeHomogError, "still running"),
    ],
)
def test_a_failing_function_ends_the_run_at_0_v(monkeypatch, function, error, words):
    monkeypatch.setattr(cutoff, "_LONGEST_UNPACED_SILENCE", 0.5)
    devices, close = [], MockDevice.close
    monkeypatch.setattr(MockDevice, "close", lambda self: (devices.append(self), close(self)))
    before = set(threading.enumerate())
    with pytest.raises(error, match=words) as failure:
        qh.run(function, out="run")
    assert failure.value.result.ended == read_record("run")["ended"]
    assert len(read_samples("run")) > 2000
    state = devices[0].state
    assert (state.written, state.amplifier_on, devices[0].card.is_open) == (0, False, False)
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


def test_a_file_names_a_controller_and_its_traceback_is_the_users(cli):
    Path("mine.py").write_text("gain = [2, -35, 1.5, -3]\ndef bad(x):\n    return x[7]\n")
    assert cli("run", "--controller", "mine.py:gain", "--json").json["steady"]
    failed = cli("run", "--controller", "mine.py:bad")
    assert failed.code == 3
    assert "return x[7]" in failed.err
    assert "qube_homog" not in failed.err
    cli("run", "--controller", "mine.py:gian").assert_refused("Did you mean 'gain'")


def test_the_plant_is_not_the_model(parameters):
    run = qh.run(plant={"arm_inertia": 3.3e-4}, duration=1)
    assert run.record["plant"]["parameters"]["arm_inertia"] == 3.3e-4
    assert run.record["calibration"]["parameters"]["arm_inertia"] == parameters.arm_inertia
    assert "own model" in repr(qh.run(duration=1))


def test_an_option_acts_or_is_refused(cli):
    kalman = qh.run("vendor", estimator="kalman", duration=6)
    assert kalman.controller == "vendor-kalman"
    assert (kalman.voltage != qh.run("vendor", duration=6).voltage).any()
    Path("spec.toml").write_text("mu = 0\n[estimator]\nkind = 'filter'\n")
    cli("design", "spec.toml")
    assert (
        qh.run("vendor-kalman", design="design.json", duration=1).record["settings"]["estimator"][
            "kind"
        ]
        == "kalman"
    )
    assert qh.run(design="design.json", duration=1).controller == "linear"
    notices = cli("run", "--fault", "push@6", "--fault", "count-jump@7").err
    assert "fell once" in notices
    assert "jumped" in notices
    cli("run", "--backend", "quanser", "--spread", 0.1).assert_refused("--backend mock")


@pytest.mark.slow
def test_an_option_that_the_first_release_took_warns_and_is_not_recorded(cli, card):
    twice = cli("run", "--seed", 1, "--seed", 2, "--reference", "step:0.3:4", "--out", "run")
    settings = read_record("run")["settings"]
    assert (twice.code, settings["seed"], settings["reference"]) == (0, 2, "step:0.3:6")
    assert twice.err.count("has no effect") == 2
    for result in (
        card.run("run", "--seed", 1, "--duration", 0.1, "--out", "device"),
        cli("calibrate", "run", "--seed", 1),
        cli("calibrate", "run", "--home"),
        cli("calibrate", "--backend", "mock", "--rate", 100),
    ):
        assert (result.code, result.err.count("has no effect")) == (0, 1)
    assert read_record("device")["settings"]["seed"] is None


def test_the_worst_case_is_not_printed_as_p99():
    histogram = new_loop(True, 1e-3).period
    for seconds in [0.01] * 995 + [0.09] * 5:
        tally(histogram, seconds)
    assert percentiles(histogram) == pytest.approx(
        {"median": 1e4, "p99": 1e4, "p99.9": 9e4, "worst": 9e4}, rel=0.02
    )
