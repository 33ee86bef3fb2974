"""One encoder stops counting, in each mode, while the other one lives on."""

import itertools

import numpy as np
import pytest

import qube_homog as qh
from qube_homog._base.records import bytes_of
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from qube_homog.logs.log import ReadOptions
from qube_homog.logs.reader import read_log
from qube_homog.plants.pendulum.guards import DeadEncoderGuard, StandingCountsGuard
from tests.support import coasted, midway, replay

MODES = {
    "swing-up": ({}, (1.5, 3.5)),
    "balance": ({}, (6, 9)),
    "balance at 250 Hz": ({"loop_rate": 250}, (6, 9)),
    "vendor": ({"controller": "vendor"}, (6, 9)),
    "sine": ({"reference": "sine:0.5:2"}, (7, 9)),
    "open loop": ({"voltage": "sine:2:0.4"}, (4, 6)),
    "homing": ({"home": True}, (1.5, 2.5)),
}


def failures(fault, mode):
    """Yield runs, and how long each went on once the joint had left its frozen count."""
    options, span = MODES[mode]
    joint = fault == "frozen-pendulum"
    for seed, time in enumerate(np.linspace(*span, 10)):
        run, hit = coasted(fault=f"{fault}@{time}", plant="real_qubes", seed=seed, **options)
        angle = run.true_state[run.time >= time, int(joint)]
        has_left = np.abs(angle - angle[0]) > 2 * COUNT
        assert hit < 1.5  # as in homing
        yield run, (len(angle) - has_left.argmax()) * run.time[1] if has_left.any() else 0.0


@pytest.mark.parametrize("mode", MODES)
def test_the_pendulums_cable_is_named_and_the_arm_is_stopped(mode):
    runs, delays = zip(*failures("frozen-pendulum", mode), strict=True)
    assert all("pendulum's cable" in run.ended["message"] for run in runs)
    assert {run.ended["cause"] for run in runs} == {"frozen_pendulum"}
    assert mode == "homing" or np.median(delays) < 0.3  # homing does not use that encoder


@pytest.mark.parametrize("mode", MODES)
def test_a_dead_arm_encoder_ends_the_run_before_the_arm_is_at_its_stop(mode):
    runs, delays = zip(*failures("frozen-arm", mode), strict=True)
    assert all("encoder" in run.ended["message"] for run in runs)
    assert {run.ended["cause"] for run in runs} <= {"arm_blocked", "impact"}
    assert np.median(delays) < 1


@pytest.mark.parametrize("voltage", ["sine:0.4:4", "chirp:0.6:1:8"])
def test_so_does_one_under_a_small_voltage(voltage):
    for seed in range(10):
        run = qh.run(voltage=voltage, fault="frozen-arm@4", plant="real_qubes", seed=seed)
        assert run.ended["exit_code"]
        assert run.time[-1] < 7


def test_an_arm_that_the_law_speeds_up_blindly_reaches_no_stop():
    for seed, time in enumerate(np.linspace(7.6, 7.9, 30)):  # about where the sine turns
        options = {"reference": "sine:0.5:2", "plant": "real_qubes", "seed": seed}
        assert coasted(fault=f"frozen-arm@{time}", **options)[1] < 8


@pytest.mark.parametrize(
    "options",
    [{"voltage": 0.5, "fault": "push=2@6"}, {"voltage": "sine:1:1", "fault": "rubbing-pendulum"}],
)
def test_an_arm_that_friction_holds_is_not_taken_for_one(options):
    causes = {qh.run(plant="real_qubes", seed=s, **options).ended["cause"] for s in range(20)}
    assert causes <= {"completed", "arm_limit"}


def test_a_fast_arm_is_braked_without_the_pendulums_count():
    for time in np.arange(6.02, 6.2, 0.03):
        for tap in (10, -10):
            run, hit = coasted(fault=[f"push={tap}@6", f"frozen-pendulum@{time}"])
            assert (run.ended["cause"], hit) == ("frozen_pendulum", 0)


@pytest.mark.parametrize("time", [0, 0.72, 0.8])
@pytest.mark.parametrize(("joint", "words"), [("pendulum", "cable"), ("arm", "encoder")])
def test_one_that_dies_during_start_up_is_not_taken_for_wrong_wiring(joint, words, time):
    ended = qh.run(fault=f"frozen-{joint}@{time}").ended
    assert ended["cause"] in ("no_motion", "arm_blocked", "frozen_pendulum")
    assert words in ended["message"]


def test_the_disc_has_only_one():
    assert qh.run(module="disc", fault="frozen-arm@2.21").ended["cause"] == "frozen_counts"
    with pytest.raises(qh.InputError, match="needs a pendulum"):
        qh.run(module="disc", fault="frozen-pendulum")


@pytest.mark.parametrize(
    "name", ["servo1_balance_prbs.csv", "servo1_balance_zero_error.csv", "servo2_swing_up.csv"]
)
def test_no_real_recording_is_taken_for_a_dead_encoder(recordings, homogeneous, name):
    log = read_log(recordings / name, ReadOptions(rate=100 if "swing" in name else None))
    frozen = log.alpha[np.arange(len(log.time)).clip(max=len(log.time) // 2)]
    for alpha, cause in ((log.alpha, "running"), (frozen, "frozen_pendulum")):
        guard = midway(homogeneous, DeadEncoderGuard(False), period=log.step)
        assert replay(guard, log.theta, alpha, log.voltage)[0] == cause


def test_a_swing_up_does_not_go_on_blindly():
    """Just before it begins, the arm is too slow to be a witness."""
    for seed in range(20, 30):
        for time in (1.1, 1.115, 1.13, 1.2):
            run = qh.run(fault=f"frozen-pendulum@{time}", plant="real_qubes", seed=seed)
            assert run.ended["cause"] == "frozen_pendulum"
            assert run.time[-1] < run.events["swing_up_start"] + 2.1


def test_an_experiment_that_is_too_gentle_to_tell_gets_a_notice():
    def notices(**given):
        return " ".join(qh.run(voltage="sine:1:0.1", **given).notices)

    assert "check its cable" in notices(fault="frozen-pendulum@3")
    assert "cable" not in notices()


@pytest.mark.parametrize("mode", ["balance", "sine"])
@pytest.mark.parametrize("fault", ["frozen-arm", "frozen-pendulum"])
def test_the_guards_treat_a_mirrored_run_alike(homogeneous, fault, mode):
    for run, _ in failures(fault, mode):
        rows, found = run.time > run.events["upright_at"], []
        for sign, kind in itertools.product((1, -1), (DeadEncoderGuard, StandingCountsGuard)):
            guard = kind(False) if kind is DeadEncoderGuard else kind((Mode.BALANCE,))
            made = midway(homogeneous, guard)
            own = made[kind].is_tested if kind is DeadEncoderGuard else made[kind].stillness
            watched = own if kind is DeadEncoderGuard else bytes_of(own).view(float)[:3]
            signals = (sign * each[rows] for each in (run.theta, run.alpha, run.voltage))
            cause, values = replay(made, *signals, watched)
            found.append((cause, made.bus.time, np.abs(values).tolist()))
        assert found[:2] == found[2:]
