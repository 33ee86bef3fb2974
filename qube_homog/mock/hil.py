"""The vendor's HIL class, over the simulated Qube."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from qube_homog.mock import buffers
from qube_homog.mock.bench import MOTORS, STATUS, MockQube
from qube_homog.mock.buffers import INPUTS, OUTPUTS
from qube_homog.mock.faults import FaultKind
from qube_homog.mock.sdk_names import ErrorCode, HILError
from qube_homog.mock.state import NO_OVERFLOW_MODE, NO_WATCHDOG, OPEN_ERRORS
from qube_homog.mock.tasks import ERROR_ON_OVERFLOW, SYNCHRONIZED, ReaderTask

_ANALOG, _ENCODER, _DIGITAL, _OTHER = range(4)
_FASTEST_TASK = 100_000.0
_DISC_TWINS = (":18920", ":18922")
_OPTIONS = [
    "deadband_compensation",
    "pwm_en",
    "enc0_velocity",
    "enc1_velocity",
    "min_diode_compensation",
    "max_diode_compensation",
]


def _only(kind: int, *values: Any) -> list[Any]:
    """Return the arguments of a call for all four kinds of channel that uses one of them."""
    unused = (None, 0)[: len(values)]
    return [each for k in range(4) for each in (values if k == kind else unused)]


def _card_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method need an open card, and first bring the simulation up to the present."""

    @functools.wraps(method)
    def call(self: "HIL", *arguments: Any, **keywords: Any) -> Any:
        if not self.is_valid():
            raise HILError(-ErrorCode.INVALID_CARD_HANDLE, "The card is not open.")
        with self._qube._lock:
            if self._is_paced:
                self._qube._update()
            self._fail_if(FaultKind.UNPLUGGED, -ErrorCode.DEVICE_NOT_CONNECTED)
            return method(self, *arguments, **keywords)

    return call


