"""One run: all that it needs, compiled, and what other threads may see or ask of it."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from qube_homog._base.cache import cache_folder
from qube_homog._base.jit import precompile
from qube_homog.control.assembly import Assembled, assemble
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity, Cause, Feedback
from qube_homog.core.qube import LONGEST_DELAY, MOTOR_LAG, MOTORS, SERVO_2_MOTOR
from qube_homog.devices.interface import Device
from qube_homog.parts.functions import Called, Calls
from qube_homog.runtime.columns import Layout
from qube_homog.runtime.cutoff import Cutoff
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.priority import NORMAL
from qube_homog.runtime.recorder import Recorder
from qube_homog.runtime.user_function import UserFunction, Worker

_MOST_DELAY_IN_A_QUBE = 1.5e-3  # s; the rest of a fitted delay was that of a slower link

Watcher = Callable[["Session"], None]
"""Runs on a thread of its own until `Session.done` is set, so it can hold nothing up.

Its failure costs a notice only.
"""


class Session:
    """Construction compiles all that the run needs. `supervise` runs it."""

    def __init__(
        self,
        device: Device,
        controller: QubeController,
        period: float,
        task: Task,
        alternatives: Sequence[QubeController] = (),
    ) -> None:
        self.device, self.period, self.task = device, period, task
        self._alternatives = alternatives
        self.step, self.controllers = self._assemble(controller.at_period(period))
        self.bus, self.plant = self.step.bus, controller.plant
        self.loop = new_loop(device.real_time, period)
        self.loop.kinds[: len(self.controllers)] = [each.law.kind for each in self.controllers]
        self.cutoff = Cutoff(device, self.loop, self.bus)
        self.notices = task.notices()
        self.priority = NORMAL
        self.done = threading.Event()
        self.context: dict[str, Any] = {}  # what else run.json should say
        self.record: dict[str, Any] = {}
        self.failure: BaseException | None = None  # of the user's function
        self.switches: list[dict[str, Any]] = []
        self.detail = ""  # of a request to stop
        self.timed_faults: list[tuple[str, float]] = []  # of the mock, by name and time
        self.worker: Worker | None = None
        self.users = [self._adopt(part.function, calls) for part, calls in self.step.parts(Called)]
        self.layout = Layout(self.step, self.loop, device.has_truth)
        self.recorder = Recorder(self.loop, self.layout)
        log = self.layout.sources, self.recorder.ring
        self.loop_arguments = self.loop, device.port, self.bus, *log
        precompile(run_loop, *self.loop_arguments)
        if cache_folder() is None:
            self.notices.append(
                "The cache folder is read-only, so the loop is compiled at every start."
            )

    def _assemble(self, controller: QubeController) -> Assembled:
        motor = MOTORS.get(self.device.board.type, SERVO_2_MOTOR)
        return assemble(controller, self.task, self.period, motor, self._alternatives, True)

    @property
    def controller(self) -> QubeController:
        return self.controllers[0]

    def _adopt(self, function: Callable[..., Any], calls: Calls) -> UserFunction:
        user = UserFunction(function, calls, len(self.plant.states))
        if calls.sampler.period and self.device.real_time:
            self.worker = Worker(user, self.cutoff.record.in_users_code)
        if user.calls_python and not calls.sampler.period:
            self.notices.append(
                f"The {user.role.word} is plain Python, so other Python threads can delay a "
                "control step (through the GIL). With numba.njit it runs inside the compiled loop."
            )
        return user

    @property
    def calls_python(self) -> bool:
        return any(each.calls_python for each in self.users)

    @property
    def suspect(self) -> UserFunction:
        """The user's function that has failed, or else the one that was called last."""
        return max(self.users, key=lambda u: (u.role == self.bus.last_called) + 2 * bool(u.error))

    def use_measured_delay(self) -> None:
        """Give the estimator the delay that the open device has measured, if it has."""
        if (measured := self.device.measured_delay) is None:
            return
        model, delay = self.controller.calibration, measured + MOTOR_LAG
        if model.board == self.device.board:  # its fit also sees the delay inside the Qube
            delay = min(max(delay, model.parameters.delay), measured + _MOST_DELAY_IN_A_QUBE)
        delay = min(delay, LONGEST_DELAY)
        step, self.controllers = self._assemble(self.controller.with_delay(delay))
        self.step.become(step)
        if self.task.activity == Activity.BALANCE:
            self.context["delay_margin"] = self.controller.delay_margin(self.period)
            self.notices.append(f"The controller's model uses a delay of {1e3 * delay:.2f} ms.")

    @property
    def is_over(self) -> bool:
        return bool(self.bus.cause or self.loop.stop_request[0] or self.loop.abandoned[0])

    def request_stop(self, cause: Cause, detail: str = "") -> None:
        if not self.is_over:
            self.detail = detail
            self.loop.stop_request[0] = cause

    def switch_to(self, kind: Feedback) -> None:
        """Change to the first controller with a law of this kind, if there is one."""
        kinds = [each.law.kind for each in self.controllers]
        if kind in kinds and kind != kinds[self.bus.lineup]:
            self.bus.lineup, time = kinds.index(kind), float(self.bus.time)
            self.switches.append({"time": time, "controller": self.in_force.name})
            self.notices.append(f"The scope chose {self.in_force.name} at {time:.1f} s.")

    @property
    def in_force(self) -> QubeController:
        return self.controllers[self.bus.lineup]
