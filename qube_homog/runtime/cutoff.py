"""The cut-off: a compiled thread that switches the motor off when the loop falls silent.

It takes no GIL and shares no memory with a user's code, so nothing in Python can hold it up.
"""

import threading
import time
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, system_clock
from qube_homog._base.jit import inlined, kernel, precompile
from qube_homog._base.native import call, load_shared, store_shared
from qube_homog._base.records import ZEROS, Record, Shared
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Cause
from qube_homog.devices.interface import Device, Port, cut_motor
from qube_homog.runtime.alarm import Alarm, alarm
from qube_homog.runtime.loop import Loop
from qube_homog.runtime.priority import raise_priority

LONGEST_SILENCE = 0.12  # s; a little more than the card's watchdog allows
_LONGEST_UNPACED_SILENCE = 3.0  # before the first sample, and in a simulation
_LONGEST_TWIN_SILENCE = 30.0
_LONGEST_DEAFNESS = 5.0  # of Python to a signal, while a user's code holds the GIL
_LONGEST_LOOK = 0.03  # more between two looks is a pause of the whole process, and not silence
_LONGEST_CUT = 0.05  # s; after that the supervisor tries too
_STILL_HELD = (
    b"\nThe motor is off, but your function has not returned, and it holds the GIL. "
    b"Ctrl-C ends the process.\n"
)
_STANDARD_ERROR, _TELL_AFTER = 2, 2.0  # s


class CutoffState(Record):
    """What the cut-off's thread shares with the supervisor."""

    clock: Clock = ZEROS
    real_time: bool = False
    unpaced_patience: float = 0.0
    running: Shared = ZEROS
    armed: Shared = ZEROS
    released: Shared = ZEROS
    polls: Shared = ZEROS  # of the supervisor, which show that Python runs
    in_users_code: Shared = ZEROS  # outside the control step
    cause: Shared = ZEROS  # why the run ended, if it was cut off
    gil_was_held: bool = False
    message: Annotated[Array, len(_STILL_HELD), "u1"] = ZEROS
    has_told: bool = False


@inlined
def _alarm_cause(shared: Alarm) -> int:
    if load_shared(shared.crash):
        return Cause.CRASH.value
    if load_shared(shared.signal):
        return Cause.SIGNAL.value
    return Cause.PROGRAM_ENDED.value if load_shared(shared.exiting) else 0


@kernel
def watch_loop(own: CutoffState, shared: Alarm, loop: Loop, port: Port, bus: Bus) -> None:
    last, heartbeat, polls = now(own.clock), 0, 0
    silence = python_silence = deafness = 0.0
    store_shared(own.running, 1)
    while not load_shared(own.released):
        call(shared.sleep, (shared.poll,))
        before, last = last, now(own.clock)
        elapsed = min(last - before, _LONGEST_LOOK)
        python_silence = python_silence + elapsed if polls == load_shared(own.polls) else 0.0
        polls = load_shared(own.polls)
        if heartbeat != load_shared(loop.heartbeat) or not load_shared(own.armed):
            heartbeat, silence = load_shared(loop.heartbeat), 0.0
        elif own.real_time or python_silence < _LONGEST_LOOK:  # a simulation may wait for the GIL
            silence += elapsed

        asked = load_shared(loop.stop_request) or _alarm_cause(shared)
        if asked:
            store_shared(loop.stop_request, asked)
        is_urgent = asked or (loop.paced and heartbeat)
        is_overdue = silence > (LONGEST_SILENCE if is_urgent else own.unpaced_patience)
        has_crashed = load_shared(shared.crash) and load_shared(own.armed)
        if (is_overdue or has_crashed) and not (own.cause[0] or load_shared(own.released)):
            blocked = Cause.CONTROLLER_HUNG if bus.is_calling else Cause.READ_BLOCKED
            own.gil_was_held = python_silence > silence / 2
            store_shared(own.cause, bus.cause or asked or blocked.value)
            store_shared(loop.abandoned, 1)
            cut_motor(port)

        is_held = python_silence > 0 and (bus.is_calling or load_shared(own.in_users_code))
        if is_held and own.cause[0] and python_silence > _TELL_AFTER and not own.has_told:
            own.has_told = True
            call(shared.write, (_STANDARD_ERROR, own.message, len(own.message)))
        deafness = deafness + elapsed if is_held and load_shared(shared.signal) else 0.0
        if deafness > _LONGEST_DEAFNESS:  # the motor is off, and nothing else can end the process
            call(shared.exit, (128 + load_shared(shared.signal),))


class Cutoff:
    """The thread of one run. Once it is released, it begins no call to the card."""

    def __init__(self, device: Device, loop: Loop, bus: Bus) -> None:
        self.record = CutoffState(
            clock=system_clock(),
            message=np.frombuffer(_STILL_HELD, np.uint8),
            real_time=device.real_time,
            unpaced_patience=_LONGEST_TWIN_SILENCE if device.lockstep else _LONGEST_UNPACED_SILENCE,
        )
        self._arguments = self.record, alarm, loop, device.port, bus
        self._thread = threading.Thread(target=self._watch, name="cut-off", daemon=True)
        self._device = device
        precompile(watch_loop, *self._arguments)

    def _watch(self) -> None:
        if self.record.real_time:
            raise_priority(above_loop=True)
        watch_loop(*self._arguments)

    def start(self) -> None:
        """Return once the thread has left Python."""
        self._thread.start()
        while not self.record.running[0]:
            if not self._thread.is_alive():
                raise RuntimeError("the cut-off did not start")
            time.sleep(1e-4)

    def release(self) -> None:
        self.record.released[0] = 1
        device = self._device
        may_cut = (device.real_time or device.lockstep) and device.port.write_digital
        if self._thread.is_alive() and (may_cut or self.record.cause[0]):
            self._thread.join(_LONGEST_CUT)
            device.wait_for(self._thread)
