"""The system's monotonic clock and sleep, callable from kernels."""

import ctypes
import sys
import threading
import time
from typing import Any

from qube_homog._base.jit import Record, kernel, new_record, record_type
from qube_homog._base.native import call

CLOCK = record_type(
    read="i8",
    sleep="i8",
    wait="i8",  # Windows only, and 0 elsewhere
    handle="i8",  # the POSIX clock id, or the Windows timer
    seconds_per_count="f8",
    scratch=("i8", 2),
)

_HIGH_RESOLUTION_TIMER = 0x2
_TIMER_ALL_ACCESS = 0x1F0003
_LONGEST_WAIT_MS = 1000
_timers = threading.local()  # one for each thread that makes runs, which may be at the same time


def function_address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def windows_clock(kernel32: Any) -> Record:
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
    return new_record(
        CLOCK,
        read=function_address(kernel32.QueryPerformanceCounter),
        sleep=function_address(kernel32.SetWaitableTimer),
        wait=function_address(kernel32.WaitForSingleObject),
        handle=_timers.handle,
        seconds_per_count=1 / frequency.value,
    )


def system_clock() -> Record:
    if sys.platform == "win32":
        return windows_clock(ctypes.WinDLL("kernel32"))
    libc = ctypes.CDLL(None)
    return new_record(
        CLOCK,
        read=function_address(libc.clock_gettime),
        sleep=function_address(libc.nanosleep),
        handle=time.CLOCK_MONOTONIC,
    )


@kernel
def now(clock: Record) -> float:
    """Return the time in seconds."""
    if clock.wait:
        call(clock.read, (clock.scratch,))
        return float(clock.scratch[0] * clock.seconds_per_count)
    call(clock.read, (clock.handle, clock.scratch))
    return float(clock.scratch[0] + 1e-9 * clock.scratch[1])


@kernel
def sleep_until(clock: Record, deadline: float) -> None:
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
