"""Running anyone's script on the simulated Qube, in a Python of its own.

So its signals, threads and exit handlers are what they would be with a real Qube.
"""

import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from qube_homog._base.errors import InputError
from qube_homog.cli import options as o
from qube_homog.cli import output
from qube_homog.mock.children._qube_homog_children import HERE, WAITING, bench_folder

if TYPE_CHECKING:
    from qube_homog.mock.sdk.handle import MockQube

_START = """
import sys
sys.path[:] = dict.fromkeys([*{ours!r}, *sys.path, {root!r}])
del sys.argv[0], sys
__import__("_qube_homog_children").run_as_main(__import__("sys").argv[0])
"""


def _has_the_keyboard() -> bool:
    if sys.platform != "win32":
        with suppress(OSError), Path("/dev/tty").open("rb", 0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def run_script(script: Path, arguments: list[str], qube: "MockQube") -> int:
    """Return the script's exit code, as a shell gives it."""
    # It does not rest on PYTHONPATH, which some Pythons ignore: the script could drive a real Qube.
    start = _START.format(
        ours=[bench_folder(), HERE], root=str(Path(__file__).resolve().parents[2])
    )
    # A terminal sends its keys to the script too. Without one, every signal is passed on once.
    is_apart = sys.platform != "win32" and not _has_the_keyboard()
    with ExitStack() as undo:
        command = [sys.executable, "-P", "-c", start, str(script), *arguments]
        child = undo.enter_context(subprocess.Popen(command, start_new_session=is_apart))

        def pass_on(number: int, _frame: object) -> None:
            if is_apart or signal.Signals(number).name in ("SIGTERM", "SIGHUP"):
                child.send_signal(number)

        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            if (number := getattr(signal, name, 0)) and signal.getsignal(number) != signal.SIG_IGN:
                undo.callback(signal.signal, number, signal.signal(number, pass_on))
        code = child.wait()
    if qube._has_children():
        output.warn(WAITING)
    try:
        while qube._has_children():
            time.sleep(0.05)
    except SystemExit as interrupt:
        return int(interrupt.code or 0)
    return 128 - code if code < 0 else code


# Everything after the script's name is the script's own.
SETTINGS = {"allow_interspersed_args": False, "ignore_unknown_options": True}


def mock(
    script: Annotated[
        Path, Argument(metavar="SCRIPT.py", help="A script that uses Quanser's SDK.")
    ],
    arguments: Annotated[
        list[str] | None, Argument(metavar="[ARGS]...", show_default=False)
    ] = None,
    lift: Annotated[
        bool,
        Option(
            "--lift", help="Simulate a hand that raises the pendulum after one second, and lets go."
        ),
    ] = False,
    disc: o.Disc = False,
    stepped: Annotated[
        bool,
        Option(
            "--stepped",
            help="Let time pass only when the script reads. This is fast, and repeats exactly.",
        ),
    ] = False,
    plant: Annotated[Path | None, Option(metavar="FILE", help="A calibration to simulate.")] = None,
    fault: o.Fault = None,
    seed: o.Seed = 0,
) -> None:
    """Run your own Quanser script on the simulated Qube."""
    if not script.is_file():
        raise InputError(f"{script} does not exist. Give the options first, then the script.")
    from qube_homog.mock.sdk.drop_in import mock_hil

    with (
        warnings.catch_warnings(),
        mock_hil(
            plant=plant, lift=lift, disc=disc, realtime=not stepped, fault=fault, seed=seed
        ) as qube,
    ):
        code = run_script(script, arguments or [], qube)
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
