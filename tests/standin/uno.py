"""The sketch's real binary on an emulated Uno, between a USB serial chip and the mock plant.

The Uno's cycles are the only clock, so no result depends on the speed of this machine.

As a program: python -m tests.standin.uno LIBRARY BINARY. It prints the name of a pseudo-terminal,
runs until its standard input closes, and then prints what the Qube saw.
"""

import bisect
import ctypes
import json
import math
import os
import select
import subprocess
import sys
import time
from collections import deque
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from qube_homog.devices import bridge, packets
from qube_homog.mock.physics import run_until
from qube_homog.mock.state import at_rest
from qube_homog.plants.pendulum.parameters import load_calibration
from tests.standin import panel

HERE = Path(__file__).resolve().parent
SKETCH, EARLIER_SKETCH = HERE.parents[1] / "firmware_config/qube_bridge", HERE / "earlier_sketch"
CLOCK = 16e6
ATMEGA16U2_TIMER = 256 * 256 / 16e6  # its firmware sends when an 8-bit timer overflows
PATIENCE = 0.04  # s that the Uno stands still for a PC that has been answering


def build_emulator(folder):
    library = folder / "uno.so"
    flags = ["-O2", "-shared", "-fPIC", "-Wall", "-Werror"]
    subprocess.run(["cc", *flags, HERE / "uno.c", "-o", library, "-lsimavr"], check=True)
    return library


def build_binary(folder, sketch=SKETCH):
    binary = folder / f"{sketch.name}.elf"
    script = HERE.parents[1] / "scripts/compile_sketch.sh"
    subprocess.run(["bash", script, "uno", binary, sketch], check=True)
    return binary


class Wires(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_uint64)
            for name in ("cycle", "byte_time", "overruns", "sent_count", "frame_length")
        ),
        ("sent_at", ctypes.c_uint64 * 256),
        ("sent", ctypes.c_uint8 * 256),
        ("mosi", ctypes.c_uint8 * 17),
        ("miso", ctypes.c_uint8 * 17),
        ("selected", ctypes.c_bool),
        ("jammed", ctypes.c_bool),  # no byte leaves any more, so the sketch's buffer fills
    )


class Frame(NamedTuple):
    start: float
    end: float
    amplifier_on: bool
    is_upright: bool


