import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.cli import options
from qube_homog.control.controller import BuiltIn
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.laws.gain import Gain
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.presentation import artist, figures
from tests.support import read_record, read_samples

PLANT = "mu = -0.5\n[plant]\nA = [[0, 1], [0, 0]]\nB = [[0], [1]]\n"
QUBE_GAIN = "[gain]\nlinear = [2, -35, 1.5, -3]\n"


@pytest.mark.renders
def test_the_main_job(cli):
    result = cli("run")
    (folder,) = Path("runs").iterdir()
    record, log = read_record(folder), read_samples(folder)
    assert (result.code, result.err) == (0, "")
    assert "simulated" in result.out
    assert {"settings", "design", "calibration", "versions", "timing", "ended"} <= record.keys()
    assert log["time"][-1] - record["events"]["swing_up_start"] == pytest.approx(15, abs=0.002)
    assert abs(log["alpha"][-5000:]).max() < 0.02
    assert log["voltage"][-1] == 0
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_seed_repeats_and_no_run_is_overwritten(cli):
    logs = []
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("run", "--seed", seed, "--duration", 5, "--out", folder)
        logs.append(Path(folder, "samples.csv").read_bytes())
    assert logs[0] == logs[1] != logs[2]
    cli("run", "--out", "a").assert_refused("already holds")
    assert Path("a/samples.csv").read_bytes() == logs[0]


@pytest.mark.parametrize(
    "options",
    [("--controller", "linear"), ("--estimator", "filter"), ("--reference", "sine:0.3:4")],
)
def test_variants_balance(cli, options):
    assert cli("run", *options, "--json").json["steady"]["theta_rms"] < 0.04


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --design nothing.json", "does not exist"),
        ("run --calibration .", "not a file"),
        ("run --duration nan", "duration"),
        ("run --duration -1", "duration"),
        ("run --duration 1e9", "week"),
        ("run --loop-rate 2000", "from 250 to 1000"),
        ("tune --loop-rate nan", "from 250 to 1000"),
        ("run --seed -1", "--seed"),
        ("run --reference sin:0.2", "Did you mean 'sine'"),
        ("run --reference 2", "within 1 rad"),
        ("run --reference sine:1:1", "period"),
        ("run --reference step:a", "Cannot read"),
        ("run --fault puhs", "Did you mean 'push'"),
        ("run --fault push@soon", "NAME[=SIZE]"),
        ("run --backend quanser --fault push", "--backend mock"),
        ("run --backend quanser --board qube2", "board profile"),
        ("run --backend simulink", "--backend"),
        ("calibrate", "--backend"),
        ("compare --scenario squre", "Did you mean 'square'"),
        ("tune --voltage-budget 0", "--voltage-budget"),
        ("analyze nothing.csv", "does not exist"),
        ("design --out .", "folder"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(cli, arguments, words):
    result = cli(*arguments.split(), "--json")
    result.assert_refused(words)
    assert result.json["exit_code"] == 2
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "spec",
    [
        PLANT + "[disturbance]\nD = [[0], [1]]\nQ = [[1]]\n[gain]\nmax_pole_radius = 50\n",
        "sample_period = 0.01\nnorm_floor = 0.1\n" + PLANT + "[gain]\nlinear = [[-2, -3]]\n",
        PLANT + "[gain]\nrho = 2\n",
        PLANT.replace("-0.5", "-1")
        + "[gain]\nmax_pole_radius = 5\nmax_input = 2\nglobally_bounded = true\n",
        "mu = -0.7\n" + QUBE_GAIN + "[estimator]\nkind = 'filter'\n",
        "[gain]\nmax_pole_radius = 40\n",
        "mu = 0.1\nnorm_floor = 0\nnorm_ceiling = inf\n",
    ],
)
@pytest.mark.mostly_slow
def test_specifications(cli, spec):
    Path("spec.toml").write_text(spec)
    assert "all passed" in cli("design", "spec.toml").out
    fixed = {
        "A",
        "B",
        "D",
        "Q",
        "X",
        "K",
        "K0",
        "G0",
        "G_d",
        "mu",
        "beta",
        "norm_floor",
        "norm_ceiling",
    }
    assert fixed <= json.loads(Path("design.json").read_text()).keys()
    assert cli("design", "spec.toml", "--json").json["file"] == "design-2.json"
    assert (qh.load_design("design.json").qube is None) == ("[plant]" in spec)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (QUBE_GAIN.replace("-35", "-3"), "unstable"),
        (QUBE_GAIN.replace("-35", "nan"), "finite"),
        (QUBE_GAIN.replace(", -3]", "]"), "1 x 4"),
        ("mu = 0.5\n", "[-1, 0.25]"),
        (PLANT, "[gain] is missing"),
        (PLANT + "[gain]\nmax_pole_raduis = 5\n", "Did you mean 'max_pole_radius'"),
        (PLANT + "[gain]\nrho = 1\nmax_pole_radius = 5\n", "exactly one"),
        (PLANT.replace("[0, 0]]", "[0]]") + "[gain]\nrho = 1\n", "A must hold"),
        ("[gain]\nrho = 1\nmu = -0.5\n", "above the first table"),
    ],
)
def test_a_bad_specification_writes_nothing(cli, spec, words):
    Path("spec.toml").write_text(spec)
    cli("design", "spec.toml").assert_refused("spec.toml", words)
    assert not Path("design.json").exists()


