import graphlib
import inspect
import json
import os
import runpy
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import grimp
import pytest
import scipy.io

import qube_homog as qh
from qube_homog.devices.profile import load_profile
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import load_calibration
from tests.support import ROOT, SAMPLES


def test_the_top_level_shows_only_the_documented_interface():
    assert dir(qh) == sorted([*qh.__all__, "__version__"])
    reference = runpy.run_path(ROOT / "scripts/write_reference.py")
    assert reference["page"]() == reference["PAGE"].read_text("utf-8")
    for name in qh.__all__:
        item = getattr(qh, name)
        if inspect.isfunction(item):
            assert [p for p in inspect.signature(item).parameters if p not in item.__doc__] == []


def test_no_files_import_each_other_in_a_circle_and_no_package_is_too_large():
    graph = grimp.build_graph("qube_homog", exclude_type_checking_imports=True, cache_dir=None)
    order = graphlib.TopologicalSorter(
        {m: graph.find_modules_directly_imported_by(m) for m in graph.modules}
    )
    assert len(list(order.static_order())) == len(graph.modules)
    lines = Counter()
    for path in (ROOT / "qube_homog").rglob("*.py"):
        lines[path.relative_to(ROOT).parts[1]] += path.read_text("utf-8").count("\n")
    assert max(lines.values()) < lines.total() / 5


def test_the_examples(cli):
    double, two, lqr = (
        runpy.run_path(ROOT / "examples" / f"{name}.py")
        for name in ("double_integrator", "two_inputs", "upgrade_lqr")
    )
    assert abs(double["path"].y[:, -1]).max() < 1e-5
    assert two["certificate"].input_bound <= 1
    assert lqr["design"].certificate.attractive


def test_the_lqr_example_balances(cli, capfd):
    runpy.run_path(ROOT / "examples/upgrade_lqr.py")
    capfd.readouterr()
    assert cli("run", "--design", "lqr_design.json", "--json").json["steady"]["theta_rms"] < 0.02


def test_files_of_format_version_1_still_open(cli):
    assert qh.load_design(SAMPLES / "design.json").qube.tuned_linear
    assert qh.qube_model(SAMPLES / "calibration.toml")[1][2, 0] == pytest.approx(31, abs=1)
    assert load_profile(str(SAMPLES / "board.toml")).signs.motor == -1
    assert cli("design", SAMPLES / "spec.toml").code == 0
    assert cli("analyze", SAMPLES / "run", "--json").json["timing"]["compute_us"]
    assert cli("analyze", SAMPLES / "log.mat").code == 0


def test_files_of_format_version_2_still_open(cli):
    samples = SAMPLES / "version2"
    design = qh.load_design(samples / "design.json")
    assert None not in (design.surface, design.observer, design.sampling, design.integral_weight)
    assert cli("design", samples / "spec.toml").code == 0
    run = qh.load_run(samples / "run")
    assert run.true_state.shape == run.estimated_state.shape == (len(run.time), 4)
    old = qh.load_run(SAMPLES / "run")
    assert (old.true_state, old.controller in repr(old), len(old.plot().axes) > 7) == (
        None,
        True,
        True,
    )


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
    assert json.loads((samples / "disc_compare.json").read_text()).keys() <= new.keys()


def test_an_old_design_keeps_its_estimator_and_its_knock_threshold():
    own = make_controller(SAMPLES / "design.json")
    stored = json.loads((SAMPLES / "design.json").read_text())["qube"]["estimator"]
    assert own.noises.model_dump() == {**stored, "least_knock": 0}
    assert (own.calibration.parameters.dead_band, own.calibration.parameters.static_friction) == (
        0,
        0,
    )


def test_files_that_are_only_written_keep_their_keys(cli):
    cli("compare", "--trials", 1, "--out", "compare")
    cli("reproduce", "--out", "reproduce")
    cli("export", SAMPLES / "design.json", "--format", "mat", "--out", "design.mat")
    cli("check", "--backend", "mock", "--fault", "board-not-found", "--out", "check")
    for path in map(
        Path, ("compare/compare.json", "reproduce/reproduction.json", "check/check.json")
    ):
        samples = list(SAMPLES.rglob(path.name))
        assert samples
        for sample in samples:
            assert json.loads(sample.read_text()).keys() <= json.loads(path.read_text()).keys()
    for sample in SAMPLES.rglob("design.mat"):
        assert scipy.io.loadmat(sample).keys() <= scipy.io.loadmat("design.mat").keys()
    for name in ("trials.csv", "summary.csv"):
        assert (
            Path("compare", name)
            .read_text()
            .startswith((SAMPLES / name).read_text().splitlines()[0])
        )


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
    for name in ("py.typed", "_data/firmware_config/qube_bridge/qube_bridge.ino"):
        assert Path("site/qube_homog", name).exists()


def test_without_a_solver_the_default_runs_and_a_design_names_the_cure(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "qube_homog.design.finding.lmi", raising=False)
    monkeypatch.delattr("qube_homog.design.finding.lmi", raising=False)
    assert cli("run", "--duration", 6).code == 0
    Path("spec.toml").write_text("[gain]\nmax_pole_radius = 40\n")
    cli("design", "spec.toml").assert_refused("pip install cvxpy")
