"""Whatever a user's controller does, the motor ends up off and the message names the controller."""

import ctypes
import queue
import signal
import subprocess
import sys
import threading
import time
import types
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.experimental import jitclass

import qube_homog as qh
from qube_homog._base.records import address_of
from qube_homog.control.task import Task
from qube_homog.mock.device import MockDevice
from qube_homog.parts.functions import Function
from qube_homog.plants.factory import make_controller
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime import supervisor
from tests.support import VENDOR_GAIN, posix_only, read_record, read_samples, wait_for_rows

K = np.array(VENDOR_GAIN, float)


@numba.njit
def law(x):
    return 2 * x[0] - 35 * x[1] + 1.5 * x[2] - 3 * x[3]


@numba.njit
def counts_past_the_end(x, memory):
    memory[0] += 1
    memory[int(memory[0])] = x[1]
    return law(x)


@numba.njit
def reads_before_the_start(x, angles):
    return law(x) + angles[-3 - int(x[1] > 9)]


@numba.njit("void(float64[:], int64)")
def compiled_unchecked(values, place):
    values[place] = 1.0


helpers = types.ModuleType("helpers")
helpers.put = compiled_unchecked


@numba.njit
def through_a_module(x, memory):
    helpers.put(memory[1:], 70)
    return law(x)


def through_a_closure(put=compiled_unchecked):
    return numba.njit(lambda x: (put(x, 4), law(x))[1])


@jitclass
class Line:
    length: int

    def __init__(self, length):
        self.length = length

    def put(self, values):
        values[self.length] = 1.0


@numba.njit
def through_a_class(x, memory):
    Line(64).put(memory)
    return law(x)


@pytest.mark.parametrize(
    "function",
    [
        counts_past_the_end,
        reads_before_the_start,
        through_a_module,
        through_a_closure(),
        through_a_class,
    ],
    ids=lambda function: function.__name__,
)
@pytest.mark.mostly_slow
def test_an_index_out_of_range_ends_the_run_as_in_plain_python(function):
    with pytest.raises(IndexError) as failure:
        qh.run(function)
    run = failure.value.result
    assert (run.ended["cause"], run.voltage[-1]) == ("controller_failed", 0)
    assert not numba.config.BOUNDSCHECK


def test_the_traceback_is_that_of_the_call_that_failed():
    with pytest.raises(IndexError, match="index 64 is") as failure:
        qh.run(counts_past_the_end)
    assert "memory[int(memory[0])]" in str(failure.traceback[-1].statement)


@pytest.mark.parametrize("place", [-1, 64])
@pytest.mark.parametrize("compile_it", [numba.njit, lambda function: function])
@pytest.mark.mostly_slow
def test_a_write_through_a_pointer_is_noticed(place, compile_it):
    def overruns(x, memory):
        start = memory[:1] if place > 0 else memory[::-1][-1:]
        step = 8 if place > 0 else -8
        np.lib.stride_tricks.as_strided(start, (abs(place) + 1,), (step,))[abs(place)] = 1.0
        return 0.0

    with pytest.raises(qh.QubeHomogError, match="wrote outside"):
        qh.run(compile_it(overruns))


def test_what_a_controller_is_handed_lies_far_from_the_guards():
    made = prepare(Rig(), make_controller(counts_past_the_end), Task())
    for record in (made.bus, *(own for _, own in made.step.parts()), made.loop, made.device.port):
        start, handed = address_of(record), int(made.step[Function].call)
        assert not start - 60_000 < handed < start + record.dtype.itemsize + 60_000


@pytest.mark.parametrize("lacks", ["", "watchdog"])
@pytest.mark.mostly_slow
def test_the_motor_is_cut_while_a_controller_still_holds_the_gil(card, lacks):
    was_cut = []

    def holds_the_gil(x, time):
        if time > 1.21:
            was_cut.extend(map(library.standin_is_cut_within, [5000]))  # in one bytecode
        return 1.0

    holds_the_gil.own_swing_up = True
    with card.plugged_in(real_time=1, lacks=lacks) as path:
        library = ctypes.PyDLL(path)
        with pytest.raises(qh.QubeHomogError, match="held the GIL") as failure:
            qh.run(holds_the_gil, backend="quanser", loop_rate=250)
    assert was_cut == [1]
    assert "Your controller" in failure.value.result.ended["message"]
    card.assert_left_safe()


