"""The `qube-homog` command, and how errors and signals become exit codes."""

import atexit
import gc
import itertools
import signal
import sys
from contextlib import nullcontext
from types import FrameType
from typing import Annotated, NoReturn

import typer

from qube_homog._base.errors import DeviceError, QubeHomogError, warn_of_no_effect
from qube_homog._base.version import __version__
from qube_homog.cli import device_commands, mock_command, offline_commands, output, study_commands

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    device_commands.run,
    device_commands.check,
    device_commands.calibrate,
    offline_commands.tune,
    device_commands.compare,
    study_commands.sweep,
    study_commands.frequency_response,
    offline_commands.analyze,
    offline_commands.scope,
    offline_commands.animate,
    offline_commands.design,
    offline_commands.export,
    offline_commands.reproduce,
    offline_commands.bench,
):
    app.command()(command)
app.command(context_settings=mock_command.SETTINGS)(mock_command.mock)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qube-homog {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Homogeneous control of the Quanser Qube-Servo 2, with its pendulum or its disc.

    Try "qube-homog run", which needs no hardware. With a Qube, go through check, calibrate, tune,
    run and compare.
    """


def _exit_on_signal(number: int, _frame: FrameType | None) -> NoReturn:
    raise SystemExit(128 + number)


def _warn_of_repeats(arguments: list[str]) -> None:
    """Warn of two values for an option that takes one, of which only the last acts."""
    command = getattr(typer.main.get_command(app), "commands", {}).get(next(iter(arguments), ""))
    single = {
        name
        for each in getattr(command, "params", ())
        for name in each.opts
        if name.startswith("--") and not (each.multiple or each.is_flag)
    }
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--") else [word])
    ]
    seen: dict[str, str] = {}
    for word, value in itertools.pairwise(words):
        if arguments[0] == "mock" and word.endswith(".py"):
            return
        if word in single and seen.setdefault(word, value) != value:
            warn_of_no_effect(f"{word} {seen[word]}", f"it is given again, as {value}")
            seen[word] = value


def main() -> NoReturn:
    # Walking what the libraries import would take a fifth of a command, and again at its end.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    output.begin()
    names = ("SIGINT", "SIGTERM", "SIGBREAK")
    stop_signals = [getattr(signal, name) for name in names if hasattr(signal, name)]
    for number in stop_signals:
        signal.signal(number, _exit_on_signal)
    problem, words = "", sys.argv[1:]
    as_json = "--json" in words and "--help" not in words and words[0] != "mock"
    try:
        with output.only_json_on_standard_output() if as_json else nullcontext():
            _warn_of_repeats(words)
            app(prog_name="qube-homog")
        code = 0
    except SystemExit as finish:
        code = int(finish.code or 0)
    except KeyboardInterrupt:
        code = 128 + signal.SIGINT
    except QubeHomogError as error:
        problem, code = str(error), 3 if isinstance(error, DeviceError) else 2
    except OSError as error:
        problem, code = f"{error}. Check the path and its permissions.", 2
    for number in stop_signals:  # one more Ctrl-C must not change the exit code
        signal.signal(number, signal.SIG_IGN)
    output.report_failure(problem, code, as_json)
    sys.exit(code)
