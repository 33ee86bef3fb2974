from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.integrate import solve_ivp

import qube_homog as qh
from qube_homog.api.references import as_reference
from qube_homog.parts.references.path import plan_path
from qube_homog.plants.factory import make_controller

TIMES = np.arange(0, 15.01, 0.02)


def waves(t):
    return 0.25 * np.sin(1.5 * t) + 0.15 * np.sin(6 * t)


def tracking(run):
    """Return the arm's RMS distance from the path itself, not from what the run logged."""
    since = run.time - run.events["swing_up_start"]
    return np.sqrt(np.mean((run.theta - waves(since))[since > 8] ** 2))


def test_the_nonlinear_model_follows_the_plan_under_its_voltage_alone(parameters):
    path = as_reference(lambda t: 0.6 * np.sin(7 * t)).path
    rows, step = plan_path(path, make_controller().setting(), 6.0)
    f = qh.qube_dynamics({"arm_friction": 0, "pendulum_friction": 0})
    time = step * np.arange(len(rows))
    end = solve_ivp(
        lambda t, x: f(x, np.interp(t, time, rows[:, 5])), (3, 3.2), rows[3000, 1:5], rtol=1e-9
    ).y[:, -1]
    assert np.abs(rows[:, 2]).max() > 0.15
    np.testing.assert_allclose(end[:2], rows[3200, 1:3], atol=3e-4)


def test_the_pendulum_leans_before_the_arm_moves(parameters):
    rows = plan_path(as_reference(([5, 6], [0, 0.5])).path, make_controller().setting(), 9).rows
    assert rows[4900, 0] == 0
    assert rows[4900, 2] < -1e-3


def test_a_smooth_path_is_tracked_within_5_mrad():
    errors = [tracking(qh.run(reference=waves, plant="real_qubes", seed=k)) for k in range(7)]
    assert np.median(errors) < 0.005
    assert tracking(qh.run(reference=(TIMES, waves(TIMES)), loop_rate=250)) < 0.005


@pytest.mark.slow
def test_every_form_gives_the_same_path_and_the_measures_are_against_it(cli):
    Path("mine.py").write_text(
        "import numpy as np\ndef f(t): return 0.25 * np.sin(1.5 * t) + 0.15 * np.sin(6 * t)\n"
    )
    assert cli("run", "--reference", "mine.py:f", "--out", "run").code == 0
    run = qh.load_run("run")
    up = (run.mode == 4) & (run.time < run.time[-1])
    since = run.time[up] - run.events["swing_up_start"]
    np.testing.assert_allclose(run.reference[up], waves(since), atol=2e-6)
    assert run.steady["theta_rms"] < 0.005
    assert run.loop_bounds["not_judged"] == "the reference moves"

    rows = np.c_[TIMES, waves(TIMES)]
    np.savetxt("bare.txt", rows)
    np.save("array.npy", rows)
    scipy.io.savemat("path.mat", {"t": TIMES, "theta_ref": rows[:, 1]})
    lines = [f"{1e3 * t:.0f};{np.degrees(a):.5f};x".replace(".", ",") for t, a in rows]
    Path("excel.csv").write_text("\r\n".join(["Zeit [ms];Winkel (°);Notiz", *lines]), "utf-16")
    for name in ("bare.txt", "array.npy", "path.mat", "excel.csv", Path("run")):
        np.testing.assert_allclose(as_reference(name).path.at(since), waves(since), atol=3e-4)


def test_a_few_waypoints_are_joined_without_overshoot():
    Path("points.csv").write_text("time,reference\n0,0\n5,0\n6,0.4\n20,0.4\n30,0\n")
    run = qh.run(reference="points.csv")
    assert (run.reference.min(), run.reference.max()) == (0, 0.4)
    assert "goes on until 30 s" in run.notices[0]


