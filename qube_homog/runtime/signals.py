"""Holding signals, crashes and the program's end until the motor is off, from any thread."""

import atexit
import collections
import ctypes
import faulthandler
import os
import signal
import sys
import threading
import time
from contextlib import ExitStack
from typing import Any, Self

from qube_homog._base.jit import c_function
from qube_homog.runtime import alarm as handlers
from qube_homog.runtime.alarm import POLL, alarm


def _signals(names: str) -> list[int]:
    return [
        getattr(signal, f"SIG{name}") for name in names.split() if hasattr(signal, f"SIG{name}")
    ]


# Ctrl-Z is here because a suspended process would leave the motor driven.
_STOP_SIGNALS = _signals("INT TERM HUP QUIT TSTP BREAK")
# These too end or suspend a process, but a program that handles them means something else by them.
_OTHER_SIGNALS = _signals("TTIN TTOU ALRM VTALRM PROF USR1 USR2 XCPU PIPE")
_CRASH_SIGNALS = _signals("ABRT" if sys.platform == "win32" else "ABRT SEGV BUS ILL FPE")
_DEFAULT, _IGNORED = 0, 1
_LONGEST_EXIT = 10.0  # s
_INTERRUPT_LINGERS = 2.0  # s
_this_thread = threading.local()
_last_stacks = collections.deque[object](maxlen=16)  # a thread outlives its locals a little

# Unlike signal.signal, these work on any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int, ctypes.c_int64)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def give_a_spare_stack() -> int:
    """Give the calling thread, for its life, a stack on which a stack overflow can be handled."""
    if sys.platform == "linux" and not hasattr(_this_thread, "stack"):
        _this_thread.stack = stack = ctypes.create_string_buffer(1 << 17)
        _last_stacks.append(stack)
        described = (ctypes.c_size_t * 3)(ctypes.addressof(stack), 0, len(stack))
        ctypes.CDLL(None).sigaltstack(described, None)
    return 0


_on_the_main_thread = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(
    lambda _: give_a_spare_stack()
)


def compile_handlers() -> dict[str, int]:
    used: list[Any] = [handlers.on_signal, handlers.on_crash]
    if sys.platform == "win32":
        used += [handlers.on_console_event, handlers.on_exception, handlers.on_unhandled_exception]
    return {each.__name__: c_function(each).address for each in used}


