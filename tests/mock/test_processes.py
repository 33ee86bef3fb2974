"""Child processes, exit handlers and pytest's collection, with a "real" SDK installed."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import qube_homog as qh
from tests.support import COMMAND, ROOT

DRIVER = """
from array import array
from quanser.hardware import HIL

def drive(volts=0.5):
    card = HIL("qube_servo2_usb", "0")
    card.write_digital(array("I", [0]), 1, array("b", [1]))
    card.write_analog(array("I", [0]), 1, array("d", [volts]))
    return card

def leave_on():
    drive()

def switch_off(card):
    card.write_digital(array("I", [0]), 1, array("b", [0]))
    card.close()
"""
CHILD = "[sys.executable, '-c', 'import driver; driver.drive()']"
LEFT_ON, LEFT_OFF = "left the motor on, at 0.5 V", "The motor was left off"


@pytest.fixture(autouse=True)
def _real_sdk(tmp_path, monkeypatch):
    """It lies beside the script, and so first on the path, as in many public projects."""
    Path("quanser").mkdir()
    Path("quanser/__init__.py").touch()
    Path("quanser/hardware.py").write_text(
        "class HIL:\n"
        "    def __init__(self, *board): self.open()\n"
        "    def open(self): open('REAL MOTOR', 'w')\n"
    )
    Path("driver.py").write_text(DRIVER)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    yield
    assert not (tmp_path / "REAL MOTOR").exists()


def verdict(body, python=COMMAND):
    head = (
        "import atexit, multiprocessing, os, subprocess, sys, driver\nif __name__ == '__main__':\n"
    )
    Path("script.py").write_text(head + textwrap.indent(textwrap.dedent(body), "    "))
    command = [*python, "mock", "--stepped", "script.py"]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stderr


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.mostly_slow
def test_the_verdict_covers_a_process_that_is_not_joined(method):
    start = "sys.path.insert(0, '.'); os.environ['PYTHONPATH'] = INHERITED; "
    start += f"multiprocessing.get_context('{method}').Process(target=driver.leave_on).start()"
    start = start.replace("INHERITED", repr(os.environ["PYTHONPATH"]))
    assert LEFT_ON in verdict(start)


@pytest.mark.skipif(sys.platform == "win32", reason="the tests find the package by PYTHONPATH")
@pytest.mark.slow
def test_a_spawned_process_gets_the_mock_although_python_ignores_the_environment():
    start = "multiprocessing.get_context('spawn').Process(target=driver.leave_on).start()"
    assert LEFT_ON in verdict(start, [sys.executable, "-E", "-m", "qube_homog"])


@pytest.mark.slow
def test_the_verdict_covers_a_grandchild_with_an_environment_of_its_own():
    Path("launch.py").write_text(
        f"import os, subprocess, sys\nsubprocess.run({CHILD}, env=dict(os.environ, PYTHONPATH="
        f"{os.environ['PYTHONPATH']!r}))"
    )
    assert LEFT_ON in verdict("subprocess.Popen([sys.executable, 'launch.py'])")


def test_a_test_shares_its_qube_with_a_child_that_is_then_killed():
    script = "import driver; driver.drive(); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    def test():
        with qh.mock_hil() as qube:
            from quanser.hardware import HIL, HILError

            with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
                child.stdout.readline()
                assert (qube.voltage, qube.amplifier_on) == (0.5, True)
                with pytest.raises(HILError, match="-109"):
                    HIL("qube_servo2_usb")
                child.kill()
            HIL("qube_servo2_usb").close()

    with pytest.warns(UserWarning, match="the motor on") as told:
        test()
    assert "A process ended with the card open" in str(told[0].message)


@pytest.mark.skipif(sys.platform == "win32", reason="needs posix_spawn")
@pytest.mark.slow
def test_the_calls_of_os_pass_the_mock_on_too():
    words = [sys.executable, "-c", "import driver; driver.switch_off(driver.drive())"]
    for start in ("posix_spawn", "spawnve"):
        with qh.mock_hil() as qube:
            mode = [os.P_NOWAIT] * (start == "spawnve")
            os.waitpid(getattr(os, start)(*mode, sys.executable, words, {}), 0)
        assert qube.history.voltage.max() == 0.5


def test_a_worker_serves_one_mock_after_another():
    code = "from driver import *\nfor _ in open(0): switch_off(drive()); print(flush=True)"
    pipes, worker = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}, None
    for _ in range(2):
        with qh.mock_hil() as qube:
            worker = worker or subprocess.Popen([sys.executable, "-c", code], **pipes)
            worker.stdin.write(b"\n")
            worker.stdout.readline()
        assert qube.history.voltage.max() == 0.5
    worker.communicate()


def test_a_child_that_outlives_the_mock_finds_no_board():
    before = list(sys.path), dict(os.environ), subprocess.Popen.__init__
    with qh.mock_hil():
        command = [sys.executable, "-c", "input(); import driver; driver.drive()"]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    assert b"no mock is running" in child.communicate(b"\n")[1]
    assert (sys.path, dict(os.environ), subprocess.Popen.__init__) == before


@qh.mock_hil()
def test_a_python_without_our_package_says_so_and_its_own_sitecustomize_runs():
    Path("own").mkdir()
    Path("own/sitecustomize.py").write_text("import sys; sys.modules['qube_homog'] = None")
    command = [sys.executable, "-c", "import driver; driver.drive()"]
    result = subprocess.run(command, capture_output=True, env={**os.environ, "PYTHONPATH": "own"})
    assert b"Start the child with sys.executable" in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        "python -I a.py",
        "python -S a.py",
        "python3.12 -u -X dev -sE a.py",
        "PYTHONPATH=src python a.py",
        "env -i a",
    ],
)
@qh.mock_hil()
def test_a_command_that_would_shed_the_mock_is_refused(command):
    for start in (os.system, lambda text: subprocess.run(text.split())):
        with pytest.raises(RuntimeError, match="could reach the real SDK"):
            start(command)
    subprocess.run(
        [sys.executable, "-c", "pass", "a.py", "-I", "PYTHONPATH=a:$PYTHONPATH"], check=True
    )


@pytest.mark.parametrize(
    "body",
    [
        "c = driver.drive(); atexit.register(c.close); atexit.register(driver.switch_off, c)",
        """
        class Qube:
            def __del__(self): driver.switch_off(self.card)
        qube = Qube(); qube.card = driver.drive()
        import signal; signal.signal(signal.SIGINT, lambda *_: qube)
        """,
        """
        import time; from concurrent.futures import ThreadPoolExecutor
        pool, card = ThreadPoolExecutor(), driver.drive()
        pool.submit(lambda: (time.sleep(0.3), driver.switch_off(card)))
        """,
        "import weakref; weakref.finalize(driver, driver.switch_off, driver.drive())",
        "manager = multiprocessing.Manager(); driver.switch_off(driver.drive())",
        "pipe = subprocess.Popen(['sort'], stdin=-1); driver.switch_off(driver.drive())",
    ],
    ids=["atexit", "destructor", "pool", "finalizer", "manager", "pipe"],
)
@pytest.mark.mostly_slow
def test_a_script_may_clean_up_after_its_last_line(body):
    told = verdict(body)
    assert LEFT_OFF in told
    assert "Error" not in told


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.parametrize(
    "start",
    [
        "work()",
        "multiprocessing.get_context('fork').Process(target=work).start()",
        "os.fork() or work(); os.wait()",
    ],
)
@pytest.mark.mostly_slow
def test_sigterm_skips_a_finally_as_it_does_with_a_real_qube(start):
    work = """
        import signal
        def work():
            card = driver.drive()
            try: os.kill(os.getpid(), signal.SIGTERM)
            finally: driver.switch_off(card)
        """
    assert LEFT_ON in verdict(work + start)


@pytest.mark.skipif(sys.platform != "linux", reason="only there does SIGKILL reach the script")
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
@pytest.mark.mostly_slow
def test_a_signal_to_the_command_reaches_the_script(name, code):
    Path("script.py").write_text("import sys, time; print(sys.path[0], flush=True); time.sleep(60)")
    with subprocess.Popen(
        [*COMMAND, "mock", "script.py"], stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as command:
        assert Path(command.stdout.readline().strip()).samefile(".")
        command.send_signal(getattr(signal, name))
        assert (command.communicate(timeout=20)[0], command.returncode) == ("", code)


def test_the_verdict_covers_a_script_that_ends_at_once():
    assert LEFT_ON in verdict("driver.drive(); os._exit(0)")


def pytest_on(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-q", "-Werror", "-p", "no:cacheprovider"]
    command += ["-p", "qube_homog.pytest_plugin"]
    environment = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return subprocess.run(command, capture_output=True, text=True, env=environment).stdout


@pytest.mark.slow
def test_a_test_file_imports_its_script_at_the_top_and_others_keep_the_real_sdk():
    real = "from quanser.hardware import HIL\ndef test(): assert HIL.__module__[:7] == 'quanser'"
    mocked = (
        "import atexit, driver\n"
        "def test(mock_hil):\n"
        "    atexit.register(driver.switch_off, driver.drive())\n"
        "    assert mock_hil.voltage == 0.5"
    )
    files = {"test_a.py": real, "test_b.py": mocked, "test_c.py": real}
    files["test_d.py"] = (
        "import pytest\nfrom quanser.hardware import HIL\n"
        "def test(request):\n"
        "    request.getfixturevalue('mock' + '_hil')\n"
        "    pytest.raises(Exception, HIL).match('real Qube')"
    )
    assert "4 passed" in pytest_on(files)


@pytest.mark.slow
def test_so_does_a_conftest():
    fixture = "import driver, pytest\n@pytest.fixture\ndef card(mock_hil): return driver.drive()"
    test = "import driver\ndef test(card): driver.switch_off(card)"
    assert "1 passed" in pytest_on({"tests/conftest.py": fixture, "tests/test_a.py": test})
