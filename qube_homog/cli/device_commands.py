"""Commands that can drive the motor."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qube_homog._base.errors import InputError
from qube_homog._base.files import require_writable, unused
from qube_homog.cli import device_reports as reports
from qube_homog.cli import options as o
from qube_homog.cli import output


def _exit_as(result: output.Result) -> None:
    """Print the notices and any failure of a run, and exit with its code unless it is 0."""
    output.warn_once(result["notices"])
    if code := result["ended"]["exit_code"]:
        output.warn(f"Stopped: {result['ended']['message']}")
        raise typer.Exit(code)


def run(
    backend: o.BackendOption = o.Backend.mock,
    controller: Annotated[
        o.Controller,
        Option(help="linear is the same design at mu = 0; vendor is Quanser's gain and filter."),
    ] = o.Controller.homogeneous,
    design: o.Design = None,
    calibration: o.Calibration = None,
    duration: Annotated[
        float, Option(metavar="S", help="Seconds from the start of the swing-up.")
    ] = 15.0,
    reference: Annotated[
        str,
        Option(
            metavar="SHAPE",
            help="The arm's target in rad: 0.2, step:0.3, "
            "square:0.3:6 or sine:0.3:4 (period in s).",
        ),
    ] = "0",
    estimator: Annotated[
        o.Estimator | None, Option(help="Replace the design's estimator; filter is 50s/(s+50).")
    ] = None,
    home: o.Home = False,
    scope: Annotated[
        bool, Option("--scope", help="Open the live scope. This paces the mock.")
    ] = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    fault: o.Fault = None,
    seed: o.Seed = 0,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Swing the pendulum up and balance it."""
    from qube_homog.experiments.rig import Rig
    from qube_homog.experiments.run import Experiment, run_and_plot
    from qube_homog.runtime.folder import choose_folder
    from qube_homog.runtime.plan import Settings, parse_reference

    settings = Settings(duration=duration, home=home, reference=parse_reference(reference))
    rig = Rig(backend.value, board, port, realtime or scope, fault, loop_rate)
    folder = choose_folder(out, controller.value)
    watchers = [output.status_watcher(live_line=not scope)]
    if scope:
        from qube_homog.presentation.scope.link import scope_watcher

        watchers.append(scope_watcher(folder))
    experiment = Experiment.load(rig, design, calibration, estimator and estimator.value)
    entrant = experiment.contender(controller.value)
    result = run_and_plot(experiment.prepare(entrant, settings, seed), folder, watchers)
    output.show(result, as_json, reports.run)
    _exit_as(result)


def check(
    backend: o.BackendOption = o.Backend.quanser,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    fault: o.Fault = None,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Test the SDK, board, watchdog, encoders, signs and rate. The arm moves a little."""
    from qube_homog.experiments.check import check_rig
    from qube_homog.experiments.rig import Rig

    result = check_rig(
        Rig(backend.value, board, port, True, fault, loop_rate), out, [output.status_watcher()]
    )
    output.show(result, as_json, reports.check)
    output.warn_once(result["notices"])
    raise typer.Exit(result["exit_code"])


def calibrate(
    logs: Annotated[
        list[Path] | None,
        Argument(
            metavar="[LOG]...", help="Run folders, or CSV, TSV or MAT files.", show_default=False
        ),
    ] = None,
    backend: Annotated[
        o.Backend | None, Option(help="Without logs, run a 70 s experiment on this backend.")
    ] = None,
    calibration: Annotated[
        Path | None,
        Option(metavar="FILE", help="Supplies what the data cannot tell, and is the mock's plant."),
    ] = None,
    columns: o.Columns = None,
    rate: o.Rate = None,
    units: o.Units = None,
    alpha_zero: o.AlphaZeroOption = None,
    home: o.Home = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Where to write it. Without one, calibration.toml, numbered if taken.",
        ),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Fit the Qube's parameters to an experiment or to logs."""
    if logs and backend:
        raise InputError("Give either logs or --backend, not both.")
    if not logs and not backend:
        raise InputError(
            "Give logs to fit, or --backend quanser (or serial, or mock) to run the experiment."
        )
    from qube_homog.experiments.rig import Rig
    from qube_homog.identification import calibrate as lab
    from qube_homog.logs.log import ReadOptions

    out = out or unused(Path("calibration.toml"))
    require_writable(out, *(logs or ()))
    options = ReadOptions(columns, rate, units, alpha_zero and alpha_zero.value)
    if backend:
        rig = Rig(backend.value, board, port, realtime, loop_rate=loop_rate)
        recorded = lab.record_experiment(rig, calibration, home, seed, [output.status_watcher()])
        _exit_as(recorded)
        logs, options, board = [recorded["folder"]], ReadOptions(), None
    result = lab.calibrate(logs or [], options, calibration, board, out)
    output.show(result, as_json, reports.calibration)


def compare(
    backend: o.BackendOption = o.Backend.mock,
    scenario: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="rest (the default), step, square, disturbance, upset or all. Repeatable.",
        ),
    ] = None,
    trials: Annotated[
        int, Option(min=1, max=100, metavar="N", help="Trials for each controller.")
    ] = 5,
    design: o.Design = None,
    calibration: o.Calibration = None,
    home: o.Home = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    seed: o.Seed = 0,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Run the paper's experiment on five controllers."""
    from qube_homog.experiments.comparison import series
    from qube_homog.experiments.rig import Rig
    from qube_homog.experiments.run import Experiment

    experiment = Experiment.load(
        Rig(backend.value, board, port, realtime, loop_rate=loop_rate), design, calibration
    )
    with output.progress_bar("Comparing") as progress:
        watchers = [output.status_watcher(live_line=False)]
        result = series.compare(
            experiment, scenario or [], trials, seed, out, home, watchers, progress
        )
    output.show(result, as_json, reports.comparison)
    _exit_as(result)
