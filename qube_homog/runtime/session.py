"""One supervised run: whatever happens, it ends at 0 V, amplifier off, card closed and log kept."""

import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qube_homog._base.causes import Cause
from qube_homog._base.errors import InputError, optional
from qube_homog._base.jit import Record, cache_folder, new_record, precompile
from qube_homog.control.state import MEMORY
from qube_homog.devices.interface import Device
from qube_homog.mock.faults import NO_FAULT, Fault
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.folder import SAMPLES, begin_record, finish_record
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.priority import NORMAL, raise_priority
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.signals import SignalTrap, keep_signals_from_this_thread
from qube_homog.runtime.timing import percentiles

_POLL = 0.005
# Silence is counted in polls, so a pause of the whole process is not taken for a blocked call.
_POLLS_UNTIL_BLOCKED = 30
_POLLS_UNTIL_BLOCKED_UNPACED = 600  # before the first sample, and in a simulation
_POLLS_UNTIL_TWIN_IS_LOST = 6000
_SWITCH_INTERVAL = 1e-4

Watcher = Callable[["Session"], None]
"""Runs on a thread of its own until `Session.done` is set, so it can hold nothing up.

Its failure costs a notice only.
"""


class Session:
    """Construction compiles all that the run needs; `run` does the rest."""

    def __init__(
        self, device: Device, constants: Record, settings: Settings, fault: Fault = NO_FAULT
    ) -> None:
        self.device, self.settings = device, settings
        self.live_settings = settings.record()
        self.memory = new_record(MEMORY)
        self.loop = new_loop(device.real_time)
        self.period = float(constants.sampling.period)
        self.recorder = Recorder(self.loop, self.period, fault)
        self.notices = device.notices
        self.priority = NORMAL
        self.done = threading.Event()
        self.context: dict[str, Any] = {}  # what else run.json should say
        self.record: dict[str, Any] = {}
        self._detail = ""
        self._arguments = (
            self.loop,
            device.port,
            constants,
            self.live_settings,
            self.memory,
            self.recorder.ring,
        )
        precompile(run_loop, *self._arguments)
        if cache_folder() is None:
            self.notices.append("The cache folder is read-only, so every start compiles anew.")

    def request_stop(self, cause: Cause, detail: str = "") -> None:
        if not (self.loop.stop_request[0] or self.memory.cause):
            self._detail = detail
            self.loop.stop_request[0] = cause

    def _vital_thread(self, job: Callable[[], None]) -> threading.Thread:
        """Return a thread, not yet started, whose failure stops the run."""

        def guarded() -> None:
            try:
                job()
            except BaseException as error:  # noqa: BLE001 (it is reported once the motor is off)
                self.request_stop(Cause.EXCEPTION, f"{type(error).__name__}: {error}")

        return threading.Thread(target=guarded, name=job.__name__.strip("_"), daemon=True)

    def _watch(self, watcher: Watcher) -> None:
        with optional("A display of the run", self.notices):
            watcher(self)

    def _drive(self) -> None:
        keep_signals_from_this_thread()
        if self.device.real_time:
            self.priority = raise_priority()
        try:
            self.device.start()
        except Exception as error:  # noqa: BLE001
            self.request_stop(Cause.START_FAILED, self.device.describe(error))
            return
        while not (self.memory.cause or self.loop.stop_request[0]):
            run_loop(*self._arguments)
            if not self.memory.cause:
                time.sleep(1e-3)  # a simulation waits for the recorder

    def _patience(self) -> int:
        """Return how many polls the loop may stay silent."""
        if self.loop.stop_request[0] or (self.loop.paced and self.loop.heartbeat[0]):
            return _POLLS_UNTIL_BLOCKED
        return _POLLS_UNTIL_TWIN_IS_LOST if self.device.lockstep else _POLLS_UNTIL_BLOCKED_UNPACED

    def _supervise(self, driver: threading.Thread, trap: SignalTrap) -> None:
        heartbeat = silent_polls = 0
        while driver.is_alive():
            driver.join(_POLL)
            if trap.number:
                self.request_stop(Cause.SIGNAL)
            if self.loop.rows_dropped:
                self.request_stop(Cause.RECORDER_BEHIND)
            silent_polls = silent_polls + 1 if heartbeat == self.loop.heartbeat[0] else 0
            heartbeat = self.loop.heartbeat[0]
            if silent_polls > self._patience():
                backlog = self.loop.rows_written[0] - self.loop.rows_taken[0]
                waiting = backlog == len(self.recorder.ring)
                self.request_stop(Cause.RECORDER_BEHIND if waiting else Cause.READ_BLOCKED)
                self.loop.abandoned[0] = 1
                return

    def _control(self, trap: SignalTrap, watchers: Sequence[threading.Thread]) -> None:
        driver = self._vital_thread(self._drive)
        try:
            for watcher in watchers:
                with optional("A display of the run", self.notices):
                    watcher.start()
            if trap.number:
                self.request_stop(Cause.SIGNAL)
            else:
                driver.start()
                self._supervise(driver, trap)
        except BaseException as error:  # noqa: BLE001 (it is reported once the motor is off)
            self.request_stop(Cause.EXCEPTION, f"{type(error).__name__}: {error}")
            if driver.is_alive():
                driver.join(_POLL * _POLLS_UNTIL_BLOCKED)
        finally:
            self.device.stop()
            if driver.is_alive():
                driver.join(1.0)  # `stop` ends a read that waits

    def run(
        self,
        folder: Path,
        trap: SignalTrap,
        watchers: Sequence[Watcher] = (),
    ) -> Ending:
        """Open the device, run, shut down, and leave samples.csv and run.json in `folder`."""
        threads = [
            threading.Thread(target=self._watch, args=(each,), daemon=True) for each in watchers
        ]
        with ExitStack() as cleanup:
            cleanup.callback(self.done.set)
            with ExitStack() as opened:
                self.device.open(self.period)
                opened.callback(self.device.close)
                settings = {
                    **self.settings.summary(),
                    "loop_rate": round(1 / self.period, 9),
                    **self.context.get("settings", {}),
                }
                content = {"board": self.device.board, **self.context, "settings": settings}
                self.record = begin_record(folder, content)
                self.recorder.start(folder / SAMPLES, self._vital_thread)
                cleanup.callback(self.recorder.finish)
                if self.device.calls_python:  # such a loop waits for the GIL on every tick
                    cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
                    sys.setswitchinterval(_SWITCH_INTERVAL)
                self._control(trap, threads)
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(0.5)
        return self._conclude(folder, trap.number)

    def _conclude(self, folder: Path, signal_number: int) -> Ending:
        loop, memory, recorder = self.loop, self.memory, self.recorder
        cause = Cause(memory.cause or loop.stop_request[0] or Cause.EXCEPTION)
        lost = int(loop.ticks) - recorder.rows_saved
        if cause in (Cause.COMPLETED, Cause.STOP_BUTTON) and lost:
            cause = Cause.DISK_FULL if recorder.error else Cause.RECORDER_BEHIND
        details = {Cause.DISK_FULL: recorder.error}
        if loop.error_code:
            details[Cause.READ_FAILED] = self.device.explain(int(loop.error_code))
            details[Cause.WRITE_FAILED] = details[Cause.READ_FAILED]
        result = ending(
            cause, details.get(cause, self._detail), signal_number, self.device.shutdown_problems
        )

        counted = {
            "Samples missed, and bridged by the estimator": loop.missed,
            "Samples lost from the log": lost,
            "Counter jumps and roll-overs ignored": memory.false_jumps,
            "Falls, each followed by a new swing-up": memory.falls,
        }
        self.notices += [f"{what}: {count}." for what, count in counted.items() if count]
        if memory.startup.swinging:
            self.notices.append(
                "The pendulum swung at the start; it was zeroed once it had calmed."
            )
        if abs(zero_error := memory.estimate[5] / COUNT) > 2:
            self.notices.append(
                f"The pendulum's zero was off by {zero_error:+.0f} counts; "
                "the estimator allowed for it."
            )
        caught = memory.first_catch > 0
        self.record.update(
            ended=result._asdict(),
            notices=self.notices,
            events={
                "homed": bool(self.settings.home and memory.task_start),
                "swing_up_start": float(memory.task_start) or None,
                "upright_after": round(float(memory.first_catch - memory.task_start), 3)
                if caught
                else None,
                "falls": int(memory.falls),
                "estimated_zero_error": float(memory.estimate[5]),
            },
            timing={
                "real_time": self.device.real_time,
                "priority": self.priority,
                "watchdog": self.device.has_watchdog,
                "ticks": int(loop.ticks),
                "missed_samples": int(loop.missed),
                "lost_rows": lost,
                "compute_us": percentiles(loop.compute),
                "period_us": percentiles(loop.period),
            },
        )
        try:
            finish_record(folder, self.record)
        except InputError as error:
            self.notices.append(str(error))
        return result
