"""What several test files share."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.jit import kernel
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.qube import COUNT, SERVO_2_MOTOR
from qube_homog.core.step import ControlStep, step
from qube_homog.mock.device import MockDevice
from qube_homog.mock.physics import run_until
from qube_homog.parts.encoders import Encoders
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.plants.choosing import as_module
from qube_homog.plants.disc.startup import DiscGuard
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.guards import ImpactGuard, StandingCountsGuard

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "tests" / "samples"
DRAWING_COMMAND = [sys.executable, "-m", "qube_homog"]
# The same without the run's figure, which would take half of the time.
COMMAND = [
    sys.executable,
    "-c",
    "from qube_homog.presentation import artist; from qube_homog.cli import main;"
    "artist.call_ahead = artist.save_figure = lambda *_: None; main()",
]
STRICT_C = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
VENDOR_GAIN = [2, -35, 1.5, -3]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or terminals")

STOPS = {
    "read-fails": "read_failed",
    "write-fails": "write_failed",
    "no-sample": "no_sample",
    "read-blocks": "read_blocked",
    "unplugged": "read_failed",
    "frozen-counts": "frozen_counts",
    "frozen-arm": "arm_blocked",
    "frozen-pendulum": "frozen_pendulum",
    "amplifier-fault": "amplifier_fault",
    "stall": "stall",
    "held": "saturation",
    "runaway": "runaway",
    "arm-shove": "arm_limit",
    "obstacle": "impact",
    "rubbing-pendulum": "swing_up_timeout",
    "never-still": "never_still",
    "nan": "not_a_number",
    "pause": "pause",
    "watchdog-expires": "watchdog",
    "motor-dead": "no_motion",
    "motor-reversed": "motor_sign",
    "encoder-reversed": "encoder_sign",
    "encoders-swapped": "encoders_swapped",
}

# Pieces of a script that runs on the stand-in card from a worker thread.
PROGRAM = """
import pathlib, signal, sys, time, qube_homog as qh
from concurrent.futures import ThreadPoolExecutor
from threading import Thread
signal.signal(signal.SIGINT, signal.default_int_handler)
def job(out): qh.run(backend="quanser", out=out, loop_rate=250, duration=100)
def wait():
    log = pathlib.Path("run/samples.csv")
    while not (log.exists() and log.read_bytes().count(b"\\n") > 350): time.sleep(0.02)
"""
POOL = """
with ThreadPoolExecutor(1) as pool:
    runs = [pool.submit(job, out) for out in ("run", "next")]
    while not runs[1].done(): time.sleep(0.05)
"""

SECOND_METHOD = runpy.run_path(ROOT / "scripts/check_certificates.py")
recheck, lqr_gain = SECOND_METHOD["recheck"], SECOND_METHOD["lqr_gain"]


def _timer_is_fine():
    start = time.perf_counter()
    for _ in range(20):
        time.sleep(1e-3)
    return time.perf_counter() - start < 0.12


# With a timer of 15.6 ms the loop runs and stops safely, but cannot balance in real time.
fine_timer = pytest.mark.skipif(
    "QUBE_WINE" in os.environ or not _timer_is_fine(), reason="needs a timer of about 1 ms"
)


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def assert_refused(self, *words):
        assert self.code == 2, self
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


def compile_library(source, library, flags):
    compiler = shutil.which("cc")
    if compiler is None or sys.platform == "win32":
        pytest.skip("needs a POSIX C compiler")
    subprocess.run(
        [compiler, "-O2", "-shared", "-fPIC", *flags, source, "-o", library, "-lm"], check=True
    )
    return library


def read_samples(folder):
    return np.genfromtxt(Path(folder) / "samples.csv", delimiter=",", names=True)


def read_record(folder):
    return json.loads((Path(folder) / "run.json").read_text())


def wait_for_rows(folder, rows, process, name="samples.csv"):
    path, deadline = Path(folder) / name, time.monotonic() + 120
    while not (path.exists() and path.read_bytes().count(b"\n") > rows):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def random_plant(seed, most_states=6):
    random = np.random.default_rng(seed)
    m = int(random.integers(1, 4))
    n = int(random.integers(m + 1, min(most_states, 3 * m + 1) + 1))
    return random.normal(size=(n, n)), random.normal(size=(n, m)), random


def chain(n):
    return np.eye(n, k=1), np.eye(n)[:, -1:]


def between(run, start, end):
    """Return a simulation's columns over a span of the time since its swing-up began."""
    first, last = np.searchsorted(run.columns["time"], run.bus.task_start + np.array([start, end]))
    return {name: column[first:last] for name, column in run.columns.items()}


def coasted(**options):
    """Return a run, and how hard the arm hit a stop in it or in the 3 s after it."""
    devices, start = [], MockDevice.start
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MockDevice, "start", lambda self: (devices.append(self), start(self)))
        run = qh.run(**options)
    state = devices[0].state
    run_until(state, state.time + 3)
    return run, state.hardest_hit


def midway(controller, *parts, period=1e-3, mode=Mode.BALANCE):
    """Return a step of the encoders and just these parts, as it is long after its start-up."""
    made = ControlStep(controller.setting(period), [[Encoders(), *parts]])
    made.bus.mode, made.bus.task_start, made.bus.mode_start = mode, 1e-9, -1
    made.bus.encoders_passed = True
    return made


@kernel
def _replay(bus, counts, volts, watched, found):
    for k in range(len(volts)):
        step(bus, counts[k, 0], counts[k, 1], 0, 1)
        bus.voltage = bus.command = bus.inputs[0] = volts[k]
        for i in range(len(watched)):
            found[k, i] = watched[i]
        if bus.cause or bus.brake_for:
            return


def replay(made, theta, alpha, volts, watched=np.zeros(0)):  # noqa: B008
    """Show a step a log. Return why it would stop, and an array of its own after each sample."""
    counts = np.rint(np.column_stack([theta, alpha]) / COUNT).astype(int)
    made.bus.zero[:], found = [0, 1024] - counts[0], np.zeros((len(counts), len(watched)))
    _replay(made.bus, counts, np.array(np.broadcast_to(volts, len(counts)), float), watched, found)
    return Cause(made.bus.cause or made.bus.brake_for).name.lower(), found


def fed(theta, alpha, volts=0.0, module="pendulum"):
    """Show the guards these angles from hanging, under a voltage. Return the cause and its time."""
    own = [DiscGuard(1e3)] if module == "disc" else [ImpactGuard(False), StandingCountsGuard(())]
    controller = make_controller(module=as_module(module))
    made = midway(controller, MotorGuard(SERVO_2_MOTOR, False), *own, mode=Mode.EXCITE)
    made.bus.voltage = volts
    return replay(made, theta, alpha + np.pi, volts)[0], made.bus.time
