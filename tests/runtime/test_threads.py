"""Signals and the program's end, while the run is on a thread other than the main one."""

import os
import signal
import sys
import threading
import time

import pytest

import qube_homog as qh
from qube_homog.runtime.signals import SignalTrap
from tests.support import POOL, PROGRAM, posix_only, read_record, wait_for_rows


def launch(card, source):
    return card.launch([sys.executable, "-c", PROGRAM + source], real_time=1, lacks="watchdog")


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGALRM"])
@pytest.mark.slow
def test_a_signal_stops_the_run_and_then_does_what_it_would_have_done(card, name):
    number = getattr(signal, name)
    process = launch(card, POOL)
    wait_for_rows("run", 350, process)
    process.send_signal(number)
    assert card.finish(process, may_trace=True).code == -number
    assert read_record("run")["ended"]["exit_code"] == 128 + number
    assert card.values("enable").count("1") == 1  # the run in the queue did not start
    card.assert_left_safe()


@pytest.mark.slow
def test_a_run_on_a_daemon_thread_is_stopped_when_the_program_ends(card):
    process = launch(card, "Thread(target=job, args=['run'], daemon=True).start(); wait()")
    assert card.finish(process).code == 0
    assert read_record("run")["ended"]["cause"] == "program_ended"
    card.assert_left_safe()


def test_a_handler_that_is_set_during_the_run_is_called_after_it():
    heard, started, outcome = [], threading.Event(), []

    def job():
        with pytest.raises(SystemExit) as stopped:
            qh.run(lambda x: started.set() or 0.0, realtime=True, duration=60)
        outcome.append(stopped.value.result.ended["cause"])

    def handler(*_):
        heard.append(threading.current_thread())

    thread, before = threading.Thread(target=job), signal.getsignal(signal.SIGTERM)
    thread.start()
    try:
        started.wait()
        signal.signal(signal.SIGTERM, handler)
        time.sleep(0.5)
        signal.raise_signal(signal.SIGTERM)
        thread.join()
        time.sleep(0.1)
        assert (outcome, heard) == (["signal"], [threading.main_thread()])
    finally:
        signal.signal(signal.SIGTERM, before)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_that_is_forked_during_a_run_can_be_terminated():
    with SignalTrap() as trap:
        if not (child := os.fork()):
            os.kill(os.getpid(), signal.SIGTERM)
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
    assert trap.number == 0


@pytest.mark.skipif(sys.platform != "linux", reason="the spare stack is Linux's")
@pytest.mark.slow
def test_a_stack_overflow_on_the_main_thread_switches_the_motor_off_first(card):
    source = """
import math, numba
@numba.njit("f8(i8)")
def depth(n): return 1.0 if n == 0 else math.sin(depth(n + 1))
Thread(target=job, args=["run"]).start(); wait(); depth(1)
"""
    assert card.finish(launch(card, source)).code != 0
    assert card.values("enable")[-2:] == ["1", "0"]


@posix_only
def test_a_signal_that_the_program_handles_itself_stops_nothing():
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda *_: heard.append(True))
    try:
        with SignalTrap() as trap:
            signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert (trap.number, heard) == (0, [True])