def test_designs_that_must_not_reach_a_device(cli, card):
    Path("other.toml").write_text(PLANT + "[gain]\nrho = 1\n")
    Path("unclamped.toml").write_text("norm_floor = 0\n")
    for name in ("other", "unclamped"):
        cli("design", f"{name}.toml", "--out", f"{name}.json")
    cli("run", "--design", "other.json").assert_refused("n = 2")
    card.run("run", "--design", "unclamped.json").assert_refused("mock only")
    assert "unstable" in cli("run", "--design", "unclamped.json", "--duration", 1).err


@pytest.mark.parametrize(
    ("fault", "step", "status", "words"),
    [
        ("board-not-found", "board", "fail", "not found"),
        ("board-in-use", "board", "fail", "in use"),
        ("board-left-open", "board", "fail", "still open"),
        ("no-watchdog", "watchdog", "warn", "power switch"),
        ("motor-dead", "encoders", "fail", "cable"),
        ("encoders-swapped", "signs", "fail", "--board"),
    ],
)
@pytest.mark.mostly_slow
def test_check_gives_a_cure(cli, fault, step, status, words):
    result = cli("check", "--backend", "mock", "--fault", fault, "--json")
    first = next(each for each in result.json["checks"] if each["status"] != "pass")
    assert (first["name"], first["status"], result.code) == (step, status, 3 * (status == "fail"))
    assert words in first["detail"]


@pytest.mark.slow
def test_the_loop_rate_reaches_the_log_and_a_design_for_another_rate_is_noticed(cli):
    Path("spec.toml").write_text("sample_period = 0.002\n")
    margins = cli("design", "spec.toml", "--json").json["delay_margin"]
    assert "made for 500 Hz" in cli("run", "--design", "design.json", "--duration", 0.1).err
    result = cli("run", "--design", "design.json", "--loop-rate", 500, "--out", "slow")
    assert (result.code, "made for" in result.err) == (0, False)
    assert read_record("slow")["delay_margin"] == pytest.approx(
        margins["through_estimator"], rel=0.02
    )
    cli("run", "--loop-rate", 300, "--out", "odd")
    assert np.diff(read_samples("odd")["time"]) == pytest.approx(1 / 300, rel=1e-4)


def test_a_tty_without_a_size_is_no_terminal(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)  # as NUL is on Windows
    result = cli("run", "--realtime", "--duration", 0.1, "--json")
    assert result.json["ended"]["cause"] == "completed"
    assert "failed" not in result.err


def test_help_imports_no_numerics():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qube_homog", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Usage" in result.stdout
    assert "typer" in result.stderr
    assert "numpy" not in result.stderr


def test_one_row_makes_a_built_in_controller(cli, monkeypatch):
    assert options.CONTROLLER_HELP.startswith(", ".join(PENDULUM.built_ins))
    gain = (1.0, -25.0, 1.0, -2.0)
    monkeypatch.setitem(
        PENDULUM.built_ins, "soft", BuiltIn(lambda _: Gain(gain), lambda _: SpeedFilter())
    )
    ours, given = qh.run("soft"), qh.run(gain, estimator="filter")
    np.testing.assert_array_equal(ours.voltage, given.voltage)
    assert ours.loop_bounds == given.loop_bounds
    assert "soft" in cli("compare", "--controller", "soft", "--trials", 1).out


@pytest.mark.draws
@pytest.mark.parametrize("command", ["run", "compare --controller vendor --trials 1"])
def test_the_result_is_printed_before_the_figures_are_drawn(cli, capfd, monkeypatch, command):
    def fail(*_):
        raise RuntimeError(f"after {capfd.readouterr().out.count('Wrote')} result")

    monkeypatch.setattr(figures, "figure", fail)
    result = cli(*command.split())
    assert (result.code, result.out, "after 1 result" in result.err) == (0, "", True)


@pytest.mark.renders
@pytest.mark.parametrize("dies", [False, True])
@pytest.mark.slow
def test_a_helper_draws_the_same_figure_or_is_done_without(monkeypatch, dies):
    run = qh.run(duration=5, out="run")
    helper = artist.start_helper(artist.__name__)
    monkeypatch.setattr(artist, "_waiting", [helper])
    if dies:
        helper.kill()
    artist.save_figure(run, Path("again.png"))
    assert (helper.returncode != 0) == dies
    assert Path("again.png").read_bytes() == Path("run/run.png").read_bytes()
    assert Path("again.pdf").exists()
