from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.files import shipped


@pytest.mark.renders
def test_the_verdicts_and_the_figures(cli):
    rows = {row["quantity"]: row for row in cli("reproduce", "--out", "out", "--json").json["rows"]}
    A, B = qh.qube_model(shipped("calibration") / "paper.toml")
    closed_loop = A + B @ (qh.homogenize((A, B)).K0 + np.array([27.12, -177.13, 10.91, -17.93]))
    amplitude = abs(np.linalg.solve(0.5j * np.eye(4) - closed_loop, [0.2, 0.3, 0.3, 0.4])[0])

    linear = rows["linear: steady max |x1|"]
    assert linear["computed"] == pytest.approx(amplitude, abs=1e-6)
    assert (round(linear["computed"], 4), linear["verdict"]) == (0.1296, "reproduced")
    assert rows["homogeneous, printed X: max |x1|"]["computed"] == pytest.approx(0.0286, abs=2e-4)
    assert rows["experiment: trace of X"]["computed"] == pytest.approx(0.03753, abs=2e-5)
    assert rows["printed X is invariant"]["verdict"] == "not reproduced"
    assert all(row["reason"] for row in rows.values() if row["verdict"] != "reproduced")
    assert {path.stem for path in Path("out").glob("*.pdf")} == {
        "x1",
        "x2",
        "phase_plane",
        "ellipsoid",
    }
