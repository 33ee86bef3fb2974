"""The bench: what outlasts one run of a series."""

from qube_homog.core.step import ControlStep
from qube_homog.devices.interface import Device
from qube_homog.runtime.signals import SignalTrap


class Bench(SignalTrap):
    """Owns the signals, the open card, and with the card the arm's zero and the motor's heat."""

    def __init__(self) -> None:
        super().__init__()
        self._device: Device | None = None
        self._found_on_opening: list[str] = []
        self._last_run: ControlStep | None = None

    def connect(self, device: Device, step: ControlStep, notices: list[str]) -> None:
        """Open the device unless it is open, and hand a run what is known about it."""
        if device is not self._device:
            self.disconnect()
            device.notices = self._found_on_opening = []
            device.open(step.setting.period)
            self._device = device
        device.allow_start()
        notices += self._found_on_opening
        device.notices = notices
        if self._last_run:
            step.carry_over(self._last_run)
        self._last_run = step

    def disconnect(self) -> None:
        device, self._device, self._last_run = self._device, None, None
        if device:
            device.close()

    def __exit__(self, *_: object) -> None:
        try:
            self.disconnect()
        finally:
            super().__exit__()