@posix_only
@pytest.mark.slow
def test_on_the_mock_that_cut_keeps_the_arm_off_its_stop(monkeypatch):
    def holds_the_gil(x, time):
        calls.append(time)
        ctypes.PyDLL(None).usleep(900_000 * int(time > 1 and len(calls) > 10))
        return 2.0

    holds_the_gil.own_swing_up, devices, calls = True, [], []
    start = MockDevice.start
    monkeypatch.setattr(MockDevice, "start", lambda d: (devices.append(d), start(d)))
    with pytest.raises(qh.QubeHomogError):
        qh.run(holds_the_gil, realtime=True, fault="no-watchdog")
    assert not devices[0].state.amplifier_on
    assert (
        0.1 < devices[0].state.time - calls[-1] < 0.89
    )  # it moved on until the cut, and no longer


@pytest.mark.slow
def test_a_controller_that_returns_late_writes_nothing_to_the_closed_card(card):
    go_on, threads = threading.Event(), []

    def blocks(x, time):
        if time > 1.21:
            threads.append(threading.current_thread())
            go_on.wait()
        return 1.0

    blocks.own_swing_up = True
    with card.plugged_in(real_time=1):
        with pytest.raises(qh.QubeHomogError, match="still running") as failure:
            qh.run(blocks, backend="quanser", loop_rate=250)
        go_on.set()
        threads[0].join()
    assert "go_on.wait()" in failure.value.__notes__[0]
    card.assert_left_safe()


@pytest.mark.slow
def test_a_call_that_outlasts_the_watchdog_is_not_blamed_on_the_pc(monkeypatch):
    def slow(x, t):
        time.sleep(0.105 * (t > 1.21))
        return 0.0

    slow.own_swing_up = True
    with pytest.raises(qh.QubeHomogError) as failure:
        qh.run(slow, realtime=True)
    assert failure.value.result.ended["cause"] == "controller_hung"


@pytest.mark.parametrize("part", ["warm-up", "reset"])
def test_a_controller_that_fails_to_get_ready_never_gets_the_motor(card, monkeypatch, part):
    class Stubborn:
        def __call__(self, x):
            return queue.Queue().get(timeout=20) if part == "warm-up" else 0.0

        def reset(self):
            raise KeyError("no state")

    monkeypatch.setattr(supervisor, "LONGEST_WARM_UP", 0.2)
    with card.plugged_in(), pytest.raises((qh.QubeHomogError, KeyError), match=r"warm-up|state"):
        qh.run(Stubborn, backend="quanser", out="run")
    assert read_record("run")["ended"]["cause"].startswith("controller")
    assert "1" not in card.values("enable")


BUGS = """
import ctypes, os, pathlib, queue, numba, numpy as np
def own(function):
    function.own_swing_up = True
    return function
@own
@numba.njit
def spins(x, time):
    e = 1.0
    while time > 1.21 and e > -1: e = np.sin(e)
    return 1.0 + 0 * e
@numba.njit
def depth(n): return 1.0 if n == 0 else np.sin(depth(n + 1))
@own
@numba.njit
def recurses(x, time): return depth(int(time > 1.21))
@own
def crashes(x, time):
    return ctypes.cast(8, ctypes.POINTER(ctypes.c_double))[0] if time > 1.21 else 1.0
@own
def aborts(x, time): return os.abort() if time > 1.21 else 1.0
class Stuck:
    def __init__(self): waits(0)
    def __call__(self, x): return 0.0
def waits(x):
    pathlib.Path("there").write_text("\\n\\n")
    queue.Queue().get()
@own
def never_lets_go(x, time):
    if time > 1.21:
        pathlib.Path("there").write_text("\\n\\n")
        sum(range(10**14))
    return 1.0
"""


