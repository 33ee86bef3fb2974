"""One run."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qube_homog._base.documents import plain
from qube_homog._base.errors import InputError, optional, warn_of_no_effect
from qube_homog._base.files import nearby
from qube_homog.api.references import (
    NoiseLike,
    ReferenceLike,
    as_disturbances,
    as_excitation,
    as_noise,
    as_reference,
)
from qube_homog.api.results import PathLike, announce, raise_if_cut_short, text_of
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity
from qube_homog.core.qube import FASTEST_LOOP, VOLTAGE_LIMIT
from qube_homog.logs.own import read_run, read_samples
from qube_homog.mock.faults import OF_THE_DISK
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import (
    ControllerLike,
    DesignLike,
    PartLike,
    one_controller,
)
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.pendulum.policy import Policy
from qube_homog.plants.users_files import loading_users_files
from qube_homog.presentation import artist, run_reports, status
from qube_homog.rig.backends import Rig
from qube_homog.rig.first_start import compile_ahead
from qube_homog.rig.preparing import prepare, rehearse
from qube_homog.runtime.data import RunData
from qube_homog.runtime.folder import PLOT, SAMPLES, choose_folder
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.supervisor import Bench, supervise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEW_FOLDER: Any = object()
"""As `out`: a new folder in runs/, which is what the commands use."""
_LONGEST_IN_MEMORY = 3600.0


class Run(RunData):
    """A finished run.

    Attributes
    ----------
    time
        Seconds since the first sample, start-up included. Each array has a row for each.
    theta, alpha, reference
        The measured angles and the target, in rad. A run of the disc has no `alpha`.
    voltage
        What was written to the motor, in V.
    disturbance, noise
        The part of that which was added, and the noise on each angle in rad. Both may be all 0.
    norm, mode
        The homogeneous norm before its clamp, and the phase of the run, which is 4 under feedback.
    estimated_state, true_state
        (θ, α, θ′, α′) in rad and rad/s, as the law saw it and, on the mock, as it was. A run of
        the disc has (θ, θ′).
    signals, columns
        What your controller logged, and every column of the log, as arrays by name.
    module, controller, estimator
        The names of what ran.
    balanced
        Whether the run completed under feedback, with any pendulum caught and never lost.
    ended, notices
        The `cause`, the `message` and the command's `exit_code`; and a list of remarks.
    events
        `swing_up_start` and `upright_at` in s, the number of `falls`, and more.
    steady
        Over the last `window`, in s: each signal's peak, RMS and L² norm, such as `theta_rms`.
        It is None if the run did not end under feedback.
    response
        After a step or a move: `settling_time` in s, `overshoot` as a share of the step,
        `peak_voltage` in V and `final_error` in rad. Otherwise it is None.
    loop_bounds
        The proved bounds `theta` and `alpha` in rad and `voltage` in V, or the `reason` for
        none, and whether the run stayed `inside` them.
    record, folder
        The content of run.json, and where it was written, if anywhere.
    """

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Return the run's figure, and save it at any `path`."""
        from qube_homog.presentation.run_figure import draw_run

        return draw_run(self).saved(path)

    def __repr__(self) -> str:
        return text_of(run_reports.run, self.summary())


def folder_for(out: PathLike | None, rig: Rig, label: str, marker: str = "run.json") -> Path | None:
    """Return where to write, as a full path. Only the mock may go without a log."""
    if out is None and rig.is_mock:
        if rig.has_fault(*OF_THE_DISK):
            raise InputError(
                "That fault affects the log on disk. Name a folder for the log with the argument "
                "out."
            )
        return None
    given = None if out is None or out is NEW_FOLDER else Path(out)
    return choose_folder(given, label, marker).absolute()  # a user's code may change the folder


def _result(session: Session, folder: Path | None) -> Run:
    outline, tail = session.recorder.digest.outline, session.recorder.digest.tail
    load = partial(read_samples, folder.resolve() / SAMPLES) if folder else lambda: outline
    return Run(plain(session.record), folder and nearby(folder), load, outline, tail)


