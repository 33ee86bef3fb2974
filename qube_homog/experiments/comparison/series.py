"""Running the trials."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qube_homog._base.documents import to_json
from qube_homog._base.errors import DeviceError, InputError, optional, suggest
from qube_homog._base.files import write_file
from qube_homog.control.state import Mode, Waveform
from qube_homog.experiments.comparison import report
from qube_homog.experiments.comparison.statistics import CONTROLLERS, Trial, summarise
from qube_homog.experiments.run import Experiment
from qube_homog.runtime.endings import Ending
from qube_homog.runtime.folder import choose_folder
from qube_homog.runtime.measures import measure_columns
from qube_homog.runtime.plan import Reference, Settings
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.signals import SignalTrap

RECORD = "compare.json"
WINDOW_START, WINDOW_LENGTH = 8.0, 10.0  # s, from the start of the swing-up
_EVENT = WINDOW_START + 1
_REST = Settings(duration=WINDOW_START + WINDOW_LENGTH)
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


def _trial(session: Session, scenario: str, controller: str, number: int) -> Trial:
    tail = session.recorder.digest.tail  # the window is the run's last ten seconds
    if not (
        len(tail["time"])
        and session.record["ended"]["exit_code"] == 0
        and (tail["mode"] == Mode.BALANCE).all()
    ):
        return Trial(scenario, controller, number, None, None)
    time = tail["time"] - session.memory.task_start
    window = {name: column[time > WINDOW_START] for name, column in {**tail, "time": time}.items()}
    return Trial(
        scenario, controller, number, measure_columns(window), window if number == 1 else None
    )


def compare(
    experiment: Experiment,
    scenarios: Sequence[str],
    trials: int,
    seed: int,
    out: Path | None,
    home: bool,
    watchers: Sequence[Watcher],
    progress: Callable[[float], None],
) -> dict[str, Any]:
    """Run the series. Whatever ends it, the finished trials are kept and reported."""
    folder = choose_folder(out, "compare", RECORD)
    entrants = [experiment.contender(name) for name in CONTROLLERS]
    # The order turns with each trial, so that warming up favours no controller.
    schedule = [
        (scenario, number, entrants[(place + number - 1) % len(entrants)])
        for scenario in _scenarios(scenarios)
        for number in range(1, trials + 1)
        for place in range(len(entrants))
    ]
    for entrant in entrants:  # refuse bad input, and compile, before the first trial
        experiment.prepare(entrant, _REST, seed)
    finished: list[Trial] = []
    notices: dict[str, None] = {}

    def save(ended: Ending) -> dict[str, Any]:
        result = {
            "format": "qube-homog comparison",
            "version": report.VERSION,
            "backend": experiment.rig.backend,
            "simulated": experiment.rig.is_simulated,
            "window": [WINDOW_START, WINDOW_START + WINDOW_LENGTH],
            "ended": ended._asdict(),
            "notices": list(notices),
            "trials": [trial.summary() for trial in finished],
            "scenarios": summarise(finished),
        }
        write_file(folder / RECORD, to_json(result))
        report.write_tables(result, folder)
        return {**result, "folder": folder}

    with SignalTrap() as trap:
        ended = Ending("completed", "The series completed.", 0)
        for scenario, number, entrant in schedule:
            settings = dataclasses.replace(SCENARIOS[scenario], home=home)
            session = experiment.prepare(entrant, settings, seed + number - 1)
            try:
                outcome = session.run(
                    folder / f"{scenario}-{entrant.name}-{number}", trap, watchers
                )
            except DeviceError as error:
                if not finished:
                    raise
                outcome = Ending("device", str(error), 3)
            notices |= dict.fromkeys(session.notices)
            # On a mock, a controller that loses the arm has only lost that trial.
            lost = experiment.rig.is_mock and outcome.cause in ("arm_limit", "swing_up_timeout")
            if outcome.exit_code and not lost:
                ended = outcome
                break
            finished.append(_trial(session, scenario, entrant.name, number))
            save(Ending("unfinished", "The series is under way, or was killed.", 3))
            progress(len(finished) / len(schedule))
        result = save(ended)
        with optional("The plot", result["notices"]):
            report.plot_scenarios(finished, result, folder)
    return result
