import enum
import os
import signal
import subprocess
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest

from qube_homog._base import cache, jit
from qube_homog._base.records import Record
from qube_homog.api.running import run_session
from qube_homog.control.task import Task
from qube_homog.mock.faults import FAULT_NAMES
from qube_homog.presentation import figures
from qube_homog.rig import preparing
from qube_homog.rig.backends import Rig
from qube_homog.runtime import alarm, loop, recorder, session, supervisor
from qube_homog.runtime.supervisor import Bench
from tests.support import COMMAND, ROOT, STOPS, posix_only, read_record, read_samples

CARRIES_ON = {
    "count-jump": "jumped",
    "counter-start": "rolled over",
    "swinging-start": "swung at the start",
    "missed-samples": "Samples missed",
    "no-watchdog": "no watchdog",
    "no-overwrite": "no overwrite",
    "off-centre": "home=True",
    "push": "fell once",
    "zero-error": "zero",
}


@pytest.fixture
def prepare(homogeneous):
    def prepare(fault=None, duration=25.0, real_time=False):
        return preparing.prepare(Rig(fault=fault, realtime=real_time), homogeneous, Task(duration))

    return prepare


def finish(prepared, watchers=()):
    with Bench() as bench:
        ending = supervisor.supervise(prepared, bench, Path("run"), watchers)
    card = prepared.device.card
    assert not card.is_open
    assert read_record("run")["ended"] == ending._asdict()
    if "Switch the Qube off:" not in ending.message:
        assert (card.state.written, card.state.amplifier_on) == (0, False)
    return ending


@pytest.mark.parametrize(("fault", "cause"), STOPS.items())
def test_a_fault_stops_safely_with_its_cause(prepare, fault, cause):
    prepared = prepare(fault)
    ending = finish(prepared)
    assert (ending.cause, ending.exit_code) == (cause, 3)
    assert ("Switch the Qube off:" in ending.message) == (fault in ("unplugged", "write-fails"))
    assert len(read_samples("run")) == prepared.loop.steps
    assert prepared.device.state.hardest_hit == 0


@pytest.mark.parametrize(("fault", "notice"), CARRIES_ON.items())
def test_a_lesser_fault_is_survived_and_recorded(prepare, fault, notice):
    assert finish(prepare(fault)).exit_code == 0
    assert sum(notice in each for each in read_record("run")["notices"]) == 1


def test_every_fault_has_its_row_in_the_docs():
    page = (ROOT / "docs/safety.md").read_text("utf-8")
    assert [name for name in FAULT_NAMES if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("fault", "cause"), [("disk-full@0.3", "disk_full"), ("slow-recorder@0.3", "recorder_behind")]
)
def test_a_failing_recorder_stops_the_run_and_its_loss_is_counted(
    prepare, monkeypatch, fault, cause
):
    monkeypatch.setattr(recorder, "RING_ROWS", 512)
    prepared = prepare(fault, real_time=True)
    assert finish(prepared).cause == cause
    timing = read_record("run")["timing"]
    assert 0 < timing["lost_rows"] == timing["ticks"] - len(read_samples("run"))


@posix_only
@pytest.mark.slow
def test_a_write_that_is_cut_short_leaves_whole_lines():
    import resource

    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_001, 100_001))

    subprocess.run(
        [*COMMAND, "run", "--duration", "0.1"], check=True, capture_output=True
    )  # fills the cache
    result = subprocess.run(
        [*COMMAND, "run", "--out", "run"], preexec_fn=limit_files, capture_output=True, text=True
    )
    timing = read_record("run")["timing"]
    assert (result.returncode, "Traceback" in result.stderr) == (3, False)
    assert Path("run/samples.csv").read_bytes().endswith(b"\n")
    assert timing["lost_rows"] == timing["ticks"] - len(read_samples("run"))


@pytest.mark.parametrize("thread", ["recorder", "loop", "supervisor"])
def test_an_exception_on_any_thread_stops_safely(prepare, monkeypatch, thread):
    def fail(*_):
        time.sleep(0.1)
        raise RuntimeError("boom")

    prepared = prepare(real_time=True)
    targets = {
        "recorder": (prepared.recorder, "_save"),
        "loop": (supervisor, "run_loop"),
        "supervisor": (supervisor, "_follow"),
    }
    monkeypatch.setattr(*targets[thread], fail)
    ending = finish(prepared)
    assert (ending.cause, ending.exit_code) == ("exception", 3)
    assert "boom" in ending.message


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.draws
def test_nothing_optional_ends_a_run(prepare, monkeypatch):
    def fail(*_):
        raise RuntimeError("boom")

    def fail_on_a_strangers_thread(_):
        threading.Thread(target=fail).start()

    monkeypatch.setattr(figures, "figure", fail)
    result = run_session(prepare(), Path("run"), [fail, fail_on_a_strangers_thread])[0]
    assert result.ended["cause"] == "completed"
    assert sum("boom" in notice for notice in result.notices) == 2
    assert sum("boom" in notice for notice in read_record("run")["notices"]) == 1  # before the plot