def run_session(
    session: Session, folder: Path | None, watchers: Sequence[Watcher]
) -> tuple[Run, int]:
    """Run, and draw into any folder. Also return the signal that came meanwhile, or 0."""
    with Bench() as bench:
        supervise(session, bench, folder, watchers, is_judged=True)
        result = _result(session, folder)
        announce(result.summary())
        if folder and result.ended["cause"] != "crash":
            with optional("The plot", result.record["notices"]):
                artist.save_figure(result, folder / PLOT)
    return result, bench.number


def _require_no_feedback(controller: ControllerLike | None, **options: object) -> None:
    if isinstance(controller, str) and controller == "homogeneous":
        warn_of_no_effect("--controller homogeneous", "--voltage runs in open loop")
        controller = None
    for name, value in ({"controller": controller} | options).items():
        if value is not None:
            raise InputError(
                f"--voltage runs in open loop, so --{name.replace('_', '-')} would have no "
                "effect. Leave out one of them."
            )


def _watchers(rig: Rig, folder: Path | None, scope: bool, progress: bool) -> list[Watcher]:
    watchers = [status.status_watcher(progress and not scope)] * (progress or not rig.is_mock)
    if scope and folder:
        from qube_homog.presentation.scope.link import scope_watcher

        watchers.append(scope_watcher(folder))
    return watchers


