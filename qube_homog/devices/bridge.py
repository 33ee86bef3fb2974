"""A Qube-Servo 2 with the QFLEX 2 Embedded panel, behind the serial bridge."""

import errno
import struct
import time
from collections.abc import Callable

import numpy as np
import serial
from serial.tools import list_ports

from qube_homog._base.errors import DeviceError, InputError
from qube_homog.devices import packets
from qube_homog.devices.interface import Device
from qube_homog.devices.packets import Packet
from qube_homog.devices.profile import Profile
from qube_homog.qube.parameters import PERIOD

_BAUD_RATE = 1_000_000  # native USB ignores it
_DUTY_PER_VOLT = 1000 / 24
_TIMEOUT = 0.1
_BOOT_TIME = 3.0  # some boards restart when the port opens
_ROUND_TRIPS = 50
_UPLOAD = "Upload firmware_config/qube_bridge from this release"


def _ports() -> str:
    found = ", ".join(port.device for port in list_ports.comports() if port.vid)
    return f"USB ports here: {found}" if found else "No USB serial port is connected"


class SerialDevice(Device):
    """The loop calls back into Python here, because pyserial is Python."""

    def __init__(self, profile: Profile, port_name: str | None, delay_margin: float) -> None:
        if port_name is None:
            raise InputError(f"The serial backend needs --port, as in --port COM3. {_ports()}.")
        super().__init__(profile.model_copy(update={"type": "qube_servo2_spi", "options": ""}))
        self._delay_margin = delay_margin
        self._link = serial.Serial(
            baudrate=_BAUD_RATE, timeout=_TIMEOUT, write_timeout=_TIMEOUT, exclusive=True
        )
        self._link.port = port_name
        self._parser = packets.Parser()
        self._number = self._missed = self._timeouts = 0
        self._timed_out = self._started = False
        self._counts = self.port.counts
        self._status = self.port.status
        self._volts = self.port.volts

    @property
    def has_watchdog(self) -> bool:
        return True

    def _await(self, wanted: Callable[[Packet], bool], limit: float = _TIMEOUT) -> Packet | None:
        """Return the newest wanted packet, as soon as there is one."""
        deadline = time.monotonic() + limit
        while time.monotonic() < deadline:
            data = self._link.read(max(self._link.in_waiting, self._parser.bytes_needed))
            if found := [packet for packet in self._parser.feed(data) if wanted(packet)]:
                return found[-1]
        return None

    def _fresh_sample(self) -> Packet:
        self._link.reset_input_buffer()
        self._parser = packets.Parser()
        sample = self._await(lambda packet: packet.kind == packets.SAMPLE)
        if sample is None:
            raise DeviceError("The bridge sends no samples. Unplug it, and plug it in again.")
        self._number = sample.number
        return sample

    def _greet(self, number: int) -> Packet | None:
        payload = struct.pack(">BH", packets.VERSION, round(1e6 * self.period))
        self._link.write(Packet(packets.HELLO, number, payload).encode())
        return self._await(lambda each: each.kind == packets.IDENTITY and each.number == number)

    def _command(self, volts: float, enable: bool) -> None:
        payload = struct.pack(">h?", round(volts * _DUTY_PER_VOLT), enable)
        self._link.write(Packet(packets.COMMAND, self._number, payload).encode())

    def _handshake(self) -> None:
        deadline = time.monotonic() + _BOOT_TIME
        while (identity := self._greet(0)) is None:
            if time.monotonic() > deadline:
                raise DeviceError(f"No bridge answers on {self._link.port}. {_UPLOAD}.")
        if identity.payload[0] != packets.VERSION:
            raise DeviceError(
                f"The bridge speaks protocol version {identity.payload[0]}, and this release "
                f"{packets.VERSION}. {_UPLOAD}."
            )
        # A bridge that knows one rate only leaves this field 0.
        if (int.from_bytes(identity.payload[1:3]) or 1000) != round(1e6 * self.period):
            raise DeviceError(f"This bridge samples at 1000 Hz only. {_UPLOAD}.")
        if not self._fresh_sample().flags & packets.QUBE_PRESENT:
            raise DeviceError("The bridge finds no Qube on SPI. Check its power and the wiring.")
        trips = self.call_times["round trip"] = []
        for number in range(1, _ROUND_TRIPS + 1):
            sent = time.perf_counter()
            self._greet(number)
            trips.append(time.perf_counter() - sent)
        round_trip = float(np.percentile(trips, 80))
        if round_trip > self._delay_margin:
            raise DeviceError(
                f"The link's round trip is {1e3 * round_trip:.1f} ms, above the design's delay "
                f"margin of {1e3 * self._delay_margin:.1f} ms. Use a native-USB board, with no hub."
            )
        self.notices.append(f"The serial link's round trip is {1e3 * round_trip:.2f} ms.")

    def open(self, period: float = PERIOD) -> None:
        self.period = period
        try:
            self._link.open()
            self._handshake()
        except BaseException as error:
            self._link.close()
            if not isinstance(error, OSError):
                raise
            cure = {
                errno.EACCES: "Join the group dialout, and log in again",
                errno.EAGAIN: "The port is in use; close the other program",
            }.get(
                error.errno or 0, f"Check the cable, and that no other program has it. {_ports()}"
            )
            raise DeviceError(f"Cannot use {self._link.port} ({error}). {cure}.") from None
        self.port.read = self._through_python(self._read)
        self.port.write = self._through_python(self._write)
        self.port.count_missed = self._through_python(lambda: self._missed)

    def watchdog_works(self) -> bool:
        self._fresh_sample()
        self._command(0.0, True)
        cut = self._await(lambda p: p.kind == packets.SAMPLE and bool(p.flags & packets.TIMED_OUT))
        self._switch_off()
        return cut is not None and not cut.flags & packets.DRIVING

    def time_calls(self) -> float:
        return float(np.percentile(self.call_times["round trip"], 90))

    def start(self) -> None:
        self._fresh_sample()
        self._started = not self._halted

    def _read(self) -> int:
        sample = self._await(lambda packet: packet.kind == packets.SAMPLE)
        if sample is None:
            return 0
        if not sample.flags & packets.GREETED:
            raise DeviceError("the bridge was reset")
        if not sample.flags & packets.QUBE_PRESENT:
            raise DeviceError("the Qube stopped answering the bridge")
        self._missed += (sample.number - self._number - 1) & 0xFFFF
        self._number = sample.number
        timed_out = bool(sample.flags & packets.TIMED_OUT)
        self._timeouts += timed_out and not self._timed_out
        self._timed_out = timed_out
        self._counts[:] = [sample.counts[channel & 1] for channel in self.profile.channels.encoders]
        self._status[:] = [sample.status >> bit & 1 for bit in range(3)]
        return 1

    def _write(self) -> int:
        self._command(float(self._volts[0]), self._started)
        return 0

    def _switch_off(self) -> None:
        for _ in range(3):
            self._command(0.0, False)
            if self._await(
                lambda p: p.kind == packets.SAMPLE and not p.flags & packets.DRIVING, 0.02
            ):
                return
        raise DeviceError("the bridge did not confirm")

    def stop(self) -> None:
        self._started, self._halted = False, True
        if self._link.is_open:
            self._shutdown_step("switch the motor off", self._switch_off)

    def close(self) -> None:
        if self._parser.discarded_bytes > packets.SIZE:  # the first packet may be joined midway
            self.notices.append(f"Damaged bytes on the link: {self._parser.discarded_bytes}.")
        if self._timeouts:
            self.notices.append(
                f"Times the bridge cut the motor after 20 ms of silence: {self._timeouts}."
            )
        self._shutdown_step("close the port", self._link.close)
