from pathlib import Path

import numpy as np
import pytest
import scipy.io

from qube_homog.qube.parameters import COUNT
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
    cli("analyze", "run").assert_refused("no balancing stretch")


def test_the_real_zero_error_and_limit_cycle(cli, recordings):
    wrong = cli("analyze", recordings / "servo1_balance_zero_error.csv", "--json").json
    assert wrong["alpha_offset"] == pytest.approx(5.1 * COUNT, abs=COUNT)
    quiet = cli(
        "analyze", recordings / "servo1_balance_prbs.csv", "--start", 1.5, "--end", 4, "--json"
    ).json
    assert quiet["limit_cycle"]["theta_peak_to_peak"] == pytest.approx(11 * COUNT, abs=COUNT)
    assert quiet["limit_cycle"]["period"] == pytest.approx(0.67, abs=0.03)
    assert quiet["voltage_rms"] == pytest.approx(0.167, abs=0.005)
