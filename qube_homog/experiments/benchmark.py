"""The whole benchmark, and the time that the law, the control step and the mock take."""

import ctypes
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.runtime import _nrt_python, rtsys
from scipy.linalg import expm
from scipy.optimize import brentq

from qube_homog._base.arrays import Array
from qube_homog._base.jit import kernel
from qube_homog.control.assembly import assemble
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT, loop_period
from qube_homog.core.step import complete_the_log, step
from qube_homog.design.result import Design
from qube_homog.experiments.lateness import measure_lateness
from qube_homog.homogeneity.dilation import dilation_bounds
from qube_homog.homogeneity.law import evaluate
from qube_homog.mock.device import MockDevice
from qube_homog.parts.laws.homogeneous import Homogeneous, StaticLaw
from qube_homog.plants.choosing import default_design
from qube_homog.plants.factory import make_controller
from qube_homog.runtime.folder import describe_platform
from qube_homog.runtime.simulation import simulate

_TASK = Task(duration=20.0)
_ROUNDS = 25
_SCIPY_STATES = 40  # a round
_C_DRIVER = """
void replay(const double *x, int count, double *u)
{
    double s = 0.0;
    for (int k = 0; k < count; ++k)
        s = qube_homog_law(x + N * k, s, u + k);
}
"""


@kernel
def _replay_law(own: StaticLaw, states: Array, volts: Array) -> None:
    s = 0.0
    for k in range(len(states)):
        s = evaluate(own.law, states[k], s, own.modal, own.scaled, own.control)
        volts[k] = own.control[0]


@kernel
def _replay_steps(bus: Bus, counts: Array, states: Array, logs: bool) -> None:
    for k in range(len(counts)):
        step(bus, counts[k, 0], counts[k, 1], 0, 1)
        if logs:
            complete_the_log(bus)
        for i in range(4):
            states[k, i] = bus.state[i] - bus.target[i]


def scipy_law(design: Design) -> Callable[[Array], float]:
    """Return the law written with expm and Brent's method, on the tightest bracket."""
    G_d, P, K, K0 = design.G_d, design.P, design.K[0], design.K0[0]
    rates = np.array(dilation_bounds(G_d, P))

    def control(x: Array) -> float:
        def excess(s: float) -> float:
            z = expm(-s * G_d) @ x
            return math.log(z @ P @ z)

        ends = math.log(x @ P @ x) / 2 / rates
        r = math.exp(brentq(excess, ends.min() - 1e-9, ends.max() + 1e-9, xtol=1e-12))
        r = min(max(r, design.norm_floor or 0), design.norm_ceiling or math.inf)
        return float(K0 @ x + r ** (1 + design.mu) * K @ expm(-math.log(r) * G_d) @ x)

    return control


def _compile_c(law: str, folder: Path) -> Any:
    """Return the exported law in a replay loop, built at -O2, or None without a compiler."""
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    source = folder / "law.c"
    library = folder / ("law.dll" if sys.platform == "win32" else "law.so")
    source.write_text(law + _C_DRIVER, "utf-8")
    # Without the last flag a shared library may not inline its own functions.
    flags = ["-O2", "-shared", "-fPIC", "-fno-semantic-interposition"]
    try:
        subprocess.run(
            [compiler or "cc", *flags, source, "-o", library, "-lm"],
            check=True,
            capture_output=True,
        )
        return ctypes.CDLL(str(library)).replay
    except (OSError, subprocess.CalledProcessError):
        return None


def _median_times(jobs: dict[str, tuple[Callable[[], object], int]]) -> dict[str, float]:
    """Return each job's nanoseconds per item. Rounds take turns, so all meet the same machine."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(_ROUNDS):
        for name, (job, items) in jobs.items():
            start = time.perf_counter_ns()
            job()
            times[name].append((time.perf_counter_ns() - start) / items)
    return {name: float(np.median(values)) for name, values in times.items()}


def count_allocations(job: Callable[[], object]) -> int:
    """Return how many blocks numba's runtime allocates during `job`."""
    from numba.core.registry import cpu_target

    rtsys.initialize(cpu_target.target_context)
    _nrt_python.memsys_enable_stats()
    before = rtsys.get_allocation_stats().alloc
    job()
    return int(rtsys.get_allocation_stats().alloc - before)


