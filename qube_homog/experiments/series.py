"""Choosing the scenarios, and running the trials. Times count from the end of the start-up."""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qube_homog._base.errors import DeviceError, InputError, WriteError, spelled, suggest
from qube_homog._base.files import unused
from qube_homog.control.controller import QubeController
from qube_homog.control.task import Reference
from qube_homog.core.modes import Cause, Mode, Waveform
from qube_homog.experiments.statistics import Trial, measures_of, summarise
from qube_homog.parts.functions import Called, attribute, owner
from qube_homog.parts.guards.stillness import ROUTINE
from qube_homog.plants.module import Module, Scenarios
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime.diagnosis import OF_POOR_CONTROL, slowness_notices
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.measures import measure_columns
from qube_homog.runtime.outcome import backing_off
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.supervisor import Bench, supervise

_LATEST_END = 65.0


def choose_scenarios(
    names: Sequence[str], reference: Reference | None, module: Module
) -> Scenarios:
    known, window, event, *_ = module.scenarios
    usual = module.usual_scenario if reference is None else "rest"
    chosen = [name.strip() for entry in names for name in entry.split(",")] or [usual]
    for name in chosen:
        if name not in (*known, "all"):
            raise InputError(f"There is no scenario '{name}'. {suggest(name, [*known, 'all'])}")
    tasks = known if "all" in chosen else {name: known[name] for name in chosen}
    if reference is None:
        return Scenarios(tasks, window, event)
    if own := [name for name, task in tasks.items() if task.reference != Reference()]:
        raise InputError(
            f"The scenario {own[0]} has a reference of its own. With --reference, choose from "
            "rest, disturbance and upset."
        )
    start = module.reference_start * module.swings_up
    end = max(window[1], (reference.path and reference.path.end) or 0.0)
    if reference.path and 0 < (reference.path.end or 0.0) <= start:
        raise InputError(
            f"The reference is over at {reference.path.end:g} s, and a trial is measured from "
            f"{start:g} s on, after the swing-up. Let it begin then."
        )
    if end > _LATEST_END:
        raise InputError(
            f"The reference goes on until {end:g} s, and a trial may last {_LATEST_END:g} s. "
            "Shorten it, or use run."
        )
    tasks = {
        name.replace("rest", "reference"): dataclasses.replace(t, reference=reference, duration=end)
        for name, t in tasks.items()
    }
    return Scenarios(tasks, (start, end), event, str(reference))


VERSION = 3
# On a mock, a controller that ends a run in one of these ways has only lost that trial.
_LOST = [cause.name.lower() for cause in OF_POOR_CONTROL]
RECORD = "compare.json"


def _trial(session: Session, scenario: str, number: int, start: float) -> Trial:
    tail = session.recorder.digest.tail
    time = tail["time"] - session.bus.task_start
    window = {name: column[time > start] for name, column in {**tail, "time": time}.items()}
    has_failed = session.record["ended"]["exit_code"] or session.record["events"]["falls"]
    stayed_up = not has_failed and (window["mode"] == Mode.BALANCE).all()
    return Trial(
        scenario,
        session.controller.name,
        number,
        measure_columns(window, session.plant.signals) if stayed_up else None,
        window if number == 1 else None,
        bool(session.record["events"]["backed_off"]),
        session.controller.estimator.name,
        session.record["response"] if stayed_up else None,
        tuple(measures_of(session.plant)),
    )


def _fresh(controller: QubeController) -> QubeController:
    """Return a controller whose state no earlier trial has touched, where that can be had."""
    for role in ("law", "estimator", "swing_up"):
        part = getattr(controller, role)
        function = part.function if isinstance(part, Called) else None
        is_object = not (inspect.isroutine(owner(function)) or hasattr(owner(function), "py_func"))
        if function and is_object and not attribute(function, "reset"):
            with suppress(TypeError, RuntimeError, ValueError):  # it holds what cannot be copied
                fresh: Any = {role: dataclasses.replace(part, function=copy.deepcopy(function))}
                controller = dataclasses.replace(controller, **fresh)
    return controller


def unequal_terms(controllers: list[QubeController]) -> list[str]:
    """Return what differs between the controllers, besides their laws."""

    def groups(describe: Callable[[QubeController], str]) -> str:
        names: dict[str, list[str]] = {}
        for each in controllers:
            names.setdefault(describe(each), []).append(each.name)
        listed = (f"{what} for {', '.join(whose)}" for what, whose in names.items())
        return "; ".join(listed) if len(names) > 1 else ""

    notices = []
    if estimators := groups(lambda each: each.estimator.name):
        notices.append(
            f"The estimators differ ({estimators}), so not only the laws are compared. "
            + "The Kalman filter also cancels disturbance and friction. "
            * (controllers[0].plant.cancels_disturbance and "kalman" in estimators)
            + "Use --estimator to give all controllers the same one."
        )
    if rates := groups(lambda each: f"{each.rate:g} Hz" if each.rate else "the loop's"):
        notices.append(
            f"The rates differ ({rates}). Use --controller-rate to give all controllers the same "
            "one."
        )
    return notices


