"""Running anyone's script on the simulated Qube."""

import runpy
import signal
import sys
import threading
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qube_homog._base.errors import InputError
from qube_homog.cli import options as o
from qube_homog.cli import output

# Everything after the script's name is the script's own.
SETTINGS = {"allow_interspersed_args": False, "ignore_unknown_options": True}


def _run_script(script: Path, arguments: list[str]) -> int:
    """Run it as Python would, and return its exit code."""
    argv, path = sys.argv, list(sys.path)
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    before, code = set(threading.enumerate()), 0
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as finish:
        code = finish.code if isinstance(finish.code, int) else int(finish.code is not None)
        if isinstance(finish.code, str):
            output.warn(finish.code)
    except BaseException as error:  # noqa: BLE001 (the report on the motor matters most then)
        output.warn(output.users_traceback(error))
        code = 130 if isinstance(error, KeyboardInterrupt) else 1
    try:
        for thread in set(threading.enumerate()) - before:
            while thread.is_alive() and not thread.daemon:
                thread.join(0.1)
    except KeyboardInterrupt:
        code = 130
    sys.argv, sys.path[:] = argv, path
    return code


def mock(
    script: Annotated[
        Path, Argument(metavar="SCRIPT.py", help="A script that uses Quanser's SDK.")
    ],
    arguments: Annotated[
        list[str] | None, Argument(metavar="[ARGS]...", show_default=False)
    ] = None,
    lift: Annotated[
        bool, Option("--lift", help="Raise the pendulum by hand after a second, and let go.")
    ] = False,
    disc: o.Disc = False,
    stepped: Annotated[
        bool, Option("--stepped", help="Step time by the reads: fast and repeatable.")
    ] = False,
    plant: Annotated[Path | None, Option(metavar="FILE", help="A calibration to simulate.")] = None,
    fault: o.Fault = None,
    seed: o.Seed = 0,
) -> None:
    """Run your own Quanser script on the simulated Qube."""
    if not script.is_file():
        raise InputError(f"{script} does not exist. Give the options first, then the script.")
    from qube_homog.mock.drop_in import mock_hil

    with (
        warnings.catch_warnings(),
        mock_hil(
            plant=plant, lift=lift, disc=disc, realtime=not stepped, fault=fault, seed=seed
        ) as qube,
    ):
        code = _run_script(script, arguments or [])
        problems, (theta, alpha, *_) = qube.problems, qube.state
        warnings.simplefilter("ignore")  # they are printed below
    if not qube.was_opened:
        output.warn("Simulated Qube: the script never opened the card.")
    else:
        pendulum = "" if qube.has_disc else f", the pendulum {abs(alpha):.3f} rad from upright"
        output.warn(
            f"Simulated Qube, after {qube.time:.1f} s: the arm is at {theta:+.3f} rad{pendulum}."
        )
        output.warn("\n".join(problems) or "The motor was left off, and no stop was hit.")
    raise typer.Exit(code)
