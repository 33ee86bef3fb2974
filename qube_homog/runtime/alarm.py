"""Handlers for signals and crashes, compiled so that they need neither the GIL nor the main thread.

Each only leaves a note in `alarm`, the one record of the process, which every run's cut-off reads.
"""

import ctypes
import signal
import sys
from typing import Annotated

from llvmlite import binding

from qube_homog._base.arrays import Array
from qube_homog._base.clock import function_address
from qube_homog._base.jit import inlined
from qube_homog._base.native import call, load_shared, record_at, store_shared, symbol_address
from qube_homog._base.records import ZEROS, Record, Shared, address_of

POLL = 0.005  # s
_SIGNALS = signal.NSIG
_LONGEST_HOLD = 4.5  # s; Windows ends the process 5 s after its console closes
_SYMBOL = "qube_homog_alarm"
_SIGINT, _SIGTERM, _SIGSEGV = int(signal.SIGINT), int(signal.SIGTERM), int(signal.SIGSEGV)
_CTRL_BREAK_EVENT = 1
# An access violation, an illegal instruction, and a stack overflow.
_FATAL_EXCEPTIONS = (0xC0000005, 0xC000001D, 0xC00000FD)


class _ExceptionPointers(Record):
    exception: int


class _Exception(Record):
    code: Annotated[int, "u4"]
    severity: Annotated[int, "u4"]
    cause: int
    address: int


_BY_ADDRESS = 6  # the flags of GetModuleHandleEx for that, without taking a reference


class Alarm(Record):
    """What the handlers leave for the cut-offs, and the C functions that they need."""

    signal: Shared = ZEROS
    crash: Shared = ZEROS
    exiting: Shared = ZEROS
    holders: Shared = ZEROS  # how many benches have yet to finish
    previous: Annotated[Array, _SIGNALS, "i8"] = ZEROS  # each signal's handler before ours
    # C functions, and the first one's argument.
    sleep: int = 0
    poll: int = 0
    set_handler: int = 0
    raise_signal: int = 0
    exit: int = 0
    write: int = 0
    find_module: int = 0
    module: Shared = ZEROS
    previous_filter: int = 0


def _new_alarm() -> Alarm:
    if sys.platform == "win32":
        libc, kernel32 = ctypes.CDLL("ucrtbase"), ctypes.WinDLL("kernel32")
        sleep, poll = kernel32.Sleep, 1e3 * POLL
        find_module = function_address(kernel32.GetModuleHandleExW)
    else:
        libc, find_module = ctypes.CDLL(None), 0
        sleep, poll = libc.usleep, 1e6 * POLL
    return Alarm(
        sleep=function_address(sleep),
        poll=round(poll),
        find_module=find_module,
        set_handler=function_address(ctypes.pythonapi.PyOS_setsig),
        raise_signal=function_address(libc["raise"]),
        exit=function_address(libc._exit),
        write=function_address(libc._write if sys.platform == "win32" else libc.write),
    )


alarm = _new_alarm()
# A handler is given no pointer, and cached code can hold no address, so the record has a name.
binding.add_symbol(_SYMBOL, address_of(alarm))


@inlined
def _alarm() -> Alarm:
    return record_at(symbol_address(_SYMBOL), Alarm)


@inlined
def _note_signal(number: int) -> None:
    if not load_shared(_alarm().signal):
        store_shared(_alarm().signal, number)


@inlined
def _hold_the_process() -> None:
    """Keep a process that is about to die alive until every run has shut down."""
    shared = _alarm()
    for _ in range(int(_LONGEST_HOLD / POLL)):
        if load_shared(shared.holders):
            call(shared.sleep, (shared.poll,))


def on_signal(number: int) -> int:
    _note_signal(number & 0xFF)
    return 0


def on_crash(number: int) -> int:
    shared, number = _alarm(), number & 0xFF
    store_shared(shared.crash, number)
    _hold_the_process()
    call(shared.set_handler, (number, shared.previous[number]))
    return int(call(shared.raise_signal, (number,)))


def on_console_event(event: int) -> int:
    """Take Ctrl-C, Ctrl-Break or the closing of a Windows console."""
    is_key = event & 0xFF <= _CTRL_BREAK_EVENT
    _note_signal(_SIGINT if is_key else _SIGTERM)
    if not is_key:
        _hold_the_process()  # it ends when this returns
    return 1


def on_exception(pointers: int) -> int:
    """Take a crash on Windows in code that numba made, from which no handler can be found.

    One in a DLL is left to that DLL, which may well expect it.
    """
    shared = _alarm()
    exception = record_at(record_at(pointers, _ExceptionPointers).exception, _Exception)
    if exception.code in _FATAL_EXCEPTIONS and not call(
        shared.find_module, (_BY_ADDRESS, exception.address, shared.module)
    ):
        store_shared(shared.crash, _SIGSEGV)
        _hold_the_process()
    return 0


def on_unhandled_exception(pointers: int) -> int:
    """Take a crash on Windows that nothing has handled, and then let the system deal with it."""
    shared = _alarm()
    store_shared(shared.crash, _SIGSEGV)
    _hold_the_process()
    return int(call(shared.previous_filter, (pointers,))) if shared.previous_filter else 0
