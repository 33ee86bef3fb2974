"""One supervised run: whatever happens, it ends at 0 V, amplifier off, card closed and log kept."""

import atexit
import dataclasses
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qube_homog._base.causes import Cause
from qube_homog._base.errors import ControllerError, optional
from qube_homog._base.jit import cache_folder, new_record, precompile
from qube_homog.control.state import MEMORY, Mode
from qube_homog.devices.interface import Device
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.folder import SAMPLES, begin_record, finish_record
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.measures import steady_state
from qube_homog.runtime.plan import Settings, tick_constants
from qube_homog.runtime.priority import NORMAL, raise_priority
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.signals import SignalTrap, keep_signals_from_this_thread
from qube_homog.runtime.timing import percentiles
from qube_homog.runtime.user_function import UserFunction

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
        self,
        device: Device,
        controller: QubeController,
        period: float,
        settings: Settings,
        faults: Sequence[Fault] = (),
    ) -> None:
        controller = controller.at_period(period)
        self.device, self.controller, self.period = device, controller, period
        self.settings = settings = dataclasses.replace(settings, controller=controller.feedback)
        self.live_settings = settings.record()
        self.memory, constants = new_record(MEMORY), tick_constants(controller, period)
        self.loop = new_loop(device.real_time, period)
        self.recorder = Recorder(self.loop, period, isinstance(device, MockDevice), faults)
        self.notices = device.notices
        self.priority = NORMAL
        self.done = threading.Event()
        self.context: dict[str, Any] = {}  # what else run.json should say
        self.record: dict[str, Any] = {}
        self.failure: BaseException | None = None  # of the user's function
        self._switches: list[dict[str, Any]] = []
        self._user = None
        if function := controller.function:
            self._user = UserFunction(
                function() if isinstance(function, type) else function, self.memory["call"]
            )
            constants.function = self._user.address
            if self._user.calls_python:
                self.notices.append(
                    "The controller is plain Python, so each tick takes the GIL and other threads "
                    "can delay it. With numba.njit it runs inside the loop."
                )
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

    def switch_to(self, feedback: Feedback) -> None:
        if feedback != self.live_settings.feedback:
            self.live_settings.feedback = feedback
            name = self._name_of(feedback)
            self._switches.append({"time": float(self.memory.time), "controller": name})
            self.notices.append(f"The scope chose {name} at {self.memory.time:.1f} s.")

    def _name_of(self, feedback: Feedback) -> str:
        if feedback == self.controller.feedback:
            return self.controller.name
        design = self.controller.design
        return (
            "linear"
            if feedback == Feedback.HOMOGENEOUS and design and design.is_linear
            else feedback.name.lower()
        )

    def _stop_at_exit(self) -> None:
        """Stop a run on a daemon thread before the interpreter freezes it, motor on."""
        self.request_stop(Cause.EXCEPTION, "the program ended")
        self.done.wait(10.0)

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
            if not (self.memory.cause or self.loop.abandoned[0]):
                self.recorder.make_room()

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
                self.loop.abandoned[0] = 1
                if self._user and self.memory.is_calling:
                    self.request_stop(Cause.CONTROLLER_HUNG)
                    self._user.give_up_on(driver)
                self.request_stop(Cause.RECORDER_BEHIND if waiting else Cause.READ_BLOCKED)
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
        folder: Path | None,
        trap: SignalTrap,
        watchers: Sequence[Watcher] = (),
    ) -> Ending:
        """Open the device, run, shut down, and leave samples.csv and run.json in any `folder`."""
        if self._user:
            self._user.get_ready(self.device.real_time)
        threads = [
            threading.Thread(target=self._watch, args=(each,), daemon=True) for each in watchers
        ]
        with ExitStack() as cleanup:
            cleanup.callback(self.done.set)
            atexit.register(self._stop_at_exit)
            cleanup.callback(atexit.unregister, self._stop_at_exit)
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
                self.recorder.start(folder and folder / SAMPLES, self._vital_thread)
                cleanup.callback(self.recorder.finish)
                if self.device.calls_python or (self._user and self._user.calls_python):
                    # Such a loop waits for the GIL on every tick.
                    cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
                    sys.setswitchinterval(_SWITCH_INTERVAL)
                self._control(trap, threads)
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(0.5)
        return self._conclude(folder, trap.number)

    def _steady(self) -> dict[str, Any] | None:
        if self.memory.mode != Mode.BALANCE:
            return None
        since = max([float(self.memory.mode_start), *(each["time"] for each in self._switches)])
        measures = steady_state(self.recorder.digest.tail, since)
        return measures and {
            "controller": self._name_of(Feedback(self.live_settings.feedback)),
            **measures,
        }

    def _conclude(self, folder: Path | None, signal_number: int) -> Ending:
        loop, memory, recorder = self.loop, self.memory, self.recorder
        cause = Cause(memory.cause or loop.stop_request[0] or Cause.EXCEPTION)
        if loop.abandoned[0]:  # whatever the loop made of it afterwards
            cause = Cause(loop.stop_request[0] or cause)
        lost = int(loop.ticks) - recorder.rows_saved
        if cause in (Cause.COMPLETED, Cause.STOP_BUTTON) and lost:
            cause = Cause.DISK_FULL if recorder.error else Cause.RECORDER_BEHIND
        details = {Cause.DISK_FULL: recorder.error}
        if self._user and cause in (Cause.CONTROLLER_FAILED, Cause.CONTROLLER_HUNG):
            self.failure = error = self._user.failure()
            kind = "" if isinstance(error, ControllerError) else f"{type(error).__name__}: "
            details[cause] = f"{kind}{error}"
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
            "Wiggles that told perfect rest from dead encoders": memory.guards.probes,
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
            steady=self._steady(),
            events={
                "homed": bool(self.settings.home and memory.task_start),
                "swing_up_start": float(memory.task_start) or None,
                "upright_after": round(float(memory.first_catch - memory.task_start), 3)
                if caught
                else None,
                "upright_at": round(float(memory.first_catch), 6) if caught else None,
                "switches": self._switches,
                "falls": int(memory.falls),
                "probes": int(memory.guards.probes),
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
        if folder:
            with optional("Finishing run.json", self.notices):
                finish_record(folder, self.record)
        return result
