"""A card of the simulated Qube: opening it, and the calls that act at once."""

import functools
import math
import re
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from qube_homog.core.qube import MOTORS
from qube_homog.mock.children._qube_homog_children import bench_folder
from qube_homog.mock.faults import FaultKind
from qube_homog.mock.sdk import buffers
from qube_homog.mock.sdk.buffers import INPUTS, OUTPUTS
from qube_homog.mock.sdk.names import ErrorCode, HILError
from qube_homog.mock.sdk.shared_qube import SERVO_3, STATUS, Bench, join
from qube_homog.mock.sdk.tasks import Reader, Task
from qube_homog.mock.state import OPEN_ERRORS

_USUAL_COMPENSATION = "0.3"  # V, since version 24.0 of the SDK
_SWITCHES = {"0": False, "no": False, "false": False, "1": True, "yes": True, "true": True}
_NUMBERS = (
    "deadband_compensation",
    "enc0_velocity",
    "enc1_velocity",
    "min_diode_compensation",
    "max_diode_compensation",
)


def parse_options(text: str) -> dict[str, str]:
    pairs = (option.partition("=") for option in re.split("[;,]", text) if option.strip())
    return {name.strip(): value.strip() for name, _, value in pairs}


def require_known(options: dict[str, str], is_servo3: bool) -> None:
    for name, value in options.items():
        if not (is_servo3 and name in (*_NUMBERS, "pwm_en")):
            raise HILError(-ErrorCode.CARD_SPECIFIC_OPTION_NOT_RECOGNIZED, f"It is '{name}'.")
        is_number = re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d)?", value)
        if not (value.lower() in _SWITCHES if name == "pwm_en" else is_number):
            code = ErrorCode.CARD_SPECIFIC_OPTION_VALUE_NOT_RECOGNIZED
            raise HILError(-code, f"It is '{name}={value}'.")


def uses_pwm(options: dict[str, str]) -> bool:
    return _SWITCHES.get(options.get("pwm_en", "0").lower(), False)


def compensation(options: dict[str, str]) -> float:
    """Return the volts that a Servo 3's driver adds to the size of any voltage but 0."""
    volts = float(options.get("deadband_compensation", _USUAL_COMPENSATION))
    return 0.0 if uses_pwm(options) else volts


ANALOG, ENCODER, DIGITAL, OTHER = range(4)
PWM = ENCODER  # its place among the outputs
SUPPLY_VOLTAGE = 24.0  # of a duty cycle of 1
_DISC_TWINS = (":18920", ":18922")


