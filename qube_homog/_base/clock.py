"""The system's monotonic clock and sleep, callable from kernels."""

import ctypes
import sys
import threading
import time
from typing import Any

from qube_homog._base.jit import kernel
from qube_homog._base.native import call
from qube_homog._base.records import ZEROS, Counts, Record


class Clock(Record):
    """The system's functions for reading the time and for sleeping."""

    read: int = 0
    sleep: int = 0
    wait: int = 0  # Windows only, and 0 elsewhere
    handle: int = 0  # the POSIX clock id, or the Windows timer
    seconds_per_count: float = 0.0
    scratch: Counts = ZEROS


_HIGH_RESOLUTION_TIMER = 0x2
_TIMER_ALL_ACCESS = 0x1F0003
_LONGEST_WAIT_MS = 1000
_timers = threading.local()  # one for each thread that makes runs, which may be at the same time


def function_address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def windows_clock(kernel32: Any) -> Clock:
    """Return a clock on the performance counter. Only one thread at a time may sleep on it."""
    if not hasattr(_timers, "handle"):
        create = kernel32.CreateWaitableTimerExW
        create.restype = ctypes.c_void_p
        # Windows before 10 version 1803 has only the coarse timer.
        _timers.handle = create(None, None, _HIGH_RESOLUTION_TIMER, _TIMER_ALL_ACCESS) or create(
            None, None, 0, _TIMER_ALL_ACCESS
        )
    frequency = ctypes.c_int64()
    kernel32.QueryPerformanceFrequency(ctypes.byref(frequency))
    return Clock(
        read=function_address(kernel32.QueryPerformanceCounter),
        sleep=function_address(kernel32.SetWaitableTimer),
        wait=function_address(kernel32.WaitForSingleObject),
        handle=_timers.handle,
        seconds_per_count=1 / frequency.value,
    )


def system_clock() -> Clock:
    if sys.platform == "win32":
        return windows_clock(ctypes.WinDLL("kernel32"))
    libc = ctypes.CDLL(None)
    return Clock(
        read=function_address(libc.clock_gettime),
        sleep=function_address(libc.nanosleep),
        handle=time.CLOCK_MONOTONIC,
    )


@kernel
def now(clock: Clock) -> float:
    """Return the time in seconds."""
    if clock.wait:
        call(clock.read, (clock.scratch,))
        return float(clock.scratch[0] * clock.seconds_per_count)
    call(clock.read, (clock.handle, clock.scratch))
    return float(clock.scratch[0] + 1e-9 * clock.scratch[1])


@kernel
def sleep_until(clock: Clock, deadline: float) -> None:
    """Sleep, and never spin: Linux throttles a real-time thread that does."""
    remaining = deadline - now(clock)
    while remaining > 0:
        if clock.wait:
            clock.scratch[0] = -int(remaining * 1e7) - 1  # relative, in units of 100 ns
            call(clock.sleep, (clock.handle, clock.scratch, 0, 0, 0, 0))
            call(clock.wait, (clock.handle, _LONGEST_WAIT_MS))
        else:
            clock.scratch[0] = int(remaining)
            clock.scratch[1] = int(remaining % 1.0 * 1e9)
            call(clock.sleep, (clock.scratch, 0))
        remaining = deadline - now(clock)
