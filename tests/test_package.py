import graphlib
import inspect
import json
import os
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import grimp
import numpy as np
import pytest
import scipy.io

import qube_homog as qh
from qube_homog._base.documents import plain
from qube_homog.devices.profile import load_profile
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import load_calibration
from tests.support import ROOT, SAMPLES, read_record, read_samples


def test_the_top_level_shows_only_the_documented_interface():
    assert dir(qh) == sorted([*qh.__all__, "__version__"])
    reference = runpy.run_path(ROOT / "scripts/write_reference.py")
    assert reference["page"]() == reference["PAGE"].read_text("utf-8")
    for name in qh.__all__:
        item = getattr(qh, name)
        if inspect.isfunction(item):
            assert set(inspect.signature(item).parameters) - described(item) == set(), name


def described(item):
    """Return the names that head an entry of a docstring, or else are marked in its text."""
    text = inspect.getdoc(item)
    heads = re.findall(r"^(\w+(?:, \w+)*)\n {4}\S", text, re.M)
    has_list = re.search("^(Parameters|Attributes)$", text, re.M)
    return set(", ".join(heads).split(", ") if has_list else re.findall(r"`(\w+)`", text))


def assert_described(result):
    names = [n for n in dir(result) if n[0] != "_" and not callable(getattr(type(result), n, None))]
    assert set(names) - described(type(result)) == set(), type(result)


def test_every_attribute_of_a_result_is_described():
    run, design = qh.run(duration=8), qh.default_design()
    with qh.mock_hil() as qube:
        assert_described(qube)
    for result in (
        *(run, design, design.certificate, design.sampled(1e-3), qh.analyze(run)),
        *(qh.compare(["vendor"], trials=1), qh.simulate(design, [0.1, 0, 0, 0], 0.01)),
        qh.frequency_response(frequencies=[20, 60], duration=30),
        *(qh.calibrate(run), qh.calibrate(SAMPLES / "version3/run", module="disc")),
        *(qh.homogenize(qh.qube_model()), qh.dilation_bounds(design.G_d, design.P)),
    ):
        assert_described(result)


def test_no_files_import_each_other_in_a_circle_and_none_is_too_long():
    graph = grimp.build_graph("qube_homog", exclude_type_checking_imports=True, cache_dir=None)
    order = graphlib.TopologicalSorter(
        {m: graph.find_modules_directly_imported_by(m) for m in graph.modules}
    )
    assert len(list(order.static_order())) == len(graph.modules)
    files = (ROOT / "qube_homog").rglob("*.py")
    assert [each.name for each in files if each.read_bytes().count(b"\n") > 350] == []


def test_the_examples(cli):
    double, two, lqr = (
        runpy.run_path(ROOT / "examples" / f"{name}.py")
        for name in ("double_integrator", "two_inputs", "upgrade_lqr")
    )
    assert abs(double["path"].y[:, -1]).max() < 1e-5
    assert two["certificate"].input_bound <= 1
    assert lqr["design"].certificate.attractive


@pytest.mark.slow
def test_the_example_of_a_differentiator():
    path = ROOT / "examples/levant.py"
    results = runpy.run_path(path)["results"]
    volts = [np.nanmean(each.values("voltage_l2")["Kalman"]) for each in results]
    assert volts == sorted(volts)
    assert all(np.isfinite(each.values()["Levant"]).sum() >= 6 for each in results)
    assert len(path.read_text("utf-8").splitlines()) < 40


def test_the_lqr_example_balances(cli, capfd):
    runpy.run_path(ROOT / "examples/upgrade_lqr.py")
    capfd.readouterr()
    assert cli("run", "--design", "lqr_design.json", "--json").json["steady"]["theta_rms"] < 0.02


def paths_in(value, prefix=""):
    """Return every key of a JSON value, at any depth, with the kind of what it holds."""
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in paths_in(item, f"{prefix}.{key}")}
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return {each for item in value for each in paths_in(item, f"{prefix}[]")}
    return {prefix}


def assert_keeps(old, new):
    """A key that held nothing may now hold a table, and the other way round."""
    now = paths_in(new)
    lost = [
        path
        for path in sorted(paths_in(old) - now)
        if not any(
            a.startswith((f"{b}.", f"{b}["))
            for each in now
            for a, b in [(path, each), (each, path)]
        )
    ]
    assert lost == []