def measure_speed(
    design: Design, controller: QubeController, period: float, c_law: str
) -> dict[str, Any]:
    parameters, fresh = controller.calibration.parameters, assemble(controller, _TASK, period).step
    run = simulate(MockDevice(parameters), controller, _TASK, period).columns
    counts = np.rint(
        np.column_stack([run["theta"], np.unwrap(run["alpha"] + np.pi)]) / COUNT
    ).astype(np.int64)
    all_states = np.zeros((len(counts), 4))

    def replay_steps(rows: int = len(counts), logs: bool = False) -> None:
        _replay_steps(fresh.copy().bus, counts[:rows], all_states, logs)

    replay_steps()
    states = all_states[run["mode"] == Mode.BALANCE][:-1]
    volts, c_volts, law = np.empty(len(states)), np.empty(len(states)), fresh[Homogeneous]
    reference, sample = scipy_law(design), slice(None, None, len(states) // _SCIPY_STATES)
    jobs: dict[str, tuple[Callable[[], object], int]] = {
        "law_ns": (lambda: _replay_law(law, states, volts), len(states)),
        "scipy_law_ns": (lambda: [reference(x) for x in states[sample]], len(states[sample])),
        "tick_ns": (replay_steps, len(counts)),
        "logged_step_ns": (lambda: replay_steps(logs=True), len(counts)),
    }
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if replay := _compile_c(c_law, Path(folder)):
            jobs["c_law_ns"] = (
                lambda: replay(states.ctypes, len(states), c_volts.ctypes),
                len(states),
            )
        times = _median_times(jobs)

    start = time.perf_counter()
    long_run = simulate(MockDevice(parameters), controller, Task(duration=600.0), period, log=False)
    return {
        "c_law_ns": None,
        **times,
        "law_over_c": times["law_ns"] / times["c_law_ns"] if replay else None,
        "scipy_over_law": times["scipy_law_ns"] / times["law_ns"],
        "difference_from_c": float(np.abs(volts - c_volts).max()) if replay else None,
        "difference_from_scipy": float(
            np.abs(volts[sample] - [reference(x) for x in states[sample]]).max()
        ),
        # Passing an array into compiled code makes one block itself, however many steps follow.
        "tick_allocations": count_allocations(replay_steps)
        - count_allocations(lambda: replay_steps(0)),
        "mock_times_real_time": float(long_run.bus.time) / (time.perf_counter() - start),
    }


_QUICK_SECONDS, _FULL_SECONDS = 5.0, 60.0


def _peak_memory(duration: float) -> float | None:
    """Return the peak resident memory, in MB, of a logged mock run in a process of its own."""
    if sys.platform != "linux":
        return None
    # The child reports its own peak, because wait4's includes this process's from the fork.
    script = (
        "import atexit, sys; from qube_homog.cli import main;"
        "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr)); main()"
    )
    with tempfile.TemporaryDirectory() as folder:
        options = ["--duration", str(duration), "--out", folder]
        command = [sys.executable, "-c", script, "run", *options]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if run.returncode else int(run.stderr.split("VmHWM:")[1].split()[0]) / 1024


def bench(
    full: bool,
    loop_rate: float,
    export_c: Callable[[Design], str],
    progress: Callable[[float], None],
) -> dict[str, Any]:
    controller, period, design = make_controller(), loop_period(loop_rate), default_design()
    return {
        **measure_speed(design, controller, period, export_c(design)),
        **measure_lateness(controller, period, _FULL_SECONDS if full else _QUICK_SECONDS, progress),
        "peak_memory_mb": {"minute": _peak_memory(60), "hour": _peak_memory(3600)}
        if full
        else None,
        "machine": {**describe_platform(), "cores": os.cpu_count()},
    }
