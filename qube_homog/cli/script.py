"""Running a script in a Python of its own, to the very end of all that it started.

So its signals, threads and exit handlers are what they would be with a real Qube.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from qube_homog.cli import output
from qube_homog.mock.children._qube_homog_children import HERE, WAITING, bench_folder
from qube_homog.mock.qube import MockQube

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


def run_script(script: Path, arguments: list[str], qube: MockQube) -> int:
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
