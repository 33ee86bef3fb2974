"""Commands that can drive the motor."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qube_homog._base.files import unused
from qube_homog.cli import options as o
from qube_homog.cli import output
from qube_homog.presentation import artist


def run(
    backend: o.BackendOption = "mock",
    module: o.Module = "pendulum",
    controller: o.Controller = None,
    design: o.Design = None,
    calibration: o.Calibration = None,
    duration: Annotated[
        float, Option(metavar="S", help="Length of the run in seconds, after start-up.")
    ] = 15.0,
    reference: o.Reference = None,
    voltage: Annotated[str | None, Option(metavar="SHAPE", help=o.VOLTAGE_HELP)] = None,
    disturbance: o.Disturbance = None,
    noise: o.Noise = None,
    voltage_limit: o.VoltageLimit = 10.0,
    estimator: o.Estimator = None,
    swing_up: o.SwingUp = None,
    controller_rate: o.ControllerRate = None,
    home: o.Home = False,
    scope: Annotated[
        bool,
        Option("--scope", help="Show the run live in a window. The mock then runs in real time."),
    ] = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Control steps per second, from 250 to 1000 (the default)."),
    ] = None,
    plant: o.Plant = None,
    spread: o.Spread = 0.0,
    fault: o.Fault = None,
    seed: o.Seed = 0,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Balance the pendulum, control the disc, or run in open loop."""
    given = o.passed_on(locals(), progress=True)
    if backend == "mock" and not (realtime or scope):  # a paced loop must have the cores
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin
        artist.call_ahead()
    from qube_homog.api.running import NEW_FOLDER, run
    from qube_homog.presentation import run_reports

    output.show_ending(run, given | {"out": out or NEW_FOLDER}, as_json, run_reports.run)


def check(
    backend: o.BackendOption = "quanser",
    module: o.Module = "pendulum",
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    fault: o.Fault = None,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Test the SDK, board, watchdog, encoders, signs and rate. The arm moves a little."""
    given = o.passed_on(locals())
    from qube_homog.api import commands
    from qube_homog.presentation import run_reports

    result = commands.check(**given)
    output.show(result, as_json, run_reports.check)
    raise typer.Exit(result["exit_code"])


def calibrate(
    logs: Annotated[
        list[Path] | None,
        Argument(metavar="[LOG]...", help="Run folders or log files.", show_default=False),
    ] = None,
    backend: Annotated[
        o.Backend | None,
        Option(help="Run the calibration experiment on this backend, in place of reading logs."),
    ] = None,
    module: o.Module = "pendulum",
    calibration: Annotated[
        Path | None,
        Option(metavar="FILE", help="Gives the parameters that the data do not determine."),
    ] = None,
    start: o.Start = None,
    end: o.End = None,
    plant: o.Plant = None,
    columns: o.Columns = None,
    rate: o.Rate = None,
    units: o.Units = None,
    alpha_zero: o.AlphaZero = None,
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
            help="The file to write. The default is calibration.toml, with a number added if that "
            "exists.",
        ),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Fit the Qube's parameters to an experiment or to logs."""
    given = o.passed_on(locals(), logs=logs or [], progress=True)
    from qube_homog.api.calibrating import calibrate
    from qube_homog.presentation import run_reports

    given["out"] = out or unused(Path("calibration.toml"))
    output.show(calibrate(**given).summary(), as_json, run_reports.calibration)


def compare(
    backend: o.BackendOption = "mock",
    module: o.Module = "pendulum",
    controllers: o.Controllers = None,
    paper: Annotated[
        bool,
        Option(
            "--paper",
            help="Repeat the paper's experiment, and print the paper's tables beside the result.",
        ),
    ] = False,
    plant: o.Plant = None,
    spread: o.Spread = 0.0,
    scenario: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="rest, step, square, trajectory, disturbance, upset or all. You may give "
            "several. The default is rest for the pendulum and step for the disc.",
        ),
    ] = None,
    reference: o.Reference = None,
    disturbance: o.Disturbance = None,
    noise: o.Noise = None,
    voltage_limit: o.VoltageLimit = 10.0,
    estimator: o.Estimator = None,
    swing_up: o.SwingUp = None,
    controller_rate: o.ControllerRate = None,
    trials: o.Trials = 5,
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
    """Compare controllers in repeated trials."""
    given = o.passed_on(locals(), controllers=controllers or None, progress=True)
    from qube_homog.api.comparing import compare
    from qube_homog.api.running import NEW_FOLDER
    from qube_homog.presentation import comparison_tables

    given |= {"scenario": scenario or (), "out": out or NEW_FOLDER}
    output.show_ending(compare, given, as_json, comparison_tables.report)
