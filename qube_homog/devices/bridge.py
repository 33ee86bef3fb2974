"""A Qube-Servo 2 with the QFLEX 2 Embedded panel, behind the serial bridge."""

import errno
import itertools
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import serial
from serial.tools import list_ports

from qube_homog._base.errors import DeviceError, InputError
from qube_homog.core.qube import PERIOD, SLOWEST_LOOP
from qube_homog.devices import packets
from qube_homog.devices.interface import Device
from qube_homog.devices.packets import Packet
from qube_homog.devices.profile import Profile

_BAUD_RATES = (1_000_000, 921_600, 500_000)  # those that the sketch may use
_DUTY_PER_VOLT = 1000 / 24
_TIMEOUT = 0.1
_PATIENCE = 0.5  # for a sample while the motor is off
_BOOT_TIME = 5.0  # an Uno and an ESP32 restart when the port opens
_FRAME_TIME = 17 * 8 / 1e6  # of one SPI frame
_MEASURING_TIME = 0.35  # at 250 Hz the delay through an Uno's USB chip repeats every 0.17 s
_FEWEST_TRIALS = 30
_UPLOAD = "Upload firmware_config/qube_bridge from this release"
_REPLUG = "Unplug it, and plug it in again"
_SPEED_UP = (
    "If the board has an FTDI chip, set its latency timer to 1 ms (docs/bridge.md shows how). "
    "Otherwise connect it without a hub, or use a board with native USB, such as a Teensy"
)


def _is_sample(packet: Packet) -> bool:
    return packet.kind == packets.SAMPLE


def _ports() -> str:
    found = ", ".join(port.device for port in list_ports.comports() if port.vid)
    return f"USB ports here: {found}" if found else "No USB serial port is connected"