@pytest.mark.parametrize(
    ("reference", "words"),
    [
        (lambda t: 0.3 * (t > 7), r"at 7\.0\d s it jumps"),
        (lambda t: 0.1 * t, r"at 10\.\d+ s it is 1\.0\d rad"),
        (
            lambda t: 0.7 * np.sin(11 * max(t - 4, 0)) * min(max(t - 4, 0), 1),
            r"at 4\.\d+ s .* lean",
        ),
        (lambda t: np.sin(5.5 * t), "rad/s"),
        (lambda t: 1 / (t - 3), "fails at t = 3 s: ZeroDivisionError"),
        (lambda t: [t, t], "one angle"),
        (lambda t: np.nan, "is nan"),
        (([0, 2, 1], [0, 0, 0]), "do not rise at 2 s"),
        (([0, 1, 2], [0, 0]), "3 times and 2 angles"),
        (([1.7e9, 1.8e9], [0, 0]), "an hour"),
        ({"a": 1}, "Cannot read"),
        ("missing.csv", "does not exist"),
        ("path", "no reference"),
    ],
)
def test_a_path_that_cannot_be_followed_is_refused_before_the_run(reference, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(reference=reference, out="run")
    assert not Path("run").exists()


def test_a_weak_motor_is_not_asked_for_more_than_it_has():
    with pytest.raises(qh.InputError, match=r"needs \d\.\d+ V"):
        qh.run(reference=lambda t: 0.8 * np.sin(6 * t), calibration={"torque_per_volt": 1e-3})


def test_a_file_with_two_possible_angles_is_not_guessed():
    np.savetxt("two.csv", np.c_[TIMES, waves(TIMES), -waves(TIMES)], delimiter=",")
    with pytest.raises(qh.InputError, match="Name them time and reference"):
        qh.run(reference="two.csv")


def follow(header, *columns):
    np.savetxt("path.csv", np.c_[TIMES, *columns], delimiter=",", header=header, comments="")
    return qh.run(reference="path.csv", duration=8)


@pytest.mark.parametrize("name", ["setpoint", "desired", "theta_cmd", "r"])
def test_a_target_goes_before_a_measured_angle_and_is_named(name):
    run = follow(f"time,theta,{name}", 0 * TIMES + 0.1, 0 * TIMES + 0.3)
    assert run.reference[-2] == pytest.approx(0.3)
    assert f"The reference is the column {name} of path.csv." in run.notices


@pytest.mark.parametrize("name", ["degrees", "angle in degrees", "my angle (deg)", "Winkel [°]"])
def test_a_unit_counts_under_any_name(name):
    assert follow(f"time,{name}", 0 * TIMES + 0.9).reference[-2] == pytest.approx(np.radians(0.9))


@pytest.mark.parametrize(
    "name", ["angle [rev]", "x (mrad)", "y [gon]", "speed [rad/s]", "theta_dot"]
)
def test_a_column_that_is_no_angle_in_a_known_unit_is_refused(name):
    with pytest.raises(qh.InputError, match=r"Use one of|Name them"):
        follow(f"time,{name}", 0 * TIMES + 0.1)


def test_a_gap_and_a_path_outside_the_balancing_time_are_named():
    holed = np.where(np.abs(TIMES - 6) < 1, np.nan, 0.1)
    assert "has no angle in 99 of its rows" in " ".join(follow("time,angle", holed).notices)
    early, late = ([0, 1, 2], [0, 0.3, 0]), ([100, 102], [0, 0.3])
    assert "did not follow it" in " ".join(qh.run(reference=early, duration=6).notices)
    assert "has no effect: it starts after 100 s" in qh.run(reference=late, duration=6).notices[0]
    with pytest.raises(qh.InputError, match="is over at 2 s"):
        qh.compare(["vendor"], reference=early)


@pytest.mark.parametrize("reference", ["step:0.5", "move:-0.55"])
def test_the_response_is_that_of_the_log(reference):
    run, size = qh.run(reference=reference, plant="real_qubes"), float(reference[5:])
    since = run.time - run.events["swing_up_start"] - 5
    after = since > -1e-6
    assert run.response == pytest.approx(
        {
            "size": size,
            "band": 0.02,
            "settling_time": since[np.abs(run.theta - size) > 0.02][-1],
            "overshoot": max((run.theta[after] / size).max() - 1, 0),
            "peak_voltage": np.abs(run.voltage[after]).max(),
            "final_error": abs(run.theta[-1] - size),
        }
    )
    assert f"after {run.response['settling_time']:.2f} s" in repr(run)


def test_a_response_that_has_not_settled_or_fell_has_no_time():
    assert qh.run(reference="step:0.5", duration=5.9).response["settling_time"] is None
    fallen = qh.run(reference="step:0.5", fault="push=12@8")
    assert (fallen.response, "no settling time" in repr(fallen)) == (None, True)
    assert qh.run().response is None
