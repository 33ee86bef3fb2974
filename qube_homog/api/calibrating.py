"""A Qube's parameters, from logs or from an experiment."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qube_homog._base.documents import write_document
from qube_homog._base.errors import DeviceError, InputError, warn_of_no_effect
from qube_homog._base.files import beside, require_writable
from qube_homog.api.analyzing import LogLike, log_of, paths_of
from qube_homog.api.results import PathLike, Report, raise_if_cut_short
from qube_homog.api.running import NEW_FOLDER, Run, folder_for, run_session
from qube_homog.core.plant import Plant
from qube_homog.core.qube import Board
from qube_homog.devices.profile import load_profile
from qube_homog.identification import calibrate as fitting
from qube_homog.identification.disc_fit import Speeds, calibrate_disc
from qube_homog.identification.prediction import Prediction
from qube_homog.logs.log import Log, ReadOptions
from qube_homog.logs.reader import read_logs
from qube_homog.plants.choosing import AnyCalibration, as_module
from qube_homog.plants.disc.parameters import DiscCalibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import Calibration, CalibrationLike, Parameters
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.presentation import run_reports, status
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare

if TYPE_CHECKING:
    from qube_homog.presentation.figures import Sheet


class Fitted(Report):
    """The pendulum's fitted parameters. One that the data do not determine is None.

    Attributes
    ----------
    calibration, parameters
        What any `calibration=` or `plant=` takes, and all its values.
    arm_inertia, pendulum_inertia, coupling
        In kg m².
    gravity_torque, arm_friction, static_friction, pendulum_friction
        In N m.
    arm_damping, pendulum_damping, cable_stiffness, torque_per_volt
        In N m s, N m s, N m/rad and N m/V.
    delay, dead_band, pendulum_frequency, small_swing_periods
        In s, V, rad/s and s.
    uncertainty, kept
        One standard deviation of each fitted value, and the values that were not fitted.
    residual, predictions, prediction_rms
        The share of each equation that is unexplained; and data that were not fitted, with
        their prediction and its error in rad.
    inferred, notes, notices, plant, file
        How the logs were read, remarks on the fit and on the run, any simulated plant, and
        where the calibration was written.
    """

    _render = staticmethod(run_reports.calibration)

    def __init__(
        self, calibration: Calibration, summary: dict[str, Any], predictions: list[Prediction]
    ) -> None:
        super().__init__(summary)
        self.calibration, self.predictions = calibration, predictions
        self.parameters: Parameters = calibration.parameters

    def plot(self, path: PathLike | None = None) -> "Sheet":
        """Return the figure of held-out data and their prediction, and save it at any `path`."""
        from qube_homog.presentation.log_figures import draw_predictions

        if not self.predictions:
            raise InputError(
                "The log has too little motion to plot a prediction. Record for longer."
            )
        return draw_predictions(self.predictions).saved(path)


class FittedDisc(Report):
    """The disc's fitted parameters.

    Attributes
    ----------
    gain, time_constant, friction, dead_band, delay
        In rad/s per V, s, V, V and s.
    residual, module
        The share of the speed that is unexplained, and "disc".
    calibration, parameters, uncertainty, kept, inferred, notes, notices, plant, file
        As in `Fitted`.
    """

    _render = staticmethod(run_reports.calibration)

    def __init__(
        self, calibration: DiscCalibration, summary: dict[str, Any], speeds: list[Speeds]
    ) -> None:
        super().__init__(summary)
        self.calibration, self._speeds = calibration, speeds
        self.parameters = calibration.parameters

    def plot(self, path: PathLike | None = None) -> "Sheet":
        """Return the figure of the measured speed and the model's, and save it at any `path`."""
        from qube_homog.presentation.log_figures import draw_disc_fit

        return draw_disc_fit(self._speeds).saved(path)


def _experiment(
    rig: Rig, model: AnyCalibration, home: bool, keeps_log: bool, progress: bool
) -> Run:
    rig.warn_of_an_idle_seed()
    controller = make_controller("vendor", None, model, module=rig.module)
    session = prepare(rig, controller, dataclasses.replace(rig.module.experiment, home=home))
    folder = folder_for(NEW_FOLDER if keeps_log else None, rig, "calibrate")
    watchers = [status.status_watcher(progress)] if progress or not rig.is_mock else []
    run, signal_number = run_session(session, folder, watchers)
    raise_if_cut_short(run, signal_number, None)
    if run.ended["exit_code"]:
        raise DeviceError(f"The experiment stopped. {run.ended['message']}")
    return run