def assert_holds(stored, read):
    """Every value in a file is in what was read from it."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"version"}:
            assert_holds(stored[key], read[key])
    else:
        assert read == stored or np.allclose(read, stored, rtol=1e-12, atol=1e-12)


def named(pattern):
    paths = sorted(SAMPLES.rglob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[str(p.relative_to(SAMPLES)) for p in paths])


@named("*design.json")
def test_a_design_of_any_release_opens_whole(path):
    qh.save_design(qh.load_design(path), "again.json")
    assert_holds(json.loads(path.read_text()), json.loads(Path("again.json").read_text()))


@named("*calibration.toml")
def test_a_calibration_of_any_release_opens_whole(path):
    module = as_module("disc" if "disc" in path.name else "pendulum")
    assert_holds(tomllib.loads(path.read_text()), module.calibration(path).model_dump())


@named("run")
def test_a_run_of_any_release_opens_whole(path):
    run, log, record = qh.load_run(path), read_samples(path), read_record(path)
    assert (run.record, list(run.columns)) == (record, list(log.dtype.names))
    for name in log.dtype.names:
        np.testing.assert_array_equal(run.columns[name], log[name])
    assert run.controller in repr(run)
    assert len(run.plot().axes) >= (6 if run.module == "disc" else 8)
    realtime = record["timing"]["real_time"]
    new = qh.run(module=run.module, duration=0.1 if realtime else 16, realtime=realtime)
    assert_keeps(record, new.record)
    assert [name for name in new.columns if name in run.columns] == list(run.columns)


@named("spec.toml")
def test_a_specification_of_any_release_gives_what_it_asks_for(cli, path):
    asked, made = tomllib.loads(path.read_text()), cli("design", path, "--json").json
    assert_holds({key: asked[key] for key in asked.keys() & {"mu", "norm_floor"}}, made)
    assert_holds(asked.get("plant", {}), made["surface"] or made)
    assert made["certificate"]["checks"]


def test_files_of_format_version_1_still_open(cli):
    assert qh.load_design(SAMPLES / "design.json").qube.tuned_linear
    assert qh.qube_model(SAMPLES / "calibration.toml")[1][2, 0] == pytest.approx(31, abs=1)
    board = SAMPLES / "board.toml"
    assert_holds(tomllib.loads(board.read_text()), plain(load_profile(str(board))))
    assert cli("analyze", SAMPLES / "run", "--json").json["timing"]["compute_us"]
    assert qh.load_run(SAMPLES / "run").true_state is None
    stored, read = scipy.io.loadmat(SAMPLES / "log.mat"), qh.analyze(SAMPLES / "log.mat")
    np.testing.assert_allclose(
        read.voltage, np.interp(read.time, *(stored[n][:, 0] for n in ("time", "voltage")))
    )


def test_files_of_format_version_2_still_open():
    design, run = (
        qh.load_design(SAMPLES / "version2/design.json"),
        qh.load_run(SAMPLES / "version2/run"),
    )
    assert None not in (design.surface, design.observer, design.sampling, design.integral_weight)
    assert run.true_state.shape == run.estimated_state.shape == (len(run.time), 4)


def test_the_newest_versions_of_the_design_and_the_calibration_open():
    assert qh.load_design(SAMPLES / "version3/design.json").qube.estimator.least_knock == 0.01
    calibration = load_calibration(SAMPLES / "version2/calibration.toml")
    assert calibration.parameters.dead_band == pytest.approx(0.08, abs=0.005)


def test_the_discs_files_open(cli):
    samples = SAMPLES / "version3"
    assert qh.load_design(samples / "disc_design.json").disc.parameters.gain == 23.81
    run, fit = qh.load_run(samples / "run"), qh.calibrate(samples / "run", module="disc")
    assert (run.module, run.true_state.shape[1]) == ("disc", 2)
    assert fit.time_constant == pytest.approx(0.1144, rel=0.02)
    B = qh.qube_model(SAMPLES / "disc_calibration.toml", module="disc")[1]
    assert B[1, 0] == pytest.approx(223, abs=1)
    new = qh.compare(module="disc", trials=1).summary()
    assert_keeps(json.loads((samples / "disc_compare.json").read_text()), plain(new))


def test_an_old_design_keeps_its_estimator_and_its_knock_threshold():
    own = make_controller(SAMPLES / "design.json")
    stored = json.loads((SAMPLES / "design.json").read_text())["qube"]["estimator"]
    assert own.noises.model_dump() == {**stored, "least_knock": 0}
    assert (own.calibration.parameters.dead_band, own.calibration.parameters.static_friction) == (
        0,
        0,
    )


@pytest.mark.slow
def test_files_that_are_only_written_keep_their_keys(cli):
    cli("compare", "--trials", 1, "--scenario", "all", "--out", "compare")
    cli("reproduce", "--out", "reproduce")
    cli("export", SAMPLES / "design.json", "--format", "mat", "--out", "design.mat")
    cli("check", "--backend", "mock", "--out", "check")
    for path in map(
        Path, ("compare/compare.json", "reproduce/reproduction.json", "check/check.json")
    ):
        samples = list(SAMPLES.rglob(path.name))
        assert samples
        for sample in samples:
            assert_keeps(json.loads(sample.read_text()), json.loads(path.read_text()))
    for sample in SAMPLES.rglob("design.mat"):
        assert scipy.io.loadmat(sample).keys() <= scipy.io.loadmat("design.mat").keys()
    for name in ("trials.csv", "summary.csv"):
        assert (
            Path("compare", name)
            .read_text()
            .startswith((SAMPLES / name).read_text().splitlines()[0])
        )


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    script = "import qube_homog.cli as c; assert 'site' in c.__file__; c.main()"
    for arguments in ("design", "export design.json --format c --out law.c"):
        subprocess.run(
            [sys.executable, "-c", script, *arguments.split()],
            env=os.environ | {"PYTHONPATH": "site"},
            check=True,
        )
    assert qh.load_design("design.json").linear_gain == pytest.approx(
        qh.default_design().linear_gain
    )
    assert "qube_homog_step(" in Path("law.c").read_text()
    for name in ("py.typed", "_data/firmware_config/qube_bridge/qube_bridge.ino"):
        assert Path("site/qube_homog", name).exists()


def test_without_a_solver_the_default_runs_and_a_design_names_the_cure(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "qube_homog.design.finding.lmi", raising=False)
    monkeypatch.delattr("qube_homog.design.finding.lmi", raising=False)
    assert cli("run", "--duration", 6).code == 0
    Path("spec.toml").write_text("[gain]\nmax_pole_radius = 40\n")
    cli("design", "spec.toml").assert_refused("pip install cvxpy")
