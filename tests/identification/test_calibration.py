import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qube_homog._base.documents import write_document
from qube_homog._base.errors import InputError
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity
from qube_homog.core.qube import COUNT
from qube_homog.experiments.tuning.ensemble import Plants
from qube_homog.identification import fit
from qube_homog.identification.calibrate import doubts
from qube_homog.identification.fit import fit_logs
from qube_homog.logs.log import Log
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import parse_faults
from qube_homog.plants.pendulum.experiment import EXPERIMENT_LENGTH
from qube_homog.plants.pendulum.parameters import Calibration, load_calibration
from qube_homog.runtime.simulation import simulate
from tests.support import ROOT, between, read_samples

SWING_UP_OPTIONS = (
    "--columns",
    "cos_theta,sin_theta,cos_alpha,sin_alpha,-,-,voltage",
    "--rate",
    100,
)


def experiment(plant, homogeneous, fault=None, span=(0, 99), driven=True):
    device = MockDevice(plant, faults=parse_faults(fault))
    run = simulate(device, homogeneous, Task(activity=Activity.EXCITE, duration=EXPERIMENT_LENGTH))
    rows = between(run, *span)
    assert device.state.widest_arm < 1.3
    return Log(
        Path("log"),
        rows["time"],
        rows["theta"],
        np.unwrap(rows["alpha"]),
        rows["voltage"] if driven else None,
    )


def test_the_experiment_recovers_the_mock(parameters, homogeneous):
    tolerances = dict.fromkeys(
        ("arm_inertia", "pendulum_inertia", "coupling", "torque_per_volt"), 0.03
    )
    tolerances |= dict.fromkeys(("arm_friction", "arm_damping", "cable_stiffness"), 0.2)
    damping_errors = []
    for case in Plants(parameters, 0.25).unseen(8):
        fit = fit_logs([experiment(case.plant, homogeneous)], parameters)
        for name, tolerance in tolerances.items():
            assert fit.values[name] == pytest.approx(getattr(case.plant, name), rel=tolerance)
        assert fit.values["delay"] == pytest.approx(case.plant.delay, abs=1e-4)
        damping_errors.append(abs(fit.values["pendulum_damping"] / case.plant.pendulum_damping - 1))
        assert fit.values["pendulum_friction"] == pytest.approx(
            case.plant.pendulum_friction, abs=2e-6
        )
    # The pivot's two losses trade off against each other, by how the counts happen to fall.
    assert np.median(damping_errors) < 0.1
    assert max(damping_errors) < 0.5


@pytest.mark.parametrize("dead_band", [0.0, 0.03, 0.16])
def test_a_dead_band_is_fitted_where_the_log_shows_one(parameters, homogeneous, dead_band):
    log = experiment(parameters.model_copy(update={"dead_band": dead_band}), homogeneous)
    fit = fit_logs([log], parameters)
    assert ("dead_band" in fit.uncertainty) == bool(dead_band)
    assert fit.values["dead_band"] == pytest.approx(dead_band, abs=0.004)
    assert fit.values["torque_per_volt"] == pytest.approx(parameters.torque_per_volt, rel=0.01)


def test_a_vague_dead_band_is_kept_whatever_the_first_look_said(
    parameters, homogeneous, monkeypatch
):
    log = experiment(parameters.model_copy(update={"dead_band": 0.1}), homogeneous)
    monkeypatch.setattr(fit, "_dead_band", lambda *_: (True, 0.0))
    monkeypatch.setattr(fit, "_VAGUEST_DEAD_BAND", 1e-6)
    assert "dead_band" not in fit_logs([log], parameters).uncertainty


def test_held_out_blocks_do_not_enter_the_fit(parameters, homogeneous):
    log = experiment(parameters, homogeneous)
    before = fit_logs([log], parameters).values
    age = (log.time - log.time[0]) % 5
    log.voltage[(age > 2.05) & (age < 2.95)] *= 1.1
    assert fit_logs([log], parameters).values == pytest.approx(before, rel=1e-6)


def test_a_free_decay_cannot_tell_the_motor(parameters, homogeneous):
    prior = parameters.model_copy(update={"torque_per_volt": 0.007})
    fit = fit_logs([experiment(parameters, homogeneous, span=(43.1, 52.9), driven=False)], prior)
    assert {"torque_per_volt", "delay"}.isdisjoint(fit.uncertainty)
    assert fit.values["torque_per_volt"] == 0.007
    assert fit.values["arm_inertia"] == pytest.approx(parameters.arm_inertia, rel=0.05)


def test_a_log_that_is_disturbed_throughout_is_refused(parameters, homogeneous):
    pushes = [f"push={2 * (-1) ** k}@{2 + k}" for k in range(16)]
    log = experiment(parameters, homogeneous, pushes, (0, 16))
    with pytest.raises(InputError, match=r"cannot explain.*residual is \d+ %"):
        fit_logs([log], parameters)


def test_a_large_residual_is_pointed_out(parameters, homogeneous):
    log = experiment(parameters, homogeneous)
    log.voltage[:] += 0.5 * np.sin(9 * log.time)
    assert "residual is large" in doubts(fit_logs([log], parameters), parameters)[0]


