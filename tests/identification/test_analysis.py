from pathlib import Path

import numpy as np
import pytest
import scipy.io

import qube_homog as qh
from qube_homog.core.qube import COUNT
from tests.support import read_samples


@pytest.mark.renders
def test_the_measures_of_known_signals(cli):
    t = np.arange(12000) / 1000
    wave = np.sin(2 * np.pi * t / 0.8)
    rows = np.column_stack(
        [t, 0.02 * wave, 0.004 + 0.002 * wave, 0.1 * (-1.0) ** np.arange(len(t))]
    )
    np.savetxt("$x^[red]$.csv", rows, delimiter=",", header="time,theta,alpha,voltage", comments="")
    result = cli("analyze", "$x^[red]$.csv", "--start", 2, "--end", 10, "--json").json
    assert result["window"] == [2, 10]
    assert result["theta_peak"] == pytest.approx(0.02)
    assert result["theta_l2"] == pytest.approx(0.02 * np.sqrt(8 / 2), rel=1e-3)
    assert result["voltage_l2"] == pytest.approx(0.1 * np.sqrt(8), rel=1e-3)
    assert result["alpha_offset"] == pytest.approx(0.004, rel=1e-3)
    assert result["limit_cycle"]["period"] == pytest.approx(0.8, abs=0.01)
    assert result["limit_cycle"]["theta_peak_to_peak"] == pytest.approx(0.04, rel=1e-3)
    assert result["chatter"]["step_rms"] == pytest.approx(0.2)
    assert result["timing"] is None
    assert "$x^[red]$.csv" in cli("analyze", "$x^[red]$.csv").out


@pytest.mark.slow
def test_a_run_is_analysed_and_handed_to_matlab(cli):
    cli("run", "--fault", "zero-error=-6", "--out", "run")
    result = cli("analyze", "run", "--format", "mat", "--out", "for_matlab.mat", "--json").json
    assert result["alpha_offset"] == pytest.approx(-6 * COUNT, abs=COUNT)
    assert Path("for_matlab.png").exists()
    exported = scipy.io.loadmat("for_matlab.mat", squeeze_me=True)
    np.testing.assert_allclose(
        exported["alpha"][-5000:], read_samples("run")["alpha"][-5000:], atol=1e-9
    )
    again = cli("analyze", "for_matlab.mat", "--json").json
    assert again["theta_l2"] == pytest.approx(result["theta_l2"])
    cli("analyze", "for_matlab.mat", "--format", "mat", "--out", "for_matlab.mat").assert_refused(
        "is an input"
    )


def test_a_run_without_balancing_is_refused(cli):
    cli("run", "--duration", 1, "--out", "run")
    cli("analyze", "run").assert_refused("no balancing to measure")


def test_the_real_zero_error_and_limit_cycle(cli, recordings):
    wrong = cli("analyze", recordings / "servo1_balance_zero_error.csv", "--json").json
    assert wrong["alpha_offset"] == pytest.approx(5.1 * COUNT, abs=COUNT)
    quiet = cli(
        "analyze", recordings / "servo1_balance_prbs.csv", "--start", 1.5, "--end", 4, "--json"
    ).json
    assert quiet["limit_cycle"]["theta_peak_to_peak"] == pytest.approx(11 * COUNT, abs=COUNT)
    assert quiet["limit_cycle"]["period"] == pytest.approx(0.67, abs=0.03)
    assert quiet["voltage_rms"] == pytest.approx(0.167, abs=0.005)


@pytest.mark.parametrize("header", ["t,theta,alpha,Vm", "t,theta,alpha,unused"])
def test_a_pendulum_that_creeps_over_the_top_is_not_balancing(cli, header):
    with qh.mock_hil() as qube:
        qube.state = [0, 0.004, 0, 0]
        rows = [(qube.wait(2e-3), qube.time, *qube.state[:2], 0)[1:] for _ in range(2500)]
    rows = np.array(rows)
    creep = np.c_[
        np.arange(-400, 0) / 500, np.zeros(400), np.linspace(0, 0.004, 400), np.zeros(400)
    ]
    np.savetxt("log.csv", np.vstack([creep, rows]), delimiter=",", header=header, comments="")
    cli("analyze", "log.csv").assert_refused("no balancing to measure", "near upright from")


def test_analyze_names_the_cause(cli):
    cli("compare", "--controller", "vendor", "--trials", 1, "--out", "series")
    cli("analyze", "series").assert_refused("holds a comparison", "rest-vendor-1")
    run = Path("series/rest-vendor-1")
    cli("analyze", run, "--start", 9, "--end", 8).assert_refused("not before --end")
    record, log = run / "run.json", run / "samples.csv"
    record.write_text(record.read_text().replace('"completed"', '"unfinished"'))
    for length in (2500, 500, 1):
        log.write_text("".join(log.read_text().splitlines(True)[:length]))
        cli("analyze", run).assert_refused("killed")


def test_escape_characters_do_not_reach_the_terminal(cli):
    Path("log.csv").write_text("t,\x1b[2Jtitle,b\n" + "".join(f"{k},0,0\n" for k in range(50)))
    Path("spec.toml").write_text('"\\u001b]0;x" = 1\n')
    for result in (cli("analyze", "log.csv"), cli("design", "spec.toml")):
        result.assert_refused("\\x1b")
        assert "\x1b" not in result.err
