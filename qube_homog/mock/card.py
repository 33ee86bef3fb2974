"""A card of the simulated Qube: opening it, and the calls that act at once."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from qube_homog.mock import buffers
from qube_homog.mock.buffers import INPUTS, OUTPUTS
from qube_homog.mock.faults import FaultKind
from qube_homog.mock.qube import STATUS, MockQube
from qube_homog.mock.sdk_names import ErrorCode, HILError
from qube_homog.mock.state import OPEN_ERRORS
from qube_homog.mock.tasks import ReaderTask
from qube_homog.qube.parameters import MOTORS

ANALOG, ENCODER, DIGITAL, OTHER = range(4)
_DISC_TWINS = (":18920", ":18922")
_OPTIONS = [
    "deadband_compensation",
    "pwm_en",
    "enc0_velocity",
    "enc1_velocity",
    "min_diode_compensation",
    "max_diode_compensation",
]


def card_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method need an open card, and first bring the simulation up to the present."""

    @functools.wraps(method)
    def call(self: "Card", *arguments: Any, **keywords: Any) -> Any:
        if not self.is_valid():
            raise HILError(-ErrorCode.INVALID_CARD_HANDLE, "The card is not open.")
        with self._qube._lock:
            if self._is_paced:
                self._qube._update()
            self._fail_if(FaultKind.UNPLUGGED, -ErrorCode.DEVICE_NOT_CONNECTED)
            return method(self, *arguments, **keywords)

    return call


class Card:
    """A card. What a Qube cannot do raises HILError."""

    bench: ClassVar[MockQube | None] = None

    def __init__(self, card_type: str | None = None, card_identifier: str = "0") -> None:
        self._is_open = False
        if card_type is not None:
            self.open(card_type, card_identifier)

    def _fail_if(self, kind: FaultKind, code: int) -> None:
        if self._struck[0] >> kind.value & 1:
            raise HILError(code)

    def open(self, card_type: str, card_identifier: str = "0") -> None:
        if Card.bench is None:
            raise HILError(-ErrorCode.BOARD_NOT_FOUND, "mock_hil() has ended.")
        if card_type not in MOTORS:
            raise HILError(
                -ErrorCode.UNRECOGNIZED_BOARD_TYPE, f"The mock is one of {', '.join(MOTORS)}."
            )
        qube = self._qube = Card.bench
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
        return self._is_open and self._qube is Card.bench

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
        wants_tachometer = groups is INPUTS and INPUTS[OTHER].channels[14001] in found[OTHER]
        if wants_tachometer and not self._is_servo3:
            raise HILError(-ErrorCode.INVALID_OTHER_INPUT_CHANNEL, "Only a Servo 3 has 14001.")
        return found

    def _deliver(
        self, samples: list[list[float]], places: list[list[int]], out: Sequence[Any]
    ) -> None:
        for group, wanted, buffer in zip(INPUTS, places, out, strict=True):
            if wanted:
                values = [sample[place] for sample in samples for place in wanted]
                buffers.pack(buffer, group.code, values, self._remarks)

    @card_call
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

    @card_call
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
        if kind == ANALOG:
            if math.isnan(values[-1]):
                self._remarks["The script wrote NaN volts, which the mock took as 0."] = None
            self._written[0] = 0.0 if math.isnan(values[-1]) else values[-1]  # type: ignore[call-overload]
        elif kind == DIGITAL:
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

    @card_call
    def set_encoder_counts(self, channels: Any, num_channels: int, counts: Any) -> None:
        places = buffers.places(INPUTS[ENCODER], channels, num_channels, self._remarks)
        now = self._qube._move_to(self._qube._time)
        for place, count in zip(
            places, buffers.unpack(counts, "i", num_channels, self._remarks), strict=True
        ):
            self._card.count_zero[place - INPUTS[ENCODER].channels[0]] += count - now[place]

    @card_call
    def set_digital_directions(
        self,
        input_channels: Any,
        num_input_channels: int,
        output_channels: Any,
        num_output_channels: int,
    ) -> None:
        buffers.places(INPUTS[DIGITAL], input_channels, num_input_channels, self._remarks)
        buffers.places(OUTPUTS[DIGITAL], output_channels, num_output_channels, self._remarks)

    @card_call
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

    @card_call
    def get_string_property(self, property_code: int, buffer_size: int) -> str:
        return "qube-homog mock"
