import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from qube_homog.experiments.comparison import series
from qube_homog.experiments.comparison.statistics import CONTROLLERS, paired_change
from tests.support import read_record, read_samples


def test_the_change_of_the_papers_own_tables():
    linear = [0.21333, 0.20377, 0.21414, 0.2379, 0.24353]
    homogeneous = [0.18762, 0.18695, 0.16906, 0.17481, 0.16912]
    result = paired_change(dict(enumerate(linear)), dict(enumerate(homogeneous)))
    interval = stats.ttest_rel(homogeneous, linear).confidence_interval()
    assert result["change"] == pytest.approx(-20.22, abs=0.02)
    assert result["change_interval"] == pytest.approx(
        50 * (interval.high - interval.low) / np.mean(linear)
    )
    assert result["verdict"] == "lower"
    assert paired_change({1: 1, 2: 2}, {1: 1.5, 2: 1.4})["verdict"] == "tie"


@pytest.mark.renders
def test_trials_are_interleaved_paired_and_measured_from_their_logs(cli):
    assert (
        "what each step changes" in cli("compare", "--trials", 2, "--seed", 7, "--out", "out").out
    )
    trials = list(csv.DictReader(Path("out/trials.csv").read_text().splitlines()))
    assert [t["controller"] for t in trials] == [*CONTROLLERS, *CONTROLLERS[1:], CONTROLLERS[0]]
    assert {read_record(f"out/rest-{name}-2")["settings"]["seed"] for name in CONTROLLERS} == {8}
    theta = read_samples("out/rest-vendor-1")["theta"][-10000:]
    assert float(trials[0]["theta_l2"]) == pytest.approx(np.sqrt(1e-3 * theta @ theta), rel=1e-4)
    assert Path("out/tables.tex").read_text().count(r"\begin{table}") == 5
    assert Path("out/rest.pdf").exists()
    cli("compare", "--out", "out").assert_refused("already holds")


def test_every_scenario_disturbs_and_none_drops_the_pendulum(cli):
    result = cli("compare", "--scenario", "all", "--trials", 1, "--json").json
    peaks = {
        name: s["controllers"]["homogeneous"]["theta_peak"]["mean"]
        for name, s in result["scenarios"].items()
    }
    assert all(trial["balanced"] for trial in result["trials"])
    assert len(peaks) == 5
    assert min(peaks, key=peaks.get) == "rest"


def test_an_interrupted_series_keeps_its_finished_trials(cli, monkeypatch):
    measure = series._trial

    def interrupt_the_third(session, scenario, controller, number):
        if controller == CONTROLLERS[2]:
            signal.raise_signal(signal.SIGINT)
        return measure(session, scenario, controller, number)

    monkeypatch.setattr(series, "_trial", interrupt_the_third)
    assert cli("compare", "--out", "out").code == 130
    assert len(json.loads(Path("out/compare.json").read_text())["trials"]) == 3
    assert Path("out/rest.png").exists()
