"""Telling the user how a long job is going. All of it goes to standard error."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

from qube_homog._base.errors import spelled
from qube_homog.presentation.text import printable, terminal_width, wrapped_lines

if TYPE_CHECKING:
    from qube_homog.core.modes import Mode
    from qube_homog.plants.module import Module
    from qube_homog.runtime.session import Session, Watcher

_STATUS_INTERVAL = 0.1
told: set[str] = set()


def write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # pythonw has no standard streams
        return
    try:
        stream.write(text)
        stream.flush()
    except (OSError, ValueError):  # the terminal or the pipe has gone, which is no reason to fail
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def tell(stream: TextIO | None, text: str) -> None:
    """Write lines that a terminal will neither obey nor break inside a word."""
    text = printable(text)
    if width := terminal_width(stream):
        # An indented line is a command to paste, and stays whole.
        lines = [
            [each]
            if each.startswith("  qube-homog") or " -m pip " in each
            else wrapped_lines(each, width - 1)
            for each in text.split("\n")
        ]
        text = "\n".join(line for each in lines for line in each)
    write(stream, f"{text}\n")


def warn_once(notices: Iterable[str], clearing: str = "") -> None:
    for notice in list(notices):
        if notice not in told:
            told.add(notice)
            write(sys.stderr, clearing)
            tell(sys.stderr, f"Note: {spelled(notice)}")


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Without a terminal it reports each quarter."""
    width, quarters = terminal_width(sys.stderr) * shown, 0
    length = min(width - len(label) - 12, 40)

    def report(share: float) -> None:
        nonlocal quarters
        if length > 0:
            write(
                sys.stderr,
                f"{label} [{'#' * round(share * length):{length}}] {100 * share:3.0f} %\r",
            )
        elif shown and int(4 * share) > quarters:
            quarters = int(4 * share)
            tell(sys.stderr, f"{label}: {100 * share:.0f} %")

    try:
        report(0.0)
        yield report
    finally:
        write(sys.stderr, f"\r{'':{width - 1}}\r" if length > 0 else "")


def mode_name(mode: "Mode", module: "Module") -> str:
    return mode.name.lower().replace("_", "-").replace("balance", module.words.in_charge)


def _status_line(session: "Session") -> tuple[str, bool]:
    """Return the line, and whether the run is waiting for the plant to come to rest."""
    from qube_homog.core.modes import Mode
    from qube_homog.parts.startup import LONGEST_WAIT, pulses_of
    from qube_homog.plants.choosing import as_module

    bus, module = session.bus, as_module(session.plant.name)
    if bus.mode == Mode.SETTLE and (pulses := pulses_of(session.step)).swinging:
        return (
            f"Waiting for the {module.name} to {module.words.rests} still: swing "
            f"{pulses.swing:.0f} counts, {bus.time - bus.mode_start:.0f} s of {LONGEST_WAIT:.0f}"
        ), True
    end = f"/{bus.task_start + session.task.duration:.1f}" if bus.task_start else ""
    angles = (f"{each.part} {bus.angles[k]:+.3f}" for k, each in enumerate(module.channels))
    return (
        f"{bus.time:5.1f}{end} s {mode_name(Mode(bus.mode), module):8} {' '.join(angles)} rad "
        f"{bus.voltage:+5.2f} V missed {session.loop.missed}"
    ), False


def status_watcher(live_line: bool = True) -> "Watcher":
    """Return a watcher that prints each notice once, and keeps one line of status on a terminal."""
    from qube_homog.runtime.outcome import backing_off

    def watch(session: "Session") -> None:
        takes_time = session.device.real_time or session.device.lockstep
        width = terminal_width(sys.stderr) - 3 if live_line and takes_time else 0
        blank, next_report = f"\r{'':{width}}\r" if width > 0 else "", 1.0
        while takes_time and not session.done.wait(_STATUS_INTERVAL):
            warn_once([*session.notices, *backing_off(session)], blank)
            line, is_waiting = _status_line(session)
            if width > 0:
                write(sys.stderr, f"\r{line[:width]:{width}}")
            elif is_waiting and session.bus.time >= next_report:
                next_report += 2.0
                tell(sys.stderr, line)
        write(sys.stderr, blank)

    return watch
