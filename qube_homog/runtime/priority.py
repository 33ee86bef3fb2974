"""Raising the priority of a run as far as the system allows, and giving it back."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_FIFO_PRIORITY = 49  # just below the kernel's interrupt threads, which serve USB
_HIGH_PRIORITY_CLASS, _REALTIME_PRIORITY_CLASS = 0x80, 0x100
_THREAD_PRIORITY_TIME_CRITICAL, _THREAD_PRIORITY_IDLE = 15, -15
_THREAD_SET_INFORMATION = 0x20
_THIS_PROCESS, _THIS_THREAD = ctypes.c_void_p(-1), ctypes.c_void_p(-2)
_SWITCH_INTERVAL = 1e-4
NORMAL = "normal"


class _SharedSetting:
    """A setting of the whole process, which the last of several runs restores."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change, self._lock, self._users = change, threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore = self._change()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore()


def _kernel32() -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL("kernel32")
    return None


@_SharedSetting
def high_priority_process() -> Callable[[], object]:
    kernel32 = _kernel32()
    before = kernel32 and kernel32.GetPriorityClass(_THIS_PROCESS)
    if before and before != _REALTIME_PRIORITY_CLASS:
        kernel32.SetPriorityClass(_THIS_PROCESS, _HIGH_PRIORITY_CLASS)
    return lambda: before and kernel32.SetPriorityClass(_THIS_PROCESS, before)


@_SharedSetting
def quick_thread_switches() -> Callable[[], object]:
    """Shorten the wait of a loop that takes the GIL in every step."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    return lambda: sys.setswitchinterval(before)


def raise_priority(above_loop: bool = False) -> str:
    """Raise the calling thread's priority, and return what was granted."""
    if kernel32 := _kernel32():
        granted = []
        if kernel32.GetPriorityClass(_THIS_PROCESS) == _HIGH_PRIORITY_CLASS:
            granted.append("high-priority process")
        if kernel32.SetThreadPriority(_THIS_THREAD, _THREAD_PRIORITY_TIME_CRITICAL):
            granted.append("time-critical thread")
        return ", ".join(granted) or NORMAL
    if sys.platform == "linux":
        import resource

        for highest in (_FIFO_PRIORITY, resource.getrlimit(resource.RLIMIT_RTPRIO)[0]):
            # A controller that spins must not keep the cut-off from the only core.
            priority = highest if above_loop else highest - 1
            with suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
                return f"SCHED_FIFO {priority}"
    return NORMAL


def keep_priority_from_children() -> None:
    """Let threads and processes that this thread starts from now on have normal priority."""
    if sys.platform == "linux":
        with suppress(OSError):
            policy = os.sched_getscheduler(0) | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(0, policy, os.sched_getparam(0))


def lower_priority(thread: threading.Thread) -> None:
    """Keep a thread that cannot be ended from taking time that others need."""
    if kernel32 := _kernel32():
        kernel32.OpenThread.restype = ctypes.c_void_p
        handle = ctypes.c_void_p(kernel32.OpenThread(_THREAD_SET_INFORMATION, 0, thread.native_id))
        kernel32.SetThreadPriority(handle, _THREAD_PRIORITY_IDLE)
        kernel32.CloseHandle(handle)
    elif sys.platform == "linux" and thread.native_id:
        with suppress(OSError):
            policy = os.SCHED_OTHER | os.SCHED_RESET_ON_FORK  # only root may clear that flag
            os.sched_setscheduler(thread.native_id, policy, os.sched_param(0))
            os.setpriority(os.PRIO_PROCESS, thread.native_id, 19)
