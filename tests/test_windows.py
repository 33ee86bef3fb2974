"""What only a Windows Python can show. CI runs these under Wine."""

import ctypes
import subprocess
import sys
from pathlib import Path

import pytest

import qube_homog as qh
from tests.support import COMMAND, DRAWING_COMMAND, POOL, PROGRAM, read_record

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")

# Runs in a console of its own, so that the event reaches the command and not pytest.
INTERRUPTER = """
import ctypes, os, pathlib, subprocess, sys, time
event, watched, size, *command = sys.argv[1:]
kernel32 = ctypes.WinDLL("kernel32")
kernel32.SetConsoleCtrlHandler(None, False)
ignore = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(lambda _: 1)
kernel32.SetConsoleCtrlHandler(ignore, True)
with open("errors.txt", "wb") as errors:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
path = pathlib.Path(watched)
while process.poll() is None and not (path.exists() and path.stat().st_size > int(size)):
    time.sleep(0.05)
if event == "1" and "QUBE_WINE" in os.environ:
    # Wine's console drops this event, so start the thread that Windows would start for it.
    routine = ctypes.WinDLL("kernelbase").CtrlRoutine
    kernel32.CreateRemoteThread(int(process._handle), None, 0, routine, 1, 0, None)
else:
    kernel32.GenerateConsoleCtrlEvent(int(event), 0)
sys.exit(process.wait(60))
"""


def interrupt(event, watched, size, arguments, environment=None, command=COMMAND):
    hidden = subprocess.STARTUPINFO(dwFlags=subprocess.STARTF_USESHOWWINDOW)
    code = subprocess.call(
        [sys.executable, "-c", INTERRUPTER, str(event), watched, str(size), *command, *arguments],
        creationflags=subprocess.CREATE_NEW_CONSOLE,
        startupinfo=hidden,
        env=environment,
        timeout=180,
    )
    assert "Traceback" not in Path("errors.txt").read_text("cp1252")
    return code


@pytest.mark.parametrize("event", [0, 1], ids=["Ctrl-C", "Ctrl-Break"])
def test_a_console_event_stops_the_card_safely(card, event):
    arguments = ["run", "--backend", "quanser", "--loop-rate", "250", "--out", "run"]
    environment = card.environment | {"STANDIN_REAL_TIME": "1"}
    assert interrupt(event, "run/samples.csv", 2000, arguments, environment) == 130
    assert read_record("run")["ended"]["cause"] == "signal"
    card.assert_left_safe()


def test_ctrl_c_ends_tunings_workers_without_a_traceback():
    assert interrupt(0, "errors.txt", 0, ["tune", "--generations", "3"]) == 130


def test_standard_error_may_be_nul(card):
    command = [*COMMAND, "run", "--backend", "quanser", "--out", "run"]
    assert subprocess.call(command, env=card.environment, stderr=subprocess.DEVNULL) == 0
    assert not any("failed" in notice for notice in read_record("run")["notices"])


def test_a_cp1252_console_takes_any_name(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    for arguments in (["run", "--out", "θ μ 実験"], ["analyze", "θ μ 実験"], ["run", "--help"]):
        result = subprocess.run([*DRAWING_COMMAND, *arguments], capture_output=True)
        assert (result.returncode, result.stderr) == (0, b"")


@pytest.mark.parametrize("event", [0, 1], ids=["Ctrl-C", "Ctrl-Break"])
def test_a_console_event_stops_a_run_on_a_worker_thread(card, event):
    environment = card.environment | {"STANDIN_REAL_TIME": "1"}
    handled = f"try: exec({POOL!r})\nexcept KeyboardInterrupt: sys.exit(7)"
    command = [sys.executable, "-c", PROGRAM + handled]
    assert interrupt(event, "run/samples.csv", 2000, [], environment, command) == 7
    assert read_record("run")["ended"]["cause"] == "signal"
    assert card.values("enable").count("1") == 1
    card.assert_left_safe()


def test_the_priority_class_is_given_back():
    def priority_class():
        return ctypes.WinDLL("kernel32").GetPriorityClass(ctypes.c_void_p(-1))

    before, during = priority_class(), []

    def watches(x):
        during.append(priority_class())
        return 0.0

    watches.own_swing_up = True
    qh.run(watches, realtime=True, duration=0.1, loop_rate=250)
    assert (during[-1], priority_class()) == (0x80, before)


def test_an_access_violation_that_a_library_handles_is_no_crash():
    def peeks(x):
        assert ctypes.WinDLL("kernel32").IsBadReadPtr(ctypes.c_void_p(16), 1)
        return -4 * x[0] - 0.2 * x[1]

    assert qh.run(peeks, module="disc", duration=0.01).ended["cause"] == "completed"


@pytest.mark.parametrize(
    "crash",
    [
        pytest.param(
            "@numba.njit\ndef law(x): return record_at(16, Cell).value",
            marks=pytest.mark.skip("fails under Wine, which starts its debugger; cause unknown"),
        ),
        "def law(x):\n"
        "    k = ctypes.WinDLL('kernel32')\n"
        "    k.CreateThread(None, 0, ctypes.CDLL('ucrtbase').strlen, 16, 0, None)\n"
        "    return -4 * x[0]",
    ],
    ids=["compiled code", "a library"],
)
def test_one_that_nothing_handles_cuts_the_motor(card, crash):
    head = (
        "import ctypes, numba\nfrom qube_homog._base.native import record_at\n"
        "from qube_homog._base.records import Record\nclass Cell(Record): value: float\n"
        "ctypes.WinDLL('kernel32').SetErrorMode(2)\n"
    )
    Path("law.py").write_text(f"{head}{crash}\nlaw.own_swing_up = True\n")
    card.start("run", "--controller", "law.py:law", "--out", "run").communicate(timeout=180)
    assert card.values("enable")[-1] == "0"
    assert read_record("run")["ended"]["cause"] == "crash"
