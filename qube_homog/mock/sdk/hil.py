"""The vendor's HIL class: a card with tasks and a watchdog, and every form of its calls."""

import time
from collections.abc import Callable
from typing import Any

from qube_homog.mock.faults import FaultKind
from qube_homog.mock.sdk import buffers
from qube_homog.mock.sdk.buffers import INPUTS, OUTPUTS, Group
from qube_homog.mock.sdk.card import ANALOG, DIGITAL, ENCODER, PWM, SUPPLY_VOLTAGE, Card, card_call
from qube_homog.mock.sdk.names import TABLE, ErrorCode, HILError, Version, conform, unsimulated
from qube_homog.mock.sdk.tasks import ERROR_ON_OVERFLOW, SYNCHRONIZED, Reader, Task, Writer
from qube_homog.mock.state import NO_OVERFLOW_MODE, NO_WATCHDOG, clear_watchdog

_FASTEST_TASK = 100_000.0


def _only(kind: int, *values: Any) -> list[Any]:
    """Return the arguments of a call for all four kinds of channel that uses one of them."""
    unused = (None, 0)[: len(values)]
    return [each for k in range(4) for each in (values if k == kind else unused)]


class HIL(Card):
    """What a script gets from `quanser.hardware`."""

    @staticmethod
    def get_version() -> Version:
        return Version(20, 25, 0, 0, 0)  # of the wrapper that the mock was compared with

    @card_call
    def get_string_property(self, _code: int, _size: int) -> str:
        return "qube-homog mock"

    @card_call
    def task_create_reader(self, depth: int, *channels: Any) -> Task:
        self._tasks.append(Reader(self._bench, depth, self._places(INPUTS, channels)))
        return self._tasks[-1]

    @card_call
    def task_create_writer(self, depth: int, *channels: Any) -> Task:
        task = Writer(self._bench, depth, self._places(OUTPUTS, channels))
        task.output = self._output
        self._tasks.append(task)
        return task

    def _own(self, task: Task, kind: type[Task] = Task, count: int = 0) -> Task:
        if task not in self._tasks:
            raise HILError(-ErrorCode.INVALID_TASK_HANDLE)
        if not isinstance(task, kind):
            codes = ErrorCode.READING_FROM_WRITE_ONLY_TASK, ErrorCode.WRITING_TO_READ_ONLY_TASK
            raise HILError(-codes[kind is Writer])
        if count > task.depth:
            raise HILError(-ErrorCode.TOO_MANY_SAMPLES_FOR_BUFFER)
        return task

    @card_call
    def task_set_buffer_overflow_mode(self, task: Task, mode: int) -> None:
        self._fail_if(FaultKind.NO_OVERWRITE, NO_OVERFLOW_MODE)
        if not ERROR_ON_OVERFLOW <= mode <= SYNCHRONIZED:
            raise HILError(-ErrorCode.INVALID_ARGUMENT, f"There is no overflow mode {mode}.")
        self._own(task).mode = mode

    @card_call
    def task_get_buffer_overflows(self, task: Task) -> int:
        return self._own(task).overflows

    @card_call
    def task_start(self, task: Task, _clock: int, frequency: float, count: int) -> None:
        if not 0 <= count < 2**32:
            raise OverflowError("num_samples does not fit an unsigned 32-bit integer")
        if not 0 < frequency <= _FASTEST_TASK:
            high = frequency > 0
            raise HILError(
                -(ErrorCode.CLOCK_FREQUENCY_TOO_HIGH if high else ErrorCode.CLOCK_FREQUENCY_TOO_LOW)
            )
        if any(each.is_sampling and type(each) is type(task) for each in self._tasks):
            raise HILError(
                -ErrorCode.HARDWARE_CLOCK_IN_USE, "The mock runs one reader and one writer at most."
            )
        self._own(task).start(self._bench.time, frequency, count)
        self._bench.shared.has_task = True

    def _wait(self, task: Task, attempt: Callable[..., Any], *arguments: Any) -> Any:
        """Repeat an attempt until it gives a result. Other threads may use the card meanwhile."""
        while (result := attempt(task, *arguments)) is None:
            time.sleep(min(max(task.next_due - self._bench.now(), 1e-5), 0.01))
        return result

    def _reach(self, task: Task, is_ready: Callable[[], bool]) -> bool:
        """Step time until the task is ready or over. Real time is left to pass by itself."""
        while task.is_sampling and not is_ready():
            if self._is_paced:
                return False
            self._catch_up(task.next_due)
        return True

    def _require_no_overflow(self, task: Task) -> None:
        if task.overflows and task.mode == ERROR_ON_OVERFLOW:
            raise HILError(-ErrorCode.BUFFER_OVERFLOW)

    @card_call
    def _take(self, task: Task, count: int, out: tuple[Any, ...]) -> int | None:
        self._own(task, Reader, count)
        self._fail_if(FaultKind.READ_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        if self._struck[0]:
            if self._struck[0] >> FaultKind.NO_SAMPLE.value & 1:
                return 0
            if self._struck[0] >> FaultKind.READ_BLOCKS.value & 1 and task.is_sampling:
                return None
            if skipped := self._card.samples_to_skip:
                self._card.samples_to_skip = 0
                self._bench.shared.origin -= skipped * task.period
                self._bench.move_to(task.next_due + skipped * task.period)
        if not self._reach(task, lambda: len(task.queue) >= count):
            return None
        self._require_no_overflow(task)
        samples = [task.queue.popleft() for _ in range(min(count, len(task.queue)))]
        self._deliver(samples, task.places, out)
        return len(samples)

    def task_read(self, task: Task, count: int, *out: Any) -> int:
        return int(self._wait(task, self._take, count, out))

    @card_call
    def _give(self, task: Task, count: int, given: tuple[Any, ...]) -> int | None:
        self._own(task, Writer, count)
        self._fail_if(FaultKind.WRITE_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        self._require_no_overflow(task)
        if not self._reach(task, lambda: len(task.queue) + count <= task.depth):
            return None
        count = min(count, task.depth - len(task.queue))
        task.queue.extend(self._collect(count, task.places, given))
        return count

    def task_write(self, task: Task, count: int, *given: Any) -> int:
        return int(self._wait(task, self._give, count, given))

    @card_call
    def _drain(self, task: Task) -> bool | None:
        is_reader = isinstance(self._own(task), Reader)
        return is_reader or self._reach(task, lambda: not task.queue) or None

    def task_flush(self, task: Task) -> None:
        self._wait(task, self._drain)

    @card_call
    def task_stop(self, task: Task) -> None:
        self._own(task).stop()
        self._bench.shared.has_task = any(each.is_sampling for each in self._tasks)

    @card_call
    def task_delete(self, task: Task) -> None:
        self.task_stop(task)
        self._tasks.remove(task)

    @card_call
    def task_stop_all(self) -> None:
        for task in self._tasks:
            self.task_stop(task)

    @card_call
    def task_delete_all(self) -> None:
        self.task_stop_all()
        self._tasks.clear()

    @card_call
    def _set_expiration(self, kind: int, channels: Any, count: int, states: Any) -> None:
        places = self._places(OUTPUTS, _only(kind, channels, count))[kind]
        values = buffers.unpack(states, "i" if kind == DIGITAL else "d", count, self._remark)
        for place, value in zip(places, values, strict=True):
            if kind in (ANALOG, PWM):
                self._card.expiry_voltage = value * (SUPPLY_VOLTAGE if kind == PWM else 1.0)
            elif kind == DIGITAL:
                self._card.expiry_amplifier = value in (1, 3)  # high, or no change
            else:
                self._expiry_led = self._expiry_led or [0.0] * 3
                self._expiry_led[place] = value

    @card_call
    def watchdog_start(self, timeout: float) -> None:
        self._fail_if(FaultKind.NO_WATCHDOG, NO_WATCHDOG)
        self._card.watchdog_timeout, self._card.watchdog_reloaded = timeout, self._bench.time

    @card_call
    def watchdog_reload(self) -> bool:
        self._card.watchdog_reloaded = self._bench.time
        return not self._expired[0]

    @card_call
    def watchdog_is_expired(self) -> bool:
        return bool(self._expired[0])

    @card_call
    def watchdog_clear(self) -> None:
        clear_watchdog(self._card)
        self._bench.read_at(0.0)  # for the history

    @card_call
    def watchdog_stop(self) -> None:
        self._card.watchdog_timeout = 0.0

    def __getattr__(self, name: str) -> Callable[..., None]:
        """Stand in for a method of a newer SDK."""
        if not name.startswith(("set_", "get_", "read_", "write_", "task_", "watchdog_")):
            raise AttributeError(name)
        return unsimulated(f"HIL.{name}", HILError)


def _add_methods_for(kind: int, read: str, written: str) -> None:
    """Give HIL the forms of its calls that take one kind of channel."""

    def read_one(self: HIL, channels: Any, count: int, buffer: Any) -> None:
        Card.read(self, *_only(kind, channels, count), *_only(kind, buffer))

    def write_one(self: HIL, channels: Any, count: int, buffer: Any) -> None:
        Card.write(self, *_only(kind, channels, count), *_only(kind, buffer))

    def both(self: HIL, *arguments: Any) -> None:
        read_one(self, arguments[0], arguments[1], arguments[4])
        write_one(self, arguments[2], arguments[3], arguments[5])

    def creating(general: Callable[..., Task]) -> Callable[..., Task]:
        return lambda self, depth, *channels: general(self, depth, *_only(kind, *channels))

    def moving(general: Callable[..., int]) -> Callable[..., int]:
        return lambda self, task, count, buffer: general(self, task, count, *_only(kind, buffer))

    for name, method in {
        f"read_{read}": read_one,
        f"write_{written}": write_one,
        f"read_{read}_write_{written}": both,
        f"task_create_{read}_reader": creating(HIL.task_create_reader),
        f"task_create_{written}_writer": creating(HIL.task_create_writer),
        f"task_read_{read}": moving(HIL.task_read),
        f"task_write_{written}": moving(HIL.task_write),
        f"watchdog_set_{written}_expiration_state": lambda self, *rest: self._set_expiration(
            kind, *rest
        ),
    }.items():
        setattr(HIL, name, method)


def _accept(name: str, group: Group, only: int | None = None) -> None:
    """Give HIL a setting that changes nothing here, or that has `only` one value which does not."""

    def setting(self: HIL, channels: Any, count: int, values: Any, *_: Any) -> None:
        buffers.places(group, channels, count, self._remark)
        if only is not None and set(buffers.unpack(values, "i", count, self._remark)) - {only}:
            unsimulated(f"HIL.{name} with any value but {only}", HILError)()

    setattr(HIL, name, card_call(setting))


for _kind, _read in enumerate(("analog", "encoder", "digital", "other")):
    _add_methods_for(_kind, _read, _read.replace("encoder", "pwm"))
_accept("set_analog_input_ranges", INPUTS[ANALOG])
_accept("set_analog_output_ranges", OUTPUTS[ANALOG])
_accept("set_encoder_filter_frequency", INPUTS[ENCODER])
_accept("set_encoder_quadrature_mode", INPUTS[ENCODER], only=4)
_accept("set_pwm_frequency", OUTPUTS[PWM])
_accept("set_pwm_mode", OUTPUTS[PWM], only=0)  # the duty cycle
conform(HIL, TABLE["hardware.hil"]["HIL"], HILError)
