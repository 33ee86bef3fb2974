"""One run: all that it needs, compiled, and what other threads may see or ask of it."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from qube_homog._base.causes import Cause
from qube_homog._base.clock import system_clock
from qube_homog._base.jit import cache_folder, new_record, precompile
from qube_homog.control.modes import Activity
from qube_homog.control.state import MEMORY
from qube_homog.devices.interface import Device
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import LONGEST_DELAY, MOTOR_LAG, MOTORS, SERVO_2_MOTOR
from qube_homog.qube.paths import ArmPath, PlannedPath, plan_path
from qube_homog.runtime.cutoff import Cutoff
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.plan import Task, allow_backing_off, set_model, tick_constants
from qube_homog.runtime.priority import NORMAL
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.user_function import UserFunction
from qube_homog.runtime.worker import Worker

_MOST_DELAY_IN_A_QUBE = 1.5e-3  # s; the rest of a fitted delay was that of a slower link

Watcher = Callable[["Session"], None]
"""Runs on a thread of its own until `Session.done` is set, so it can hold nothing up.

Its failure costs a notice only.
"""


class Session:
    """Construction compiles all that the run needs. `supervise` runs it."""

    def __init__(
        self, device: Device, controller: QubeController, period: float, task: Task
    ) -> None:
        controller = controller.at_period(period)
        self.device, self.controller, self.period, self.task = device, controller, period, task
        self.settings = task.record(
            controller.feedback, MOTORS.get(device.board.type, SERVO_2_MOTOR)
        )
        self.memory, self.constants = new_record(MEMORY), tick_constants(controller, period)
        allow_backing_off(controller, self.constants, self.settings)
        self.loop = new_loop(device.real_time, period)
        self.cutoff = Cutoff(device, self.loop, self.memory)
        self.notices = task.notices()
        self.priority = NORMAL
        self.done = threading.Event()
        self.context: dict[str, Any] = {}  # what else run.json should say
        self.record: dict[str, Any] = {}
        self.failure: BaseException | None = None  # of the user's function
        self.switches: list[dict[str, Any]] = []
        self.detail = ""  # of a request to stop
        self.timed_faults: list[tuple[str, float]] = []  # of the mock, by name and time
        self.user: UserFunction | None = None
        self.worker: Worker | None = None
        self.path: PlannedPath | None = None
        if controller.function:
            self._adopt(controller.function)
        if task.reference.path:
            self._plan(task.reference.path)
        task.reference.require_within_reach(controller.model.parameters, task.module)
        if task.voltage:
            self._voltages = task.voltage.fill(self.settings["open_loop"], task.duration, period)
        signals = self.user.signal_names if self.user else ()
        self.recorder = Recorder(self.loop, period, device.has_truth, signals, task.module)
        records = self.loop, device.port, self.constants, self.settings, self.memory
        self.loop_arguments = *records, self.recorder.ring
        precompile(run_loop, *self.loop_arguments)
        if cache_folder() is None:
            self.notices.append(
                "The cache folder is read-only, so the loop is compiled at every start."
            )

    def _adopt(self, function: Callable[..., Any]) -> None:
        rate = self.controller.rate
        period, states = 1 / rate if rate else self.period, len(self.task.module.states)
        self.user = user = UserFunction(function, period, bool(rate), states)
        self.constants.function, self.constants.call = user.addresses
        self.memory.calls["clock"] = system_clock()
        if rate and self.device.real_time:
            in_users_code = self.cutoff.record.in_users_code
            self.worker = Worker(user, self.constants, self.memory, in_users_code)
        if user.calls_python and not rate:
            self.notices.append(
                "The controller is plain Python, so other Python threads can delay a control "
                "step (through the GIL). With numba.njit it runs inside the compiled loop."
            )

    def _plan(self, path: ArmPath) -> None:
        model = self.controller.model.parameters
        self.path = plan_path(path, model, self.task.duration, self.period, self.task.module)
        rows, step = self.path
        self.constants.path = rows.ctypes.data, len(rows), step
        self.settings.reference_amplitude = np.abs(rows[:, 0]).max()  # for the scope's shifts

    def use_measured_delay(self) -> None:
        """Give the estimator the delay that the open device has measured, if it has."""
        if (measured := self.device.measured_delay) is None:
            return
        model, delay = self.controller.model, measured + MOTOR_LAG
        if model.board == self.device.board:  # its fit also sees the delay inside the Qube
            delay = min(max(delay, model.parameters.delay), measured + _MOST_DELAY_IN_A_QUBE)
        delay = min(delay, LONGEST_DELAY)
        self.controller = self.controller.with_delay(delay)
        set_model(self.constants, self.controller, self.period)
        allow_backing_off(self.controller, self.constants, self.settings)
        if self.task.activity == Activity.BALANCE:
            self.context["delay_margin"] = self.controller.delay_margin(self.period)
            self.notices.append(f"The controller's model uses a delay of {1e3 * delay:.2f} ms.")

    @property
    def is_over(self) -> bool:
        return bool(self.memory.cause or self.loop.stop_request[0] or self.loop.abandoned[0])

    def request_stop(self, cause: Cause, detail: str = "") -> None:
        if not self.is_over:
            self.detail = detail
            self.loop.stop_request[0] = cause

    def switch_to(self, feedback: Feedback) -> None:
        if feedback != self.settings.feedback and not self.task.voltage:
            self.settings.feedback = feedback
            self.switches.append({"time": float(self.memory.time), "controller": self.law_in_force})
            self.notices.append(f"The scope chose {self.law_in_force} at {self.memory.time:.1f} s.")

    @property
    def law_in_force(self) -> str:
        feedback, design = Feedback(self.settings.feedback), self.controller.design
        if feedback == self.controller.feedback:
            return self.controller.name
        is_linear = feedback == Feedback.HOMOGENEOUS and design and design.is_linear
        return "linear" if is_linear else feedback.name.lower()
