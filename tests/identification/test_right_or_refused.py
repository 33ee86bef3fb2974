"""Logs that once gave a confident and wrong calibration, and their kinds."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from check_calibrations import KINDS, outcome, write_log

import qube_homog as qh
from qube_homog.core.qube import COUNT
from qube_homog.identification.calibrate import doubts, trial_runs
from qube_homog.identification.fit import Fit
from qube_homog.logs.log import ReadOptions
from qube_homog.logs.reader import read_log
from qube_homog.plants.pendulum.parameters import as_calibration
from tests.logs.support import text

CHIRP, SQUARE_WAVE = 17, 25  # seeds of write_log


def rows_of(seed):
    plant = write_log("right", seed, Path("whole.csv"))
    return plant, np.loadtxt("whole.csv", delimiter=",", skiprows=1)


def saved(rows, header="time,theta,alpha,u"):
    Path("log.csv").write_text(text(rows, header))
    return Path("log.csv")


def assert_true_to(fit, plant, *names):
    for name in names:
        error = abs(getattr(fit, name) - getattr(plant, name))
        assert error < min(3 * fit.uncertainty[name], 0.15 * getattr(plant, name)), name


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "saturated"])
@pytest.mark.slow
def test_a_result_is_within_its_uncertainty_or_warns(kind):
    found = [outcome(kind, seed) for seed in range(6)]
    assert not [each for each in found if "MISLEADS" in each]
    assert sum(each.startswith("right") for each in found) >= 3
    assert (kind in ("missing", "logged as 0")) == ("right" not in found)


def test_a_saturated_chirp_is_pointed_out():
    assert outcome("saturated", CHIRP) == "warned"


def test_a_square_wave_cannot_tell_the_dead_band_from_the_motor():
    plant, rows = rows_of(SQUARE_WAVE)
    assert len(set(np.abs(rows[1:, 3]))) == 1
    assert_true_to(qh.calibrate(saved(rows)), plant, "torque_per_volt")


def test_a_driven_log_without_its_voltage_gives_the_frequency_alone():
    plant, rows = rows_of(CHIRP)
    fit = qh.calibrate(saved(rows[:, :3], "time,theta,alpha"))
    assert_true_to(fit, plant, "pendulum_frequency")
    assert [fit.arm_inertia, fit.coupling, fit.arm_damping] == [None] * 3
    assert "something drove the arm" in str(fit)


@pytest.mark.parametrize(("scale", "header"), [(1 / 200, "u"), (41.67, "pwm"), (1 / 24, "")])
def test_an_input_in_another_unit_gives_the_inertias_and_keeps_the_motor(scale, header):
    plant, rows = rows_of(CHIRP)
    fit = qh.calibrate(saved(rows * [1, 1, 1, scale], header and f"t,theta,alpha,{header}"))
    assert_true_to(fit, plant, "arm_inertia")
    assert (fit.torque_per_volt, fit.dead_band) == (None, None)


@pytest.mark.parametrize("seed", [CHIRP, SQUARE_WAVE])
@pytest.mark.mostly_slow
def test_the_voltage_may_stand_beside_an_angle(seed):
    _, rows = rows_of(seed)
    scipy.io.savemat(
        "log.mat", {"t": rows[:, 0], "theta": rows[:, [3, 1]], "alpha": rows[:, [3, 2]]}
    )
    assert np.abs(read_log(Path("log.mat")).voltage) == pytest.approx(np.abs(rows[:, 3]))


def test_the_target_of_a_feedback_is_not_taken_for_the_voltage():
    def law(x, time):
        law.target = 0.4 * np.sign(np.sin(3 * time))
        law.targets.append(law.target)
        return 1.5 * (law.target - x[0]) - 0.1 * x[2]

    law.own_swing_up, law.targets = True, []
    run = qh.run(law, duration=8)
    rows = np.c_[run.time, run.theta, run.alpha][-len(law.targets) - 1 : -1]
    assert qh.calibrate(saved(np.c_[rows, law.targets], "time,theta,alpha,r")).arm_inertia is None


def test_inference_looks_only_at_the_chosen_part():
    plant, rows = rows_of(CHIRP)
    handled = np.tile(rows, (2, 1))
    handled[:, 0] = rows[-1, 0] + rows[1, 0] * np.arange(1, len(handled) + 1)
    handled[:, 1:] = np.rint(300 * np.sin(np.outer(handled[:, 0], [5, 13, 3]))) * [
        COUNT,
        COUNT,
        0.03,
    ]
    log = saved(np.vstack([rows, handled]), "")
    assert_true_to(qh.calibrate(log, end=rows[-1, 0]), plant, "arm_inertia", "torque_per_volt")


@pytest.mark.parametrize(
    ("scale", "header", "options", "warning"),
    [
        ([1.5, 1, 1, 1], "time,theta,alpha,u", {}, "swings at 7."),
        (1, "time,theta,alpha,u", {"rate": 700}, "a Qube's at 11"),
        (1, "time,theta,alpha,u", {"alpha_zero": "upright"}, "the motion shows"),
        ([1, 1, 1, 0.1], "time,theta,alpha,u [V]", {}, "Check its unit"),
    ],
)
def test_what_is_stated_stands_with_a_warning(scale, header, options, warning):
    rows = rows_of(CHIRP)[1] * scale
    log = read_log(saved(rows, header), ReadOptions(**options), "calibrate")
    assert warning in " ".join(log.warnings)
    assert log.step == pytest.approx(1 / options.get("rate", 1 / rows[1, 0]))
    assert log.is_in_volts or "[V]" not in header


def offered(path):
    with pytest.raises(qh.InputError) as refusal:
        read_log(path)
    return shlex.split(str(refusal.value).splitlines()[-1])[3:]


@pytest.mark.parametrize(("rate", "answer"), [(125, "125"), (100, "100"), (147, "HZ")])
def test_a_rate_is_offered_only_if_the_pendulum_favours_it(rate, answer):
    plant, rows = rows_of(CHIRP)
    time = np.arange(0, rows[-1, 0], plant.pendulum_frequency**-1 * 11 / rate)
    sampled = np.column_stack([np.interp(time, rows[:, 0], each) for each in rows.T[1:3]])
    log = saved(COUNT * np.rint(sampled / COUNT), "theta,alpha")
    assert offered(log) == ["--rate", answer]


def test_nothing_is_offered_that_the_data_do_not_favour():
    time = np.arange(2000) / 200
    rows = np.c_[time, 30 * np.sin(time), 40 * np.sin(2.3 * time)]
    blanks = ["--units", "UNIT", "--alpha-zero", "UPRIGHT_OR_HANGING"]
    assert offered(saved(rows, "time,theta,alpha")) == blanks
    assert offered(saved(rows, "time,a,b"))[:2] == ["--columns", "theta=COLUMN,alpha=COLUMN"]
    assert offered(saved(rows[:, [0, 2, 1]], "time,alpha_hist,theta_hist"))[:2] != [
        "--columns",
        "theta=alpha_hist,alpha=theta_hist",
    ]


def test_a_refusal_names_what_is_missing():
    time = np.arange(3000) / 500
    rows = np.c_[time, COUNT * np.rint(440 * np.sin(3 * time)), 0 * time, np.cos(3 * time)]
    with pytest.raises(qh.InputError, match=r"pendulum stays still while the arm moves 2\.7 rad"):
        qh.calibrate(saved(rows), alpha_zero="hanging")


def test_a_loss_at_zero_and_a_strange_value_are_named(parameters):
    values = dict(parameters) | {"arm_inertia": 1.706e-4, "arm_damping": 0.0}
    fit = Fit([], values, dict.fromkeys(values, 0.0), {"arm": 0.07}, [])
    zero, strange = doubts(fit, parameters)
    assert "arm_damping at the bound of 0" in zero
    assert "arm_inertia is 0.000171, far outside" in strange
    assert len(doubts(fit, parameters.model_copy(update={"arm_inertia": 1.7e-4}))) == 1


def test_the_default_is_tried_on_the_calibration_and_on_the_shipped_model():
    assert trial_runs(as_calibration({"torque_per_volt": 4.8e-3})) == []
    assert "on the shipped model" in trial_runs(as_calibration({"arm_inertia": 1.706e-4}))[-1]
    assert "this model itself" in trial_runs(as_calibration({"arm_friction": 0.03}))[0]


def test_the_warnings_reach_the_report():
    rows = rows_of(CHIRP)[1] * [1.8, 1, 1, 1]
    report = str(qh.calibrate(saved(rows)))
    for text_of_one in ("swings at 6.", "far outside", "In simulation"):
        assert any(n.startswith("Warning") and text_of_one in n for n in report.splitlines())


def test_a_feedback_that_was_not_logged_shows_in_losses_that_are_known_well(parameters):
    values = dict(parameters) | {"arm_damping": 4.9e-4}
    for deviation, count in ((0.05e-4, 1), (1.2e-4, 0)):
        fit = Fit([], values, {"arm_damping": deviation}, {"arm": 0.02}, [])
        assert len(doubts(fit, parameters)) == count


def test_a_voltage_that_is_logged_late_does_not_give_a_delay_of_zero(parameters):
    rows = rows_of(CHIRP)[1]
    rows[:, 3] = np.roll(rows[:, 3], 5)
    assert qh.calibrate(saved(rows)).parameters.delay == parameters.delay


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"alpha_zero": "upright"}, "`alpha_zero`"), ({"units": "deg"}, "`units`")],
)
def test_a_wrong_option_is_named_whether_or_not_the_fit_is_refused(options, cause):
    try:
        told = str(qh.calibrate(saved(rows_of(CHIRP)[1]), **options))
    except qh.InputError as error:
        told = str(error)
    assert cause in told


@pytest.mark.parametrize("seed", [1, 8, 20])
def test_swapped_names_are_noticed_in_small_motions(seed):
    rows = rows_of(seed)[1]
    log = read_log(saved(rows, "time,alpha,theta,u"))
    assert np.abs(log.theta) == pytest.approx(np.abs(rows[:, 1]), abs=1e-6)
