"""The mock backend: a simulated Qube that is opened, driven and closed like the real card.

The compiled loop calls it through C functions with the signatures of the HIL library.
"""

import time
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import now, sleep_until
from qube_homog._base.jit import c_function
from qube_homog._base.native import load_shared, record_at
from qube_homog._base.records import Record, address_of
from qube_homog.devices.hil import HilDevice
from qube_homog.devices.profile import Profile
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube, encoder, run_until, strike, suffers
from qube_homog.mock.sdk.names import HILError
from qube_homog.mock.state import (
    NO_OVERFLOW_MODE,
    NO_WATCHDOG,
    OPEN_ERRORS,
    at_rest,
    clear_watchdog,
)

DEVICE_NOT_CONNECTED, DRIVER_TIMED_OUT = -1029, -843
_SILENCE = 0.1  # s


class _EncoderBuffer(Record):
    counts: Annotated[Array, 2, "i4"]


class _DigitalBuffer(Record):
    levels: Annotated[Array, 3, "i1"]


class _AnalogBuffer(Record):
    volts: float


def task_read(
    task: int, _samples: int, _analog: int, counts: int, digital: int, _other: int
) -> int:
    card = record_at(task, SimulatedQube)
    strike(card)
    if suffers(card, FaultKind.READ_FAILS):
        return DRIVER_TIMED_OUT
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    while suffers(card, FaultKind.READ_BLOCKS) and load_shared(card.sampling):
        sleep_until(card.clock, now(card.clock) + card.period)
    if suffers(card, FaultKind.NO_SAMPLE) or not load_shared(card.sampling):
        return 0

    steps, card.samples_to_skip = 1 + card.samples_to_skip, 0
    if card.real_time:
        deadline = card.started + card.time + steps * card.period
        sleep_until(card.clock, deadline)
        steps = steps + int((now(card.clock) - deadline) / card.period) if card.overwrites else 1
    card.samples += steps
    card.missed += steps - 1
    run_until(card, card.time + steps * card.period)

    for channel in range(2):
        record_at(counts, _EncoderBuffer).counts[channel] = encoder(card, channel)
    status = record_at(digital, _DigitalBuffer).levels
    status[0] = suffers(card, FaultKind.AMPLIFIER_FAULT)
    status[1] = status[2] = suffers(card, FaultKind.STALL)
    return 1


def write_analog(handle: int, _channels: int, _count: int, volts: int) -> int:
    card = record_at(handle, SimulatedQube)
    if suffers(card, FaultKind.WRITE_FAILS):
        return DRIVER_TIMED_OUT
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    if card.real_time:  # while the loop was silent, the Qube moved on under its last voltage
        late = int((now(card.clock) - card.started - card.time) / card.period)
        if late * card.period > _SILENCE:
            card.samples, card.missed = card.samples + late, card.missed + late
            run_until(card, card.time + late * card.period)
    if not card.watchdog_expired:
        card.written = record_at(volts, _AnalogBuffer).volts
    return 0


def write_digital(handle: int, _channels: int, _count: int, levels: int) -> int:
    card = record_at(handle, SimulatedQube)
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    is_high = record_at(levels, _DigitalBuffer).levels[0] != 0
    card.amplifier_on = is_high and not card.watchdog_expired
    return 0


def get_buffer_overflows(task: int) -> int:
    return int(record_at(task, SimulatedQube).missed)


def watchdog_reload(handle: int) -> int:
    card = record_at(handle, SimulatedQube)
    card.watchdog_reloaded = card.time
    return 0 if card.watchdog_expired else 1


_ERROR_TEXTS = {
    DEVICE_NOT_CONNECTED: "the device is not connected",
    DRIVER_TIMED_OUT: "the driver timed out",
}


