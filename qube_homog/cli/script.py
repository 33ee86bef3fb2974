"""Running a script as Python would, to the very end of all that it started."""

import atexit
import gc
import multiprocessing
import signal
import sys
import threading
import time
import types
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

from qube_homog.cli import output
from qube_homog.mock.exits import exit_handlers
from qube_homog.mock.qube import MockQube


def _execute(script: Path) -> int:
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    main.__file__ = str(script.absolute())
    try:
        exec(compile(script.read_bytes(), main.__file__, "exec"), vars(main))
    except SystemExit as finish:
        if isinstance(finish.code, str):
            output.warn(finish.code)
        return finish.code if isinstance(finish.code, int) else int(finish.code is not None)
    except BaseException as error:  # noqa: BLE001 (the report on the motor matters most then)
        output.warn(output.users_traceback(error))
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _join_threads(others: set[threading.Thread]) -> None:
    def running() -> list[threading.Thread]:
        return [each for each in set(threading.enumerate()) - others if not each.daemon]

    if running():  # the idle threads of a pool would wait for ever
        for pool in [each for each in gc.get_objects() if issubclass(type(each), Executor)]:
            pool.shutdown()
    while threads := running():
        threads[0].join(0.1)


def _finish(qube: MockQube) -> None:
    """Run the libraries' exit handlers too, if the script has left them anything to do."""
    if qube._bench.shared.is_open or multiprocessing.active_children():
        atexit._run_exitfuncs()
        gc.unfreeze()
    if qube._has_children():
        output.warn("Waiting for a process that the script started. Ctrl-C ends the wait.")
    while qube._has_children():
        time.sleep(0.05)


def _drop_modules(folder: Path, others: set[str]) -> None:
    """Let go of the script's own objects, whose destructors may close the card."""
    for name in set(sys.modules) - others:
        file = str(getattr(sys.modules[name], "__file__", ""))
        if file.startswith(str(folder)) and "site-packages" not in file:
            del sys.modules[name]
    gc.collect()


def run_script(script: Path, arguments: list[str], qube: MockQube) -> int:
    """Return the script's exit code."""
    argv, path, main = sys.argv, list(sys.path), sys.modules["__main__"]
    threads, modules = set(threading.enumerate()), set(sys.modules)
    sys.argv, folder = [str(script), *arguments], script.resolve().parent
    # A copy of the SDK beside the script must stay behind the mock's two entries.
    sys.path.insert(2 if (folder / "quanser").exists() else 0, str(folder))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    with exit_handlers() as run_exit_handlers:
        code = _execute(script)
        for step in (
            partial(_join_threads, threads),
            run_exit_handlers,
            partial(_finish, qube),
        ):
            try:
                step()
            except KeyboardInterrupt:
                code = 130
    sys.argv, sys.path[:], sys.modules["__main__"] = argv, path, main
    for number, handler in handlers.items():  # the script's own would keep its objects alive
        if signal.getsignal(number) is not handler:
            signal.signal(number, handler)
    _drop_modules(folder, modules)
    return code