class Uno:
    """The board as the PC sees it: the methods of pyserial's port, which let its time pass.

    The chip hands its bytes to USB every `timer` seconds, or at once. They then take `latency`,
    and so do the PC's. The sketch starts `boot` seconds after the port opens.
    """

    def __init__(self, library, binary, timer=0.0, latency=0.0, boot=0.0, boot_log=b"", seed=3):
        self.code = ctypes.CDLL(str(library))
        self.code.uno_new.restype = ctypes.POINTER(Wires)
        self.code.uno_run.restype = ctypes.c_bool
        self.code.uno_run.argtypes = ctypes.c_void_p, ctypes.c_uint64
        self.handle = self.code.uno_new(bytes(binary))
        self.wires = self.handle.contents
        self.timer, self.latency, self.boot = timer, latency, boot
        self.state = at_rest(load_calibration().parameters, seed)
        run_until(self.state, 0.0)
        self.time, self.baudrate, self.port, self.is_open = 0.0, 1_000_000, "uno", False
        self.to_pc, self.to_uno = deque((boot / 2, byte) for byte in boot_log), deque()
        self.frames, self.sent, self.sent_at, self.received = [], bytearray(), [], []
        self.bytes_to_bootloader = 0

    def _garbled(self, data):
        agrees = abs(self.baudrate * self.wires.byte_time / (10 * CLOCK) - 1) < 0.03
        return data if agrees else bytes(byte | 0x18 for byte in data)

    def _edge(self):
        run_until(self.state, self.time)
        if self.wires.selected:
            self.selected_at, self.wires.frame_length = self.time, 0
            self.wires.miso[:] = panel.answer(self.state.counts)
        elif self.wires.frame_length:
            assert self.wires.frame_length == 17
            panel.obey(self.state, self.wires.mosi)
            is_on, is_upright = bool(self.state.amplifier_on), math.cos(self.state.x[1]) > 0.98
            self.frames.append(Frame(self.selected_at, self.time, is_on, is_upright))

    def _step(self, until):
        while self.to_uno and self.to_uno[0][0] <= self.time:
            data = self.to_uno.popleft()[1]
            if self.time < self.boot:
                self.bytes_to_bootloader += len(data)
            else:
                self.code.uno_receive(self.handle, self._garbled(data), len(data))
                self.received.append((self.time, data))
        if self.to_uno:
            until = min(until, self.to_uno[0][0])
        if self.time < self.boot:
            self.time = min(until, self.boot)
            return
        is_edge = self.code.uno_run(self.handle, int((until - self.boot) * CLOCK) + 2)
        self.time, count = self.boot + self.wires.cycle / CLOCK, self.wires.sent_count
        if count:
            data = bytes(self.wires.sent[:count])
            times = [self.boot + cycle / CLOCK for cycle in self.wires.sent_at[:count]]
            self.sent += data
            self.sent_at += times
            if self.timer:
                times = [math.ceil(each / self.timer) * self.timer for each in times]
            arrivals = [each + self.latency for each in times]
            self.to_pc.extend(zip(arrivals, self._garbled(data), strict=True))
        if is_edge:
            self._edge()

    def wait(self, seconds):
        end = self.time + seconds
        while self.time < end:
            self._step(end)

    @property
    def in_waiting(self):
        return bisect.bisect_right(self.to_pc, (self.time, 255))

    def read(self, size, timeout=0.1):
        end = self.time + timeout
        while self.time < end and self.in_waiting < size:
            self._step(min(self.to_pc[size - 1][0], end) if len(self.to_pc) >= size else end)
        return bytes(self.to_pc.popleft()[1] for _ in range(min(size, self.in_waiting)))

    def write(self, data):
        self.to_uno.append((self.time + self.latency, data))

    def reset_input_buffer(self):
        self.read(self.in_waiting)

    def set_low_latency_mode(self, _on):
        raise ValueError("as pyserial does for a driver without this mode")

    def open(self):
        self.is_open = True

    def close(self):
        self.is_open = False

    @contextmanager
    def plugged_in(self):
        """Be this process's serial port, and the backend's clock."""
        clock = SimpleNamespace(monotonic=lambda: self.time)
        clock.perf_counter = clock.monotonic
        with (
            patch("serial.Serial", lambda **_: self),
            patch.object(bridge, "time", clock),
            patch.object(bridge.SerialDevice, "real_time", False),  # or a stall would end the run
        ):
            yield self

    def sample_frames(self):
        """Return, for each sample's number, the SPI frame that came just before its packet."""
        ends, found = [frame.end for frame in self.frames], {}
        for index, packet in enumerate(packets.Parser().feed(bytes(self.sent))):
            if packet.kind == packets.SAMPLE:
                first_byte = self.sent_at[index * packets.SIZE]
                found[packet.number] = self.frames[bisect.bisect(ends, first_byte) - 1]
        return found

    def answers(self):
        """Return, for each command, the frame that read its sample and the one that carried it."""
        samples, parser, found = self.sample_frames(), packets.Parser(), []
        is_sample = set(samples.values())
        others = (frame for frame in self.frames if frame not in is_sample)
        for arrival, data in self.received:
            for packet in parser.feed(data):
                frame = next((each for each in others if each.start > arrival), None)
                if frame and packet.kind == packets.COMMAND:
                    found.append((samples[packet.number], frame))
        return found

    def true_delays(self):
        return [answer.end - sample.start for sample, answer in self.answers()]

    def seen(self):
        """Say how the motor was left, and what came before that."""
        driven = [frame for frame in self.frames if frame.amplifier_on]
        fallen = max(frame.end for frame in driven if not frame.is_upright)
        cut = min((frame.end for frame in self.frames if frame.end > driven[-1].end), default=None)
        return {
            "volts": float(self.state.written),
            "amplifier": bool(self.state.amplifier_on),
            "upright": driven[-1].end - fallen,
            "cut_after": cut and cut - self.received[-1][0],
            "overruns": self.wires.overruns,
        }


def serve(library, binary):
    """Stand behind a pseudo-terminal. While the PC answers the samples, wait for each answer."""
    import tty

    uno = Uno(library, Path(binary), boot=0.5)
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    name, hang_up = os.ttyname(slave), select.poll()
    os.close(slave)
    hang_up.register(master, select.POLLHUP)
    print(name, flush=True)
    while hang_up.poll(0) and not select.select([sys.stdin], [], [], 0.005)[0]:
        pass  # opening the port resets an Uno, so its time starts then
    os.open(name, os.O_RDWR | os.O_NOCTTY)  # reads must not fail once the PC has gone

    from_uno, from_pc, is_answering = packets.Parser(), packets.Parser(), False
    while not select.select([sys.stdin], [], [], 0)[0]:
        before, data = uno.time, uno.read(packets.SIZE, 0.005)
        with suppress(BlockingIOError):
            os.write(master, data)
        numbers = [each.number for each in from_uno.feed(data) if each.kind == packets.SAMPLE]
        deadline = time.monotonic() + (PATIENCE if is_answering else uno.time - before)
        is_answering = False
        while select.select([master], [], [], max(deadline - time.monotonic(), 0))[0]:
            uno.write(data := os.read(master, 256))
            answered = [each.number for each in from_pc.feed(data) if each.kind == packets.COMMAND]
            is_answering |= bool(answered)
            if answered[-1:] == numbers:
                break
    uno.wait(0.05)
    print(json.dumps(uno.seen()))


if __name__ == "__main__":
    serve(*sys.argv[1:])
