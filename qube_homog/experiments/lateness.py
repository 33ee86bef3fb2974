"""How late each step wakes, beside an empty compiled loop and a plain Python one."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, sleep_until, system_clock
from qube_homog._base.errors import DeviceError
from qube_homog._base.jit import kernel, precompile
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.mock.device import MockDevice
from qube_homog.parts.startup import STARTUP_TIME
from qube_homog.runtime.folder import SAMPLES
from qube_homog.runtime.measures import spread_in_us
from qube_homog.runtime.priority import high_priority_process, raise_priority
from qube_homog.runtime.session import Session
from qube_homog.runtime.supervisor import Bench, supervise

_SLICE = 5.0  # s; the loops take turns, so that all meet the same machine


@kernel
def _empty_loop(clock: Clock, period: float, lateness: Array) -> None:
    start, sample = now(clock), 0
    for k in range(len(lateness)):
        deadline = start + (sample + 1) * period
        sleep_until(clock, deadline)
        lateness[k] = now(clock) - deadline
        sample += 1 + int(lateness[k] / period)


def _python_loop(period: float, lateness: Array) -> None:
    start, sample = time.perf_counter(), 0
    for k in range(len(lateness)):
        if sample >= len(lateness):
            return
        deadline = start + (sample + 1) * period
        time.sleep(max(deadline - time.perf_counter(), 0))
        lateness[k] = time.perf_counter() - deadline
        sample += 1 + int(max(lateness[k], 0) / period)


@contextmanager
def _churning_garbage() -> Iterator[None]:
    def churn() -> None:
        while not done.is_set():
            cycles: list[Any] = [[] for _ in range(2000)]
            for item in cycles:
                item.append(cycles)

    done, thread = threading.Event(), threading.Thread(target=churn, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _churn_while_it_runs(session: Session) -> None:
    """Starting a card takes the GIL, and a long collection then would trip the watchdog."""
    while not (session.loop.steps or session.done.wait(0.002)):
        pass
    with _churning_garbage():
        session.done.wait()


def _at_high_priority(loop: Callable[[Array], None], samples: int) -> Array:
    def run() -> None:
        raise_priority()
        loop(lateness)

    lateness = np.full(samples, np.nan)
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.005)  # as often as a run's supervisor looks
    return np.asarray(lateness[np.isfinite(lateness)])


def _control_loop(
    controller: QubeController, period: float, seconds: float
) -> tuple[Array, Session]:
    device = MockDevice(controller.calibration.parameters, real_time=True)
    session = Session(device, controller, period, Task(duration=max(seconds - STARTUP_TIME, 0.1)))
    with tempfile.TemporaryDirectory() as folder, Bench() as bench:
        ended = supervise(session, bench, Path(folder), [_churn_while_it_runs])
        if bench.number:
            raise SystemExit(ended.exit_code)
        if ended.exit_code:
            raise DeviceError(ended.message)
        log = np.genfromtxt(Path(folder) / SAMPLES, delimiter=",", names=True)
    # The card samples on after the last step, if the shutdown has to wait for the GIL.
    last_sample = device.state.samples - (device.state.missed - session.loop.card_missed)
    first_sample = last_sample - session.bus.samples + 1
    # Each step was due one period after the sample before it, whether or not any were missed.
    due = device.state.started + (first_sample + 1) * session.period + log["time"][:-1]
    return session.loop.first_arrival + log["host_time"][1:] - due, session


def measure_lateness(
    controller: QubeController, period: float, seconds: float, progress: Callable[[float], None]
) -> dict[str, Any]:
    clock = system_clock()
    precompile(_empty_loop, clock, period, np.zeros(1))
    slices = max(round(seconds / _SLICE), 1)
    length = seconds / slices
    samples = round(length / period)
    pieces: dict[str, list[Array]] = {"control_loop": [], "empty_loop": [], "python_loop": []}
    missed = 0
    for done in range(1, slices + 1):
        lateness, session = _control_loop(controller, period, length)
        pieces["control_loop"].append(lateness)
        missed += int(session.loop.missed)
        with _churning_garbage(), high_priority_process():
            pieces["empty_loop"].append(
                _at_high_priority(lambda out: _empty_loop(clock, period, out), samples)
            )
            pieces["python_loop"].append(
                _at_high_priority(lambda out: _python_loop(period, out), samples)
            )
        progress(done / slices)
    result = {name: spread_in_us(np.concatenate(parts)) for name, parts in pieces.items()}
    return {
        "lateness_us": result,
        "p99_over_empty_loop": result["control_loop"]["p99"] / result["empty_loop"]["p99"],
        "seconds": seconds,
        "missed_samples": missed,
        "priority": session.priority,
        "real_time_compute_us": session.record["timing"]["compute_us"],
    }
