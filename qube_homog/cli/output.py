"""Writing to the terminal. Results go to standard output, and all else to standard error."""

import io
import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from qube_homog.runtime.session import Session, Watcher

Result = dict[str, Any]
_STATUS_INTERVAL = 0.1
_printed_json = False
_told: set[str] = set()


def begin() -> None:
    global _printed_json
    _printed_json = False
    _told.clear()
    logger = logging.getLogger("qube_homog")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    # A name in another script must not fail on a console with a legacy code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # pythonw has no standard streams
        return
    try:
        stream.write(text)
        stream.flush()
    except (OSError, ValueError):  # the terminal or the pipe has gone, which is no reason to fail
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _terminal_width(stream: Any) -> int:
    """Return the columns of a terminal, or 0 for anything else. On Windows even NUL is a tty."""
    try:
        return (os.get_terminal_size(stream.fileno()).columns or 80) if stream.isatty() else 0
    except (AttributeError, OSError, ValueError):
        return 0


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn_once([record.getMessage()])


def say(text: str = "") -> None:
    _write(sys.stdout, f"{text}\n")


def warn(text: str) -> None:
    _write(sys.stderr, f"{text}\n")


def warn_once(notices: Iterable[str], prefix: str = "") -> None:
    for notice in list(notices):
        if notice not in _told:
            _told.add(notice)
            warn(f"{prefix}Note: {notice}")


def table(heads: Sequence[str] | None, rows: Iterable[Sequence[str]], title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    grid = Table(
        show_header=bool(heads),
        box=box.SIMPLE_HEAD if heads else None,
        show_edge=False,
        pad_edge=False,
    )
    listed = list(rows)
    for head in heads or [""] * len(listed[0]):
        grid.add_column(head, overflow="fold")
    for row in listed:
        grid.add_row(*row)
    console = Console(
        markup=False, emoji=False, highlight=False, width=_terminal_width(sys.stdout) or 140
    )
    with console.capture() as captured:
        console.print(grid)
    lines = [line.rstrip() for line in captured.get().splitlines()]
    say("\n".join(["", title, *lines] if title else lines))


def show(result: Result, as_json: bool, render: Callable[[Result], None]) -> None:
    global _printed_json
    if as_json:
        from qube_homog._base.documents import to_json

        _printed_json = True
        say(to_json(result).rstrip())
    else:
        render(result)


def report_failure(problem: str, code: int, as_json: bool) -> None:
    if problem:
        warn(f"Error: {problem}")
    if code and as_json and not _printed_json:
        fallback = "Interrupted." if code > 128 else "The command failed; see standard error."
        say(json.dumps({"error": problem or fallback, "exit_code": code}))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Without a terminal it reports each quarter."""
    width, quarters = _terminal_width(sys.stderr), 0
    length = min(width - len(label) - 12, 40)

    def report(share: float) -> None:
        nonlocal quarters
        if length > 0:
            bar = "#" * round(share * length)
            _write(sys.stderr, f"{label} [{bar:{length}}] {100 * share:3.0f} %\r")
        elif int(4 * share) > quarters:
            quarters = int(4 * share)
            warn(f"{label}: {100 * share:.0f} %")

    try:
        report(0.0)
        yield report
    finally:
        _write(sys.stderr, f"\r{'':{width - 1}}\r" if length > 0 else "")


def status_watcher(live_line: bool = True) -> "Watcher":
    """Return a watcher that prints each notice once, and keeps one line of status on a terminal."""
    from qube_homog.presentation.status import status_line, waiting_for_stillness

    def watch(session: "Session") -> None:
        takes_time = session.device.real_time or session.device.lockstep
        width = _terminal_width(sys.stderr) - 3 if live_line and takes_time else 0
        on_terminal = width > 0
        blank, next_report = f"\r{'':{width}}\r" if on_terminal else "", 1.0
        while not session.done.wait(_STATUS_INTERVAL) and takes_time:
            warn_once(session.notices, blank)
            if on_terminal:
                _write(sys.stderr, f"\r{status_line(session)[:width]:{width}}")
            elif waiting_for_stillness(session) and session.memory.time >= next_report:
                next_report += 2.0
                warn(status_line(session))
        _write(sys.stderr, blank)

    return watch


def spread_text(microseconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in microseconds.items()) + " us"


def files(result: Result) -> None:
    say(
        "Wrote "
        f"{', '.join(str(result[key]) for key in ('file', 'plot', 'folder') if result.get(key))}"
    )