def card_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method need an open card, and first bring the simulation up to the present."""

    def act(self: "Card", arguments: tuple[Any, ...]) -> Any:
        if self._is_paced:
            self._bench.move_to(self._bench.now())
        self._fail_if(FaultKind.UNPLUGGED, -ErrorCode.DEVICE_NOT_CONNECTED)
        return method(self, *arguments)

    @functools.wraps(method)
    def call(self: "Card", *arguments: Any) -> Any:
        if not self.is_valid():
            why = "The mock has ended." if self._is_open else "The card is not open."
            raise HILError(-ErrorCode.INVALID_CARD_HANDLE, why)
        return self._bench.turns.run(act, self, arguments)

    return call


class Card:
    """A card. What a Qube cannot do raises HILError."""

    bench: ClassVar[Bench | None] = None  # in a child process, its ancestor's is used
    _opened: ClassVar["Card | None"] = None
    _is_open = False

    def __init__(self, card_type: str | None = None, card_identifier: str = "0") -> None:
        if card_type is not None:
            self.open(card_type, card_identifier)

    def _fail_if(self, kind: FaultKind, code: int) -> None:
        if self._struck[0] >> kind.value & 1:
            raise HILError(code)

    def open(self, card_type: str, card_identifier: str = "0") -> None:
        self.close()
        folder = bench_folder()
        bench = Card.bench or (join(folder) if folder else None)
        if not (bench and bench.shared.is_live):
            raise HILError(
                -ErrorCode.BOARD_NOT_FOUND,
                "This HIL is the mock's, and no mock is running. Open the card inside mock_hil(), "
                "or in a test that has the fixture mock_hil.",
            )
        if card_type not in MOTORS:
            raise HILError(
                -ErrorCode.UNRECOGNIZED_BOARD_TYPE, f"The mock is one of {', '.join(MOTORS)}."
            )
        self._bench, self._card, self._remark = bench, bench.card, bench.remark
        self._struck, self._written, self._expired, self._is_live = (
            bench.cells[name] for name in ("struck", "written", "watchdog_expired", "is_live")
        )
        bench.turns.run(self._take_over, card_type, str(card_identifier))

    def _take_over(self, card_type: str, identifier: str) -> None:
        bench, shared = self._bench, self._bench.shared
        for kind, code in OPEN_ERRORS.items():
            self._fail_if(kind, code)
        if shared.is_open and bench.ownership.is_ours:
            raise HILError(-ErrorCode.BOARD_ALREADY_OPEN)
        if not bench.ownership.take() and shared.is_open:
            raise HILError(-ErrorCode.BOARD_IN_USE, "Another process has it open.")
        bench.move_to(bench.now())
        if shared.is_open:
            left = bench.what_is_left_on()
            self._remark(f"A process ended with the card open{f' and {left}' if left else ''}.")
        bench.fit(card_type, any(port in identifier for port in _DISC_TWINS))
        if not bench.was_opened:
            shared.origin = time.perf_counter() - bench.time
        self._is_open = shared.is_open = True
        self._is_servo3, self._is_paced = card_type == SERVO_3, bool(shared.is_realtime)
        self._step = float(shared.step)
        self._tasks: list[Task] = []
        self._read_now: set[int] = set()
        self._expiry_led: list[float] | None = None
        self._card.expiry_voltage, self._card.expiry_amplifier = 0.0, False
        self._use_options({})
        Card._opened, bench.catch_up = self, self._catch_up

    def _catch_up(self, moment: float) -> None:
        while running := [task for task in self._tasks if task.is_sampling]:
            first = min(running, key=lambda task: (task.next_due, not isinstance(task, Reader)))
            if first.next_due > moment + 1e-9:
                break
            first.take_turn()
        if self._expiry_led and self._expired[0]:
            self._bench.shared.led[:] = self._expiry_led

    def is_valid(self) -> bool:
        return bool(self._is_open and self._is_live[0])

    def close(self) -> None:
        """Close the card. Its outputs stay as they are, as is to be assumed of a real one."""
        if self.is_valid():
            self._bench.turns.run(self._let_go)
        self._is_open = False

    def _let_go(self) -> None:
        self._bench.update()
        self._tasks.clear()
        self._bench.shared.is_open = self._bench.shared.has_task = False
        self._bench.ownership.release()

    @staticmethod
    def close_all() -> None:
        if Card._opened:
            Card._opened.close()

    def _places(self, groups: Sequence[buffers.Group], arguments: Sequence[Any]) -> list[list[int]]:
        found = [
            buffers.places(group, channels, count, self._remark) if count else []
            for group, channels, count in zip(groups, arguments[::2], arguments[1::2], strict=True)
        ]
        wants_tachometer = groups is INPUTS and INPUTS[OTHER].channels[14001] in found[OTHER]
        if wants_tachometer and not self._is_servo3:
            raise HILError(-ErrorCode.INVALID_OTHER_INPUT_CHANNEL, "Only a Servo 3 has 14001.")
        if groups is OUTPUTS and found[PWM] and not self._is_servo3:
            raise HILError(-ErrorCode.INVALID_PWM_OUTPUT_CHANNEL, "Only a Servo 3 has PWM.")
        return found

    def _deliver(
        self, samples: list[list[float]], places: list[list[int]], out: Sequence[Any]
    ) -> None:
        for group, wanted, buffer in zip(INPUTS, places, out, strict=True):
            if wanted:
                values = [sample[place] for sample in samples for place in wanted]
                buffers.pack(buffer, group.code, values, self._remark)

    def _collect(self, count: int, places: list[list[int]], given: Sequence[Any]) -> list[Any]:
        """Return that many samples from the script's buffers, each with values of every kind."""
        columns = [
            buffers.unpack(buffer, group.code, count * len(wanted), self._remark)
            for group, wanted, buffer in zip(OUTPUTS, places, given, strict=True)
        ]
        return [
            [
                each[k * len(at) : (k + 1) * len(at)]
                for each, at in zip(columns, places, strict=True)
            ]
            for k in range(count)
        ]

    @card_call
    def read(self, *arguments: Any) -> None:
        self._fail_if(FaultKind.READ_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        places = self._places(INPUTS, arguments[:8])
        wanted, moment = {place for each in places for place in each}, self._bench.time
        is_timed = any(task.is_sampling and isinstance(task, Reader) for task in self._tasks)
        # Stepped time moves on when a script asks for something that it has read already.
        if wanted & self._read_now and not (self._is_paced or is_timed):
            moment += self._step
            self._read_now.clear()
        self._read_now |= wanted
        self._deliver([self._bench.move_to(moment)], places, arguments[8:])

    @card_call
    def write(self, *arguments: Any) -> None:
        self._fail_if(FaultKind.WRITE_FAILS, -ErrorCode.DRIVER_TIMED_OUT)
        places = self._places(OUTPUTS, arguments[:8])
        self._output(places, self._collect(1, places, arguments[8:])[0])

    def _output(self, places: list[list[int]], sample: list[Sequence[float]]) -> None:
        if self._expired[0]:  # an expired watchdog locks the outputs
            return
        for kind, scale in ((ANALOG, 1.0), (PWM, SUPPLY_VOLTAGE)):
            if places[kind]:
                self._drive(scale * sample[kind][-1], kind == PWM)
        if places[DIGITAL]:
            inputs, is_enabled = self._bench.inputs, bool(sample[DIGITAL][-1])
            if not is_enabled:  # disabling clears a stall error
                inputs[STATUS + 2] = self._card.stalled_for = 0.0
            self._card.amplifier_on = is_enabled and not inputs[STATUS + 2]
        if places[OTHER]:
            self._bench.shared.led[places[OTHER]] = sample[OTHER]
        self._bench.read_at(0.0)  # for the history

    def _drive(self, volts: float, by_pwm: bool) -> None:
        if math.isnan(volts):
            self._remark("The script wrote NaN volts, which the mock took as 0.")
            volts = 0.0
        if by_pwm == self._uses_pwm:
            self._written[0] = volts
        elif volts:
            what, option = ("a duty cycle", "pwm_en=1") if by_pwm else ("a voltage", "pwm_en=0")
            self._remark(f"The script wrote {what}, which needs {option}. The mock ignored it.")

    def read_write(self, *arguments: Any) -> None:
        self.read(*arguments[:8], *arguments[16:20])
        self.write(*arguments[8:16], *arguments[20:])

    @card_call
    def set_encoder_counts(self, channels: Any, count: int, counts: Any) -> None:
        places = buffers.places(INPUTS[ENCODER], channels, count, self._remark)
        now = self._bench.move_to(self._bench.time)
        for place, new in zip(
            places, buffers.unpack(counts, "i", count, self._remark), strict=True
        ):
            self._card.count_zero[place - INPUTS[ENCODER].channels[0]] += new - now[place]

    @card_call
    def set_digital_directions(self, *arguments: Any) -> None:
        buffers.places(INPUTS[DIGITAL], arguments[0], arguments[1], self._remark)
        buffers.places(OUTPUTS[DIGITAL], arguments[2], arguments[3], self._remark)

    @card_call
    def set_card_specific_options(self, text: str, size: int) -> None:
        chosen = parse_options(text[:size])
        require_known(chosen, self._is_servo3)
        self._use_options(parse_options(self._bench.shared.options.decode()) | chosen)

    def _use_options(self, chosen: dict[str, str]) -> None:
        self._bench.shared.options = ";".join(map("=".join, chosen.items())).encode()
        self._uses_pwm = uses_pwm(chosen)
        self._card.compensation = compensation(chosen) if self._is_servo3 else 0.0
