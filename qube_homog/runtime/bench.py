"""The bench: what outlasts one run of a series."""

from qube_homog._base.jit import Record
from qube_homog.devices.interface import Device
from qube_homog.runtime.signals import SignalTrap


class Bench(SignalTrap):
    """Owns the signals, the open card, and with the card the arm's zero and the motor's heat."""

    def __init__(self) -> None:
        super().__init__()
        self._device: Device | None = None
        self._found_on_opening: list[str] = []
        self._last_run: Record | None = None

    def connect(self, device: Device, period: float, memory: Record, notices: list[str]) -> None:
        """Open the device unless it is open, and hand a run what is known about it."""
        if device is not self._device:
            self.disconnect()
            device.notices = self._found_on_opening = []
            device.open(period)
            self._device = device
        device.allow_start()
        notices += self._found_on_opening
        device.notices = notices
        if (last := self._last_run) is not None:
            memory.raw_counts[0], memory.counts[0] = last.raw_counts[0], last.counts[0]
            memory.zero[0], memory.guards.heat = last.zero[0], last.guards.heat
            memory.startup.has_arm_zero = last.startup.has_arm_zero
            memory.startup.stops_found = last.startup.stops_found
        self._last_run = memory

    def disconnect(self) -> None:
        device, self._device, self._last_run = self._device, None, None
        if device:
            device.close()

    def __exit__(self, *_: object) -> None:
        try:
            self.disconnect()
        finally:
            super().__exit__()
