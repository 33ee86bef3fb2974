import gc
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure

from qube_homog._base import errors
from qube_homog.cli.app import main
from qube_homog.experiments.tuning.ensemble import step_for
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.defaults import shipped_design
from qube_homog.presentation import artist, figures
from tests.support import COMMAND, ROOT, Result, compile_library

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A child inherits an ignored signal, as under nohup, but not a handler.
for number in (getattr(signal, name, 0) for name in ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTSTP")):
    if number and signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each child compiles the whole source
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores already


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):  # compile once, not in every worker
        with tempfile.TemporaryDirectory() as folder:
            command = [*COMMAND, "run", "--duration", "0.1", "--out", folder]
            subprocess.run(command, capture_output=True, check=True, cwd=ROOT)


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _draw_only_where_asked(request, monkeypatch):
    """A figure takes most of a short run's time. A test that calls `plot` still gets one."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
        monkeypatch.setattr(figures.Sheet, "_fix_layout", lambda _: None)
        if not request.node.get_closest_marker("draws"):
            monkeypatch.setattr(artist, "save_figure", lambda *_: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `mostly_slow`, only the first cases stay among the quick tests."""
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("mostly_slow"):
            seen[item.path, item.originalname] += 1
            if seen[item.path, item.originalname] > marker.kwargs.get("quick", 1):
                item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that the libraries have imported
    gc.set_threshold(20000)


@pytest.fixture
def cli(monkeypatch, capfd):
    """Run the command line in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["qube-homog", *map(str, arguments)])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            with pytest.raises(SystemExit) as finish:
                main()
        finally:
            errors.is_command_line = False
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return Result(finish.value.code, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def default():
    return shipped_design()


@pytest.fixture(scope="session")
def parameters(default):
    return default[1].calibration.parameters


@pytest.fixture(scope="session")
def homogeneous():
    return make_controller()


@pytest.fixture(scope="session")
def ready(homogeneous):
    """The default's control step, to be copied."""
    return step_for(homogeneous)


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("QUBE_RECORDINGS", ""))
    if not (folder / "servo2_free_decay.csv").exists():
        pytest.skip("QUBE_RECORDINGS does not name the folder of real logs (docs/calibration.md)")
    return folder


@pytest.fixture(scope="session")
def standin_library(tmp_path_factory):
    return os.environ.get("STANDIN_LIBRARY") or compile_library(
        ROOT / "tests/standin/hil.c", tmp_path_factory.mktemp("hil") / "libhil.so", []
    )


class Card:
    """Starts commands against the stand-in card, and reads what the card logged."""

    def __init__(self, library, folder, cli):
        self.library, self.cli, self.copies = Path(library), cli, itertools.count()
        self.log = folder / "card.log"
        self.processes = []
        self.environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join([str(ROOT / "tests/standin"), str(ROOT), *sys.path]),
            "STANDIN_LIBRARY": str(library),
            "STANDIN_LOG": str(self.log),
        }

    def start(self, *arguments, **options):
        return self.launch([*COMMAND, *map(str, arguments), "--backend", "quanser"], **options)

    def launch(self, command, **options):
        self.log.write_text("")
        extra = {f"STANDIN_{name.upper()}": str(value) for name, value in options.items()}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.processes.append(
            subprocess.Popen(command, env=self.environment | extra, text=True, **pipes)
        )
        return self.processes[-1]

    def finish(self, process, may_trace=False):
        out, err = process.communicate(timeout=180)
        assert not self.values("violation")
        assert may_trace or "Traceback" not in err
        return Result(process.returncode, out, err)

    @contextmanager
    def plugged_in(self, **options):
        """Be this process's SDK, which saves a start. A copy of the library is a fresh card."""
        self.log.write_text("")
        fresh = self.log.with_name(f"hil{next(self.copies)}{self.library.suffix}")
        options = {"library": shutil.copy(self.library, fresh), "log": self.log, **options}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "path", [str(ROOT / "tests/standin"), *sys.path])
            for name, value in options.items():
                patch.setenv(f"STANDIN_{name.upper()}", str(value))
            try:
                yield str(fresh)
            finally:
                for name in [name for name in sys.modules if name.split(".")[0] == "quanser"]:
                    del sys.modules[name]
        assert not self.values("violation")

    def run(self, *arguments, **options):
        with self.plugged_in(**options):
            return self.cli(*arguments, "--backend", "quanser")

    def values(self, kind):
        entries = [line.split() for line in self.log.read_text().splitlines()]
        return [entry[1] for entry in entries if entry[0] == kind]

    def number(self, kind):
        return float(self.values(kind)[-1])

    def assert_left_safe(self):
        assert self.values("call")[-1] == "hil_close"
        assert [self.number(each) for each in ("volts", "amplifier", "locked")] == [0, 0, 0]


@pytest.fixture
def card(standin_library, tmp_path, cli):
    made = Card(standin_library, tmp_path, cli)
    yield made
    for process in made.processes:
        process.kill()
        process.communicate()
