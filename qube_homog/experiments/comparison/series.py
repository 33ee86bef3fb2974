"""Running the trials."""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qube_homog._base.causes import Cause
from qube_homog._base.errors import DeviceError, InputError, WriteError, suggest
from qube_homog._base.files import unused
from qube_homog.control.modes import Mode, Waveform
from qube_homog.experiments.comparison.statistics import Trial, summarise
from qube_homog.qube.controllers import QubeController
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime.bench import Bench
from qube_homog.runtime.diagnosis import OF_POOR_CONTROL
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.measures import measure_columns
from qube_homog.runtime.outcome import chatter_notices
from qube_homog.runtime.plan import Reference, Task
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.supervisor import supervise

VERSION = 2
# On a mock, a controller that ends a run in one of these ways has only lost that trial.
_LOST = [cause.name.lower() for cause in OF_POOR_CONTROL]
RECORD = "compare.json"
WINDOW_START, WINDOW_LENGTH = 8.0, 10.0  # s, from the start of the swing-up
_EVENT = WINDOW_START + 1
_REST = Task(duration=WINDOW_START + WINDOW_LENGTH)
SCENARIOS = {
    "rest": _REST,
    "step": dataclasses.replace(_REST, reference=Reference(Waveform.STEP, 0.3, start=_EVENT)),
    "square": dataclasses.replace(_REST, reference=Reference(Waveform.SQUARE, 0.3, 6.0, _EVENT)),
    "disturbance": dataclasses.replace(_REST, disturbance_amplitude=0.3, disturbance_period=2.0),
    "upset": dataclasses.replace(_REST, upset_voltage=5.0, upset_start=_EVENT, upset_length=0.08),
}


def _scenarios(names: Sequence[str]) -> list[str]:
    chosen = [name.strip() for entry in names for name in entry.split(",")]
    for name in chosen:
        if name not in (*SCENARIOS, "all"):
            raise InputError(f"There is no scenario '{name}'. {suggest(name, [*SCENARIOS, 'all'])}")
    return list(SCENARIOS if "all" in chosen else dict.fromkeys(chosen or ["rest"]))


def _trial(session: Session, scenario: str, number: int) -> Trial:
    tail = session.recorder.digest.tail  # the window is the run's last ten seconds
    time = tail["time"] - session.memory.task_start
    window = {name: column[time > WINDOW_START] for name, column in {**tail, "time": time}.items()}
    stayed_up = session.record["ended"]["exit_code"] == 0 and (window["mode"] == Mode.BALANCE).all()
    measures = measure_columns(window) if stayed_up else None
    trace, backed_off = window if number == 1 else None, bool(session.memory.chatter.step)
    return Trial(scenario, session.controller.name, number, measures, trace, backed_off)


def _fresh(controller: QubeController) -> QubeController:
    """Return a controller whose state no earlier trial has touched, where that can be had."""
    function = controller.function
    is_object = not (inspect.isroutine(function) or hasattr(function, "py_func"))
    if function and is_object and not hasattr(function, "reset"):
        with suppress(TypeError):  # it holds something that cannot be copied
            return dataclasses.replace(controller, function=copy.deepcopy(function))
    return controller


class Series:
    """The trials to run, and those that have finished. Construction checks and compiles."""

    def __init__(
        self,
        rig: Rig,
        controllers: list[QubeController],
        scenarios: Sequence[str],
        trials: int,
        home: bool,
    ) -> None:
        self.rig, self.names, self._home = rig, [each.name for each in controllers], home
        self.baseline = "vendor" if "vendor" in self.names else self.names[0]
        self._model = controllers[self.names.index(self.baseline)].model  # one plant for all
        # Each trial starts with the next controller, so that warming up favours none.
        self.schedule = [
            (scenario, number, controllers[(place + number - 1) % len(controllers)])
            for scenario in _scenarios(scenarios)
            for number in range(1, trials + 1)
            for place in range(len(controllers))
        ]
        margins = [prepare(rig, each, _REST).context["delay_margin"] for each in controllers]
        # The mock is a new plant in each trial. A device is one plant, with one zero for its arm.
        self._device = None if rig.is_mock else rig.device(self._model, margins)
        self.finished: list[Trial] = []
        self.notices: dict[str, None] = {}
        self.ended = Ending("unfinished", "The series is under way, or was killed.", 3)
        self.failure: BaseException | None = None

    def _run_trial(
        self, place: int, folder: Path | None, bench: Bench, watchers: Sequence[Watcher]
    ) -> Ending | None:
        """Run one trial, and return an ending if it ends the series."""
        scenario, number, controller = self.schedule[place]
        task = dataclasses.replace(SCENARIOS[scenario], home=self._home)
        session = prepare(
            self.rig,
            _fresh(controller),
            task,
            trial=number - 1,
            plant_model=self._model,
            device=self._device,
        )
        name = re.sub(r"[^\w.=+-]", "_", f"{scenario}-{controller.name}-{number}")
        keep_open = place + 1 < len(self.schedule) and not self.rig.is_mock
        outcome = supervise(
            session, bench, folder and unused(folder / name), watchers, keep_open=keep_open
        )
        chatter = chatter_notices(session)  # the tables mark these, with one note for all trials
        self.notices |= dict.fromkeys(each for each in session.notices if each not in chatter)
        if outcome.exit_code and not (self.rig.is_mock and outcome.cause in _LOST):
            self.failure = session.failure
            return outcome
        self.finished.append(_trial(session, scenario, number))
        return None

    def run(
        self,
        folder: Path | None,
        bench: Bench,
        watchers: Sequence[Watcher],
        after_trial: Callable[[], None],
    ) -> None:
        """Run the series. Whatever ends it, the finished trials are kept."""
        try:
            for place in range(len(self.schedule)):
                if outcome := self._run_trial(place, folder, bench, watchers):
                    self.ended = outcome
                    return
                after_trial()
            self.ended = Ending("completed", "The series completed.", 0)
        except Exception as error:
            if not self.finished:
                raise
            if isinstance(error, DeviceError):
                self.ended = Ending("device", str(error), 3)
            elif isinstance(error, WriteError):
                self.ended = ending(Cause.DISK_FULL, error.reason)
            else:
                self.ended = ending(Cause.EXCEPTION, f"{type(error).__name__}: {error}")
                self.failure = error
        finally:
            bench.disconnect()
            problems = self._device.shutdown_problems if self._device else []
            if problems and problems[-1] not in self.ended.message:
                self.notices[f"Switch the Qube off: {'; '.join(problems)}."] = None

    def summary(self) -> dict[str, Any]:
        return {
            "format": "qube-homog comparison",
            "version": VERSION,
            "backend": self.rig.backend,
            "simulated": self.rig.is_simulated,
            "plant": self.rig.describe_plant(self._model),
            "loop_rate": self.rig.loop_rate,
            "baseline": self.baseline,
            "window": [WINDOW_START, WINDOW_START + WINDOW_LENGTH],
            "ended": self.ended._asdict(),
            "notices": list(self.notices),
            "trials": [trial.summary() for trial in self.finished],
            "scenarios": summarise(self.finished, self.names, self.baseline),
        }
