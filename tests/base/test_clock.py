import ctypes
import time
from types import SimpleNamespace

import pytest

from qube_homog._base import clock
from qube_homog.runtime import priority
from tests.support import posix_only

COUNTER = ctypes.POINTER(ctypes.c_int64)


@posix_only
def test_the_clock_is_the_systems_monotonic_one():
    record = clock.system_clock()
    clock.sleep_until(record, 0.0)
    before = time.clock_gettime(time.CLOCK_MONOTONIC)
    clock.sleep_until(record, before + 0.01)
    assert before + 0.01 <= clock.now(record) <= time.clock_gettime(time.CLOCK_MONOTONIC)


def test_the_windows_branch_against_an_imitation_of_kernel32(monkeypatch):
    state = SimpleNamespace(ticks=50_000_000, due=0)

    def query(cell):
        cell[0] = state.ticks
        return 1

    def set_timer(handle, due, *_):
        state.due = due[0] if handle == 7 else 0
        return 1

    def wait(*_):
        state.ticks -= state.due  # a negative time is relative, in 100 ns
        return 0

    word = ctypes.c_int64
    kernel32 = SimpleNamespace(
        CreateWaitableTimerExW=lambda *_: 7,
        QueryPerformanceFrequency=lambda cell: setattr(cell._obj, "value", 10_000_000),
        QueryPerformanceCounter=ctypes.CFUNCTYPE(ctypes.c_int, COUNTER)(query),
        SetWaitableTimer=ctypes.CFUNCTYPE(ctypes.c_int, word, COUNTER, word, word, word, word)(
            set_timer
        ),
        WaitForSingleObject=ctypes.CFUNCTYPE(ctypes.c_int, word, word)(wait),
    )
    monkeypatch.setattr(clock, "_timers", SimpleNamespace())
    record = clock.windows_clock(kernel32)
    assert clock.now(record) == pytest.approx(5.0)
    clock.sleep_until(record, 5.25)
    assert clock.now(record) == pytest.approx(5.25, abs=1e-6)


@pytest.mark.parametrize("is_allowed", [False, True])
def test_windows_priority_reports_only_what_was_granted_and_is_given_back(monkeypatch, is_allowed):
    classes = [0x4000]
    kernel32 = SimpleNamespace(
        GetPriorityClass=lambda _: classes[-1],
        SetPriorityClass=lambda _, new: is_allowed and classes.append(new),
        SetThreadPriority=lambda *_: 1,
    )
    monkeypatch.setattr(priority, "_kernel32", lambda: kernel32)
    with priority.high_priority_process():
        with priority.high_priority_process():  # a second run, which ends first
            pass
        granted = priority.raise_priority()
    assert granted == "high-priority process, " * is_allowed + "time-critical thread"
    assert classes[-1] == 0x4000
