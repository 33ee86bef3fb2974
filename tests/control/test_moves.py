import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy.integrate import solve_ivp

import qube_homog as qh
from qube_homog.experiments.tuning.ensemble import Case, Plants, Snapshot
from qube_homog.parts.references.moves import MOVE_VOLTAGE
from qube_homog.plants.pendulum.trajectories import plan_moves


def after_the_move(run):
    """Return the time since the reference began to move, and the rows from then on."""
    rows = slice(np.argmax(run.reference != 0), None)
    return run.time[rows] - run.time[rows][0], rows


@pytest.mark.parametrize("changes", [{}, {"pendulum_inertia": 2.5e-4, "pendulum_damping": 1e-4}])
@pytest.mark.parametrize("which", [0, 9, -1])
def test_the_linear_model_follows_the_plan_under_its_voltage_alone(parameters, changes, which):
    model = parameters.model_copy(update={**changes, "cable_stiffness": 0.0})
    (A, B), moves = model.linear_model(), plan_moves(model)
    path, duration = moves.paths[which], min(moves.durations[which], 0.8)

    def planned(t):
        return polynomial.polyval(t / moves.durations[which], path.T)

    solved = solve_ivp(
        lambda t, x: A @ x + B[:, 0] * planned(t)[4],
        (0, duration),
        np.zeros(4),
        "DOP853",
        rtol=1e-12,
        atol=1e-14,
    )
    np.testing.assert_allclose(solved.y, planned(solved.t)[:4], atol=1e-6)
    theta, alpha, arm_speed, speed, _ = planned(moves.durations[which])
    assert (theta, arm_speed) == pytest.approx((1, 0), abs=1e-9)
    # From there the arm rests, and the pendulum rises along its stable mode.
    rising = np.array([0, alpha, 0, speed])
    np.testing.assert_allclose(
        A @ rising + B[:, 0] * moves.rising_volts * alpha, -moves.rising_rate * rising, atol=1e-8
    )


def test_every_move_within_the_limit_has_a_path_within_the_voltage(parameters):
    moves = plan_moves(parameters)
    volts = polynomial.polyval(np.linspace(0, 1, 1001), moves.paths[:, 4].T)
    assert (moves.largest * np.abs(volts).max(axis=1) < 1.001 * MOVE_VOLTAGE).all()
    assert moves.largest[0] > 0.55
    assert moves.largest.max() > 2


@pytest.mark.parametrize("controller", ["homogeneous", "tuned-linear", [4, -36, 1.5, -3]])
def test_a_move_settles_within_half_a_second_and_2_5_volts(parameters, controller):
    times, peaks = [], []
    for case in Plants(parameters).unseen(5):
        run = qh.run(controller, reference="move:0.55", plant=case.plant.model_dump(), duration=7)
        time, rows = after_the_move(run)
        times.append(time[np.abs(run.theta[rows] - 0.55) > 0.025][-1])
        peaks.append(np.abs(run.voltage[rows]).max())
    assert np.median(times) < 0.5
    assert max(peaks) < 2.5


def test_a_function_and_the_speed_filter_get_the_plan_too():
    def own(x):
        return 2 * x[0] - 35 * x[1] + 1.5 * x[2] - 3 * x[3]

    smooth = {"arm_friction": 0, "pendulum_friction": 0}
    for controller in (own, "vendor"):
        run = qh.run(controller, reference="move:-0.55", calibration=smooth, duration=7)
        rows = after_the_move(run)[1]
        assert np.abs(run.theta[rows] - run.reference[rows]).max() < 0.05
        assert run.reference[-1] == -0.55


def test_a_step_stays_a_step_and_a_move_is_smooth():
    step, move = (qh.run(reference=f"{shape}:0.55", duration=7) for shape in ("step", "move"))
    assert set(step.reference) == {0, 0.55}
    assert np.abs(np.diff(move.reference)).max() < 0.01


def test_shifts_in_quick_succession_end_on_the_last_and_within_the_limit(parameters, ready):
    snapshot = Snapshot.at_catch(Case(parameters, 0), ready)
    snapshot.go_on(3.0)
    for shift in (1.0, -1.0, 0.3, 5.0, -0.2, -5.0):
        snapshot.bus.shift = shift
        assert snapshot.go_on(0.3)
    assert snapshot.go_on(3.0)
    assert snapshot.card["x"][0] == pytest.approx(-1.0, abs=0.03)


def test_after_a_fall_the_move_is_planned_again():
    run = qh.run(reference="move:0.5", fault="push=12@8", duration=22)
    assert run.events["falls"]
    assert run.theta[-1] == pytest.approx(0.5, abs=0.03)
    assert np.diff(run.reference).max() < 0.01


def test_a_move_takes_no_time_of_the_users(cli):
    cli("run", "--reference", "move:0.5:2").assert_refused("plans its own time")
