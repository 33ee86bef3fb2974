"""Options, files and users' code that once led to a wrong or a lost result without a word."""

import inspect
import json
import os
import pickle
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.files import require_writable
from tests.support import DRAWING_COMMAND, ROOT, read_record

WANDERS = """
import atexit, os
os.makedirs("first", exist_ok=True)
os.chdir("first")
atexit.register(print, "bye")
def law(x, t):
    if not os.getcwd().endswith("second"):
        os.makedirs("second")
        os.chdir("second")
        print("hello")
        os.write(1, b"as C prints")
    return -4 * x[0] - 0.2 * x[1]
"""


@pytest.mark.parametrize("what", ["voltage", "reference"])
@pytest.mark.parametrize(
    "row", ["2,", "2,nan", "2", ",0", "2,x", "2,#N/A", "#REF!,0", "#N/A,#N/A", "end,off"]
)
@pytest.mark.parametrize("end", ["", "\n"])
def test_no_last_row_vanishes(what, row, end):
    Path("rows.csv").write_text(f"time,{what}\n0,0\n0.5,0.1\n1,8\n{row}{end}")
    with pytest.raises(qh.InputError, match=r"rows\.csv"):
        qh.run(module="disc", **{what: "rows.csv"})


@pytest.mark.parametrize("row", ["0 2", "0;2", "0s,2V", "#REF!,2"])
def test_no_first_row_vanishes(row):
    Path("rows.csv").write_text(f"time,voltage\n{row}\n1,1\n2,0\n3,0\n")
    with pytest.raises(qh.InputError, match="line 2"):
        qh.run(module="disc", voltage="rows.csv")


def test_a_gap_is_refused_in_a_voltage_and_named_in_a_path():
    Path("rows.csv").write_text("time,voltage\n0,0\n1,8\n1.01,\n2,0\n")
    with pytest.raises(qh.InputError, match=r"no voltage at 1\.01 s"):
        qh.run(module="disc", voltage="rows.csv")
    Path("rows.csv").write_text("time,angle\n0,0\n1,1\n1.01,\n1.02,1\n2,0\n")
    assert "the first at 1.01 s" in qh.run(module="disc", reference="rows.csv").notices[0]


def test_open_loop_takes_no_controller_in_silence(cli):
    options = ("run", "--voltage", 0.3, "--duration", 0.1)
    assert "no effect" not in cli(*options).err
    assert "homogeneous has no effect" in cli(*options, "--controller", "homogeneous").err


def test_a_fault_acts_in_open_loop_or_says_why_not():
    for module in ("pendulum", "disc"):
        assert qh.run(module=module, voltage=0.3, fault="nan@4").ended["cause"] == "not_a_number"
    assert "no effect unless" in qh.run(voltage=0.3, fault="zero-error").notices[0]


@pytest.mark.slow
def test_a_controller_may_print_and_change_its_folder():
    Path("law.py").write_text(WANDERS)
    options = ["--module", "disc", "--duration", "0.1", "--controller", "law.py:law", "--json"]
    for option in ("--plant", "--calibration"):
        options += [option, shutil.copy(ROOT / "calibration/qube_servo2_disc.toml", "own.toml")]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [*DRAWING_COMMAND, "run", *options, "--out", "here"], capture_output=True, env=environment
    )
    assert Path(json.loads(result.stdout)["folder"]).samefile("here")
    assert all(words in result.stderr for words in (b"hello", b"as C prints", b"bye"))
    assert read_record("here")["ended"]["cause"] == "completed"
    assert Path("here/run.png").exists()
    assert not list(Path("first").rglob("*.*"))


def test_so_may_one_in_a_comparison(tmp_path):
    def wanders(x):
        os.chdir(tmp_path / "elsewhere")
        return -4 * x[0] - 0.2 * x[1]

    Path("elsewhere").mkdir()
    result = qh.compare([wanders], module="disc", trials=2, out="here")
    assert (result.folder, list(Path().iterdir())) == (tmp_path / "here", [])


@pytest.mark.parametrize(
    ("controller", "reference"), [("vendor", "square:0.5:0.1"), ("homogeneous", "sine:0.05:0.05")]
)
def test_a_commanded_motion_is_no_chatter(controller, reference):
    assert qh.run(controller, module="disc", reference=reference, duration=5).notices == []


def test_a_move_that_outlasts_the_run_is_named():
    assert "move is not over" in qh.run(module="disc", reference="move:1000").notices[0]
    assert qh.run(module="disc", reference="move:3").notices == []


def test_the_summary_says_how_a_wrong_zero_stays_inside_the_bounds():
    runs = (qh.run(fault="zero-error=16", duration=30, seed=seed) for seed in range(10))
    run = next(each for each in runs if each.loop_bounds["inside"])
    assert run.steady["alpha_rms"] > run.loop_bounds["alpha"]
    assert f"its encoder reads {1e3 * run.loop_bounds['zero']:+.0f} mrad" in repr(run)


def test_a_fall_before_the_window_counts():
    def drops_it_once(x, time, memory):
        memory[0] = memory[0] or time
        return 4.0 if time < memory[0] + 0.25 else np.dot([2, -35, 1.5, -3], x)

    result = qh.compare([drops_it_once], trials=3)
    assert any("fell" in notice for notice in result.notices)
    assert result.scenarios["rest"]["controllers"]["drops_it_once"]["falls"] == 3


@pytest.mark.parametrize("name", ["run", "compare", "tune", "upgrade_gain"])
def test_a_number_as_text_is_named(name):
    function = pickle.loads(pickle.dumps(getattr(qh, name)))
    if name == "upgrade_gain":
        function = partial(function, qh.qube_model(), [2, -35, 1.5, -3], mu=-0.3)
    for each in inspect.signature(function).parameters.values():
        if each.annotation in (float, float | None):
            with pytest.raises(qh.InputError, match="text '1'"):
                function(**{each.name: "1"})


def test_a_folder_is_tried_and_not_asked(monkeypatch):
    def denied(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "touch", denied)
    with pytest.raises(qh.InputError, match="Cannot write in"):
        require_writable(Path("new/file"))


@pytest.mark.parametrize("row", ["nan,nan", "NA,NA", "off", "end,0,x"])
def test_a_last_row_that_is_no_data_is_mentioned(tmp_path, row):
    (tmp_path / "volts.csv").write_text(f"time,voltage\n0,0\n1,2\n{row}\n")
    assert "skipped" in " ".join(qh.run(module="disc", voltage="volts.csv", duration=2).notices)


@pytest.mark.parametrize(
    ("controller", "reference", "words"),
    [
        ("vendor", "square:10:0.6", "at its limit"),
        ("homogeneous", "sine:1:0.15", "too warm"),
        ("vendor", lambda t: np.sin(42 * t) * min(t, 1.0) ** 3, "too warm"),
    ],
)
def test_a_motion_that_a_guard_would_stop_is_refused(controller, reference, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(controller, module="disc", reference=reference)


@pytest.mark.parametrize("given", [{"duration": None}, {"home": "no"}])
def test_a_value_of_the_wrong_kind_is_named(given):
    with pytest.raises(qh.InputError, match=next(iter(given))):
        qh.run(**given)
