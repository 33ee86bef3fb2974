"""Opening, starting and closing a card with the methods of Quanser's HIL class."""

import time
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DeviceError
from qube_homog.core.qube import PERIOD
from qube_homog.devices.interface import CALLBACK_FAILED, Device
from qube_homog.devices.profile import Profile

WATCHDOG_TIMEOUT = 0.1
_HARDWARE_CLOCK = 0
_ENDLESS = 2**31 - 1
_OVERFLOW_MODES = {"overwrite": 1, "synchronized": 4}
_QUEUE_LENGTH = 1000
_TIMED_ROUNDS = 150
_LOOP_CALLS = ("task_read", "task_get_buffer_overflows", "write_analog", "watchdog_reload")
_GREEN, _RED, _BLUE = (0.0, 1.0, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
_Call = tuple[str, Array, int, Array]  # a method of the card, and its arguments

_NOT_FOUND = (
    "The board was not found. Check the Qube's power and USB cable, "
    "and that --board names its model"
)
_OPEN_ERRORS = {
    -108: _NOT_FOUND,
    -843: _NOT_FOUND,
    -1029: _NOT_FOUND,
    -109: "The board is in use by another program. Stop QUARC, Simulink or the other run",
    -1073: "The board is still open, probably from a run that crashed. End that process, or "
    "switch the Qube off and on",
    -179: "The SDK does not know this board type. Update the SDK, or correct 'type' in the profile",
    -401: "The board's identifier is invalid. Correct 'identifier' in the profile",
    -11: "This user may not open the board. Install the SDK's udev rules, or run as root",
    -816: "The virtual twin refused the connection. Start QLabs and open its pendulum workspace",
}


# The vendor's wrapper reinterprets the bytes of any buffer, so each dtype has to be exact.
def _channels(*numbers: int) -> tuple[Array, int]:
    return np.array(numbers, np.uint32), len(numbers)


def _supported(card: Any, method: str, *arguments: Any) -> bool:
    """Make a call that a card may lack."""
    try:
        getattr(card, method)(*arguments)
    except Exception as error:
        if not isinstance(error, AttributeError) and not hasattr(error, "error_code"):
            raise
        return False
    return True


def _has_expired(card: Any) -> bool:
    try:
        return bool(card.watchdog_is_expired())
    except Exception:  # noqa: BLE001 (a card that cannot tell is left to its watchdog)
        return False


class _TimedCard:
    """Passes calls on to a card, and notes how long each that succeeds takes."""

    def __init__(self, card: Any, times: dict[str, list[float]]) -> None:
        self._card, self._times = card, times

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._card, name)

        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = method(*arguments)
            self._times.setdefault(name, []).append(time.perf_counter() - start)
            return result

        return timed


