"""A log beyond the readers' limit, which is lowered here to 20 s."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.logs import own, table
from qube_homog.presentation.scope.window import Recording


@pytest.fixture(params=["MOST_ROWS", "MOST_BYTES"])
def whole(monkeypatch, request):
    qh.run(duration=90, out="run", reference="square:0.2:10")
    run, size = qh.load_run("run"), Path("run/samples.csv").stat().st_size
    limits = {"MOST_ROWS": 70_000, "MOST_BYTES": size * 7 // 9}
    monkeypatch.setattr(table, request.param, limits[request.param])
    monkeypatch.setattr(own, "_PART", 30.4)
    return run


@pytest.mark.mostly_slow
def test_every_reader_opens_a_part(cli, whole):
    part, rows = qh.load_run("run", start=60, end=70), (whole.time >= 60) & (whole.time <= 70)
    for name, column in whole.columns.items():
        np.testing.assert_array_equal(part.columns[name], column[rows])
    expected = qh.analyze(whole, start=60, end=70).theta_rms
    assert cli("analyze", "run", "--start", 60, "--end", 70, "--json").json["theta_rms"] == expected
    assert qh.analyze(qh.load_run("run"), start=60, end=70).theta_rms == expected
    assert qh.calibrate("run", end=8).arm_inertia == pytest.approx(2.8e-4, rel=0.05)
    assert cli("animate", "run", "--start", 80, "--end", 80.1, "--out", "film.gif").code == 0
    replay = Recording(Path("run"))
    for time in (0.0, 85.0, 20.0, replay.length):
        assert replay.until(time)["time"][-1] == time


@pytest.mark.mostly_slow
def test_whole_it_gives_its_record_and_its_plot_and_says_how_to_get_the_arrays(cli, whole):
    run = pickle.loads(pickle.dumps(qh.load_run("run")))
    assert repr(run) == repr(whole)
    outline, tail = run._overview
    assert (outline["voltage"].max(), outline["time"].max()) == (
        whole.voltage.max(),
        whole.time[-1],
    )
    np.testing.assert_array_equal(tail["theta"], whole.theta[-10000:])
    with pytest.raises(qh.InputError, match="start= and end="):
        _ = run.theta
    cli("analyze", "run").assert_refused("to 91.2", "--start and --end")
    cli("analyze", "run", "--start", 500).assert_refused("almost none")


def test_a_part_of_a_log_that_was_cut_short_or_saved_by_a_spreadsheet():
    whole, path = qh.run(duration=3, out="run"), Path("run/samples.csv")
    text, time = path.read_text(), whole.time
    path.write_text(text[:-40])
    np.testing.assert_array_equal(qh.load_run("run", start=4).time, time[time >= 4][:-1])
    for saved in (text.replace("\n", "\r\n"), "\ufeff" + text.replace(",", ";").replace(".", ",")):
        path.write_bytes(saved.encode())
        np.testing.assert_array_equal(qh.load_run("run", start=1, end=2).time, time[1000:2001])