def start(card, name):
    Path("bugs.py").write_text(BUGS)
    options = ("--out", "run", "--loop-rate", 250, "--controller", f"bugs.py:{name}")
    return card.start("run", *options, real_time=1, lacks="watchdog")


@pytest.mark.slow
def test_a_numba_controller_that_hangs_lets_the_process_end(card):
    assert card.finish(start(card, "spins")).code == 3
    assert read_record("run")["ended"]["cause"] == "controller_hung"
    card.assert_left_safe()


@pytest.mark.parametrize("name", ["recurses", "crashes", "aborts"])
@pytest.mark.slow
def test_a_crash_switches_the_motor_off_first(card, name):
    assert card.finish(start(card, name)).code != 0
    assert card.values("enable")[-2:] in (["1", "0"], ["0", "0"])
    assert len(read_samples("run")) > 250
    if name == "recurses":  # it holds no GIL, so Python can still do the rest
        assert "in your controller" in read_record("run")["ended"]["message"]
        card.assert_left_safe()


@posix_only
@pytest.mark.parametrize("name", ["waits", "Stuck", "never_lets_go"])
@pytest.mark.slow
def test_sigterm_ends_a_process_whose_controller_blocks(card, name):
    process = start(card, name)
    wait_for_rows(".", 1, process, "there")
    time.sleep(0.1)
    process.terminate()
    result = card.finish(process)
    assert result.code == 128 + signal.SIGTERM
    assert ("The motor is off, but" in result.err) == (name == "never_lets_go")
    assert card.values("enable")[-1] == "0"


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (-K, "pushes the wrong way"),
        (lambda x: -K @ x, "pushes the wrong way"),
        (lambda x: K @ np.degrees(x), "far too much voltage"),
        (lambda x: 0.0, "lost the pendulum"),
    ],
)
def test_a_bad_law_is_named_and_not_the_hardware(controller, words, seed):
    assert words in qh.run(controller, duration=40, seed=seed).ended["message"]


def test_a_swing_up_that_fails_is_named():
    def idle(x):
        return 0.0

    idle.own_swing_up = True
    assert "did not bring the pendulum up" in qh.run(idle, duration=25).ended["message"]


def test_a_real_fault_is_not_blamed_on_a_sound_controller():
    for fault in ("frozen-counts", "obstacle", "rubbing-pendulum"):
        ended = qh.run(K, fault=fault, duration=25).ended
        assert (ended["exit_code"], "controller" in ended["message"]) == (3, False)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's scheduler")
def test_no_thread_keeps_a_raised_priority():
    import os

    qh.run(realtime=True, duration=0.1)
    for thread in threading.enumerate():
        assert os.sched_getscheduler(thread.native_id) & 0xFF == os.SCHED_OTHER


@pytest.mark.slow
def test_a_signature_with_contiguous_arrays_is_taken():
    typed = numba.njit("f8(f8[::1], f8[::1])")(lambda x, memory: law(x) + memory[0])
    assert qh.run(typed, duration=6).balanced


def test_a_relay_that_rests_on_a_sticky_qube_is_named():
    def relay(x):
        return 1.5 * np.sign(K @ x)

    runs = [qh.run(relay, plant={"arm_friction": 9e-4}, seed=seed) for seed in range(8)]
    for run in runs:
        assert run.ended["exit_code"] == 0 or "your controller" in run.ended["message"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_process_that_the_controller_starts_inherits_neither_mask_nor_priority():
    found = []

    def spawns(x, time):
        if time and not found:
            found.append(subprocess.check_output(["cat", "/proc/self/status", "/proc/self/stat"]))
        return 0.0

    spawns.own_swing_up = True
    with suppress(qh.QubeHomogError):  # starting a process may take too long
        qh.run(spawns, realtime=True, duration=0.05)
    assert b"SigBlk:\t0000000000000000" in found[0]
    assert found[0].splitlines()[-1].split()[40] == b"0"