class HIL:
    """A card. What a Qube cannot do raises HILError."""

    INFINITE = 2**31 - 1
    bench: ClassVar[MockQube | None] = None

    def __init__(self, card_type: str | None = None, card_identifier: str = "0") -> None:
        self._is_open = False
        if card_type is not None:
            self.open(card_type, card_identifier)

    def _fail_if(self, kind: FaultKind, code: int) -> None:
        if self._struck[0] >> kind.value & 1:
            raise HILError(code)

    def open(self, card_type: str, card_identifier: str = "0") -> None:
        if HIL.bench is None:
            raise HILError(-ErrorCode.BOARD_NOT_FOUND, "mock_hil() has ended.")
        if card_type not in MOTORS:
            raise HILError(
                -ErrorCode.UNRECOGNIZED_BOARD_TYPE, f"The mock is one of {', '.join(MOTORS)}."
            )
        qube = self._qube = HIL.bench
        self._card, self._remarks = qube._card, qube._remarks
        # Views of single fields, which are far quicker to reach than the record's attributes.
        self._struck, self._written, self._expired = (
            memoryview(self._card.base[name]) for name in ("struck", "written", "watchdog_expired")
        )
        for kind, code in OPEN_ERRORS.items():
            self._fail_if(kind, code)
        if qube._is_open:
            raise HILError(-ErrorCode.BOARD_ALREADY_OPEN)
        qube._fit(card_type, any(port in card_identifier for port in _DISC_TWINS))
        if not qube.was_opened:
            qube._origin = time.perf_counter() - qube._time
        self._is_open = qube._is_open = True
        self._is_servo3, self._is_paced = "servo3" in card_type, qube._realtime
        self._tasks: list[ReaderTask] = []
        self._read_now: set[int] = set()
        self._expiry_led: list[float] | None = None
        self._card.expiry_voltage, self._card.expiry_amplifier = 0.0, False
        qube._catch_up = self._catch_up

    def _catch_up(self, moment: float) -> None:
        for task in self._tasks:
            task.catch_up(moment)
        if self._expiry_led and self._expired[0]:
            self._qube.led = (self._expiry_led[0], self._expiry_led[1], self._expiry_led[2])

    def is_valid(self) -> bool:
        return self._is_open and self._qube is HIL.bench

    def close(self) -> None:
        """Close the card. Its outputs stay as they are, as is to be assumed of a real one."""
        if self._is_open:
            self._qube._update()
            self._tasks.clear()
            self._is_open = self._qube._is_open = False

    close_all = close

    def _places(self, groups: Sequence[buffers.Group], arguments: Sequence[Any]) -> list[list[int]]:
        found = [
            buffers.places(group, channels, count, self._remarks) if count else []
            for group, channels, count in zip(groups, arguments[::2], arguments[1::2], strict=True)
        ]
        if (
            groups is INPUTS
            and INPUTS[_OTHER].channels[14001] in found[_OTHER]
            and not self._is_servo3
        ):
            raise HILError(-ErrorCode.INVALID_OTHER_INPUT_CHANNEL, "Only a Servo 3 has 14001.")
        return found

    def _deliver(
        self, samples: list[list[float]], places: list[list[int]], out: Sequence[Any]
    ) -> None:
        for group, wanted, buffer in zip(INPUTS, places, out, strict=True):
            if wanted:
                values = [sample[place] for sample in samples for place in wanted]
                buffers.pack(buffer, group.code, values, self._remarks)

    @_card_call
    def read(self, *arguments: Any) -> None:
        self._fail_if(FaultKind.READ_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        qube, places = self._qube, self._places(INPUTS, arguments[:8])
        wanted, moment = {place for each in places for place in each}, qube._time
        # Stepped time moves on when a script asks for something that it has read already.
        if wanted & self._read_now and not (
            self._is_paced or any(t.is_sampling for t in self._tasks)
        ):
            moment += qube._step
            self._read_now.clear()
        self._read_now |= wanted
        self._deliver([qube._move_to(moment)], places, arguments[8:])

    @_card_call
    def write(self, *arguments: Any) -> None:
        self._fail_if(FaultKind.WRITE_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        for kind, places in enumerate(self._places(OUTPUTS, arguments[:8])):
            if places:
                values = buffers.unpack(
                    arguments[8 + kind], OUTPUTS[kind].code, len(places), self._remarks
                )
                if not self._expired[0]:  # an expired watchdog locks the outputs
                    self._output(kind, places, values)

    def _output(self, kind: int, places: list[int], values: Sequence[float]) -> None:
        if kind == _ANALOG:
            if math.isnan(values[-1]):
                self._remarks["The script wrote NaN volts, which the mock took as 0."] = None
            self._written[0] = 0.0 if math.isnan(values[-1]) else values[-1]  # type: ignore[call-overload]
        elif kind == _DIGITAL:
            stalled = self._qube._sensors[STATUS + 2 : STATUS + 3]
            if not values[-1]:  # disabling clears a stall error
                stalled[0] = self._card.stalled_for = 0.0
            self._card.amplifier_on = bool(values[-1]) and not stalled[0]
        else:
            colour = dict(enumerate(self._qube.led)) | dict(zip(places, values, strict=True))
            self._qube.led = (colour[0], colour[1], colour[2])

    def read_write(self, *arguments: Any) -> None:
        self.read(*arguments[:8], *arguments[16:20])
        self.write(*arguments[8:16], *arguments[20:])

    @_card_call
    def set_encoder_counts(self, channels: Any, num_channels: int, counts: Any) -> None:
        places = buffers.places(INPUTS[_ENCODER], channels, num_channels, self._remarks)
        now = self._qube._move_to(self._qube._time)
        for place, count in zip(
            places, buffers.unpack(counts, "i", num_channels, self._remarks), strict=True
        ):
            self._card.count_zero[place - INPUTS[_ENCODER].channels[0]] += count - now[place]

    @_card_call
    def set_digital_directions(
        self,
        input_channels: Any,
        num_input_channels: int,
        output_channels: Any,
        num_output_channels: int,
    ) -> None:
        buffers.places(INPUTS[_DIGITAL], input_channels, num_input_channels, self._remarks)
        buffers.places(OUTPUTS[_DIGITAL], output_channels, num_output_channels, self._remarks)

    @_card_call
    def set_card_specific_options(self, options: str, size: int) -> None:
        pairs = (option.partition("=") for option in options[:size].split(";") if option.strip())
        chosen = {name.strip(): value.strip() for name, _, value in pairs}
        for name, value in chosen.items():
            if not (self._is_servo3 and name in _OPTIONS):
                raise HILError(-ErrorCode.CARD_SPECIFIC_OPTION_NOT_RECOGNIZED, f"It is '{name}'.")
            if name == "pwm_en" and value not in ("0", "no", "false"):
                raise HILError(
                    -ErrorCode.CARD_SPECIFIC_OPTION_VALUE_NOT_RECOGNIZED, "The mock has no PWM."
                )
        self._qube.options |= chosen

    @_card_call
    def get_string_property(self, property_code: int, buffer_size: int) -> str:
        return "qube-homog mock"

    @_card_call
    def task_create_reader(self, samples_in_buffer: int, *arguments: Any) -> ReaderTask:
        self._tasks.append(
            ReaderTask(self._qube, samples_in_buffer, self._places(INPUTS, arguments))
        )
        return self._tasks[-1]

    def _own(self, task: ReaderTask) -> ReaderTask:
        if task not in self._tasks:
            raise HILError(-ErrorCode.INVALID_TASK_HANDLE)
        return task

    @_card_call
    def task_set_buffer_overflow_mode(self, task: ReaderTask, mode: int) -> None:
        self._fail_if(FaultKind.NO_OVERWRITE, NO_OVERFLOW_MODE)
        if not ERROR_ON_OVERFLOW <= mode <= SYNCHRONIZED:
            raise HILError(-ErrorCode.INVALID_ARGUMENT, f"There is no overflow mode {mode}.")
        self._own(task).mode = mode

    @_card_call
    def task_get_buffer_overflows(self, task: ReaderTask) -> int:
        return self._own(task).overflows

    @_card_call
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

    @_card_call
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

    @_card_call
    def task_stop(self, task: ReaderTask) -> None:
        self._own(task).stop()

    @_card_call
    def task_flush(self, task: ReaderTask) -> None:
        self._own(task)

    @_card_call
    def task_delete(self, task: ReaderTask) -> None:
        self._tasks.remove(self._own(task))

    def task_stop_all(self) -> None:
        for task in self._tasks:
            self.task_stop(task)

    def task_delete_all(self) -> None:
        self._tasks.clear()

    @_card_call
    def _set_expiration(self, kind: int, channels: Any, count: int, states: Any) -> None:
        places = buffers.places(OUTPUTS[kind], channels, count, self._remarks)
        values = buffers.unpack(states, "i" if kind == _DIGITAL else "d", count, self._remarks)
        for place, value in zip(places, values, strict=True):
            if kind == _ANALOG:
                self._card.expiry_voltage = value
            elif kind == _DIGITAL:
                self._card.expiry_amplifier = value in (1, 3)  # high, or no change
            else:
                self._expiry_led = self._expiry_led or [0.0] * 3
                self._expiry_led[place] = value

    @_card_call
    def watchdog_start(self, timeout: float) -> None:
        self._fail_if(FaultKind.NO_WATCHDOG, NO_WATCHDOG)
        self._card.watchdog_timeout, self._card.watchdog_reloaded = timeout, self._qube._time

    @_card_call
    def watchdog_reload(self) -> bool:
        self._card.watchdog_reloaded = self._qube._time
        return not self._expired[0]

    @_card_call
    def watchdog_is_expired(self) -> bool:
        return bool(self._expired[0])

    @_card_call
    def watchdog_clear(self) -> None:
        self._card.watchdog_expired, self._card.watchdog_reloaded = False, self._qube._time

    @_card_call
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
