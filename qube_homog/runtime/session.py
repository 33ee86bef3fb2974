"""One supervised run: whatever happens, it ends at 0 V, amplifier off, card closed and log kept."""

import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qube_homog._base.causes import Cause
from qube_homog._base.errors import optional
from qube_homog._base.jit import cache_folder, new_record, precompile
from qube_homog.control.state import MEMORY
from qube_homog.devices.interface import Device
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import MOTORS, SERVO_2_MOTOR
from qube_homog.runtime.alarm import POLL, alarm
from qube_homog.runtime.bench import Bench
from qube_homog.runtime.cutoff import LONGEST_SILENCE, Cutoff
from qube_homog.runtime.endings import Ending
from qube_homog.runtime.folder import SAMPLES, begin_record, finish_record
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.outcome import conclude
from qube_homog.runtime.plan import Settings, allow_backing_off, tick_constants
from qube_homog.runtime.priority import (
    NORMAL,
    high_priority_process,
    keep_priority_from_children,
    quick_thread_switches,
    raise_priority,
)
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.signals import give_a_spare_stack, keep_signals_from_this_thread
from qube_homog.runtime.user_function import UserFunction

LONGEST_WARM_UP = 30.0  # s
_LONG_WAIT = 5.0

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
        self.live_settings = settings.record(MOTORS.get(device.board.type, SERVO_2_MOTOR))
        self.memory, self.constants = new_record(MEMORY), tick_constants(controller, period)
        allow_backing_off(controller, self.constants, self.live_settings)
        self.loop = new_loop(device.real_time, period)
        self.recorder = Recorder(self.loop, period, isinstance(device, MockDevice), faults)
        self.cutoff = Cutoff(device, self.loop, self.memory)
        self.notices: list[str] = []
        self.priority = NORMAL
        self.done = threading.Event()
        self.context: dict[str, Any] = {}  # what else run.json should say
        self.record: dict[str, Any] = {}
        self.failure: BaseException | None = None  # of the user's function
        self.switches: list[dict[str, Any]] = []
        self.detail = ""  # of a request to stop
        self.user = None
        if function := controller.function:
            self.user = UserFunction(function)
            self.constants.function, self.constants.call = self.user.addresses
            if self.user.calls_python:
                self.notices.append(
                    "The controller is plain Python, so each tick takes the GIL and other threads "
                    "can delay it. With numba.njit it runs inside the loop."
                )
        self._arguments = (
            self.loop,
            device.port,
            self.constants,
            self.live_settings,
            self.memory,
            self.recorder.ring,
        )
        precompile(run_loop, *self._arguments)
        if cache_folder() is None:
            self.notices.append("The cache folder is read-only, so every start compiles anew.")

    @property
    def _is_over(self) -> bool:
        return bool(self.memory.cause or self.loop.stop_request[0] or self.loop.abandoned[0])

    def request_stop(self, cause: Cause, detail: str = "") -> None:
        if not self._is_over:
            self.detail = detail
            self.loop.stop_request[0] = cause

    def switch_to(self, feedback: Feedback) -> None:
        if feedback != self.live_settings.feedback:
            self.live_settings.feedback = feedback
            self.switches.append({"time": float(self.memory.time), "controller": self.law_in_force})
            self.notices.append(f"The scope chose {self.law_in_force} at {self.memory.time:.1f} s.")

    @property
    def law_in_force(self) -> str:
        feedback, design = Feedback(self.live_settings.feedback), self.controller.design
        if feedback == self.controller.feedback:
            return self.controller.name
        return (
            "linear"
            if feedback == Feedback.HOMOGENEOUS and design and design.is_linear
            else feedback.name.lower()
        )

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
        give_a_spare_stack()
        if not (self.user and self.user.calls_python):  # which may start a process
            keep_signals_from_this_thread()
        if self.device.real_time:
            self.priority = raise_priority()
        try:
            self.device.start()
        except Exception as error:  # noqa: BLE001
            self.request_stop(Cause.START_FAILED, self.device.describe(error))
        keep_priority_from_children()
        while not self._is_over:
            run_loop(*self._arguments)
            if not self._is_over:
                self.recorder.make_room()

    def _poll(self, bench: Bench) -> None:
        self.cutoff.record.polls[0] += 1
        bench.reclaim()
        if bench.number:
            self.request_stop(Cause.SIGNAL)
        if alarm.exiting[0]:
            self.request_stop(Cause.PROGRAM_ENDED)
        if self.loop.rows_dropped:
            self.request_stop(Cause.RECORDER_BEHIND)

    def _warm_up(self, user: UserFunction, bench: Bench) -> None:
        """Prepare the user's controller on a thread, which can be left behind if it blocks."""
        thread = threading.Thread(target=user.get_ready, args=(self.device.real_time,), daemon=True)
        started, is_told = time.monotonic(), False
        self.cutoff.record.in_users_code[0] = 1
        thread.start()
        while thread.is_alive() and not self._is_over:
            thread.join(POLL)
            self._poll(bench)
            if time.monotonic() > user.warming_since + LONGEST_WARM_UP:
                self.request_stop(Cause.CONTROLLER_HUNG)
            if not is_told and (is_told := time.monotonic() > started + _LONG_WAIT):
                logging.getLogger(__name__).warning("Waiting for your controller to get ready.")
        self.cutoff.record.in_users_code[0] = 0
        if thread.is_alive():
            user.give_up_on(thread, f"its warm-up call took over {LONGEST_WARM_UP:g} s")
        elif user.error:
            self.request_stop(Cause.CONTROLLER_FAILED)

    def _supervise(self, driver: threading.Thread, bench: Bench) -> None:
        while driver.is_alive() and not self.loop.abandoned[0]:
            driver.join(POLL)
            self._poll(bench)
        if self.user and self.loop.abandoned[0] and self.memory.is_calling:
            self.user.give_up_on(driver, "it is still running")

    def _control(self, bench: Bench, watchers: Sequence[threading.Thread]) -> None:
        driver = self._vital_thread(self._drive)
        try:
            for watcher in watchers:
                with optional("A display of the run", self.notices):
                    watcher.start()
            self._poll(bench)
            if not self._is_over:
                self.cutoff.record.armed[0] = 1
                driver.start()
                self._supervise(driver, bench)
        except BaseException as error:  # noqa: BLE001 (it is reported once the motor is off)
            self.request_stop(Cause.EXCEPTION, f"{type(error).__name__}: {error}")
            if driver.is_alive():
                driver.join(2 * LONGEST_SILENCE)
        finally:
            self.device.stop()
            self.cutoff.release()
            if driver.is_alive() and not self.memory.is_calling:
                driver.join(1.0)  # `stop` ends a read that waits

    def run(
        self,
        folder: Path | None,
        bench: Bench,
        watchers: Sequence[Watcher] = (),
        judge: Callable[["Session"], None] | None = None,
        keep_open: bool = False,
    ) -> Ending:
        """Run, shut down, and leave samples.csv and run.json in any `folder`.

        `judge` may add to the record before it is written. With `keep_open`, a run that completes
        leaves the card to the bench, for the next one.
        """
        threads = [
            threading.Thread(target=self._watch, args=(each,), daemon=True) for each in watchers
        ]
        with ExitStack() as cleanup:
            cleanup.callback(self.done.set)
            cleanup.callback(self.cutoff.release)
            self.cutoff.start()
            if self.user:
                self._warm_up(self.user, bench)
            bench.connect(self.device, self.period, self.memory, self.notices)
            try:
                self._begin_record(folder)
                cleanup.callback(self.recorder.finish)
                if self.device.real_time:
                    cleanup.enter_context(high_priority_process())
                if self.device.calls_python or (self.user and self.user.calls_python):
                    cleanup.enter_context(quick_thread_switches())
                self._control(bench, threads)
            finally:
                if not (keep_open and self.memory.cause == Cause.COMPLETED):
                    bench.disconnect()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(0.5)
        result = conclude(self, bench.number)
        if judge:
            with optional("Judging the run by its bounds", self.notices):
                judge(self)
        if folder:
            with optional("Finishing run.json", self.notices):
                finish_record(folder, self.record)
        return result

    def _begin_record(self, folder: Path | None) -> None:
        settings = {
            **self.settings.summary(),
            "loop_rate": round(1 / self.period, 9),
            **self.context.get("settings", {}),
        }
        content = {"board": self.device.board, **self.context, "settings": settings}
        self.record = begin_record(folder, content)
        self.recorder.start(folder and folder / SAMPLES, self._vital_thread)
