"""Raising the loop thread's priority as far as the system allows."""

import ctypes
import os
import sys
from typing import Any

_FIFO_PRIORITY = 49  # just below the kernel's interrupt threads, which serve USB
_HIGH_PRIORITY_CLASS = 0x80
_THREAD_PRIORITY_TIME_CRITICAL = 15
_THIS_PROCESS, _THIS_THREAD = ctypes.c_void_p(-1), ctypes.c_void_p(-2)
NORMAL = "normal"


def raise_on_windows(kernel32: Any) -> str:
    granted = []
    if kernel32.SetPriorityClass(_THIS_PROCESS, _HIGH_PRIORITY_CLASS):
        granted.append("high-priority process")
    if kernel32.SetThreadPriority(_THIS_THREAD, _THREAD_PRIORITY_TIME_CRITICAL):
        granted.append("time-critical thread")
    return ", ".join(granted) or NORMAL


def raise_priority() -> str:
    """Raise the calling thread's priority, and return what was granted."""
    if sys.platform == "win32":
        return raise_on_windows(ctypes.WinDLL("kernel32"))
    if sys.platform == "linux":
        import resource

        for priority in (_FIFO_PRIORITY, resource.getrlimit(resource.RLIMIT_RTPRIO)[0]):
            try:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
            except OSError:
                continue
            return f"SCHED_FIFO {priority}"
    return NORMAL