def test_closing_a_windows_console_waits_for_the_shutdown(prepare):
    prepared, motor_on_at_return = prepare(real_time=True), []
    jit.c_function(alarm.on_console_event)

    def close_console():
        while prepared.loop.steps < 100:
            time.sleep(0.01)
        jit.c_function(alarm.on_console_event).ctypes(2)
        motor_on_at_return.append(prepared.device.state.amplifier_on)

    with Bench() as bench:
        closer = threading.Thread(target=close_console)
        closer.start()
        assert supervisor.supervise(prepared, bench, Path("run")).exit_code == 128 + signal.SIGTERM
    closer.join()
    assert motor_on_at_return == [False]


def test_nothing_compiles_while_the_motor_is_enabled():
    # In a fresh process, where every kernel still has to be compiled or loaded.
    script = """
import sys
from numba.core import event
from qube_homog.cli import main
from qube_homog.mock.device import MockCard
enabled, seen, switch = [False], [], MockCard.write_digital
MockCard.write_digital = lambda self, *call: (enabled.append(call[2][0]), switch(self, *call))
class Listener(event.Listener):
    def on_start(self, _): seen.append(enabled[-1])
    def on_end(self, _): pass
event.register("numba:compiler_lock", Listener())
try: main()
finally: print("compiled", bool(seen), "enabled", any(enabled), "both", any(seen))
"""
    command = [COMMAND[0], "-c", script, "run", "--realtime", "--duration", "0.2"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.endswith("compiled True enabled True both False\n")


def test_a_read_only_cache_is_done_without(monkeypatch, tmp_path, prepare):
    (tmp_path / "file").touch()
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(jit, "cache_folder", jit.cache_folder.__wrapped__)
    monkeypatch.setattr(session, "cache_folder", jit.cache_folder)
    assert jit.kernel(lambda x: x + 1)(1) == 2
    assert "read-only" in prepare().notices[0]


def test_our_cache_folder_holds_our_code_and_leaves_numbas_own_setting_alone():
    assert Path(loop.run_loop.stats.cache_path).parent == cache.cache_folder()
    jit.numba.config.reload_config()
    before = jit.numba.config.CACHE_DIR
    assert jit.kernel(lambda x: x + 2)(1) == 3
    assert before == jit.numba.config.CACHE_DIR != str(cache.cache_folder())


def test_a_real_time_run_records_its_timing(prepare):
    finish(prepare(duration=0.3, real_time=True))
    timing, log = read_record("run")["timing"], read_samples("run")
    periods = 1e6 * np.diff(log["host_time"])
    assert timing["period_us"]["median"] == pytest.approx(np.median(periods), abs=2)
    assert timing["period_us"]["worst"] == pytest.approx(periods.max(), abs=1)
    assert timing["compute_us"]["worst"] == pytest.approx(1e6 * log["compute_time"].max(), abs=0.01)
    assert timing["ticks"] + timing["missed_samples"] == round(1e3 * log["time"][-1]) + 1


PART = """
LIMIT, UNUSED = 2.0, 1
SCALAR = np.float32(7)
def above(limit):
    return lambda x: x > limit
is_large = above(40)
class Kind(IntEnum):
    ONE = 1
class Own(Record):
    gain: float
def helper(x):
    return min(x, LIMIT) + SCALAR * is_large(x)
def step(own):
    return helper(own.gain) + Kind.ONE.value + Own.dtype.itemsize
def report():
    return "words"
"""


@pytest.mark.parametrize(
    ("old", "new", "compiles"),
    [
        ("2.0", "3.0", True),
        ("min(", "max(", True),
        ("(7)", "(8)", True),
        ("(40)", "(41)", True),
        ("ONE = 1", "ONE = 2", True),
        ("gain: float", "gain: int", True),
        ("+ Kind", "- Kind", True),
        ("2.0, 1", "2.0, 5", False),
        ("words", "other words", False),
        ("def helper", "# A comment.\n\ndef helper", False),
    ],
)
def test_only_an_edit_of_the_compiled_code_compiles_it_again(old, new, compiles):
    def key(source):
        exec(source, scope := {"IntEnum": enum.IntEnum, "Record": Record, "np": np})
        return cache.fingerprint(scope["step"])

    assert (key(PART) != key(PART.replace(old, new))) == compiles


def test_so_does_an_edit_in_a_module_of_the_users_own(tmp_path):
    def key(limit):
        settings, inner = types.ModuleType("settings"), types.ModuleType("inner")
        settings.__file__ = inner.__file__ = str(tmp_path / "settings.py")
        settings.inner, inner.settings, inner.LIMIT = inner, settings, limit
        exec("def step(x):\n    return settings.inner.LIMIT", scope := {"settings": settings})
        return cache.fingerprint(scope["step"])

    assert key(100) != key(200)