def run(
    controller: ControllerLike | None = None,
    *,
    backend: str = "mock",
    module: str = "pendulum",
    duration: float = 15.0,
    reference: ReferenceLike | None = None,
    voltage: ReferenceLike | None = None,
    disturbance: ReferenceLike | None = None,
    noise: NoiseLike = None,
    voltage_limit: float = VOLTAGE_LIMIT,
    plant: CalibrationLike = None,
    spread: float = 0.0,
    seed: int = 0,
    out: PathLike | None = None,
    design: DesignLike = None,
    calibration: CalibrationLike = None,
    estimator: PartLike = None,
    swing_up: PartLike = None,
    loop_rate: float | None = None,
    controller_rate: float | None = None,
    home: bool = False,
    realtime: bool = False,
    fault: str | Sequence[str] | None = None,
    board: str | None = None,
    port: str | None = None,
    scope: bool = False,
    progress: bool = False,
) -> Run:
    """Swing the pendulum up and balance it, control the disc, or run in open loop.

    A safety stop returns normally, and `Run.ended` describes it. An interrupt, or a failure of your
    own function, is raised once the motor is off, with the run as the exception's `result`.

    Parameters
    ----------
    controller
        A built-in name, a `Design`, a gain, a function `f(x) -> volts`, a system of python-control,
        a `Controller`, or "FILE.py:NAME". The default is "homogeneous".
    backend
        "mock", "quanser" or "serial".
    module
        What is fitted: "pendulum", or "disc", whose state is (θ, θ′).
    duration
        Seconds from the end of the start-up, which is when the swing-up begins.
    reference
        The arm's target in rad, or a shape such as "step:0.3", "square:0.3:6" or "sine:0.3:4".
        "move:0.55" goes there along a planned path. A path of your own is a function of the
        seconds since the swing-up began, a pair (times, angles), a file or "FILE.py:NAME".
        The default is 0 for the pendulum, and "step:1" for the disc.
    voltage
        Run in open loop, with this voltage and no controller: a number, "step:2", "square:2:1",
        "sine:2:1", "chirp:1:0.5:10", "pulse:2:0.1", "prbs:1:0.05", "random:1:5", or your own in
        the forms of `reference`.
    disturbance
        Volts that are added to the controller's, while it balances. The estimator is not told. It
        has the forms of `voltage`, or is "worst:0.5", which drives the linear loop furthest.
    noise
        In rad: uniform noise within ± this, on the angles that the estimator sees. A pair gives
        one size for each angle.
    voltage_limit
        In V, from 2 to 10. It limits everything but the brake.
    plant
        What the mock simulates: a calibration, its file, or a dict of parameters that differ from
        the model. "real_qubes" takes a random one from the range of real units. By default the
        plant is exactly the controller's model, which makes the results too good.
    spread
        Vary the mock's plant at random. With 0.1, its inertias and motor differ by up to 10 %.
    seed
        Sets the mock's encoder offsets, any random plant, the noise and random signals.
    out
        A new folder for the log. By default the mock writes nothing, and a device writes in runs/.
    design
        The design, or its file, that a built-in controller is made from.
    calibration
        The model that the controller assumes, in the forms of `plant`.
    estimator
        "kalman" or "filter", in place of the design's. Your own is a system of python-control, or
        a function that names any of angles, voltage, dt, time, memory and signals, and returns x.
    swing_up
        "planned", the default; "energy"; or a function like a controller, which gets α unwrapped.
    loop_rate
        Control steps per second, from 250 to 1000. The default is 1000, or a policy's own rate.
    controller_rate
        The controller's own rate, from 20 Hz up. The estimator and the guards keep the loop's.
    home
        First find the arm's centre by touching both stops gently.
    realtime
        Run the mock in real time, and not as fast as possible.
    fault
        One or several faults of the mock, each as NAME[=SIZE][@SECONDS].
    board, port
        The board profile, and the serial bridge's port.
    scope
        Open the live scope.
    progress
        Show a status line. A device's notices are shown in any case.

    Raises
    ------
    InputError
        If an argument is malformed or cannot act. The motor was not enabled.
    QubeHomogError
        If the device does not open, or your function returns no voltage or does not return.
    """
    fitted = as_module(module)
    with loading_users_files():
        task = Task(
            duration,
            home=home,
            disturbances=as_disturbances(disturbance, fitted),
            noise=as_noise(noise, fitted),
            voltage_limit=voltage_limit,
        )
        if voltage is None:
            target = fitted.default_reference if reference is None else reference
            task = dataclasses.replace(task, reference=as_reference(target, fitted))
        else:
            _require_no_feedback(
                controller,
                reference=reference,
                design=design,
                estimator=estimator,
                swing_up=swing_up,
                noise=noise,
                controller_rate=controller_rate,
            )
            task = dataclasses.replace(
                task, activity=Activity.OPEN_LOOP, voltage=as_excitation(voltage)
            )
        rate = FASTEST_LOOP if loop_rate is None else loop_rate
        rig = Rig(
            backend,
            fitted,
            rate,
            realtime or scope,
            board,
            port,
            fault=fault,
            plant=plant,
            spread=spread,
            seed=seed,
        )
        compile_ahead()
        rig.warn_of_an_idle_seed(task)
        chosen = one_controller(
            controller, design, calibration, estimator, controller_rate, fitted, swing_up
        )
        if loop_rate is None and isinstance(chosen.function, Policy):
            rig = dataclasses.replace(rig, loop_rate=chosen.loop_rate)
        rehearse(rig, chosen, task)
        label = "open-loop" if task.voltage else chosen.name
        folder = folder_for(NEW_FOLDER if scope and out is None else out, rig, label)
        if folder is None and task.duration > _LONGEST_IN_MEMORY:
            raise InputError(
                "A run of over an hour is not kept in memory. Name a folder for its log with the "
                "argument out."
            )
        watchers, session = _watchers(rig, folder, scope, progress), prepare(rig, chosen, task)
    result, signal_number = run_session(session, folder, watchers)
    raise_if_cut_short(result, signal_number, session.failure)
    return result


def load_run(folder: PathLike, *, start: float | None = None, end: float | None = None) -> Run:
    """Read the run in `folder`, from this or any earlier release.

    With `start` or `end`, in s of the log's own time, the arrays hold only that part. A run of
    over two hours has arrays only in such parts; its record and its plot need none.

    Raises
    ------
    InputError
        If the folder holds no run, or no sample between those times.
    """
    data = read_run(Path(folder), start, end)
    return Run(data.record, data.folder, data._load, overview=data._load_overview)