def test_a_push_is_left_out_and_named(parameters, homogeneous):
    prior = parameters.model_copy(update={"arm_inertia": 4e-4})
    fit = fit_logs([experiment(parameters, homogeneous, "push=3@48")], prior)
    assert fit.values["arm_inertia"] == pytest.approx(parameters.arm_inertia, rel=0.02)
    assert re.search(r"leaves out 47\.\d to 48\.\d s", " ".join(fit.notes))


def test_a_swing_with_the_arm_held_gives_the_pendulum_and_keeps_the_rest(parameters):
    def swing(_, x):
        return x[1], 144 * np.sin(x[0]) - 0.06 * x[1]

    time = np.arange(6000) / 500
    alpha = solve_ivp(swing, (0, 12), [2.0, 0], t_eval=time, rtol=1e-9).y[0]
    fit = fit_logs([Log(Path("log"), time, 0 * time, COUNT * np.rint(alpha / COUNT))], parameters)
    assert fit.values["pendulum_frequency"] == pytest.approx(12, rel=1e-3)
    assert {"arm_inertia", "coupling", "arm_friction"}.isdisjoint(fit.uncertainty)
    assert fit.values["coupling"] == parameters.coupling


def test_start_and_end_choose_the_part_that_is_fitted(cli):
    cli("run", "--duration", 6, "--out", "run")
    assert cli("calibrate", "run", "--start", 1.2, "--end", 5).code == 0
    cli("calibrate", "run", "--start", 6.5).assert_refused("too little motion")
    cli("calibrate", "run", "--start", 5, "--end", 2).assert_refused("not before --end")
    cli("calibrate", "--backend", "mock", "--start", 0).assert_refused("--start is for logs")


@pytest.mark.renders
@pytest.mark.slow
def test_the_command_makes_a_file_that_design_and_run_take(cli, parameters):
    write_document(
        Calibration(parameters=parameters.model_copy(update={"arm_inertia": 3.3e-4})),
        Path("plant.json"),
    )
    assert "arm_inertia" in cli("calibrate", "--backend", "mock", "--calibration", "plant.json").out
    fitted = load_calibration(Path("calibration.toml"))
    assert fitted.parameters.arm_inertia == pytest.approx(3.3e-4, rel=0.03)
    assert fitted.board.type == "mock"
    assert read_samples(next(Path("runs").iterdir()))["time"][-1] < 90
    assert Path("calibration.png").exists()
    assert cli("design", "--calibration", "calibration.toml").code == 0
    assert cli("run", "--design", "design.json", "--json").json["events"]["upright_after"] < 8


@pytest.mark.parametrize(
    ("name", "frequency", "inertia", "motor"),
    [
        ("servo2_fall_from_upright", 11.03, 2.79e-4, None),
        ("servo2_free_decay", 11.03, 2.76e-4, None),
        ("servo2_swing_up", 11.01, 2.91e-4, 4.4e-3),
        ("servo1_balance_prbs", 11.22, 2.75e-4, 4.4e-3),
    ],
)
def test_real_logs_give_the_reference_fits(cli, recordings, name, frequency, inertia, motor):
    result = cli(
        "calibrate", recordings / f"{name}.csv", "--json", *SWING_UP_OPTIONS * ("swing" in name)
    ).json
    assert result["pendulum_frequency"] == pytest.approx(frequency, rel=0.01)
    assert result["arm_inertia"] == pytest.approx(inertia, rel=0.05)
    assert result["torque_per_volt"] == (motor and pytest.approx(motor, rel=0.05))


def test_the_shipped_calibration_is_what_the_tool_makes(cli, recordings, parameters):
    assert cli("calibrate", *sorted(recordings.glob("servo2_*.csv")), *SWING_UP_OPTIONS).code == 0
    assert load_calibration(Path("calibration.toml")).parameters.model_dump() == pytest.approx(
        parameters.model_dump(), rel=1e-3
    )


@pytest.mark.slow
def test_the_mock_behaves_like_the_recordings(recordings):
    table = runpy.run_path(ROOT / "scripts/validate_mock.py")["validate"](recordings)
    for _, mock in (table["fall"], table["decay"]):
        assert mock["period with the arm moving, s"] == pytest.approx(0.40, abs=0.02)
        assert mock["period with the arm stuck, s"] == pytest.approx(0.57, abs=0.02)
    real, mock = table["balance, default calibration"]
    assert 0.62 <= mock["period, s"] <= 0.78
    # The mock's cycle is 9 counts and the real one 11; docs/calibration.md lists the miss.
    assert mock == pytest.approx(real, rel=0.2)


@pytest.mark.slow
def test_quiet_balancing_neither_biases_the_delay_nor_looks_handled(cli, parameters):
    cli("run", "--duration", 200, "--out", "run")
    result = cli("calibrate", "run", "--json").json
    assert result["delay"] == pytest.approx(parameters.delay, abs=4e-4)
    assert not any("handled" in note for note in result["notes"])