class MockCard:
    """The methods of the vendor's HIL class that `HilDevice` calls."""

    def __init__(self, state: SimulatedQube) -> None:
        self.state = state
        self._reloaded = 0.0
        self.is_open = False

    def _fail_if(self, kind: FaultKind, code: int) -> None:
        if int(self.state["struck"]) >> kind & 1:
            raise HILError(code)

    def _require_link(self) -> None:
        self._fail_if(FaultKind.UNPLUGGED, DEVICE_NOT_CONNECTED)

    def open(self) -> None:
        for kind, code in OPEN_ERRORS.items():
            self._fail_if(kind, code)
        self.is_open = True

    def close(self) -> None:
        self.is_open = False

    def write_analog(self, _channels: Array, _count: int, volts: Array) -> None:
        self._require_link()
        self._fail_if(FaultKind.WRITE_FAILS, DRIVER_TIMED_OUT)
        if not self.state.watchdog_expired:
            self.state.written = volts[0]

    def write_digital(self, _channels: Array, _count: int, levels: Array) -> None:
        self._require_link()
        self.state.amplifier_on = bool(levels[0]) and not self.state.watchdog_expired

    def task_create_reader(self, *_: Any) -> int:
        return address_of(self.state)

    def task_set_buffer_overflow_mode(self, *_: Any) -> None:
        self._fail_if(FaultKind.NO_OVERWRITE, NO_OVERFLOW_MODE)
        self.state.overwrites = True

    def task_start(self, _task: int, _clock: int, frequency: float, _samples: int) -> None:
        self.state.period = 1 / frequency
        self.state.started = now(self.state.clock) - self.state.time
        self.state.sampling[0] = 1

    def task_read(
        self, task: int, _samples: int, _analog: None, counts: Array, status: Array, _other: None
    ) -> int:
        read = c_function(task_read).ctypes
        result = int(read(task, 1, 0, counts.ctypes.data, status.ctypes.data, 0))
        if result < 0:
            raise HILError(result)
        return result

    def task_stop(self, _task: int) -> None:
        self.state.sampling[0] = 0

    def watchdog_start(self, timeout: float) -> None:
        self._fail_if(FaultKind.NO_WATCHDOG, NO_WATCHDOG)
        self.state.watchdog_timeout = timeout
        self.watchdog_reload()

    def watchdog_reload(self) -> bool:
        last, self._reloaded = self._reloaded, time.monotonic()
        self.state.watchdog_reloaded = self.state.time
        waited = self._reloaded - last
        return bool(waited < self.state.watchdog_timeout)

    def watchdog_stop(self) -> None:
        self.state.watchdog_timeout = 0.0

    def watchdog_clear(self) -> None:
        clear_watchdog(self.state)

    def watchdog_is_expired(self) -> bool:
        return bool(self.state.watchdog_expired)

    def _accept(self, *_: Any) -> None:
        """Take a call that changes nothing here: the wiring is fixed, and there is no LED."""

    set_digital_directions = write_other = task_delete = task_get_buffer_overflows = _accept
    watchdog_set_analog_expiration_state = watchdog_set_digital_expiration_state = _accept


class MockDevice(HilDevice):
    """A seeded simulation, which runs as fast as it can unless `real_time` is set."""

    has_truth = True

    def __init__(
        self,
        parameters: Any,
        seed: int = 0,
        real_time: bool = False,
        faults: Sequence[Fault] = (),
    ) -> None:
        super().__init__(Profile(type="mock"))
        self.parameters, self.real_time = parameters, real_time
        self.state = at_rest(parameters, seed, faults)
        self.state.real_time = real_time
        self.card = MockCard(self.state)

    def _open_card(self) -> MockCard:
        self.card.open()
        return self.card

    def _error_text(self, code: int) -> str:
        return _ERROR_TEXTS.get(code, "")

    def exchange(self, raw_volts: float) -> Array:
        """Hold a voltage for one period and return the raw counts, for a loop written in Python."""
        port = self.port
        self.state.written = raw_volts
        self.card.task_read(int(port.task), 1, None, port.counts, port.status, None)
        return np.array(port.counts)

    def _fill_port(self) -> None:
        now(self.state.clock)  # compiles what task_start needs while the motor is still off
        self.port.truth = self.state.x.ctypes.data
        self.port.card = self.port.task = self._task
        self.port.read = c_function(task_read).address
        self.port.write = c_function(write_analog).address
        self.port.write_digital = c_function(write_digital).address
        self.port.count_missed = c_function(get_buffer_overflows).address
        self.port.reload_watchdog = c_function(watchdog_reload).address
