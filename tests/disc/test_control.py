"""The disc under feedback."""

import ctypes
import math
import runpy
from pathlib import Path

import control
import numba
import numpy as np
import pytest
import scipy.io
from scipy.integrate import solve_ivp

import qube_homog as qh
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from qube_homog.plants.disc.defaults import solved
from qube_homog.plants.disc.parameters import load_disc_calibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.factory import make_controller
from tests.support import ROOT, STRICT_C, compile_library, recheck

A, B = qh.qube_model(module="disc")
PD = [-4.0, -0.2]
STICKY = {"friction": 0.3, "dead_band": 0.3}


def disc(*arguments, duration=2.5, **options):
    return qh.run(*arguments, module="disc", duration=duration, **options)


def at_the_end(run):
    rows = slice(-round(0.5 * run.record["settings"]["loop_rate"]), -1)
    return np.abs(run.theta - run.reference)[rows].max() / COUNT, np.ptp(run.voltage[rows])


@pytest.mark.parametrize("rate", [1000, 250])
def test_a_step_of_one_radian_ends_within_two_counts_and_still(rate):
    for seed in range(12):
        run = disc(plant="real_qubes", seed=seed, loop_rate=rate)
        error, ripple = at_the_end(run)
        assert (error < 2, ripple < 1e-3, run.notices) == (True, True, [])
        assert run.response["peak_voltage"] <= 4
        assert run.response["final_error"] == pytest.approx(abs(run.theta[-2] - 1))


def test_it_does_so_on_the_independent_plant_behind_the_vendors_interface(card):
    plant = {"arm": 0.075, "coupling": 0, "cable": 0}
    result = card.run("run", "--module", "disc", "--duration", 2, "--json", **plant)
    assert result.json["response"]["final_error"] < 2 * COUNT
    card.assert_left_safe()
    assert card.run("run", "--json", **plant).json["ended"]["cause"] == "wrong_module"
    assert card.run("run", "--module", "disc", "--json").json["ended"]["cause"] == "wrong_module"
    card.assert_left_safe()


def test_the_shipped_design_is_what_its_settings_give_and_is_certified():
    shipped, again = qh.default_design(module="disc"), solved(load_disc_calibration())
    np.testing.assert_allclose(shipped.X, again.X, rtol=0.02)
    assert shipped.disc == again.disc
    assert shipped.certificate.attractive
    assert shipped.certificate.state_bounds[0] < 2 * COUNT
    assert recheck(shipped)[0] == []


def test_no_friction_within_the_bound_takes_the_state_out_of_the_ellipsoid():
    design = qh.default_design(module="disc")
    for angle in np.linspace(0, np.pi, 4):
        start = np.linalg.cholesky(design.X) @ [np.cos(angle), np.sin(angle)]
        assert qh.simulate(design, start, 0.1, disturbance="worst").norm.max() < 1 + 1e-6


def test_the_comparison_is_at_equal_peak_voltage_and_estimator(cli):
    result = cli(
        "compare", "--module", "disc", "--plant", "real_qubes", "--out", "c", "--json"
    ).json
    found = {n: e["response"] for n, e in result["scenarios"]["step"]["controllers"].items()}
    peaks = [each["peak_voltage"] for each in found.values()]
    assert peaks == pytest.approx([4, 4, 4, 10], abs=0.02)
    assert set(result["estimators"].values()) == {"kalman"}
    assert 3 * found["homogeneous"]["final_error"] < found["tuned-linear"]["final_error"]
    for name in ("tables.tex", "details.tex", "trials.csv", "summary.csv"):
        assert "alpha" not in Path("c", name).read_text()


@pytest.mark.parametrize(
    "calibration", [{"time_constant": 0.07}, {"time_constant": 0.17}, {"gain": 16.3}, STICKY]
)
def test_the_peaks_stay_equal_on_another_calibration(calibration):
    ours, rival = (disc(name, calibration=calibration) for name in ("homogeneous", "tuned-linear"))
    assert ours.response["peak_voltage"] == pytest.approx(rival.response["peak_voltage"], abs=0.06)
    assert calibration is STICKY or ours.response["peak_voltage"] == pytest.approx(4, abs=0.06)
    assert at_the_end(ours)[0] < 2 or calibration is STICKY


def test_the_certificate_covers_the_calibrations_own_friction(cli):
    design = qh.default_design(STICKY, module="disc")
    np.testing.assert_allclose(design.D, 0.6 * design.B)
    assert disc(design).response["final_error"] < design.certificate.state_bounds[0] + COUNT / 2
    assert "up to 0.25, added to the input" in cli("design", "--module", "disc").out


