"""The mock backend: a simulated Qube that is opened, driven and closed like the real card."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import now
from qube_homog._base.jit import c_function
from qube_homog._base.records import address_of
from qube_homog.devices.hil import HilDevice
from qube_homog.devices.profile import Profile
from qube_homog.mock import library
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube
from qube_homog.mock.sdk_names import HILError
from qube_homog.mock.state import (
    NO_OVERFLOW_MODE,
    NO_WATCHDOG,
    OPEN_ERRORS,
    at_rest,
    clear_watchdog,
)

_ERROR_TEXTS = {
    library.DEVICE_NOT_CONNECTED: "the device is not connected",
    library.DRIVER_TIMED_OUT: "the driver timed out",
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
        self._fail_if(FaultKind.UNPLUGGED, library.DEVICE_NOT_CONNECTED)

    def open(self) -> None:
        for kind, code in OPEN_ERRORS.items():
            self._fail_if(kind, code)
        self.is_open = True

    def close(self) -> None:
        self.is_open = False

    def write_analog(self, _channels: Array, _count: int, volts: Array) -> None:
        self._require_link()
        self._fail_if(FaultKind.WRITE_FAILS, library.DRIVER_TIMED_OUT)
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
        read = c_function(library.task_read).ctypes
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
        self.port.read = c_function(library.task_read).address
        self.port.write = c_function(library.write_analog).address
        self.port.write_digital = c_function(library.write_digital).address
        self.port.count_missed = c_function(library.get_buffer_overflows).address
        self.port.reload_watchdog = c_function(library.watchdog_reload).address
