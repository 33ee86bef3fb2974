"""What the runtime needs of a device: a few methods, and a port that the compiled loop can call."""

import ctypes
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import function_address
from qube_homog._base.jit import inlined
from qube_homog._base.native import call
from qube_homog._base.records import ZEROS, Record
from qube_homog.core.qube import PERIOD
from qube_homog.devices.profile import Profile


class Port(Record):
    """A device's functions and buffers. They have the signatures of the HIL library's."""

    read: int = 0  # hil_task_read
    write: int = 0  # hil_write_analog
    write_digital: int = 0  # hil_write_digital, or 0 where the calls need the GIL
    count_missed: int = 0  # hil_task_get_buffer_overflows, or 0
    reload_watchdog: int = 0  # hil_watchdog_reload, or 0
    truth: int = 0  # where a simulation keeps its true state, or 0
    card: int = 0
    task: int = 0
    queues_samples: bool = False  # a late read gets the oldest sample, not the newest
    motor_is_cut: bool = False  # at this sample, by a link that has not heard from the PC
    arm_sign: int = 0
    pendulum_sign: int = 0
    motor_sign: int = 0
    motor_channel: Annotated[Array, 1, "u4"] = ZEROS
    amplifier_channel: Annotated[Array, 1, "u4"] = ZEROS
    volts: Annotated[Array, 1] = ZEROS
    zeros: Annotated[Array, 1] = ZEROS  # 0 V, and a low level
    counts: Annotated[Array, 2, "i4"] = ZEROS
    status: Annotated[Array, 3, "i1"] = ZEROS


CALLBACK_FAILED = -(2**30)
_STEP_TIME_LIMIT, _TWIN_STEP_TIME_LIMIT = 1.0, 5.0


@inlined
def read_sample(port: Port) -> int:
    """Wait for the next sample. Return 1, or 0 if sampling stopped, or a negative error code."""
    return int(call(port.read, (port.task, 1, 0, port.counts, port.status, 0)))


@inlined
def last_sample(port: Port) -> tuple[int, int, int]:
    """Return both counts in the model's signs, and the fault bits."""
    status = (port.status[0] != 0) + 2 * (port.status[1] != 0) + 4 * (port.status[2] != 0)
    return port.arm_sign * port.counts[0], port.pendulum_sign * port.counts[1], status


@inlined
def write_voltage(port: Port, volts: float) -> int:
    port.volts[0] = port.motor_sign * volts + 0.0  # never −0
    return int(call(port.write, (port.card, port.motor_channel, 1, port.volts)))


@inlined
def cut_motor(port: Port) -> None:
    """Set 0 V and disable the amplifier, where that needs no GIL."""
    if port.write_digital:
        call(port.write, (port.card, port.motor_channel, 1, port.zeros))
        call(port.write_digital, (port.card, port.amplifier_channel, 1, port.zeros))


class Device(ABC):
    """A Qube. Call `open`, then `start` and `stop` for each run, then `close`.

    The last two never raise.
    """

    real_time = True
    lockstep = False  # a virtual twin: it waits for the loop, and may itself be slow or stall
    has_truth = False  # `port.truth` points to its true state
    # Seconds from sampling the encoders until the answering voltage reaches the Qube, if `open`
    # can measure that.
    measured_delay: float | None = None

    def __init__(self, profile: Profile) -> None:
        self.profile, self.board = profile, profile.board
        self.notices: list[str] = []
        self.port = Port(
            arm_sign=profile.signs.arm,
            pendulum_sign=profile.signs.pendulum,
            motor_sign=profile.signs.motor,
            motor_channel=np.array([profile.channels.motor]),
            amplifier_channel=np.array([profile.channels.amplifier_enable]),
        )
        self.shutdown_problems: list[str] = []
        self.period = PERIOD
        self.call_times: dict[str, list[float]] = {}  # in seconds, as `time_calls` found them
        self.calls_python = False
        self._halted = False
        self._callers: list[threading.Thread] = []
        self._callbacks: list[object] = []
        self._callback_error: BaseException | None = None

    @property
    def has_watchdog(self) -> bool:
        return bool(self.port.reload_watchdog)

    @abstractmethod
    def open(self, period: float = PERIOD) -> None:
        """Connect and fill in the port, with the motor off. Leave nothing open on failure."""

    @abstractmethod
    def watchdog_works(self) -> bool:
        """Let the watchdog expire at 0 V, and tell whether it did. Call it before `start`."""

    @abstractmethod
    def time_calls(self) -> float:
        """Fill in `call_times` with the motor off, and return the shortest period they allow."""

    def allow_start(self) -> None:
        """Undo `stop`, after which a `start` that was under way must not enable the motor."""
        self._halted = False

    @abstractmethod
    def start(self) -> None:
        """Start sampling, and enable the motor."""

    @abstractmethod
    def stop(self) -> None:
        """Set 0 V, disable the motor, and end any read that waits."""

    @abstractmethod
    def close(self) -> None:
        """Release the device."""

    def explain(self, code: int) -> str:
        """Put into words an error code that one of the port's functions returned."""
        return self.describe(self._callback_error) if self._callback_error else f"error {code}"

    def describe(self, error: BaseException) -> str:
        return str(error) or type(error).__name__

    def _through_python(self, function: Callable[[], int]) -> int:
        """Return the address of a C function that calls `function` and ignores its arguments."""

        def guarded() -> int:
            try:
                return function()
            except BaseException as error:  # noqa: BLE001 (it cannot cross compiled code)
                self._callback_error = self._callback_error or error
                return CALLBACK_FAILED

        self.calls_python = True
        self._callbacks.append(ctypes.CFUNCTYPE(ctypes.c_int32)(guarded))
        return function_address(self._callbacks[-1])

    def wait_for(self, caller: threading.Thread) -> None:
        """Let the shutdown's steps wait for a thread that may be inside a call to the device."""
        self._callers.append(caller)

    def _shutdown_step(
        self, name: str, step: Callable[[], object], is_urgent: bool = False
    ) -> None:
        """Run one step so that neither an error nor a hang keeps the motor on.

        The vendor does not promise that calls may overlap. So a step waits until all earlier calls
        have returned, however long that takes, unless it `is_urgent`.
        """
        outcome: list[str | None] = []
        self._callers = [each for each in self._callers if each.is_alive()]
        earlier = [] if is_urgent else list(self._callers)

        def attempt() -> None:
            try:
                for each in earlier:
                    each.join()
                step()
                outcome.append(None)
            except Exception as error:  # noqa: BLE001
                outcome.append(self.describe(error))

        thread = threading.Thread(target=attempt, name=name, daemon=True)
        try:
            thread.start()
            self._callers.append(thread)
            thread.join(_TWIN_STEP_TIME_LIMIT if self.lockstep else _STEP_TIME_LIMIT)
        except RuntimeError:  # the system has no thread to spare
            earlier.clear()
            attempt()
        is_held_up = any(each.is_alive() for each in earlier)
        silence = "an earlier call has not returned" if is_held_up else "no answer"
        if problem := outcome[0] if outcome else silence:
            self.shutdown_problems.append(f"could not {name}: {problem}")