class Series:
    """The trials to run, and those that have finished. Construction checks and compiles."""

    def __init__(
        self,
        rig: Rig,
        controllers: list[QubeController],
        scenarios: Scenarios,
        trials: int,
        home: bool,
        baseline: str,
    ) -> None:
        self.rig, self.names = rig, [each.name for each in controllers]
        controllers = [each.at_period(rig.period) for each in controllers]
        self._scenarios, self.controllers = scenarios, controllers
        self.baseline = baseline if baseline in self.names else self.names[0]
        self._model = controllers[self.names.index(self.baseline)].calibration  # one plant for all
        # Each trial starts with the next controller, so that warming up favours none.
        self.schedule = [
            (scenario, number, controllers[(place + number - 1) % len(controllers)])
            for scenario in scenarios.tasks
            for number in range(1, trials + 1)
            for place in range(len(controllers))
        ]
        self._tasks = {n: dataclasses.replace(t, home=home) for n, t in scenarios.tasks.items()}
        worst = [
            n
            for n, t in self._tasks.items()
            if Waveform.WORST in (d.waveform for d in t.disturbances)
        ]
        unknown = [each.name for each in controllers if worst and not each.linear_loop(rig.period)]
        self.schedule = [e for e in self.schedule if not (e[0] in worst and e[2].name in unknown)]
        # A signal that cannot be used must be refused before the first trial.
        for each in (signal for task in self._tasks.values() for signal in task.disturbances):
            each.table(scenarios.window[1], rig.period, [])
        task = max(scenarios.tasks.values(), key=lambda each: bool(each.reference.path))
        rig.warn_of_an_idle_seed(*scenarios.tasks.values())
        margins = [prepare(rig, each, task).context["delay_margin"] for each in controllers]
        # The mock is a new plant in each trial. A device is one plant, with one zero for its arm.
        self._device = None if rig.is_mock else rig.device(self._model, margins)
        self.finished: list[Trial] = []
        self.ours = self.names  # those that are the built-in controllers of their names
        self.notices = dict[str, None]()
        if unknown:
            names = ", ".join(unknown)
            self.notices[
                f"The worst case was left out for {names}: it needs a stable linear loop."
            ] = None
        self._slow: set[str] = set()
        self.ended = Ending("unfinished", "The series is under way, or was killed.", 3)
        self.failure: BaseException | None = None

    def _take_notices(self, session: Session, given: list[str]) -> None:
        """Pass on each notice once, and name the controller in those not `given` beforehand.

        The tables mark chatter, with one note for all trials. Encoder tests are in each run.json.
        """
        slow, name = [*map(spelled, slowness_notices(session))], session.controller.name
        known = [*map(spelled, backing_off(session))] + slow * (name in self._slow)
        of_this_trial = set(session.notices) - set(map(spelled, given)) - set(slow)
        self.notices |= dict.fromkeys(
            f"{name}, in one trial: {each}" if each in of_this_trial else each
            for each in session.notices
            if each not in known and not each.endswith(ROUTINE)
        )
        self._slow |= {name} if slow else set()

    def _run_trial(
        self, place: int, folder: Path | None, bench: Bench, watchers: Sequence[Watcher]
    ) -> Ending | None:
        """Run one trial, and return an ending if it ends the series."""
        scenario, number, controller = self.schedule[place]
        task = self._tasks[scenario]
        session = prepare(
            self.rig,
            _fresh(controller),
            task,
            trial=number - 1,
            plant_model=self._model,
            device=self._device,
        )
        start, end = self._scenarios.window
        session.recorder.tail_seconds = end - start
        name = re.sub(r"[^\w.=+-]", "_", f"{scenario}-{controller.name}-{number}")
        keep_open = place + 1 < len(self.schedule) and not self.rig.is_mock
        given = list(session.notices)
        outcome = supervise(
            session, bench, folder and unused(folder / name), watchers, keep_open=keep_open
        )
        self._take_notices(session, given)
        if outcome.exit_code and not (self.rig.is_mock and outcome.cause in _LOST):
            self.failure = session.failure
            return outcome
        self.finished.append(_trial(session, scenario, number, start))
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

    def conditions(self) -> dict[str, Any]:
        return {
            "backend": self.rig.backend,
            "module": self.rig.module.name,
            "simulated": self.rig.is_simulated,
            "plant": self.rig.describe_plant(self._model),
            "loop_rate": self.rig.loop_rate,
            "estimators": {each.name: each.estimator.name for each in self.controllers},
            "swing_ups": {each.name: each.swing_up_name for each in self.controllers},
            "controller_rates": {each.name: each.rate for each in self.controllers},
            "reference": self._scenarios.reference,
            "disturbance": self._scenarios.disturbance,
            "noise": list((task := next(iter(self._tasks.values()))).noise) or None,
            "voltage_limit": task.voltage_limit,
            "window": list(self._scenarios.window),
            "ended": self.ended._asdict(),
            "notices": list(map(spelled, self.notices)),
            "backed_off": any(each.backed_off for each in self.finished),
        }

    def summary(self) -> dict[str, Any]:
        return {
            "format": "qube-homog comparison",
            "version": VERSION,
            **self.conditions(),
            "baseline": self.baseline,
            "trials": [trial.summary() for trial in self.finished],
            "scenarios": summarise(self.finished, self.names, self.baseline, self.ours),
        }
