"""Writing to the terminal. Results go to standard output, and all else to standard error."""

import io
import json
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import typer

from qube_homog._base import errors
from qube_homog.presentation import status
from qube_homog.presentation.text import Result

_printed_json = False
_json_stream: TextIO | None = None


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        status.warn_once([record.getMessage()])


@contextmanager
def only_json_on_standard_output() -> Iterator[None]:
    """Send all that a user's code prints to standard error, from Python, C or a child process."""
    global _json_stream
    is_the_process = sys.stdout is sys.__stdout__ and sys.stdout and sys.stderr
    _json_stream = sys.stdout
    if is_the_process:  # for good, since a thread or an exit handler may print later
        _json_stream = os.fdopen(
            os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors
        )
        os.dup2(2, 1)
    with redirect_stdout(sys.stderr):
        yield


def begin() -> None:
    global _printed_json
    _printed_json, errors.is_command_line = False, True
    status.told.clear()
    logger = logging.getLogger("qube_homog")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    # A name in another script must not fail on a console with a legacy code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def warn(text: str) -> None:
    status.tell(sys.stderr, text)


def show(result: Result, as_json: bool, render: Callable[[Result], Iterable[str]]) -> None:
    global _printed_json
    if as_json:
        from qube_homog._base.documents import to_json

        _printed_json = True
        status.write(_json_stream, to_json(result))
    else:
        status.tell(sys.stdout, "\n".join(render(result)))
    status.warn_once(result.get("notices", []))


def users_traceback(error: BaseException) -> str:
    """Return an exception with only those frames that are the user's own."""
    package = str(Path(__file__).resolve().parent.parent)
    shown = traceback.TracebackException.from_exception(error)
    own = [f for f in shown.stack if not f.filename.startswith((package, "<frozen"))]
    shown.stack = traceback.StackSummary.from_list(own)
    return "".join(shown.format(chain=False)).rstrip()


def show_ending(
    job: Callable[..., Any], given: Result, as_json: bool, render: Callable[[Result], Iterable[str]]
) -> None:
    """Show a run or a series however it ends, and exit with its code."""
    from qube_homog.api.results import early_summary

    code = 0
    try:
        # Text need not wait for the figures. JSON does, since it would tell of their failure.
        early = copy_context()
        early.run(
            early_summary.set, None if as_json else partial(show, as_json=False, render=render)
        )
        result = early.run(job, **given).summary()
    except BaseException as error:
        if not hasattr(error, "result"):
            raise
        result = error.result.summary()
        if result["ended"]["cause"].startswith("controller"):
            warn(users_traceback(error))
        else:  # a signal may also come once the run is over
            code = 130 if isinstance(error, KeyboardInterrupt) else getattr(error, "code", 3)
    if as_json:
        show(result, as_json, render)
    status.warn_once(result["notices"])
    if result["ended"]["exit_code"]:
        warn(f"Stopped: {result['ended']['message']}")
    raise typer.Exit(result["ended"]["exit_code"] or code)


def report_failure(problem: str, code: int, as_json: bool) -> None:
    if problem:
        warn(f"Error: {problem}")
    if code and as_json and not _printed_json:
        fallback = "Interrupted." if code > 128 else "The command failed; see standard error."
        status.write(
            _json_stream, json.dumps({"error": problem or fallback, "exit_code": code}) + "\n"
        )
