"""The mock backend: a simulated Qube that is opened, driven and closed like the real card."""

import math
import time
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import now, system_clock
from qube_homog._base.jit import Record, address_of, c_function, new_record
from qube_homog.devices.hil import HilDevice
from qube_homog.devices.profile import Profile
from qube_homog.mock import library as mock_library
from qube_homog.mock.faults import NO_FAULT, Fault, FaultKind
from qube_homog.qube.dynamics import model_record
from qube_homog.qube.parameters import ARM_STOP, COUNT, PERIOD, Parameters

_OPEN_ERRORS = {
    FaultKind.BOARD_NOT_FOUND: -108,
    FaultKind.BOARD_IN_USE: -109,
    FaultKind.BOARD_LEFT_OPEN: -1073,
}
_NO_WATCHDOG, _NO_OVERFLOW_MODE = -595, -1188
_ERROR_TEXTS = {
    mock_library.DEVICE_NOT_CONNECTED: "the device is not connected",
    mock_library.DRIVER_TIMED_OUT: "the driver timed out",
}


class MockError(Exception):
    """The mock's counterpart of the vendor's HILError."""

    def __init__(self, error_code: int) -> None:
        super().__init__(error_code)
        self.error_code = error_code


def _initial_state(parameters: Parameters, seed: int, fault: Fault) -> Record:
    """Return a Qube at rest, its encoders each a fraction of a count off."""
    random = np.random.default_rng(seed)
    state = new_record(
        mock_library.CARD,
        model=model_record(parameters),
        clock=system_clock(),
        period=PERIOD,
        count_zero=random.uniform(-0.5, 0.5, 2),
        fault=fault.kind,
        fault_size=fault.size,
        fault_time=fault.time,
    )
    state.x[1] = math.pi
    if fault.kind == FaultKind.OFF_CENTRE:
        state.x[0] = min(max(fault.size, -ARM_STOP), ARM_STOP)
        state.count_zero[0] += round(state.x[0] / COUNT)
    elif fault.kind == FaultKind.SWINGING_START:
        state.x[1] += fault.size
    elif fault.kind == FaultKind.COUNTER_START:
        state.count_zero[:] += round(fault.size)
    elif fault.kind == FaultKind.RUBBING_PENDULUM:
        state.model["pendulum_damping"] = 1e-3
    # Friction holds the arm a little away from where the cable is relaxed.
    held = parameters.arm_friction / max(parameters.cable_stiffness, 1e-9)
    state.cable_rest = state.x[0] + random.uniform(-0.5, 0.5) * min(held, 0.2)
    return state


class MockCard:
    """The methods of the vendor's HIL class that `HilDevice` calls."""

    def __init__(self, state: Record) -> None:
        self.state = state
        self._reloaded = 0.0
        self.is_open = False

    def _fail_if(self, kind: FaultKind, code: int, from_start: bool = False) -> None:
        if self.state.fault == kind and (from_start or self.state.struck):
            raise MockError(code)

    def _require_link(self) -> None:
        self._fail_if(FaultKind.UNPLUGGED, mock_library.DEVICE_NOT_CONNECTED)

    def open(self) -> None:
        for kind, code in _OPEN_ERRORS.items():
            self._fail_if(kind, code, from_start=True)
        self.is_open = True

    def close(self) -> None:
        self.is_open = False

    def write_analog(self, _channels: Array, _count: int, volts: Array) -> None:
        self._require_link()
        self._fail_if(FaultKind.WRITE_FAILS, mock_library.DRIVER_TIMED_OUT)
        self.state.written = volts[0]

    def write_digital(self, _channels: Array, _count: int, levels: Array) -> None:
        self._require_link()
        self.state.amplifier_on = bool(levels[0]) and not self.state.watchdog_expired

    def task_create_reader(self, *_: Any) -> int:
        return address_of(self.state)

    def task_set_buffer_overflow_mode(self, *_: Any) -> None:
        self._fail_if(FaultKind.NO_OVERWRITE, _NO_OVERFLOW_MODE, from_start=True)
        self.state.overwrites = True

    def task_start(self, _task: int, _clock: int, frequency: float, _samples: int) -> None:
        self.state.period = 1 / frequency
        self.state.started = now(self.state.clock)
        self.state.sampling[0] = 1

    def task_read(
        self, task: int, _samples: int, _analog: None, counts: Array, status: Array, _other: None
    ) -> int:
        read = c_function(mock_library.task_read).ctypes
        result = int(read(task, 1, 0, counts.ctypes.data, status.ctypes.data, 0))
        if result < 0:
            raise MockError(result)
        return result

    def task_stop(self, _task: int) -> None:
        self.state.sampling[0] = 0

    def watchdog_start(self, timeout: float) -> None:
        self._fail_if(FaultKind.NO_WATCHDOG, _NO_WATCHDOG, from_start=True)
        self.state.watchdog_timeout = timeout
        self.watchdog_reload()

    def watchdog_reload(self) -> bool:
        last, self._reloaded = self._reloaded, time.monotonic()
        self.state.watchdog_reloaded = self.state.samples * self.state.period
        waited = self._reloaded - last
        return bool(waited < self.state.watchdog_timeout)

    def watchdog_stop(self) -> None:
        self.state.watchdog_timeout = 0.0

    def watchdog_clear(self) -> None:
        self.state.watchdog_expired = False

    def _accept(self, *_: Any) -> None:
        """Take a call that changes nothing here: the wiring is fixed, and there is no LED."""

    set_digital_directions = write_other = task_delete = task_get_buffer_overflows = _accept
    watchdog_set_analog_expiration_state = watchdog_set_digital_expiration_state = _accept


class MockDevice(HilDevice):
    """A seeded simulation, which runs as fast as it can unless `real_time` is set."""

    def __init__(
        self,
        parameters: Parameters,
        seed: int = 0,
        real_time: bool = False,
        fault: Fault = NO_FAULT,
    ) -> None:
        super().__init__(Profile(type="mock"))
        self.real_time = real_time
        self.state = _initial_state(parameters, seed, fault)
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
        self.port.card = self.port.task = self._task
        self.port.read = c_function(mock_library.task_read).address
        self.port.write = c_function(mock_library.write_analog).address
        self.port.count_missed = c_function(mock_library.get_buffer_overflows).address
        self.port.reload_watchdog = c_function(mock_library.watchdog_reload).address
