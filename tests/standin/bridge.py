"""The bridge's own C code between a pseudo-terminal and the mock plant.

As a program: python -m tests.standin.bridge LIBRARY [FAULT]. It prints the terminal's name, runs
until its standard input closes, and then prints what the Qube saw.
"""

import ctypes
import json
import math
import os
import random
import select
import sys
import time
from contextlib import suppress

from qube_homog.devices import packets
from qube_homog.mock.device import MockDevice
from qube_homog.plants.pendulum.parameters import load_calibration
from qube_homog.runtime.priority import raise_priority
from tests.standin import panel

FRAME_US = 136
CLOCK = ctypes.CFUNCTYPE(ctypes.c_uint32)
CALLBACK = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_uint8))


class Bridge:
    def __init__(self, library, send, micros=0):
        self.mock = MockDevice(load_calibration().parameters, seed=3)
        self.mock.open()
        self.mock.card.task_start(0, 0, 1000.0, 0)
        self.state, self.counts = self.mock.state, self.mock.port.counts
        self.module_id, self.send = panel.MODULE_ID, send
        self.micros, self.period = micros, 1000
        self.code = ctypes.CDLL(str(library))
        self.callbacks = CALLBACK(self.transfer), CALLBACK(self.pass_on), CLOCK(self.clock)
        self.reset()

    def reset(self):
        self.busy, self.period = 0, 1000
        self.code.bridge_reset(*self.callbacks)

    def clock(self):
        return (self.micros + self.busy) & 0xFFFFFFFF

    def pass_on(self, packet):
        if packet[1] == packets.IDENTITY:
            self.period = packet[5] << 8 | packet[6]
        self.send(bytes(packet[:16]))

    def transfer(self, frame):
        self.busy = min(self.busy + FRAME_US, self.period - 1)
        panel.obey(self.state, frame)
        ctypes.memmove(frame, panel.answer(self.counts, self.module_id), 17)

    def poll(self, micros):
        self.micros, self.busy = self.micros + micros, 0
        self.code.bridge_poll()

    def tick(self):
        self.state.period = 1e-6 * self.period
        self.mock.exchange(self.state.written)
        self.poll(self.period)

    def receive(self, data):
        for byte in data:
            self.code.bridge_receive(byte)


def serve(library, fault):
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    chance, delayed = random.Random(1), []

    def damaged(data):
        if fault != "noise" or not data or chance.random() > 0.02:
            return data
        at = chance.randrange(len(data))
        return data[:at] + chance.choice([b"", bytes([data[at] ^ 0x10])]) + data[at + 1 :]

    def send(packet):
        with suppress(OSError):
            os.write(master, damaged(packet))

    bridge = Bridge(library, send)
    bridge.module_id = 0 if fault == "no-qube" else panel.MODULE_ID
    print(os.ttyname(slave), flush=True)
    raise_priority()
    driven = upright = deaf_until = 0
    sources, deadline = [master, sys.stdin], time.monotonic()
    while True:
        ready = select.select(sources, [], [], max(deadline - time.monotonic(), 0))[0]
        if sys.stdin in ready:
            break
        if master in ready:
            delayed.append((time.monotonic() + 0.02 * (fault == "slow"), os.read(master, 256)))
        if time.monotonic() < deaf_until:
            delayed.clear()
        while delayed and delayed[0][0] <= time.monotonic():
            bridge.receive(damaged(delayed.pop(0)[1]))
        if time.monotonic() >= deadline:
            deadline = max(deadline + bridge.state.period, time.monotonic() + 5e-4)
            bridge.tick()
            if bridge.state.amplifier_on:
                step = round(1e3 * bridge.state.period)
                driven += step
                upright = upright + step if math.cos(bridge.state.x[1]) > 0.98 else 0
            if driven == 1500 and bridge.state.amplifier_on:
                if fault == "reset":
                    bridge.reset()
                elif fault == "no-more-qube":
                    bridge.module_id = 0
                elif fault in ("deaf", "deaf-briefly"):
                    deaf_until = time.monotonic() + (0.07 if fault == "deaf-briefly" else 1e9)
                elif fault == "disconnect":
                    sources.remove(master)
                    os.close(master)
    seen = {"volts": float(bridge.state.written), "amplifier": bool(bridge.state.amplifier_on)}
    print(json.dumps({**seen, "driven_ms": driven, "upright_ms": upright}))


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "")
