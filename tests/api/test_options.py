"""Every option acts, alike from Python and from the command line, which each spell its name."""

import ast
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.documents import plain
from qube_homog._base.errors import spelled
from qube_homog.cli import device_commands
from tests.support import ROOT, SAMPLES, read_record, read_samples

OTHER_MODEL = SAMPLES / "version2/calibration.toml"
DEAD_BAND = pytest.approx(0.08, abs=0.005)


def idle(x):
    return 0.0


# Each keyword of `run`, with a value and what that must bring about.
OF_A_RUN = {
    "controller": ("vendor", lambda run: run.record["settings"]["gain"] == [2, -35, 1.5, -3]),
    "module": ("disc", lambda run: "alpha" not in run.columns),
    "duration": (1.5, lambda run: round(run.time[-1] - run.events["swing_up_start"], 2) == 1.5),
    "reference": (0.4, lambda run: abs(run.theta[-1] - 0.4) < 0.1),
    "voltage": (0.25, lambda run: np.median(run.voltage[-1000:]) == 0.25),
    "plant": (OTHER_MODEL, lambda run: run.record["plant"]["parameters"]["dead_band"] == DEAD_BAND),
    "spread": (0.1, lambda run: not run.record["plant"]["is_model"]),
    "seed": (3, lambda run: not np.array_equal(run.theta, qh.run(duration=5).theta)),
    "design": (SAMPLES / "design.json", lambda run: run.record["design"]["mu"] == OLD_MU),
    "calibration": (
        OTHER_MODEL,
        lambda run: run.record["calibration"]["parameters"]["dead_band"] == DEAD_BAND,
    ),
    "estimator": (
        "filter",
        lambda run: np.allclose(run.estimated_state[:, 0], run.theta, atol=1e-5),
    ),
    "disturbance": ("constant:0.2", lambda run: run.disturbance.max() == 0.2),
    "noise": (0.002, lambda run: 0.0019 < run.noise.max() <= 0.002),
    "voltage_limit": (2.5, lambda run: np.abs(run.voltage).max() == 2.5),
    "swing_up": (f"{Path(__file__)}:idle", lambda run: not run.events["upright_at"]),
    "loop_rate": (500, lambda run: np.allclose(np.diff(run.time), 0.002)),
    "controller_rate": (200, lambda run: "200 Hz, which adds 3.0 ms" in repr(run)),
    "home": (True, lambda run: (run.mode == 2).sum() > 5000),
    "fault": ("stall@2", lambda run: (run.ended["cause"], round(run.time[-1])) == ("stall", 2)),
}
OLD_MU = json.loads((SAMPLES / "design.json").read_text())["mu"]
# These need a device, a screen or the clock. The first are refused on the mock.
REFUSED = {"backend": ("serial", "port"), "board": ("x", "backend"), "port": ("x", "backend")}
ELSEWHERE = {"out", "realtime", "scope", "progress"}


def flags(name, value):
    flag = f"--{name.replace('_', '-')}"
    return [flag] if value is True else [flag, value]


def test_no_keyword_is_left_out():
    assert {*OF_A_RUN, *REFUSED, *ELSEWHERE} == set(inspect.signature(qh.run).parameters)
    more = {"controllers", "scenario", "trials", "paper"}
    assert {*OF_A_SERIES, *REFUSED, *ELSEWHERE, *more} >= set(
        inspect.signature(qh.compare).parameters
    )


@pytest.mark.parametrize("name", ["run", "compare", "calibrate"])
def test_each_keyword_is_a_flag(name):
    flags, keywords = (inspect.signature(getattr(each, name)) for each in (device_commands, qh))
    assert flags.parameters.keys() ^ keywords.parameters.keys() == {"as_json", "progress"}


@pytest.mark.parametrize("name", OF_A_RUN)
def test_an_option_of_a_run_acts_and_its_flag_does_the_same(cli, name):
    value, has_acted = OF_A_RUN[name]
    run = qh.run(**{"duration": 5, name: value})
    assert has_acted(run)
    assert not has_acted(qh.run(duration=5))
    cli("run", *(["--duration", 5] * (name != "duration")), *flags(name, value), "--out", "run")
    np.testing.assert_allclose(read_samples("run")["voltage"], run.voltage, atol=1e-6)


OF_A_SERIES = {
    name: value
    for name, (value, _) in OF_A_RUN.items()
    if name in inspect.signature(qh.compare).parameters
}


@pytest.mark.parametrize("name", OF_A_SERIES)
@pytest.mark.mostly_slow(quick=3)
def test_an_option_of_a_series_reaches_its_trials(cli, name):
    value, has_acted = OF_A_RUN[name]
    result = qh.compare(["linear"], trials=1, out="python", **{name: value})
    cli("compare", "--controller", "linear", "--trials", 1, *flags(name, value), "--out", "flag")
    (trial,) = Path("python").glob("*/")
    assert has_acted(qh.load_run(trial))
    assert name != "seed" or read_record(trial)["settings"]["seed"] == 3
    assert json.loads(Path("flag/compare.json").read_text())["trials"] == plain(result.trials)


@pytest.mark.parametrize("command", ["run", "compare"])
@pytest.mark.parametrize("name", REFUSED)
def test_each_front_end_spells_an_option_in_its_own_way(cli, command, name):
    value, needed = REFUSED[name]
    with pytest.raises(qh.InputError, match=needed) as refusal:
        getattr(qh, command)(**{name: value})
    assert "--" not in str(refusal.value)
    cli(command, *flags(name, value)).assert_refused(f"--{needed}")


def test_an_unknown_keyword_fails():
    with pytest.raises(TypeError, match="durations"):
        qh.run(durations=3)


def texts(tree):
    return (
        each.value
        for each in ast.walk(tree)
        if isinstance(each, ast.Constant) and isinstance(each.value, str)
    )


@pytest.fixture(scope="module")
def trees():
    files = (ROOT / "qube_homog").rglob("*.py")
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_bytes()) for path in files}


def test_every_flag_in_a_message_has_a_spelling_for_python(trees):
    keywords = {
        name.replace("_", "-")
        for item in map(qh.__getattr__, qh.__all__)
        if inspect.isfunction(item)
        for name in inspect.signature(item).parameters
    }
    found = {
        flag
        for path, tree in trees.items()
        if "/cli/" not in path
        for text in texts(tree)
        for flag in re.findall(r"(?<![\w-])--([a-z][a-z-]*)", text)
    }
    assert len(found & keywords) > 20
    assert [flag for flag in found & keywords if "--" in spelled(f"Give --{flag}.")] == []


def test_every_field_of_a_record_or_of_the_options_is_read(trees):
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    indexed = {id(node.value) for node in nodes if isinstance(node, ast.Subscript)}
    read = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute)
        and (isinstance(node.ctx, ast.Load) or id(node) in indexed)
    }
    read |= {text for tree in trees.values() for text in texts(tree)}
    constants = [
        (node.name, field.target.id)
        for node in nodes
        if isinstance(node, ast.ClassDef)
        and (node.decorator_list or "Record" in map(ast.unparse, node.bases))
        for field in node.body
        if isinstance(field, ast.AnnAssign)
    ]
    assert len(constants) > 300
    # The vendor's names, the layout of a Windows structure, a result, and an empty record.
    unread = {(name, field) for name, field in constants if field not in read}
    assert {each for each in unread if each[0] not in ("Version", "_Exception", "Certificate")} == {
        ("_Own", "unused")
    }
