"""Turning signals and console events into a request to stop."""

import ctypes
import signal
import sys
import threading
from types import FrameType
from typing import Any, Self

# Ctrl-Z is here because a suspended process would leave the motor driven.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
STOP_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_CTRL_C_EVENT, _CTRL_BREAK_EVENT = 0, 1
_WINDOWS_GRACE = 4.5  # s; Windows ends the process 5 s after its console closes


class SignalTrap:
    """While it is entered, a signal only sets `number`, so nothing can interrupt a shutdown."""

    def __init__(self) -> None:
        self.number = 0
        self._left = threading.Event()
        self._previous: dict[int, Any] = {}
        self._console_handler: Any = None

    def _on_signal(self, number: int, _frame: FrameType | None = None) -> None:
        self.number = self.number or number

    def on_console_event(self, event: int) -> bool:
        """Handle a Windows console event, on the thread that Windows starts for it."""
        if event in (_CTRL_C_EVENT, _CTRL_BREAK_EVENT):
            self._on_signal(signal.SIGINT)
        else:
            self._on_signal(signal.SIGTERM)
            self._left.wait(_WINDOWS_GRACE)  # the process ends when this returns
        return True

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
                if not under_nohup:
                    self._previous[number] = signal.signal(number, self._on_signal)
        if sys.platform == "win32":
            # The newest handler is asked first, so this one goes before any Fortran runtime's.
            prototype = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
            self._console_handler = prototype(self.on_console_event)
            ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(self._console_handler, True)
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        if sys.platform == "win32":
            ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(self._console_handler, False)
        for number, handler in self._previous.items():
            signal.signal(number, handler)


def keep_signals_from_this_thread() -> None:
    """Keep a signal from interrupting a device call here; the main thread takes it instead."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
