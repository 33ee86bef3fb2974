"""Commands that disturb a running loop to study it."""

import functools
from typing import Annotated, Any

from typer import Option

from qube_homog._base.errors import DeviceError, InputError
from qube_homog.cli import options as o
from qube_homog.cli import output


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"Cannot read {flag} {text}. Give numbers with commas between.") from None


def frequency_response(
    backend: o.BackendOption = "mock",
    module: o.Module = "pendulum",
    controller: o.Controller = None,
    frequencies: Annotated[
        str | None, Option(metavar="LIST", help="In rad/s, as in 2,5,10. The default starts at 1.")
    ] = None,
    amplitude: Annotated[
        float | None,
        Option(metavar="V", help="The peak of the sum of sines: 3, or 1 for the disc."),
    ] = None,
    duration: Annotated[
        float | None, Option(metavar="S", help="The default is what the frequencies need.")
    ] = None,
    reference: o.Reference = None,
    noise: o.Noise = None,
    voltage_limit: o.VoltageLimit = 10.0,
    design: o.Design = None,
    calibration: o.Calibration = None,
    estimator: o.Estimator = None,
    swing_up: o.SwingUp = None,
    controller_rate: o.ControllerRate = None,
    home: o.Home = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    plant: o.Plant = None,
    spread: o.Spread = 0.0,
    fault: o.Fault = None,
    seed: o.Seed = 0,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Measure the loop's frequency response and margins while it balances."""
    given = o.passed_on(locals(), frequencies=_numbers("--frequencies", frequencies), progress=True)
    from qube_homog.api.measuring import frequency_response
    from qube_homog.api.running import NEW_FOLDER
    from qube_homog.presentation import study_reports

    given["out"] = out or NEW_FOLDER
    try:
        result = frequency_response(**given)
    except BaseException as error:
        if (run := getattr(error, "result", None)) and run.ended["cause"].startswith("controller"):
            output.warn(output.users_traceback(error))
            raise DeviceError(run.ended["message"]) from None
        raise
    output.show(result.summary(), as_json, study_reports.frequency_response)


def sweep(
    backend: o.BackendOption = "mock",
    module: o.Module = "pendulum",
    controllers: o.Controllers = None,
    disturbance: Annotated[
        list[str] | None,
        Option(
            metavar="SHAPE",
            help="A shape without its volts, such as sine, sine:12.6, step, prbs or worst. You may "
            "give several. The default is sine and worst.",
        ),
    ] = None,
    sizes: Annotated[
        str | None, Option(metavar="LIST", help="In volts. The default is 0.25,0.5,1,1.5,2.")
    ] = None,
    trials: o.Trials = 2,
    noise: o.Noise = None,
    voltage_limit: o.VoltageLimit = 10.0,
    design: o.Design = None,
    calibration: o.Calibration = None,
    estimator: o.Estimator = None,
    swing_up: o.SwingUp = None,
    controller_rate: o.ControllerRate = None,
    home: o.Home = False,
    realtime: o.RealTime = False,
    board: o.Board = None,
    port: o.Port = None,
    loop_rate: o.LoopRate = 1000,
    plant: o.Plant = None,
    spread: o.Spread = 0.0,
    seed: o.Seed = 0,
    out: o.OutFolder = None,
    as_json: o.Json = False,
) -> None:
    """Plot each controller's error against the size of a disturbance, beside its certificate."""
    from qube_homog.api.sweeping import sweep
    from qube_homog.plants.choosing import as_module
    from qube_homog.presentation import study_reports
    from qube_homog.rig.backends import Rig

    fitted = as_module(module)
    rig = Rig(
        backend, fitted, loop_rate, realtime, board, port, plant=plant, spread=spread, seed=seed
    )
    job = functools.partial(sweep, rig, controllers, disturbance, _numbers("--sizes", sizes))
    given: dict[str, Any] = {"trials": trials, "noise": noise, "voltage_limit": voltage_limit}
    given |= {"design": design, "calibration": calibration, "estimator": estimator}
    given |= {"rate": controller_rate, "swing_up": swing_up, "home": home, "out": out}
    output.show_ending(job, given, as_json, study_reports.sweep)
