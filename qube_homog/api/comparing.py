"""A series of trials of several controllers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qube_homog._base.arrays import Array, as_count
from qube_homog._base.documents import to_json
from qube_homog._base.errors import InputError, WriteError, optional, suggest
from qube_homog._base.files import nearby, write_file
from qube_homog.api.references import (
    NoiseLike,
    ReferenceLike,
    as_disturbances,
    as_noise,
    as_reference,
)
from qube_homog.api.results import PathLike, Report, announce, raise_if_cut_short
from qube_homog.api.running import folder_for
from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Cause
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.experiments.series import RECORD, Series, choose_scenarios, unequal_terms
from qube_homog.experiments.statistics import RESPONSE_MEASURES, Trial, measures_of
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import (
    Controller,
    ControllerLike,
    DesignLike,
    PartLike,
    as_entry,
    make_controller,
    require_an_effect,
)
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.users_files import loading_users_files
from qube_homog.presentation import comparison_tables, status
from qube_homog.rig.backends import Rig
from qube_homog.runtime.endings import ending
from qube_homog.runtime.supervisor import Bench

if TYPE_CHECKING:
    from qube_homog.presentation.figures import Sheet


class Comparison(Report):
    """A series of trials.

    Attributes
    ----------
    trials
        A dict for each trial, with its peaks in rad, L² norms in rad √s and V √s, and response.
    scenarios
        By scenario: each controller's means, ratios and verdicts, and the `effects` of each change.
    baseline, estimators, swing_ups, controller_rates
        The controller that the ratios are to, and each one's parts and own rate in Hz.
    backed_off
        Whether a controller backed off from chatter in any trial.
    window
        From when to when each trial was measured, in s from the end of its start-up.
    backend, module, plant, simulated, loop_rate, paper
        What was asked for. The rate is in Hz.
    reference, disturbance, noise, voltage_limit
        What the trials met, in the units of `compare`.
    ended, notices, folder, format, version
        As in `Run`, and the name and version of the format of compare.json.
    """

    _render = staticmethod(comparison_tables.report)

    def __init__(self, summary: dict[str, Any], finished: list[Trial]) -> None:
        super().__init__(summary)
        self._finished = finished

    def _scenario(self, name: str | None) -> str:
        known = list(self._summary["scenarios"])
        if not known or (name and name not in known):
            raise InputError(
                f"This series has no trial of the scenario '{name}'. {suggest(name or '', known)}"
            )
        return name or str(known[0])

    def values(self, measure: str = "theta_l2", scenario: str | None = None) -> dict[str, Array]:
        """Return each controller's `measure` over its trials, with NaN where there is none."""
        if measure not in (known := (*measures_of(as_module(self.module)), *RESPONSE_MEASURES)):
            raise InputError(f"There is no measure '{measure}'. {suggest(measure, known)}")
        trials = [t for t in self._summary["trials"] if t["scenario"] == self._scenario(scenario)]
        return {
            name: np.array([t[measure] for t in trials if t["controller"] == name], float)
            for name in dict.fromkeys(t["controller"] for t in trials)
        }

    def plot(self, path: PathLike | None = None, scenario: str | None = None) -> "Sheet":
        """Return the figure of every scenario, or of one, and save it at any `path`."""
        from qube_homog.presentation.comparison_figure import draw_scenarios

        names = [self._scenario(scenario)] if scenario or not self.scenarios else self.scenarios
        return draw_scenarios(self._finished, self._summary, list(names)).saved(path)


def _entry_name(entry: Controller, made: QubeController) -> str:
    """Return the law's name, with each part that the entry chose."""
    parts = {made.estimator.name: entry.estimator, made.swing_up_name: entry.swing_up}
    chosen = [str(name) for name, given in parts.items() if given is not None]
    chosen = [name for name in chosen if not made.name.endswith(f"-{name}")]
    return "+".join([made.name, *chosen, *([f"{entry.rate:g}Hz"] if entry.rate else [])])


def entries_of(
    given: Sequence[ControllerLike] | Mapping[str, ControllerLike],
    module: Module,
    design: DesignLike,
    calibration: CalibrationLike,
    estimator: PartLike,
    rate: float | None,
    swing_up: PartLike,
) -> tuple[list[QubeController], list[str], list[str]]:
    """Return the controllers under names that differ, which of those are built in, and notices."""
    if isinstance(given, str) or not isinstance(given, Sequence | Mapping) or not given:
        raise InputError("controllers must be a list of controllers, or a dict of them by name.")
    entries = [as_entry(each) for each in (given.values() if isinstance(given, Mapping) else given)]
    options = {"estimator": estimator, "swing_up": swing_up, "rate": rate}
    require_an_effect([entry for entry, _ in entries], design, **options)
    made = [
        make_controller(entry, design, calibration, estimator, rate, module, swing_up, name)
        for entry, name in entries
    ]
    true = [
        own.name if name else _entry_name(entry, own)
        for (entry, name), own in zip(entries, made, strict=True)
    ]
    names = list(map(str, given)) if isinstance(given, Mapping) else true
    numbered = [
        f"{name} {names[: k + 1].count(name)}" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]
    named = [
        dataclasses.replace(each, name=name) for each, name in zip(made, numbered, strict=True)
    ]
    ours = [name for name, own in zip(numbered, true, strict=True) if name == own]
    # With one estimator for all, the vendor's two rows do not differ in it.
    ours = [name for name in ours if name != "vendor" or estimator is None]
    are_meant_to_differ = any(each.estimator is not None or each.rate for each, _ in entries)
    return named, ours, [] if are_meant_to_differ else unequal_terms(named)