def test_the_true_angle_has_the_encoders_zero():
    run = disc()
    rows = run.time >= run.events["swing_up_start"]
    assert np.abs(run.theta - run.true_state[:, 0])[rows].max() < 1.01 * COUNT


def test_the_mock_sdk_takes_a_calibration_of_the_disc():
    with qh.mock_hil(disc=True, plant={"time_constant": 0.15, "gain": 20}):
        run = disc(backend="quanser", voltage=([0.2, 1, 1.6], [4, 1, 0]))
    fit = qh.calibrate(run, module="disc")
    assert (fit.gain, fit.time_constant) == pytest.approx((20, 0.15), rel=0.02)
    with (
        pytest.raises(qh.InputError, match="negative"),
        qh.mock_hil(disc=True, plant={"dead_band": -0.2}),
    ):
        pass


def test_every_scenario_runs():
    result = qh.compare(module="disc", scenario="all", trials=1)
    assert all(trial["balanced"] for trial in result.trials)
    assert "pendulum" not in repr(result)
    assert result.plot().axes


@pytest.mark.parametrize(
    ("reference", "end"),
    [("step:-150", -150), ("move:20", 20), ("3", 3), (lambda t: 40 * t * t / (1 + t), 90)],
)
def test_the_angle_has_no_limit(reference, end):
    run = disc(reference=reference, duration=3)
    assert run.ended["cause"] == "completed"
    assert run.theta[-1] == pytest.approx(end, abs=0.05)


def test_the_feedforward_follows_a_sine():
    assert disc(reference="sine:2:0.5", duration=4).steady["theta_rms"] < COUNT


@pytest.mark.parametrize("compiled", [False, True])
def test_a_function_gets_two_states_and_one_angle(compiled):
    def law(x, angles):
        return -4.0 * x[0] - 0.2 * x[1] if len(x) == 2 and len(angles) == 1 else math.nan

    run = disc(numba.njit(law) if compiled else law)
    np.testing.assert_allclose(run.voltage, disc(PD).voltage, atol=1e-9)
    assert run.estimated_state.shape == run.true_state.shape == (len(run.time), 2)
    assert not hasattr(run, "alpha")


def test_the_estimate_is_of_the_state_when_the_voltage_arrives():
    run = disc(PD, plant={"friction": 0, "delay": 3e-3}, calibration={"delay": 3e-3})
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[900:1300]
    errors = [np.abs(run.estimated_state[rows, 1] - run.true_state[rows + k, 1]) for k in (3, 0)]
    assert errors[0].max() < errors[1].max() / 3


def test_a_transfer_function_of_the_angle():
    assert at_the_end(disc(control.tf([-0.4, -12], [1 / 300, 1])))[0] < 3


@pytest.mark.parametrize("part", ["integrator", "observer", "offset"])
def test_a_design_with_states_does_what_it_does_on_the_linear_plant(part):
    integral = {"integral_rate": 10} if part == "integrator" else {}
    design = qh.direct_design((A, B), mu=-0.2, rho=15, D=B, norm_floor=0.3, **integral)
    if not integral:
        design = qh.with_observer(design, [[1, 0]], rho=80, nu=0, input_offsets=part == "offset")
    run = disc(design, plant={"friction": 0.1}, reference="step:0.3", duration=3)
    assert part.replace("offset", "observer")[:7] in run.controller
    assert at_the_end(run)[0] < (3 if part != "observer" else 15)
    assert run.record["delay_margin"] > 1e-3


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "filter"}, {"controller_rate": 200}, {"loop_rate": 400}], ids=str
)
def test_the_delay_margin_is_where_the_mock_starts_to_oscillate(options):
    gain = [-12, -0.55] if "estimator" in options else [-90, -1.1]
    rate, own = options.get("loop_rate", 1000), {k: v for k, v in options.items() if k[0] != "l"}
    controller = make_controller(gain, calibration={"delay": 0}, module=DISC, **own)
    margin = controller.at_period(1 / rate).delay_margin(1 / rate)
    assert 1e-3 < margin < 5.2e-3

    def swing(delay):
        plant = {"delay": delay, "friction": 0}
        run = disc(gain, plant=plant, calibration={"delay": 0}, reference="step:0.05", **options)
        return at_the_end(run)[0] if run.ended["cause"] == "completed" else math.inf

    assert swing(0.8 * margin) < 8 < swing(1.15 * margin)


