"""The vendor's HIL class: a card with reader tasks and a watchdog, and every form of its calls."""

import time
from collections.abc import Callable
from typing import Any

from qube_homog.mock import buffers
from qube_homog.mock.buffers import INPUTS, OUTPUTS
from qube_homog.mock.card import ANALOG, DIGITAL, Card, card_call
from qube_homog.mock.faults import FaultKind
from qube_homog.mock.sdk_names import ErrorCode, HILError
from qube_homog.mock.state import NO_OVERFLOW_MODE, NO_WATCHDOG
from qube_homog.mock.tasks import ERROR_ON_OVERFLOW, SYNCHRONIZED, ReaderTask

_FASTEST_TASK = 100_000.0


def _only(kind: int, *values: Any) -> list[Any]:
    """Return the arguments of a call for all four kinds of channel that uses one of them."""
    unused = (None, 0)[: len(values)]
    return [each for k in range(4) for each in (values if k == kind else unused)]


class HIL(Card):
    """What a script gets from `quanser.hardware`."""

    INFINITE = 2**31 - 1

    @card_call
    def task_create_reader(self, samples_in_buffer: int, *arguments: Any) -> ReaderTask:
        self._tasks.append(
            ReaderTask(self._qube, samples_in_buffer, self._places(INPUTS, arguments))
        )
        return self._tasks[-1]

    def _own(self, task: ReaderTask) -> ReaderTask:
        if task not in self._tasks:
            raise HILError(-ErrorCode.INVALID_TASK_HANDLE)
        return task

    @card_call
    def task_set_buffer_overflow_mode(self, task: ReaderTask, mode: int) -> None:
        self._fail_if(FaultKind.NO_OVERWRITE, NO_OVERFLOW_MODE)
        if not ERROR_ON_OVERFLOW <= mode <= SYNCHRONIZED:
            raise HILError(-ErrorCode.INVALID_ARGUMENT, f"There is no overflow mode {mode}.")
        self._own(task).mode = mode

    @card_call
    def task_get_buffer_overflows(self, task: ReaderTask) -> int:
        return self._own(task).overflows

    @card_call
    def task_start(self, task: ReaderTask, clock: int, frequency: float, num_samples: int) -> None:
        if not 0 <= num_samples < 2**32:
            raise OverflowError("num_samples does not fit an unsigned 32-bit integer")
        if not 0 < frequency <= _FASTEST_TASK:
            high = frequency > 0
            raise HILError(
                -(ErrorCode.CLOCK_FREQUENCY_TOO_HIGH if high else ErrorCode.CLOCK_FREQUENCY_TOO_LOW)
            )
        if any(each.is_sampling for each in self._tasks):
            raise HILError(-ErrorCode.HARDWARE_CLOCK_IN_USE, "The mock runs one task at a time.")
        self._own(task).start(self._qube._time, frequency, num_samples)

    @card_call
    def _take(self, task: ReaderTask, count: int) -> list[list[float]] | None:
        """Return that many samples, or all that will come, or None while they are not yet due."""
        qube = self._qube
        if count > self._own(task).depth:
            raise HILError(-ErrorCode.TOO_MANY_SAMPLES_FOR_BUFFER)
        self._fail_if(FaultKind.READ_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        if self._struck[0]:
            if self._struck[0] >> FaultKind.NO_SAMPLE.value & 1:
                return []
            if self._struck[0] >> FaultKind.READ_BLOCKS.value & 1 and task.is_sampling:
                return None
            if skipped := self._card.samples_to_skip:
                self._card.samples_to_skip = 0
                qube._origin -= skipped * task.period
                qube._move_to(task.next_due + skipped * task.period)
        while len(task.queue) < count and task.is_sampling:
            if self._is_paced:
                return None
            task.catch_up(task.next_due)
        if task.overflows and task.mode == ERROR_ON_OVERFLOW:
            raise HILError(-ErrorCode.BUFFER_OVERFLOW)
        return [task.queue.popleft() for _ in range(min(count, len(task.queue)))]

    def task_read(self, task: ReaderTask, num_samples: int, *out: Any) -> int:
        while (samples := self._take(task, num_samples)) is None:
            time.sleep(min(max(task.next_due - self._qube._now(), 1e-5), 0.01))
        self._deliver(samples, task.places, out)
        return len(samples)

    @card_call
    def task_stop(self, task: ReaderTask) -> None:
        self._own(task).stop()

    @card_call
    def task_flush(self, task: ReaderTask) -> None:
        self._own(task)

    @card_call
    def task_delete(self, task: ReaderTask) -> None:
        self._tasks.remove(self._own(task))

    def task_stop_all(self) -> None:
        for task in self._tasks:
            self.task_stop(task)

    def task_delete_all(self) -> None:
        self._tasks.clear()

    @card_call
    def _set_expiration(self, kind: int, channels: Any, count: int, states: Any) -> None:
        places = buffers.places(OUTPUTS[kind], channels, count, self._remarks)
        values = buffers.unpack(states, "i" if kind == DIGITAL else "d", count, self._remarks)
        for place, value in zip(places, values, strict=True):
            if kind == ANALOG:
                self._card.expiry_voltage = value
            elif kind == DIGITAL:
                self._card.expiry_amplifier = value in (1, 3)  # high, or no change
            else:
                self._expiry_led = self._expiry_led or [0.0] * 3
                self._expiry_led[place] = value

    @card_call
    def watchdog_start(self, timeout: float) -> None:
        self._fail_if(FaultKind.NO_WATCHDOG, NO_WATCHDOG)
        self._card.watchdog_timeout, self._card.watchdog_reloaded = timeout, self._qube._time

    @card_call
    def watchdog_reload(self) -> bool:
        self._card.watchdog_reloaded = self._qube._time
        return not self._expired[0]

    @card_call
    def watchdog_is_expired(self) -> bool:
        return bool(self._expired[0])

    @card_call
    def watchdog_clear(self) -> None:
        self._card.watchdog_expired, self._card.watchdog_reloaded = False, self._qube._time

    @card_call
    def watchdog_stop(self) -> None:
        self._card.watchdog_timeout = 0.0

    def __getattr__(self, name: str) -> Callable[..., None]:
        if not name.startswith(("set_", "get_", "read_", "write_", "task_", "watchdog_")):
            raise AttributeError(name)

        def unsupported(*_: Any, **__: Any) -> None:
            raise HILError(-ErrorCode.FUNCTION_NOT_SUPPORTED, f"The mock has no {name}.")

        return unsupported


def _add_methods_for(kind: int, read: str, written: str) -> None:
    """Give HIL the forms of its calls that take one kind of channel."""

    def read_one(self: HIL, channels: Any, num_channels: int, buffer: Any) -> None:
        self.read(*_only(kind, channels, num_channels), *_only(kind, buffer))

    def write_one(self: HIL, channels: Any, num_channels: int, buffer: Any) -> None:
        self.write(*_only(kind, channels, num_channels), *_only(kind, buffer))

    def both(self: HIL, *arguments: Any) -> None:
        read_one(self, arguments[0], arguments[1], arguments[4])
        write_one(self, arguments[2], arguments[3], arguments[5])

    def create(self: HIL, samples_in_buffer: int, channels: Any, num_channels: int) -> Any:
        return self.task_create_reader(samples_in_buffer, *_only(kind, channels, num_channels))

    def task_read(self: HIL, task: ReaderTask, num_samples: int, buffer: Any) -> int:
        return self.task_read(task, num_samples, *_only(kind, buffer))

    def expire(self: HIL, channels: Any, num_channels: int, states: Any) -> None:
        self._set_expiration(kind, channels, num_channels, states)

    for name, method in {
        f"read_{read}": read_one,
        f"write_{written}": write_one,
        f"read_{read}_write_{written}": both,
        f"task_create_{read}_reader": create,
        f"task_read_{read}": task_read,
        f"watchdog_set_{written}_expiration_state": expire,
    }.items():
        setattr(HIL, name, method)


for _kind, _read in enumerate(("analog", "encoder", "digital", "other")):
    _add_methods_for(_kind, _read, _read.replace("encoder", "pwm"))