class HilDevice(Device):
    """A card that is sampled by a reader task on its own clock."""

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._card: Any = None
        self._task: Any = None
        self._sampling = self._watching = False
        self.lockstep = profile.overflow_mode == "synchronized"
        self.real_time = not self.lockstep

    @abstractmethod
    def _open_card(self) -> Any:
        """Return the open card."""

    @abstractmethod
    def _fill_port(self) -> None:
        """Put the card's handles and functions into the port."""

    def _error_text(self, code: int) -> str:
        return ""

    def explain(self, code: int) -> str:
        if code == CALLBACK_FAILED:
            return super().explain(code)
        text = self._error_text(code).strip().rstrip(".")
        return f"HIL error {code}: {text}" if text else f"HIL error {code}"

    def describe(self, error: BaseException) -> str:
        code = getattr(error, "error_code", None)
        return super().describe(error) if code is None else self.explain(code)

    def _supported(self, method: str, *arguments: Any) -> bool:
        return _supported(self._card, method, *arguments)

    @property
    def _zero(self) -> _Call:
        return "write_analog", *_channels(self.profile.channels.motor), np.zeros(1)

    def _amplifier(self, enabled: bool) -> _Call:
        channel = _channels(self.profile.channels.amplifier_enable)
        return "write_digital", *channel, np.array([enabled], np.int8)

    def _led(self, colour: tuple[float, ...]) -> _Call:
        return "write_other", *_channels(*self.profile.channels.led), np.array(colour)

    def _call(self, method: str, *arguments: Any) -> None:
        getattr(self._card, method)(*arguments)

    def _create_task(self, samples: int) -> None:
        channels = self.profile.channels
        self._task = self._card.task_create_reader(
            samples, None, 0, *_channels(*channels.encoders), *_channels(*channels.status), None, 0
        )

    def _set_options(self, options: str) -> None:
        def arguments(text: str) -> tuple[str, int]:
            return text, len(text.encode()) + 1

        try:
            self._card.set_card_specific_options(*arguments(options))
        except Exception as error:
            if getattr(error, "error_code", None) in (None, *_OPEN_ERRORS):
                raise
            rejected = [
                option.strip()
                for option in options.split(";")
                if not self._supported("set_card_specific_options", *arguments(option))
            ]
            raise DeviceError(
                f"The SDK rejects the card option {', '.join(rejected) or options} "
                f"({self.describe(error)}). Update the SDK, or edit 'options' in a copy of the "
                "board profile and pass that with --board."
            ) from None

    def _configure(self) -> None:
        card, channels = self._card, self.profile.channels
        # A killed run leaves the outputs locked, and a watchdog still running would do so again.
        self._supported("watchdog_stop")
        self._supported("watchdog_clear")
        self._call(*self._zero)
        enable = _channels(channels.amplifier_enable)
        card.set_digital_directions(None, 0, *enable)
        self._call(*self._amplifier(False))
        if self.profile.options:
            self._set_options(self.profile.options)

        expiry = "watchdog_set_{}_expiration_state".format
        cuts_voltage = self._supported(expiry("analog"), *_channels(channels.motor), np.zeros(1))
        cuts_amplifier = self._supported(expiry("digital"), *enable, np.zeros(1, np.int32))
        self._supported(expiry("other"), *_channels(*channels.led), np.array(_BLUE))

        self._create_task(1)
        mode = _OVERFLOW_MODES[self.profile.overflow_mode]
        if not self._supported("task_set_buffer_overflow_mode", self._task, mode):
            # A full buffer would now end the task, so it must be deep.
            task, self._task = self._task, None
            card.task_delete(task)
            self._create_task(_QUEUE_LENGTH)
            self.port.queues_samples = True
            self.notices.append(
                "The twin has no synchronized mode, so its samples may reach the loop late."
                if self.lockstep
                else "The card has no overwrite mode; old samples are skipped by the PC's clock."
            )
        self._fill_port()
        # A twin has no motor to protect, and its stalls would trip the watchdog.
        if self.lockstep or not (cuts_voltage or cuts_amplifier):
            self.port.reload_watchdog = 0
        if self.lockstep:
            self.port.count_missed = 0

    def open(self, period: float = PERIOD) -> None:
        self.period = period
        try:
            self._card = self._open_card()
            self._configure()
            self._halted = False
        except BaseException as error:
            self.stop()
            self.close()
            if not hasattr(error, "error_code"):
                raise
            advice = _OPEN_ERRORS.get(
                error.error_code, "The board could not be set up. Switch it off and on"
            )
            raise DeviceError(f"{advice} ({self.describe(error)}).") from None

    def watchdog_works(self) -> bool:
        if not (self.has_watchdog and self._supported("watchdog_start", WATCHDOG_TIMEOUT)):
            return False
        try:
            time.sleep(2 * WATCHDOG_TIMEOUT)
            return not self._card.watchdog_reload()
        except Exception:  # noqa: BLE001 (a watchdog that cannot be reloaded is of no use)
            return False
        finally:
            self._supported("watchdog_stop")
            self._supported("watchdog_clear")

    def _read(self) -> None:
        port = self.port
        if self._card.task_read(self._task, 1, None, port.counts, port.status, None) != 1:
            raise DeviceError("the card sends no samples")

    def _start_sampling(self) -> None:
        self._card.task_start(self._task, _HARDWARE_CLOCK, round(1 / self.period, 9), _ENDLESS)
        self._sampling = True
        self._read()

    def _arm_watchdog(self) -> None:
        self._watching = self.has_watchdog and self._supported("watchdog_start", WATCHDOG_TIMEOUT)
        if self._watching and not self._supported("watchdog_reload"):
            self._card.watchdog_stop()
            self._watching = False

    def time_calls(self) -> float:
        card, self._card = self._card, _TimedCard(self._card, self.call_times)
        try:
            self._supported(*self._led(_RED))
            self._call(*self._amplifier(False))
            self._start_sampling()
            self.call_times["first task_read"] = self.call_times.pop("task_read")
            self._arm_watchdog()
            for _ in range(_TIMED_ROUNDS):
                # With a sample waiting, a read shows its own cost and not the wait.
                time.sleep(self.period)
                self._read()
                self._supported("task_get_buffer_overflows", self._task)
                self._call(*self._zero)
                if self._watching:
                    self._card.watchdog_reload()
        except Exception as error:
            if not hasattr(error, "error_code"):
                raise
            raise DeviceError(f"A call to the card failed ({self.describe(error)}).") from None
        finally:
            self._card = card
        return sum(float(np.percentile(self.call_times.get(n, [0]), 90)) for n in _LOOP_CALLS)

    def start(self) -> None:
        self._supported(*self._led(_GREEN))
        # Starting can take longer than the watchdog's time-out, so that waits for a sample.
        self._start_sampling()
        flowing_since = time.perf_counter()
        if self.port.count_missed and not self._supported("task_get_buffer_overflows", self._task):
            self.port.count_missed = 0
            self.notices.append("The card does not count missed samples; the PC's clock does.")
        self._arm_watchdog()
        if not (self._watching or self.lockstep):
            self.port.reload_watchdog = 0
            blocked = ", or one call keeps the GIL" * self.calls_python
            self.notices.append(
                f"The card has no watchdog: if this process is killed{blocked}, the motor stays "
                "driven. Keep the power switch within reach."
            )
        if self._halted:  # the supervisor gave up on a start that hung, and has shut down
            return
        self._call(*self._amplifier(True))
        if self.port.queues_samples and self.real_time:  # these predate the amplifier
            for _ in range(int((time.perf_counter() - flowing_since) / self.period)):
                self._read()

    def _release_watchdog(self, card: Any, refusals: list[str]) -> None:
        """Leave the card unlocked, unless the watchdog is all that can still cut the motor."""
        if len(refusals) == 2 and not _has_expired(card):
            return
        try:
            card.watchdog_stop()
        finally:
            if _supported(card, "watchdog_clear"):
                self._cut_again(card, refusals)

    def _cut_again(self, card: Any, refusals: list[str]) -> None:
        # Clearing brings back the outputs from before the watchdog expired.
        cuts = [_supported(card, *call) for call in (self._zero, self._amplifier(False))]
        if not any(cuts):
            card.watchdog_start(WATCHDOG_TIMEOUT)
        if all(cuts):  # a locked card may have refused the first attempts
            self.shutdown_problems[:] = [p for p in self.shutdown_problems if p not in refusals]
        elif not refusals:
            raise DeviceError("the card refused 0 V or the amplifier's switch afterwards")

    def stop(self) -> None:
        self._halted = True
        if (card := self._card) is None:
            return
        known = len(self.shutdown_problems)
        cuts = {"set 0 V": self._zero, "disable the amplifier": self._amplifier(False)}
        for name, (method, *arguments) in cuts.items():
            self._shutdown_step(name, partial(getattr(card, method), *arguments), is_urgent=True)
        refusals = self.shutdown_problems[known:]
        if self._sampling:  # only this ends a read that waits
            self._shutdown_step(
                "stop sampling", partial(card.task_stop, self._task), is_urgent=True
            )
        if self._watching:
            self._shutdown_step(
                "stop the watchdog", partial(self._release_watchdog, card, refusals)
            )
        self._sampling = self._watching = False
        self._shutdown_step("set the LED", partial(_supported, card, *self._led(_RED)))

    def close(self) -> None:
        card, task, self._card, self._task = self._card, self._task, None, None
        if task is not None:
            self._shutdown_step("delete the task", partial(card.task_delete, task))
        if card is not None:
            self._shutdown_step("close the card", card.close)
