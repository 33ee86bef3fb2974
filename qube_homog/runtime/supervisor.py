"""Running a session. Whatever happens, it ends at 0 V, amplifier off, card closed and log kept."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from qube_homog._base.errors import optional
from qube_homog.core.modes import Cause
from qube_homog.core.step import ControlStep
from qube_homog.devices.interface import Device
from qube_homog.runtime.alarm import POLL, alarm
from qube_homog.runtime.cutoff import LONGEST_SILENCE
from qube_homog.runtime.endings import Ending
from qube_homog.runtime.folder import SAMPLES, begin_record, finish_record
from qube_homog.runtime.loop import run_loop
from qube_homog.runtime.outcome import conclude, introduce
from qube_homog.runtime.priority import (
    high_priority_process,
    keep_priority_from_children,
    quick_thread_switches,
    raise_priority,
)
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.signals import SignalTrap, give_a_spare_stack, keep_signals_from_this_thread
from qube_homog.runtime.user_function import UserFunction


class Bench(SignalTrap):
    """Owns the signals, the open card, and with the card the arm's zero and the motor's heat."""

    def __init__(self) -> None:
        super().__init__()
        self._device: Device | None = None
        self._found_on_opening: list[str] = []
        self._last_run: ControlStep | None = None

    def connect(self, device: Device, step: ControlStep, notices: list[str]) -> None:
        """Open the device unless it is open, and hand a run what is known about it."""
        if device is not self._device:
            self.disconnect()
            device.notices = self._found_on_opening = []
            device.open(step.setting.period)
            self._device = device
        device.allow_start()
        notices += self._found_on_opening
        device.notices = notices
        if self._last_run:
            step.carry_over(self._last_run)
        self._last_run = step

    def disconnect(self) -> None:
        device, self._device, self._last_run = self._device, None, None
        if device:
            device.close()

    def __exit__(self, *_: object) -> None:
        try:
            self.disconnect()
        finally:
            super().__exit__()


LONGEST_WARM_UP = 30.0  # s
_LONG_WAIT = 5.0


def _vital_thread(session: Session, name: str, job: Callable[[], None]) -> threading.Thread:
    """Return a thread, not yet started, whose failure stops the run."""

    def guarded() -> None:
        try:
            job()
        except BaseException as error:  # noqa: BLE001 (it is reported once the motor is off)
            session.request_stop(Cause.EXCEPTION, f"{type(error).__name__}: {error}")

    return threading.Thread(target=guarded, name=name, daemon=True)


def _watch(session: Session, watcher: Watcher) -> None:
    with optional("A display of the run", session.notices):
        watcher(session)


def _drive(session: Session) -> None:
    give_a_spare_stack()
    if not session.calls_python:  # which may start a process
        keep_signals_from_this_thread()
    if session.device.real_time:
        session.priority = raise_priority()
    try:
        session.device.start()
    except Exception as error:  # noqa: BLE001
        session.request_stop(Cause.START_FAILED, session.device.describe(error))
    keep_priority_from_children()
    while not session.is_over:
        run_loop(*session.loop_arguments)
        if not session.is_over:
            session.recorder.make_room()


def _poll(session: Session, bench: Bench) -> None:
    session.cutoff.record.polls[0] += 1
    bench.reclaim()
    if bench.number:
        session.request_stop(Cause.SIGNAL)
    if alarm.exiting[0]:
        session.request_stop(Cause.PROGRAM_ENDED)
    if session.loop.rows_dropped:
        session.request_stop(Cause.RECORDER_BEHIND)


def _warm_up(session: Session, user: UserFunction, bench: Bench) -> None:
    """Prepare a user's function on a thread, which can be left behind if it blocks."""
    thread = threading.Thread(target=user.get_ready, args=(session.device.real_time,), daemon=True)
    started, is_told = time.monotonic(), False
    session.cutoff.record.in_users_code[0] = 1
    thread.start()
    while thread.is_alive() and not session.is_over:
        thread.join(POLL)
        _poll(session, bench)
        if time.monotonic() > user.warming_since + LONGEST_WARM_UP:
            session.request_stop(Cause.CONTROLLER_HUNG)
        if not is_told and (is_told := time.monotonic() > started + _LONG_WAIT):
            logging.getLogger(__name__).warning("Waiting for your %s to get ready.", user.role.word)
    session.cutoff.record.in_users_code[0] = 0
    if thread.is_alive():
        user.give_up_on(thread, f"its warm-up call took over {LONGEST_WARM_UP:g} s")
    elif user.error:
        session.request_stop(Cause.CONTROLLER_FAILED)


def _follow(session: Session, driver: threading.Thread, bench: Bench) -> None:
    while driver.is_alive() and not session.loop.abandoned[0]:
        driver.join(POLL)
        _poll(session, bench)
    if session.loop.abandoned[0] and session.bus.is_calling:
        session.suspect.give_up_on(driver, "it is still running")


def _control(session: Session, bench: Bench, watchers: Sequence[threading.Thread]) -> None:
    driver = _vital_thread(session, "loop", partial(_drive, session))
    try:
        for watcher in watchers:
            with optional("A display of the run", session.notices):
                watcher.start()
        _poll(session, bench)
        if not session.is_over:
            session.cutoff.record.armed[0] = 1
            driver.start()
            _follow(session, driver, bench)
    except BaseException as error:  # noqa: BLE001 (it is reported once the motor is off)
        session.request_stop(Cause.EXCEPTION, f"{type(error).__name__}: {error}")
        if driver.is_alive():
            driver.join(2 * LONGEST_SILENCE)
    finally:
        # The loop or the cut-off has switched the motor off by now, so these waits delay no cut.
        session.cutoff.release()
        if not session.bus.is_calling:
            session.device.wait_for(driver)
        session.device.stop()


def supervise(
    session: Session,
    bench: Bench,
    folder: Path | None,
    watchers: Sequence[Watcher] = (),
    *,
    is_judged: bool = False,
    keep_open: bool = False,
) -> Ending:
    """Run, shut down, and leave samples.csv and run.json in any `folder`.

    A run that `is_judged` is held against its proven bounds. With `keep_open`, one that completes
    leaves the card to the bench, for the next one.
    """
    device, recorder = session.device, session.recorder
    threads = [threading.Thread(target=_watch, args=(session, w), daemon=True) for w in watchers]
    with ExitStack() as cleanup:
        cleanup.callback(session.done.set)
        cleanup.callback(session.cutoff.release)
        session.cutoff.start()
        for user in session.users:
            if not session.is_over:
                _warm_up(session, user, bench)
        bench.connect(device, session.step, session.notices)
        try:
            session.use_measured_delay()
            session.record = begin_record(folder, introduce(session))
            recorder.start(folder and folder / SAMPLES, partial(_vital_thread, session, "recorder"))
            cleanup.callback(recorder.finish)
            if device.real_time:
                cleanup.enter_context(high_priority_process())
            if device.calls_python or session.calls_python:
                cleanup.enter_context(quick_thread_switches())
            if session.worker:
                session.worker.start()
                cleanup.callback(session.worker.finish)
            _control(session, bench, threads)
        finally:
            if not (keep_open and session.bus.cause == Cause.COMPLETED):
                bench.disconnect()
    for thread in filter(threading.Thread.is_alive, threads):
        thread.join(0.5)
    result = conclude(session, bench.number, is_judged)
    if folder:
        with optional("Finishing run.json", session.notices):
            finish_record(folder, session.record)
    return result
