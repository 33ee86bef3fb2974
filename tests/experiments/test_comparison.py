import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qube_homog as qh
from qube_homog.experiments import series
from qube_homog.experiments.statistics import paired_change
from qube_homog.plants.pendulum.plant import PENDULUM
from tests.support import read_record, read_samples


def test_the_change_of_the_papers_own_tables():
    linear = [0.21333, 0.20377, 0.21414, 0.2379, 0.24353]
    homogeneous = [0.18762, 0.18695, 0.16906, 0.17481, 0.16912]
    result = paired_change(dict(enumerate(linear)), dict(enumerate(homogeneous)))
    interval = stats.ttest_rel(np.log(homogeneous), np.log(linear)).confidence_interval()
    assert result["change"] == pytest.approx(-20.2, abs=0.2)
    assert [result["ratio_low"], result["ratio_high"]] == pytest.approx(np.exp(interval))
    assert result["verdict"] == "lower"
    assert paired_change({1: 1, 2: 2}, {1: 1.5, 2: 1.4})["verdict"] == "tie"


@pytest.mark.renders
@pytest.mark.slow
def test_trials_are_interleaved_paired_and_measured_from_their_logs(cli):
    assert "own model" in cli("compare", "--trials", 2, "--seed", 7, "--out", "out").out
    trials = list(csv.DictReader(Path("out/trials.csv").read_text().splitlines()))
    assert [t["controller"] for t in trials] == [
        *PENDULUM.compared,
        *PENDULUM.compared[1:],
        PENDULUM.compared[0],
    ]
    assert {
        read_record(f"out/rest-{name}-2")["settings"]["seed"] for name in PENDULUM.compared
    } == {8}
    theta = read_samples("out/rest-vendor-1")["theta"][-10000:]
    assert float(trials[0]["theta_l2"]) == pytest.approx(np.sqrt(1e-3 * theta @ theta), rel=1e-4)
    assert Path("out/tables.tex").read_text().count(r"\label{") == 1
    assert Path("out/rest.pdf").exists()
    cli("compare", "--out", "out").assert_refused("already holds")


@pytest.mark.slow
def test_every_scenario_disturbs_and_none_drops_the_pendulum(cli):
    result = cli("compare", "--scenario", "all", "--trials", 1, "--json").json
    peaks = {
        name: s["controllers"]["homogeneous"]["theta_peak"]["mean"]
        for name, s in result["scenarios"].items()
    }
    assert all(trial["balanced"] for trial in result["trials"])
    assert len(peaks) == 6
    assert min(peaks, key=peaks.get) == "rest"


def test_an_interrupted_series_keeps_its_finished_trials(cli, monkeypatch):
    measure = series._trial

    def interrupt_the_third(session, *arguments):
        if session.controller.name == PENDULUM.compared[2]:
            signal.raise_signal(signal.SIGINT)
        return measure(session, *arguments)

    monkeypatch.setattr(series, "_trial", interrupt_the_third)
    assert cli("compare", "--out", "out").code == 130
    assert len(json.loads(Path("out/compare.json").read_text())["trials"]) == 3
    assert Path("out/rest.png").exists()


def test_the_change_and_its_interval_agree_with_the_verdict():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(300):
        ratios = np.exp(random.normal(2 * random.normal(), random.uniform(0.1, 3), 3))
        result = paired_change(dict.fromkeys(range(3), 1.0), dict(enumerate(ratios)))
        change, interval = result["change"], result["change_interval"]
        read = "lower" if change + interval < 0 else "higher" if change - interval > 0 else "tie"
        assert (read, result["ratio_low"] > 0) == (result["verdict"], True)
        verdicts.add(read)
    assert len(verdicts) == 3


def test_a_controller_that_always_falls_is_no_tie_and_stays_in_the_plot():
    result = qh.compare({"vendor": "vendor", "limp": [0, 0, 0, 0]}, trials=2)
    entry = result.scenarios["rest"]["controllers"]["limp"]
    assert (entry["falls"], entry["theta_l2"]["verdict"]) == (2, "fell more")
    assert np.isnan(result.values()["limp"]).all()
    assert "fell in 2 of 2" in [
        text.get_text() for axes in result.plot().axes for text in axes.texts
    ]


def test_the_estimators_are_named_everywhere_and_can_be_made_equal():
    rivals = {"vendor": "vendor", "copy": [2, -35, 1.5, -3]}
    unfair = qh.compare(rivals, trials=2, out="out")
    assert unfair.estimators == {"vendor": "filter", "copy": "kalman"}
    assert "The estimators differ" in unfair.notices[0]
    labels = " ".join(axes.get_ylabel() for axes in unfair.plot().axes)
    files = ("trials.csv", "summary.csv", "tables.tex", "details.tex")
    for text in (labels, *(Path("out", name).read_text() for name in files)):
        assert ("filter" in text, "kalman" in text) == (True, True)
    for estimator in ("filter", "kalman"):
        fair = qh.compare(rivals, trials=2, estimator=estimator)
        assert fair.scenarios["rest"]["controllers"]["copy"]["theta_l2"]["ratio"] == 1
        assert "differ" not in repr(fair)
    built_in = qh.compare(trials=1, estimator="kalman")
    assert (built_in.baseline, list(built_in.estimators)) == (
        PENDULUM.compared[1],
        [*PENDULUM.compared[1:]],
    )


def test_the_plot_has_every_scenario_and_the_tables_each_response():
    result = qh.compare(["homogeneous", "vendor"], scenario="rest,step", trials=3, out="out")
    assert len(result.plot().axes) == 2 * len(result.plot(scenario="step").axes)
    ours = result.scenarios["step"]["controllers"]["homogeneous"]["response"]
    assert ours["settling_time"] == np.median(result.values("settling_time", "step")["homogeneous"])
    for text in (repr(result), Path("out/tables.tex").read_text()):
        assert f"{ours['peak_voltage']:.2f}" in text


def test_a_reference_of_the_users_is_measured_whole(cli):
    late = [0, 20, 21, 22], [0, 0, 0.4, 0]
    result = qh.compare(["homogeneous"], reference=late, trials=1, out="out")
    assert (result.window, list(result.scenarios)) == ([5, 22], ["reference"])
    assert result.values("alpha_peak")["homogeneous"] > 0.01
    assert "overshoot" in cli("compare", "--reference", "move:0.55", "--trials", 1).out
    cli("compare", "--reference", 0.1, "--scenario", "step").assert_refused("of its own")


def test_the_papers_experiment_stands_beside_the_papers_tables(cli):
    result = cli("compare", "--paper", "--out", "out")
    record = read_record("out/rest-paper-1")
    assert (record["design"]["mu"], record["settings"]["estimator"]["kind"]) == (-0.7, "filter")
    np.testing.assert_allclose(
        np.add(record["design"]["K"], record["design"]["K0"]), [[2, -35, 1.5, -3]]
    )
    assert "0.2133" in result.out
    assert max(len(line) for line in result.out.splitlines() if "  " in line) <= 80


def test_a_spread_gives_each_trial_a_plant_that_the_estimator_does_not_know(cli):
    assert (
        "within 10 %"
        in cli(
            "compare", "--controller", "linear", "--spread", 0.1, "--trials", 2, "--out", "out"
        ).out
    )
    plants = [read_record(f"out/rest-linear-{k}")["plant"] for k in (1, 2)]
    assert plants[0]["parameters"] != plants[1]["parameters"]
    assert not plants[0]["is_model"]