class _Process:
    """Our handlers, which stay in place from the first trap's start to the last one's end."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.main_thread_knows = False
        self._ours: dict[int, int] = {}
        self._undo = ExitStack()

    def install(self) -> None:
        compiled = compile_handlers()
        self._ours = dict.fromkeys(_STOP_SIGNALS + _OTHER_SIGNALS, compiled["on_signal"])
        for number in _signals("HUP"):
            if _get_handler(number) == _IGNORED:  # under nohup
                del self._ours[number]
        self.reclaim()
        for number in _CRASH_SIGNALS:
            # Any other handler is that of a host, such as a Java machine, and may be in daily use.
            if _get_handler(number) == _DEFAULT or faulthandler.is_enabled():
                alarm.previous[number] = before = _set_handler(number, compiled["on_crash"])
                self._undo.callback(_set_handler, number, before)
        if sys.platform == "linux":
            ctypes.pythonapi.Py_AddPendingCall(_on_the_main_thread, None)
        if sys.platform == "win32":
            # The newest handler is asked first, so ours goes before any Fortran runtime's.
            kernel32, pointer = ctypes.WinDLL("kernel32"), ctypes.c_void_p
            console = pointer(compiled["on_console_event"])
            kernel32.SetConsoleCtrlHandler(console, True)
            self._undo.callback(kernel32.SetConsoleCtrlHandler, console, False)
            kernel32.AddVectoredExceptionHandler.restype = pointer
            # It goes last, since another compiler's runtime may expect faults in its own code.
            added = kernel32.AddVectoredExceptionHandler(0, pointer(compiled["on_exception"]))
            self._undo.callback(kernel32.RemoveVectoredExceptionHandler, pointer(added))
            set_filter = kernel32.SetUnhandledExceptionFilter
            set_filter.restype = ctypes.c_int64
            alarm.previous_filter = before = set_filter(pointer(compiled["on_unhandled_exception"]))
            self._undo.callback(set_filter, pointer(before))

    def reclaim(self) -> None:
        """Take each signal back that the program has set a handler for, as a notebook does."""
        with self.lock:
            for number, ours in self._ours.items():
                is_free = number in _STOP_SIGNALS or _get_handler(number) == _DEFAULT
                if is_free and not self._has(number):
                    alarm.previous[number] = _set_handler(number, ours)

    def _has(self, number: int) -> bool:
        # Windows resets a handler when it calls it.
        was_called = sys.platform == "win32" and alarm.signal[0] == number
        return bool(was_called or _get_handler(number) == self._ours[number])

    def remove(self) -> int:
        """Give the handlers back, and return a signal that the program has yet to hear of."""
        for number in filter(self._has, self._ours):
            _set_handler(number, alarm.previous[number])
        self._undo.close()
        unheard = 0 if self.main_thread_knows else int(alarm.signal[0])
        self._ours, self.main_thread_knows = {}, False
        alarm.signal[0] = alarm.crash[0] = alarm.holders[0] = 0
        return unheard


_process = _Process()


class SignalTrap:
    """While it is entered, a signal only sets `number`, so nothing can interrupt a shutdown.

    On the main thread the caller raises the interrupt afterwards. From any other thread the signal
    is sent again at the end, so that the program does what it would have done.
    """

    def __init__(self) -> None:
        self._last: int | None = None
        self._python_handler: Any = None
        self._is_main = threading.current_thread() is threading.main_thread()
        # A pool's thread must not answer Ctrl-C by starting the next run in its queue.
        number, until = getattr(_this_thread, "interrupt", (0, 0.0))
        self._inherited: int = number if time.monotonic() < until else 0

    @property
    def number(self) -> int:
        return self._inherited or (int(alarm.signal[0]) if self._last is None else self._last)

    reclaim = staticmethod(_process.reclaim)

    def __enter__(self) -> Self:
        with _process.lock:
            if self._is_main and signal.getsignal(signal.SIGINT) is not None:
                # Some editors interrupt through Python alone, with no signal of the system.
                self._python_handler = signal.signal(signal.SIGINT, _note_interrupt)
            if not alarm.holders[0]:
                _process.install()
            _process.reclaim()
            alarm.holders[0] += 1
        return self

    def __exit__(self, *_: object) -> None:
        with _process.lock:
            self._last = self.number
            _process.main_thread_knows |= self._is_main and self._last != 0
            alarm.holders[0] -= 1
            unheard = 0 if alarm.holders[0] else _process.remove()
            if self._python_handler is not None:
                signal.signal(signal.SIGINT, self._python_handler)
                _process.reclaim()
        if self._last and not self._is_main:
            _this_thread.interrupt = self._last, time.monotonic() + _INTERRUPT_LINGERS
        if unheard and sys.platform == "win32":
            signal.raise_signal(unheard)
        elif unheard:
            os.kill(os.getpid(), unheard)


def _note_interrupt(number: int, _frame: object) -> None:
    alarm.signal[0] = alarm.signal[0] or number


@atexit.register
def _stop_at_exit() -> None:
    """Stop the runs on daemon threads before the interpreter freezes them, motor on."""
    alarm.exiting[0], deadline = 1, time.monotonic() + _LONGEST_EXIT
    while alarm.holders[0] and time.monotonic() < deadline:
        time.sleep(POLL)


if sys.platform != "win32":
    # A child has no run, and must stay able to end.
    os.register_at_fork(after_in_child=lambda: (_process.remove(), _process.__init__()))  # type: ignore[misc]


def keep_signals_from_this_thread() -> None:
    """Keep a signal from interrupting a device call here. A child process would inherit that."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
