"""Writing to the terminal. Results go to standard output, and all else to standard error."""

import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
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
    # A name in another script must not fail on a console with a legacy code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _write(stream: TextIO, text: str) -> None:
    try:
        stream.write(text)
        stream.flush()
    except OSError:  # the terminal or the pipe has gone, which is no reason to fail
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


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
        markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 140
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
    from rich.console import Console
    from rich.progress import Progress

    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    quarters = 0

    def report(share: float) -> None:
        nonlocal quarters
        if int(4 * share) > quarters:
            quarters = int(4 * share)
            warn(f"{label}: {100 * share:.0f} %")

    yield report


def status_watcher(live_line: bool = True) -> "Watcher":
    """Return a watcher that prints each notice once, and keeps one line of status on a terminal."""
    from qube_homog.lab.status import status_line, waiting_for_stillness

    def watch(session: "Session") -> None:
        on_terminal = live_line and session.device.real_time and sys.stderr.isatty()
        width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 3 if on_terminal else 0
        blank, next_report = f"\r{'':{width}}\r" if on_terminal else "", 1.0
        while not session.done.wait(_STATUS_INTERVAL) and session.device.real_time:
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
