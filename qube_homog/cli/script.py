"""Running a script in a Python of its own, to the very end of all that it started.

So its signals, threads and exit handlers are what they would be with a real Qube.
"""

import signal
import subprocess
import sys
import time
from contextlib import ExitStack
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


def run_script(script: Path, arguments: list[str], qube: MockQube) -> int:
    """Return the script's exit code, as a shell gives it."""
    # It does not rest on PYTHONPATH, which some Pythons ignore: the script could drive a real Qube.
    start = _START.format(
        ours=[bench_folder(), HERE], root=str(Path(__file__).resolve().parents[2])
    )
    with ExitStack() as undo:
        command = [sys.executable, "-P", "-c", start, str(script), *arguments]
        child = undo.enter_context(subprocess.Popen(command))

        def pass_on(number: int, _frame: object) -> None:
            # The terminal sends its keys to the script too.
            if number == signal.SIGTERM:
                child.terminate()

        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if number := getattr(signal, name, 0):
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
