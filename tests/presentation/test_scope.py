import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from qube_homog.api.running import run_session
from qube_homog.control.task import Task
from qube_homog.core.modes import SWITCHABLE, Mode
from qube_homog.presentation.scope import link
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from tests.support import compile_library, fine_timer, posix_only, read_samples

window = pytest.importorskip("qube_homog.presentation.scope.window", exc_type=ImportError)


@pytest.fixture
def live(homogeneous):
    return prepare(Rig(realtime=True), homogeneous, Task(duration=30))


def test_the_controls_send_commands_and_a_half_written_line_is_waited_for(cli):
    cli("run", "--out", "run")
    log, sent = Path("run/samples.csv"), []
    content = log.read_bytes()
    log.write_bytes(content[:-20])
    scope = window.LiveScope(Path("run"), sent.append)
    scope.refresh()
    with log.open("ab") as stream:
        stream.write(content[-20:])
    scope.refresh()
    np.testing.assert_allclose(
        scope.curves["voltage"].getData()[1][-5000:], read_samples("run")["voltage"][-5000:]
    )
    assert "balance   homogeneous" in scope.status.text()
    scope.controller.textActivated.emit("vendor")
    scope.reference.setValue(0.25)
    scope.stop.click()
    assert sent == ["controller vendor", "reference 0.25", "stop"]


def test_a_run_is_replayed(cli):
    cli("run", "--out", "run")
    scope = window.ReplayScope(Path("run"))
    scope.pause.click()
    for position, mode, is_up in ((500, "settle", False), (12000, "balance", True)):
        scope.position.setValue(position)
        scope.refresh()
        drawn = [each for each in scope.qube.childItems() if each.isVisible()]
        assert mode in scope.status.text()
        assert (max(each.boundingRect().bottom() for each in drawn) > 0.08) == is_up
    assert not scope.window.grab().isNull()


@fine_timer
@pytest.mark.slow
def test_commands_reach_a_balancing_run(live):
    def operate(session):
        while session.bus.mode != Mode.BALANCE or session.bus.time < session.bus.mode_start + 0.5:
            time.sleep(0.02)
        for line in (
            "reference 0.3",
            "reference nan",
            "reference 9",
            "nonsense",
            "controller vendor",
            "controller linear",
        ):
            link.obey(session, line)
            time.sleep(0.4)
        link.obey(session, "stop")

    result, log = run_session(live, Path("run"), [operate])[0].summary(), read_samples("run")
    assert (result["ended"]["cause"], result["ended"]["exit_code"], result["events"]["falls"]) == (
        "stop_button",
        0,
        0,
    )
    assert set(log["controller"]) == set(SWITCHABLE)
    assert result["controller"] == "homogeneous, then vendor, then linear"
    assert log["theta"][-1] == pytest.approx(0.3, abs=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="ldd")
def test_the_system_library_that_qt_lacks_is_named(tmp_path, monkeypatch):
    plugins = tmp_path / "PySide6/Qt/plugins/platforms"
    plugins.mkdir(parents=True)
    Path("empty.c").write_text("int nothing;")
    needed = compile_library("empty.c", tmp_path / "libxcb-gone.so", [])
    flags = ["-Wl,--no-as-needed", f"-L{tmp_path}", "-lxcb-gone"]
    compile_library("empty.c", plugins / "libqxcb.so", flags)
    needed.unlink()
    binding = SimpleNamespace(origin=tmp_path / "PySide6/__init__.py")
    monkeypatch.setattr(link.importlib.util, "find_spec", lambda _: binding)
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    with pytest.raises(ImportError, match=r"not installed: libxcb-gone\.so\."):
        link.require_scope()


@posix_only
@fine_timer
@pytest.mark.slow
def test_a_frozen_and_then_killed_scope_leaves_the_run_alone(live, monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(
        link.subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )

    def abuse(session):
        time.sleep(2)
        for number in (signal.SIGSTOP, signal.SIGKILL):
            assert processes[-1].poll() is None
            processes[-1].send_signal(number)
            time.sleep(0.4)
        link.obey(session, "stop")

    result = run_session(live, Path("run"), [link.scope_watcher(Path("run")), abuse])[0].summary()
    assert result["ended"]["cause"] == "stop_button", result["ended"]
    assert "The scope closed; the run carries on." in result["notices"]
