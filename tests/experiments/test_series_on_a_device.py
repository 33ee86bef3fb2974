"""A series on the stand-in card, whose plant persists from one trial to the next."""

import json
from pathlib import Path

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base import files
from qube_homog.mock.device import MockDevice
from qube_homog.parts.guards.motor import MotorGuard
from qube_homog.plants.pendulum.startup import PendulumStartUp
from qube_homog.runtime import folder
from qube_homog.runtime.supervisor import Bench
from tests.support import read_record, read_samples

SERIES = ("compare", "--controller", "homogeneous", "--out", "out", "--json")


@pytest.mark.parametrize("friction", [1e-4, 3e-4])
@pytest.mark.slow
def test_with_a_slack_cable_the_arm_keeps_its_zero_and_is_brought_back(card, friction):
    result = card.run(*SERIES, "--trials", 6, cable=0, friction=friction, pivot=6e-6)
    assert (result.code, len(result.json["trials"])) == (0, 6)
    assert card.values("call").count("hil_open") == 1
    starts = np.array(card.values("arm_at_start"), float)
    for number, true_start in enumerate(starts, 1):
        log = read_samples(f"out/rest-homogeneous-{number}")
        assert abs(log["theta"][0] + true_start) < 0.01
        assert number == 1 or abs(log["theta"][log["mode"] == 3][0]) < 0.25
        assert abs(log["theta"]).max() < 1.6
    assert abs(card.number("arm")) < 0.05
    assert card.number("widest_arm") < 1.6
    assert card.values("led") == ["green", "red"] * 6
    card.assert_left_safe()


def test_the_bench_hands_on_the_zero_the_stops_and_the_heat(parameters, ready):
    device, first, second = MockDevice(parameters), ready.copy(), ready.copy()
    with Bench() as bench:
        bench.connect(device, first, [])
        first.bus.zero[0], first[MotorGuard].heat, first[PendulumStartUp].stops_found = 12.0, 0.5, 2
        bench.connect(device, second, [])
    kept = second.bus.zero[0], second[MotorGuard].heat, second[PendulumStartUp].stops_found
    assert kept == (12, 0.5, 2)
    assert not device.card.is_open


def test_a_series_homes_if_asked():
    qh.compare(["vendor"], trials=2, home=True, out="out")
    for number in (1, 2):
        record = read_record(f"out/rest-vendor-{number}")
        assert (record["events"]["homed"], record["settings"]["arm_limit"]) == (True, 2)
        assert (read_samples(f"out/rest-vendor-{number}")["mode"] == 2).sum() > 5000


def test_an_impact_ends_a_series_on_hardware(card):
    result = card.run(*SERIES, "--trials", 4, obstacle_from=25, pivot=6e-6)
    assert (result.code, result.json["ended"]["cause"]) == (3, "impact")
    assert (len(result.json["trials"]), card.values("enable").count("1")) == (1, 2)
    card.assert_left_safe()


def test_a_class_that_fails_between_trials_loses_none_of_them(card):
    class Once:
        made = 0

        def __init__(self):
            Once.made += 1
            if Once.made > 1:
                raise OSError("no more")

        def __call__(self, x):
            return np.dot([2, -35, 1.5, -3], x)

    with card.plugged_in(), pytest.raises(OSError, match="no more") as failure:
        qh.compare([Once], backend="quanser")
    assert len(failure.value.result.trials) == 1
    assert failure.value.result.ended["cause"] == "controller_failed"
    card.assert_left_safe()


@pytest.fixture
def fill_disk(monkeypatch):
    """From a trial on, let no file be replaced. Those that exist can still be written over."""

    def fill(from_folder):
        write = Path.write_bytes

        def fails(path, content):
            if Path(from_folder).exists():
                raise OSError(28, "No space left on device")
            return write(path, content)

        monkeypatch.setattr(Path, "write_bytes", fails)

    return fill


@pytest.mark.parametrize("trials", [3, 5])
def test_a_full_disk_ends_a_series_with_its_finished_trials_shown(cli, fill_disk, trials):
    fill_disk("out/rest-homogeneous-3")
    result = cli(*SERIES, "--trials", trials)
    assert (result.code, result.json["ended"]["cause"]) == (3, "disk_full")
    assert len(result.json["trials"]) == 3
    assert read_record("out/rest-homogeneous-3")["ended"]["cause"] == "completed"
    assert len(json.loads(Path("out/compare.json").read_text())["trials"]) == 2


def test_on_a_full_disk_run_json_is_finished_once_and_never_grows(fill_disk, monkeypatch):
    fill_disk("run")
    sizes = []
    monkeypatch.setattr(
        folder, "write_file", lambda *a: (sizes.append(a[0].stat().st_size), files.write_file(*a))
    )
    run = qh.run(duration=8, out="run")
    assert sizes == [Path("run/run.json").stat().st_size]
    assert read_record("run")["loop_bounds"]["theta"] == run.loop_bounds["theta"]

    folder.finish_record(Path("run"), run.record | {"notices": ["long" * 20000]})
    assert Path("run/run.json").stat().st_size == sizes[0]
    assert read_record("run")["ended"] == run.ended