def _fit_pendulum(logs: list[Log], prior: Any, board: Board | None, more: dict[str, Any]) -> Fitted:
    calibration, summary, predictions = fitting.calibrate(logs, prior, board)
    return Fitted(calibration, summary | more, predictions)


def _fit_disc(logs: list[Log], prior: Any, board: Board | None, more: dict[str, Any]) -> FittedDisc:
    calibration, summary, speeds = calibrate_disc(logs, prior, board)
    return FittedDisc(calibration, summary | more, speeds)


_FITS: dict[Plant, Callable[..., Fitted | FittedDisc]] = {PENDULUM: _fit_pendulum, DISC: _fit_disc}


def calibrate(
    logs: LogLike | Sequence[LogLike] = (),
    *,
    backend: str | None = None,
    module: str = "pendulum",
    calibration: CalibrationLike = None,
    start: float | None = None,
    end: float | None = None,
    columns: str | None = None,
    rate: float | None = None,
    units: str | None = None,
    alpha_zero: str | None = None,
    out: PathLike | None = None,
    plant: CalibrationLike = None,
    seed: int = 0,
    loop_rate: float = 1000.0,
    home: bool = False,
    realtime: bool = False,
    board: str | None = None,
    port: str | None = None,
    progress: bool = False,
) -> Fitted | FittedDisc:
    """Fit the Qube's parameters to logs, or to an experiment on a backend.

    Parameters
    ----------
    logs
        One or several of what `analyze` takes.
    backend
        Without logs, run the experiment here.
    module
        What is fitted to the Qube, or was when the logs were made: "pendulum" or "disc".
    calibration
        Gives the parameters that the data do not determine.
    start, end, columns, rate, units, alpha_zero
        For logs, as in `analyze`.
    out
        Where to write the calibration, with its figure beside it.
    plant, seed, loop_rate, home, realtime, port, progress
        For the experiment, as in `run`.
    board
        The board profile of the experiment, or the one on which the logs were made.

    Raises
    ------
    InputError
        If a log cannot be read, or the model cannot explain it.
    QubeHomogError
        If the experiment is stopped.
    """
    fitted = as_module(module)
    given = [logs] if isinstance(logs, str | os.PathLike | Run) else list(logs)
    options, prior = ReadOptions(columns, rate, units, alpha_zero), fitted.calibration(calibration)
    if bool(given) == bool(backend):
        raise InputError(
            "Give either logs or --backend, not both."
            if given
            else "Give logs to fit, or --backend quanser (or serial, or mock) for the experiment."
        )
    for_logs = {**options._asdict(), "start": start, "end": end}
    for_runs = {"plant": plant, "seed": seed, "home": home, "realtime": realtime, "port": port}
    for_runs["loop_rate"] = loop_rate != 1000
    for name, value in (for_runs if given else for_logs).items():
        if value or (value is not None and name in ("start", "end")):
            use = "an experiment, not for logs" if given else "logs, not for an experiment"
            option = f"--{name.replace('_', '-')}"
            if name in ("start", "end", "plant", "loop_rate"):
                raise InputError(f"{option} is for {use}. Leave it out.")
            warn_of_no_effect(option, f"it is for {use}")
    if out:
        require_writable(Path(out), *paths_of(given))
    made_on, notices, simulated = load_profile(board).board if board else None, [], None
    if backend:
        rig = Rig(backend, fitted, loop_rate, realtime, board, port, plant=plant, seed=seed)
        run = _experiment(rig, prior, home, out is not None, progress)
        given, made_on, notices = [run], None, run.notices
        simulated = run.record["plant"] and run.record["plant"]["description"]
    read = [log_of(each, (start, end)) for each in given if isinstance(each, Run)]
    read += read_logs(paths_of(given), options, "calibrate", (start, end), fitted)
    for log in read:
        if log.module is not fitted:
            raise InputError(
                f"{log.path} is not a run of the {module}. Give --module {log.module.name}."
            )
    more = {"plant": simulated, "notices": notices, "file": out and Path(out), "plot": None}
    result = _FITS[fitted](
        [each.between(start, end) for each in read], prior.parameters, made_on, more
    )
    if out:
        write_document(result.calibration, Path(out))
        if isinstance(result, FittedDisc) or result.predictions:
            result._draw_into(beside(Path(out)))
    return result