def compare(
    controllers: Sequence[ControllerLike] | Mapping[str, ControllerLike] | None = None,
    *,
    scenario: str | Sequence[str] = (),
    reference: ReferenceLike | None = None,
    disturbance: ReferenceLike | None = None,
    noise: NoiseLike = None,
    voltage_limit: float = VOLTAGE_LIMIT,
    trials: int = 5,
    paper: bool = False,
    backend: str = "mock",
    module: str = "pendulum",
    plant: CalibrationLike = None,
    spread: float = 0.0,
    seed: int = 0,
    out: PathLike | None = None,
    design: DesignLike = None,
    calibration: CalibrationLike = None,
    estimator: PartLike = None,
    swing_up: PartLike = None,
    loop_rate: float = 1000.0,
    controller_rate: float | None = None,
    home: bool = False,
    realtime: bool = False,
    board: str | None = None,
    port: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Compare several controllers in repeated trials, with confidence intervals.

    Parameters
    ----------
    controllers
        A list of what `run` takes, or a dict of them by name. The ratios are to "vendor" if it is
        among them, and else to the first. The default is five built-in ones, or four for the disc.
    scenario
        One or several of "rest", "step", "square", "trajectory", "disturbance" and "upset", or
        "all". The default is "rest" for the pendulum, and "step" for the disc.
    reference
        As in `run`, for the scenarios that have none. "rest" is then called "reference".
    disturbance, noise, voltage_limit
        As in `run`, in every scenario. A step or a pulse comes when the scenarios' own do.
    trials
        How many each controller gets in each scenario. Where plants are drawn, each has a new one.
    paper
        Run the paper's experiment, "paper" against "vendor" at rest, and show its tables too.
    backend, module, plant, spread, seed, out, design, calibration
        As in `run`.
    estimator, swing_up, controller_rate
        As in `run`, for every controller that is no `Controller` with its own.
    loop_rate, home, realtime, board, port, progress
        As in `run`.

    Raises
    ------
    InputError, QubeHomogError
        As in `run`. An interrupt's `result` holds the finished trials.
    """
    fitted, notices = as_module(module), []
    scenarios = [scenario] if isinstance(scenario, str) else list(scenario)
    if paper:
        is_fixed = all(each is None for each in (design, reference, estimator, controller_rate))
        is_fixed &= disturbance is None and noise is None and swing_up is None
        is_at_rest = scenarios in ([], ["rest"]) and "paper" in fitted.built_ins
        if controllers or not (is_fixed and is_at_rest) or trials > 5:
            raise InputError(
                "The paper's experiment fixes the module, the scenario, and the controllers with "
                "their design and parts. It adds nothing, and has at most 5 trials. Leave those "
                "out, or compare the controller 'paper' yourself."
            )
        controllers = ["vendor", "paper"]

    rig = Rig(
        backend, fitted, loop_rate, realtime, board, port, plant=plant, spread=spread, seed=seed
    )
    folder = folder_for(out, rig, "compare", RECORD)
    if controllers is None:
        # With one estimator for all, the vendor's two rows are one, which is named for what it is.
        twin = {"kalman": "vendor", "filter": "vendor-kalman"}.get(str(estimator))
        has_both = "vendor-kalman" in fitted.compared
        controllers = [name for name in fitted.compared if not (has_both and name == twin)]
        if make_controller("homogeneous", design, calibration, module=fitted).name == "linear":
            controllers = [name for name in controllers if name != "homogeneous"]
            notices.append(
                "This design is linear, so there is no homogeneous controller to compare."
            )
    with loading_users_files():
        named, ours, unequal = entries_of(
            controllers, fitted, design, calibration, estimator, controller_rate, swing_up
        )
        target = None if reference is None else as_reference(reference, fitted)
        chosen = choose_scenarios(scenarios, target, fitted).with_conditions(
            as_disturbances(disturbance, fitted, fitted.scenarios.event),
            as_noise(noise, fitted),
            voltage_limit,
        )
        count = as_count("trials", trials, 1, 1000)
        is_renamed = estimator == "kalman" and all(each.name != "vendor" for each in named)
        series = Series(
            rig, named, chosen, count, home, "vendor-kalman" if is_renamed else "vendor"
        )
    series.notices, series.ours = dict.fromkeys(unequal + notices) | series.notices, ours
    return _carry_out(series, folder, paper, progress)


def run_series(
    series: Series, folder: Path | None, bench: Bench, save: Callable[[], None], label: str
) -> None:
    """Run the trials, and save after each. With a `label`, show how far they are."""
    watchers = [status.status_watcher(live_line=False)] * bool(label or not series.rig.is_mock)
    with status.progress_bar(label, bool(label)) as report:

        def after_trial() -> None:
            save()
            report(len(series.finished) / len(series.schedule))

        series.run(folder, bench, watchers, after_trial)
    try:
        save()
    except WriteError as error:
        series.notices[f"{error} The files may lack the last trials."] = None
        if not series.ended.exit_code:
            series.ended = ending(Cause.DISK_FULL, error.reason)


def _carry_out(series: Series, folder: Path | None, paper: bool, progress: bool) -> Comparison:
    def summary() -> dict[str, Any]:
        return {**series.summary(), "paper": paper}

    def save() -> None:
        if folder:
            write_file(folder / RECORD, to_json(content := summary()))
            comparison_tables.write_tables(content, folder)

    with Bench() as bench:
        run_series(series, folder, bench, save, "Comparing" * progress)
        result = Comparison({**summary(), "folder": folder and nearby(folder)}, series.finished)
        announce(result.summary())
        for name in result.scenarios if folder and series.ended.cause != "crash" else ():
            with optional("A plot", result.notices):
                result.plot(scenario=name).saved(folder and folder / f"{name}.png", also_pdf=True)
    raise_if_cut_short(result, bench.number, series.failure)
    return result