def test_the_mock_obeys_the_discs_equation():
    p = {"gain": 20, "time_constant": 0.09, "friction": 0.1, "dead_band": -0.2, "delay": 0}
    run = disc(voltage="step:2", plant=p, duration=1.5)
    rows = np.flatnonzero(run.mode == Mode.EXCITE)[1000:-1]
    exact = solve_ivp(
        lambda _, x: [x[1], (20 * (2 + 0.2 - 0.1) - x[1]) / 0.09],
        (0, 0.5),
        [run.true_state[rows[0], 0], 0],
        t_eval=np.arange(501) / 1000,
        rtol=1e-10,
    )
    np.testing.assert_allclose(run.true_state[rows], exact.y.T, atol=2e-3)


def test_the_shipped_disc_is_the_drop_in_mocks_and_near_the_manuals():
    shipped = load_disc_calibration().parameters
    derived = type(shipped).values_on_the_motor_of(qh.default_design().qube.calibration.parameters)
    assert dict(shipped) == pytest.approx(dict(derived), rel=1e-3)
    assert shipped.time_constant == pytest.approx(2.09e-5 * 8.4 / 0.042**2, rel=0.16)


def test_the_exports_repeat_the_tick(cli, tmp_path):
    assert cli("design", "--module", "disc").code == 0
    for kind in ("c", "mat"):
        assert cli("export", "design.json", "--format", kind, "--out", f"law.{kind}").code == 0
    library = ctypes.CDLL(str(compile_library(tmp_path / "law.c", tmp_path / "law.so", STRICT_C)))
    library.qube_homog_step.restype, state = ctypes.c_double, np.zeros(32)
    run = disc(design="design.json", plant="real_qubes", reference="step:20")
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[:-1]
    library.qube_homog_reset(state.ctypes, ctypes.c_double(0))
    volts = [
        library.qube_homog_step(state.ctypes, *map(ctypes.c_double, pair))
        for pair in zip(run.theta[rows], run.reference[rows], strict=True)
    ]
    np.testing.assert_allclose(volts, run.voltage[rows], atol=1e-6)
    assert scipy.io.loadmat("law.mat")["kalman_transition"].shape == (3, 3)


def test_the_log_the_scope_and_the_film_have_no_pendulum(cli):
    assert "pendulum" not in cli("run", "--module", "disc", "--duration", 2, "--out", "run").out
    assert "alpha" not in Path("run/samples.csv").read_text()
    assert cli("animate", "run", "--end", 1.4).code == 0
    assert cli("analyze", "run", "--format", "mat", "--json").json["theta_peak"] == 1
    assert "alpha" not in scipy.io.loadmat("run-analysis.mat")
    assert qh.load_run("run", start=2).time[0] == 2
    window = pytest.importorskip("qube_homog.presentation.scope.window", exc_type=ImportError)
    scope = window.LiveScope(Path("run"), print)
    scope.refresh()
    assert scope.curves["theta_dot"].getData()[1].max() > 10
    assert "control   homogeneous" in scope.status.text()


@pytest.mark.slow
def test_check(cli):
    result = cli("check", "--backend", "mock", "--module", "disc", "--json").json
    assert [each["status"] for each in result["checks"]][:5] == ["pass"] * 5
    wrong = cli("check", "--backend", "mock", "--fault", "wrong-module")
    assert (wrong.code, "--module disc" in wrong.out) == (3, True)


def test_the_first_lab():
    lab = runpy.run_path(ROOT / "examples/first_lab.py")
    errors, peaks = (lab["result"].values(name) for name in ("final_error", "peak_voltage"))
    assert errors["upgrade"].max() < 2 * COUNT < errors["PD"].max()
    np.testing.assert_allclose(peaks["upgrade"], peaks["PD"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"home": True}, "no end stops"),
        ({"controller": "paper"}, "for the disc"),
        ({"controller": [2, -35, 1.5, -3]}, "gain"),
        ({"fault": "off-centre"}, "needs a pendulum"),
        ({"plant": {"arm_inertia": 1e-4}}, "unknown key"),
        ({"plant": ROOT / "calibration/qube_servo2.toml"}, "describes the pendulum"),
        ({"design": ROOT / "calibration/qube_servo2_design.json"}, 'module="pendulum"'),
        ({"module": "disk"}, "Did you mean 'disc'"),
        ({"module": "pendulum", "controller": qh.default_design(module="disc")}, 'module="disc"'),
        ({"module": "pendulum", "plant": load_disc_calibration()}, "describes the disc"),
    ],
)
def test_what_is_for_the_other_module_is_refused(options, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(**{"module": "disc"} | options)
