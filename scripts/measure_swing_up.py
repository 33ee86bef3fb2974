"""Measure the swing-ups, and their filter on real recordings: docs/performance.md."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from shutil import copy

import numpy as np
from measure_on_standin import STANDIN, plug_in

import qube_homog as qh
from qube_homog._base.arrays import Array
from qube_homog.control.task import Task
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from qube_homog.core.step import ControlStep, step
from qube_homog.experiments.tuning.ensemble import Case, Plants, Snapshot, step_for
from qube_homog.logs.log import ReadOptions
from qube_homog.logs.reader import read_log
from qube_homog.parts.encoders import Encoders
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.real_qubes import unit_with
from qube_homog.plants.pendulum.swing_filter import SwingFilter
from qube_homog.runtime.simulation import simulate

CASES, OURS = Plants(unit_with()).unseen(500), make_controller()
TAPS = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 5)
LOGS = {"servo2_swing_up": 100, "servo2_fall_from_upright": None, "servo2_free_decay": None}


def figures(columns: dict[str, Array]) -> list[float]:
    """Return when it is upright and still, the peak volts, the arm's RMS after, and its reach."""
    mode, theta = columns["mode"], columns["theta"]
    time = columns["time"] - columns["time"][np.argmax(mode >= Mode.SWING_UP)]
    upright = time[np.flatnonzero(mode[:-1] != Mode.BALANCE)[-1]]
    after = theta[(time > upright + 1) & (time < upright + 2)]
    peaks = np.abs(columns["voltage"]).max(), 1e3 * np.sqrt(np.mean(after**2)), np.abs(theta).max()
    return [upright, time[np.abs(theta) > 0.02][-1], *peaks]


def show(name: str, rows: list[list[float]]) -> None:
    for share in (50, 95, 100):
        print(f"{name}, {share} %:", np.percentile(rows, share, axis=0).round(2))


def later(case: Case, ready: ControlStep) -> list[float]:
    """Return the arm and the volts at rest, and the longest settling after any tap."""
    now = Snapshot.at_catch(case, ready)
    rest = now.rest(8, 4)
    times = [now.upset(tap=case.sign * tap).settling_time(3) for tap in TAPS]
    return [1e3 * rest.theta, rest.voltage, max(times)]


def on_the_standin(case: Case, built: Path) -> list[float]:
    folder = Path(tempfile.mkdtemp(dir=built.parent))
    plug_in(case.plant, Path(copy(built, folder)))
    return figures(qh.run(backend="quanser", duration=5, out=folder / "run").columns)


def innovations(path: Path, rate: float | None) -> Array:
    """Return the filter's in counts, with the default calibration, at the log's own rate."""
    log = read_log(path, ReadOptions(rate=rate))
    volts = np.zeros(len(log.time)) if log.voltage is None else log.voltage
    volts = np.roll(volts, 1) if rate else volts  # that driver writes a sample late
    made = ControlStep(OURS.setting(log.step), [[Encoders(), SwingFilter()]])
    counts = np.rint(np.column_stack([log.theta, np.unwrap(log.alpha)]) / COUNT).astype(int)
    made.bus.mode, made.bus.zero[:], found = Mode.SWING_UP, [0, 1024] - counts[0], []
    for (first, second), voltage in zip(counts, volts, strict=True):
        step(made.bus, first, second, 0, 1)
        made.bus.command = voltage
        found.append(made[SwingFilter].innovation / COUNT)
    return np.array(found[20:])


if __name__ == "__main__":
    for name in ("planned", "energy"):
        own = make_controller(swing_up=name)
        runs = [simulate(case.device(), own, Task(6)) for case in CASES]
        left = sum(run.step.report().events.get("followed_plan") is False for run in runs)
        print(name, "stayed up:", sum(run.stayed_up for run in runs), "left the plan:", left)
        show(name, [figures(run.columns) for run in runs])
    ready = step_for(OURS)
    show("later", [later(case, ready) for case in CASES])
    sys.path.insert(0, str(STANDIN))
    with tempfile.TemporaryDirectory() as temporary:
        built = Path(temporary, "libhil.so")
        command = ["cc", "-O2", "-shared", "-fPIC", f"{STANDIN}/hil.c", "-o", str(built), "-lm"]
        subprocess.run(command, check=True)
        show("stand-in", [on_the_standin(case, built) for case in CASES[:40]])
    for name, rate in LOGS.items() if "QUBE_RECORDINGS" in os.environ else ():
        found = innovations(Path(os.environ["QUBE_RECORDINGS"], f"{name}.csv"), rate)
        print(name, np.sqrt((found**2).mean(axis=0)).round(2), np.abs(found).max(axis=0).round(1))