class SerialDevice(Device):
    """The loop calls back into Python here, because pyserial is Python."""

    def __init__(self, profile: Profile, port_name: str | None, allowed_delay: float) -> None:
        if port_name is None:
            raise InputError(f"The serial backend needs --port, as in --port COM3. {_ports()}.")
        super().__init__(profile.model_copy(update={"type": "qube_servo2_spi", "options": ""}))
        self._allowed_delay = allowed_delay
        self._link = serial.Serial(
            baudrate=_BAUD_RATES[0], timeout=_TIMEOUT, write_timeout=_TIMEOUT, exclusive=True
        )
        self._link.port = port_name
        self._parser = packets.Parser()
        self._number = self._missed = self._timeouts = 0
        self._unheard = 0  # answers in a row that did not bring the motor back
        self._started = False
        self._waiting: list[Packet] = []
        self._shortest_period = 0.0
        self._counts = self.port.counts
        self._status = self.port.status
        self._volts = self.port.volts

    @property
    def has_watchdog(self) -> bool:
        return True

    def _gather(self, wanted: Callable[[Packet], bool], limit: float = _TIMEOUT) -> list[Packet]:
        """Return the wanted packets, as soon as there is one."""
        deadline = time.monotonic() + limit
        while time.monotonic() < deadline:
            data = self._link.read(self._parser.bytes_needed)
            if waiting := self._link.in_waiting:  # newer packets may have come in the same group
                data += self._link.read(waiting)
            if found := [packet for packet in self._parser.feed(data) if wanted(packet)]:
                return found
        return []

    def _await(self, wanted: Callable[[Packet], bool], limit: float = _TIMEOUT) -> Packet | None:
        return next(reversed(self._gather(wanted, limit)), None)

    def _sample_for_the_loop(self) -> Packet | None:
        """Return the newest sample. The log first needs any at which the bridge cut the motor."""
        samples = self._waiting or self._gather(_is_sample)
        cuts = [k for k, each in enumerate(samples) if each.flags & packets.TIMED_OUT]
        chosen = cuts[0] if cuts and not self._unheard else len(samples) - 1
        self._waiting = samples[chosen + 1 :]
        return samples[chosen] if samples else None

    def _next_sample(self) -> Packet:
        sample = self._await(_is_sample, _PATIENCE)
        if sample is None:
            raise DeviceError(f"The bridge sends no samples. {_REPLUG}.")
        self._number = sample.number
        return sample

    def _fresh_sample(self) -> Packet:
        self._link.reset_input_buffer()
        self._parser, self._waiting, self._unheard = packets.Parser(), [], 0
        return self._next_sample()

    def _greet(self, number: int) -> Packet | None:
        payload = struct.pack(">BH", packets.VERSION, round(1e6 * self.period))
        self._link.write(Packet(packets.HELLO, number, payload).encode())
        return self._await(lambda each: each.kind == packets.IDENTITY and each.number == number)

    def _command(self, volts: float, enable: bool) -> None:
        payload = struct.pack(">h?", round(volts * _DUTY_PER_VOLT), enable)
        self._link.write(Packet(packets.COMMAND, self._number, payload).encode())

    def _wait_for_bridge(self) -> Packet:
        """Wait while the board restarts, find its baud rate, and return its identity."""
        deadline, rates = time.monotonic() + _BOOT_TIME, itertools.cycle(_BAUD_RATES)
        next(rates)  # the port was opened at the first
        problem = f"Nothing arrives on {self._link.port}. Check the port's name. {_UPLOAD}."
        while time.monotonic() < deadline:
            discarded = self._parser.discarded_bytes
            # Listen first, because a bootloader would take a greeting for the start of an upload.
            if self._await(_is_sample):
                if identity := self._greet(0):
                    return identity
                problem = f"The bridge sends samples, but does not hear the PC. {_REPLUG}."
            elif self._parser.discarded_bytes > discarded:
                problem = (
                    f"The data on {self._link.port} does not come from the bridge. {_UPLOAD}. If "
                    "the board has a CP2102 chip, first set BAUD_RATE in the sketch to 500000."
                )
                with suppress(ValueError, OSError):  # the chip cannot make this rate
                    self._link.baudrate = next(rates)
        raise DeviceError(problem)

    def _handshake(self) -> None:
        identity = self._wait_for_bridge()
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

    def _answer_samples(self) -> tuple[list[float], list[int]]:
        """Answer with the motor off. Return the bridge's delays, and the periods between reads."""
        delays: list[float] = []
        steps: list[int] = []
        while len(steps) < _FEWEST_TRIALS or sum(steps) * self.period < _MEASURING_TIME:
            answered = self._number
            self._command(0.0, False)
            sample = self._next_sample()
            steps.append((sample.number - answered) & 0xFFFF)
            if sample.delay:
                delays.append(sample.delay)
        return delays, steps

    def _round_trip(self, number: int) -> float:
        self._next_sample()
        sent = time.perf_counter()
        self._greet(number)
        return time.perf_counter() - sent

    def _measure_link(self) -> None:
        delays, steps = self._answer_samples()
        trips = [self._round_trip(1 + each) for each in range(_FEWEST_TRIALS)]
        # An earlier sketch reports no delay. A greeting and its answer pass all that a sample and
        # its command do, but one SPI frame.
        delays = delays or [each + _FRAME_TIME for each in trips]
        self.call_times |= {"round trip": trips, "sample to motor": delays}
        # A chip that hands over several samples at once makes the motor keep each voltage longer.
        interval = float(np.median(steps)) * self.period
        lateness = float(np.percentile(delays, 80)) + interval - self.period
        if lateness > self._allowed_delay:
            is_too_fast = lateness - (interval - self.period) <= self._allowed_delay
            is_too_fast &= self.period < interval < 1.5 / SLOWEST_LOOP  # which ends the groups
            cure = f"Its samples arrive in groups. Give --loop-rate {SLOWEST_LOOP:g}"
            raise DeviceError(
                f"The serial link delays the motor's voltage by {1e3 * lateness:.1f} ms, and this "
                f"run allows {1e3 * self._allowed_delay:.1f} ms. "
                f"{cure if is_too_fast else _SPEED_UP}."
            )
        self.measured_delay = float(np.median(delays))
        self._shortest_period = float(np.percentile(delays, 90))
        self.notices.append(
            f"The serial link's delay from sample to motor is {1e3 * self.measured_delay:.2f} ms."
        )
        if interval > self.period:
            self._shortest_period = max(self._shortest_period, interval)
            self.notices.append(
                f"Samples arrive in groups, every {1e3 * interval:.0f} ms, and the controller sees "
                "only the newest of each group. The usual cause is the board's USB serial chip. "
                "Use the --loop-rate that qube-homog check recommends, or see docs/bridge.md."
            )

    def open(self, period: float = PERIOD) -> None:
        self.period = period
        try:
            self._link.open()
            if sys.platform == "linux":
                with suppress(ValueError):  # it lowers an FTDI chip's latency timer; others refuse
                    self._link.set_low_latency_mode(True)
            self._handshake()
            self._measure_link()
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
        cut = self._await(lambda p: _is_sample(p) and bool(p.flags & packets.TIMED_OUT))
        self._switch_off()
        return cut is not None and not cut.flags & packets.DRIVING

    def time_calls(self) -> float:
        return self._shortest_period

    def start(self) -> None:
        self._fresh_sample()
        self._started = not self._halted

    def _read(self) -> int:
        if (sample := self._sample_for_the_loop()) is None:
            return 0
        if not sample.flags & packets.GREETED:
            raise DeviceError("the bridge was reset")
        if not sample.flags & packets.QUBE_PRESENT:
            raise DeviceError("the Qube stopped answering the bridge")
        self._missed += (sample.number - self._number - 1) & 0xFFFF
        self._number = sample.number
        timed_out = bool(sample.flags & packets.TIMED_OUT)
        self._timeouts += timed_out and not self._unheard
        self._unheard = self._unheard + 1 if timed_out else 0
        self.port.motor_is_cut = timed_out
        self._counts[:] = [sample.counts[channel & 1] for channel in self.profile.channels.encoders]
        self._status[:] = [sample.status >> bit & 1 for bit in range(3)]
        return 1

    def _write(self) -> int:
        if self._unheard * self.period > _TIMEOUT:
            raise DeviceError("the voltages do not reach the Qube")
        self._command(float(self._volts[0]), self._started)
        return 0

    def _switch_off(self) -> None:
        for _ in range(3):
            self._command(0.0, False)
            if self._await(lambda p: _is_sample(p) and not p.flags & packets.DRIVING):
                return
        raise DeviceError("the bridge did not confirm")

    def stop(self) -> None:
        self._started, self._halted = False, True
        if self._link.is_open:
            self._shutdown_step("switch the motor off", self._switch_off, is_urgent=True)

    def close(self) -> None:
        if self._parser.discarded_bytes > packets.SIZE:  # the first packet may be joined midway
            self.notices.append(f"Damaged bytes on the link: {self._parser.discarded_bytes}.")
        if self._timeouts:
            self.notices.append(
                f"Times the bridge cut the motor after 20 ms of silence: {self._timeouts}. The log "
                "has 0 V there."
            )
        self._shutdown_step("close the port", self._link.close)
