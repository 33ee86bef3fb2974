"""Open-loop voltages, and the fit of the disc."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import chirp, square

import qube_homog as qh
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from tests.support import SAMPLES

TRUE = {"gain": 21.5, "time_constant": 0.127, "friction": 0.11, "dead_band": 0.07}


def applied(voltage, **options):
    run = qh.run(module="disc", voltage=voltage, duration=4, **options)
    rows = np.flatnonzero(run.mode == Mode.EXCITE)[:-1]
    return (run.time[rows] - run.events["swing_up_start"]).round(9), run.voltage[rows]


@pytest.mark.parametrize(
    ("voltage", "expected"),
    [
        (-1.5, lambda t: -1.5 + 0 * t),
        ("step:2", lambda t: 2.0 * (t >= 1)),
        ("square:2:0.5", lambda t: 2 * (t >= 1) * square(4 * np.pi * (t - 1 + 1e-7))),
        ("sine:2", lambda t: 2 * (t >= 1) * np.sin(np.pi * (t - 1))),
        ("chirp:1:2:30", lambda t: (t >= 1) * chirp(t - 1, 2, 3, 30, "logarithmic", -90)),
        ("chirp:1:30:2", lambda t: (t >= 1) * chirp(t - 1, 30, 3, 2, "logarithmic", -90)),
        (np.cos, np.cos),
        (
            ([1, 2, 2.5], [3, -1, 0.5]),
            lambda t: np.select([t < 1, t < 2, t < 2.5], [0, 3, -1], 0.5),
        ),
    ],
)
@pytest.mark.parametrize("rate", [1000, 400])
def test_the_motor_gets_the_voltage_that_was_asked_for(voltage, expected, rate):
    time, volts = applied(voltage, loop_rate=rate)
    np.testing.assert_allclose(volts, expected(time), atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n1,2\n3,-0.5\n",
        "Time (ms);Voltage (mV)\r\n0;0\r\n1000;2000\r\n3000;-500\r\n",
        "time,voltage\n0.0,0.000\n1.0,2.000\n3,-.5",
        "time,voltage\n0,0\n1,2\n3,-0.5\nEnd of the data\n",
        "t,theta,u\n0,5,0\n1,6,2\n3,7,-0.5\n",
    ],
)
def test_a_voltage_from_a_file(text):
    Path("volts.csv").write_text(text)
    time, volts = applied("volts.csv")
    np.testing.assert_array_equal(volts, np.select([time < 1, time < 3], [0, 2], -0.5))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("time,voltage\n0,1\n1,2\n2,3\n3,off\n", 5),
        ("time,voltage\n0 s,2\n1,2\n2,3\n3,0\n", 2),
        ("time,voltage\n0,1\n1,2\n2,3\nat 3,0\n", 5),
        ("time,voltage\n0,2V\n1,2\n2,3\n3,0\n", 2),
        ("time,voltage\n" + "".join(f"{k / 10},0.50\n" for k in range(30)) + "3,0", 32),
    ],
)
def test_no_row_of_a_file_is_left_out_in_silence(text, line):
    Path("rows.csv").write_text(text)
    with pytest.raises(qh.InputError, match=f"line {line}:"):
        applied("rows.csv")
    Path("rows.csv").write_text(text.replace("voltage", "angle"))
    with pytest.raises(qh.InputError, match=f"line {line}:"):
        qh.run(module="disc", reference="rows.csv", duration=3)


def test_a_voltage_without_a_time_is_refused():
    Path("rows.csv").write_text("time,voltage\n0.5,1\n1.5,2\n2.5,3\n,0\n")
    with pytest.raises(qh.InputError, match="0 V and no time"):
        applied("rows.csv")


def test_a_runs_voltage_can_be_played_again():
    first = qh.run(module="disc", duration=2, out="first")
    again = qh.run(module="disc", duration=2, voltage="first")
    np.testing.assert_allclose(again.theta, first.theta, atol=2 * COUNT)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"voltage": "step:11"}, "within 10 V"),
        ({"voltage": lambda t: t}, "15 V at 15 s"),
        ({"voltage": lambda t: np.nan}, "is nan"),
        ({"voltage": "step"}, "step:VOLTS"),
        ({"voltage": "step:1:2"}, "step:VOLTS"),
        ({"voltage": "chirp:1:0:5"}, "FROM_HZ"),
        ({"voltage": "chirp:1:1:400"}, "below 250 Hz"),
        ({"voltage": "move:1"}, "no voltage 'move'"),
        ({"voltage": np.sin, "duration": 4000, "out": "run"}, "an hour"),
        ({"voltage": 1, "reference": 0}, "`reference` would have no effect"),
        ({"voltage": 1, "controller": "vendor"}, "`controller` would have no effect"),
        ({"voltage": 1, "controller": np.zeros(4)}, "`controller` would have no effect"),
        ({"reference": "chirp:1"}, "no reference 'chirp'"),
    ],
)
def test_a_voltage_that_cannot_act_is_refused(options, words):
    with pytest.raises(qh.InputError, match=words):
        qh.run(**options)


def test_the_experiment_finds_every_parameter(cli):
    for seed in range(4):
        random = np.random.default_rng(seed)
        low, high = [19, 0.08, 0.02, -0.3, 0], [26, 0.14, 0.16, 0.25, 3e-3]
        plant = dict(zip([*TRUE, "delay"], random.uniform(low, high).tolist(), strict=True))
        fit = qh.calibrate(backend="mock", module="disc", plant=plant, out="disc.toml")
        assert (fit.notes, fit.uncertainty["friction"] < 0.01) == ([], True)
        for name, value in plant.items():
            assert getattr(fit, name) == pytest.approx(value, abs=3 * fit.uncertainty[name])
    result = cli("run", "--module", "disc", "--calibration", "disc.toml", "--duration", 2, "--json")
    assert result.json["response"]["final_error"] < 2 * COUNT


def test_one_step_cannot_tell_the_losses_and_says_what_that_costs():
    run = qh.run(module="disc", voltage="step:3", duration=2, plant=TRUE)
    fit = qh.calibrate(run, module="disc")
    assert (fit.friction, fit.dead_band) == (None, None)
    assert 0.5 < abs(fit.gain - TRUE["gain"]) < 2 * fit.uncertainty["gain"]
    assert fit.time_constant == pytest.approx(TRUE["time_constant"], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_log_with_small_voltages_is_right_or_refused(seed):
    plant = TRUE | {"dead_band": -0.3 + 0.15 * seed, "static_friction": 0.04}
    run = qh.run(module="disc", reference="square:0.5:1", duration=4, plant=plant)
    try:
        fit = qh.calibrate(run, module="disc")
    except qh.InputError as error:
        refusal = str(error)
    else:
        refusal = "do not determine"
        for name in ("gain", "time_constant"):
            assert getattr(fit, name) == pytest.approx(plant[name], abs=3 * fit.uncertainty[name])
    assert "do not determine" in refusal


@pytest.fixture(scope="module")
def recorded():
    """A log at 200 Hz from another integrator, which begins in motion."""
    time = np.arange(1200) / 200
    volts = np.array([3.0, 1, 0, -4, 0.6, -1])[time.astype(int)]

    def rates(t, x):
        v = volts[min(int(200 * t), 1199)]
        drive = np.sign(v) * (abs(v) - 0.07) - 0.11 * np.tanh(x[1] / 0.01)
        return [x[1], (21.5 * drive - x[1]) / 0.127]

    path = solve_ivp(rates, (0, 6), [0, -30], "LSODA", time, max_step=2e-3, rtol=1e-7)
    return time, np.round(path.y[0] / COUNT), volts


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("time,theta,voltage", lambda t, n, v: (t, n * COUNT, v), {}),
        (
            "Time (ms),Disc position (deg),Vm (mV)",
            lambda t, n, v: (1e3 * t, n / 2048 * 360, 1e3 * v),
            {},
        ),
        ("t,angle,u", lambda t, n, v: (t, (n / 2048 * 360 + 180) % 360 - 180, v), {}),
        ("t,encoder0,u", lambda t, n, v: (t, -n, v), {}),
        ("t,counts,u", lambda t, n, v: (t, (n + 32000 + 32768) % 65536 - 32768, v), {}),
        ("a,b", lambda t, n, v: (v, n), {"columns": "voltage,theta", "rate": 200}),
    ],
)
def test_other_peoples_logs(recorded, header, columns, options):
    np.savetxt("log.csv", np.transpose(columns(*recorded)), "%.7g", ",", header=header, comments="")
    fit = qh.calibrate("log.csv", module="disc", **options)
    assert {name: getattr(fit, name) for name in TRUE} == pytest.approx(TRUE, rel=0.02, abs=0.004)


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("time,speed,voltage", lambda t, n, v: (t, np.gradient(n), v), "not a speed"),
        ("time,theta [rad],voltage", lambda t, n, v: (t, n, v), "its units"),
        ("time,theta,voltage", lambda t, n, v: (t, n, v / 3), "A Qube's disc has about"),
        ("time,theta,voltage", lambda t, n, v: (t, n, 0 * v), "too little"),
        ("time,theta,voltage", lambda t, n, v: (t, n, v[::-1]), "residual"),
        ("time,theta,voltage", lambda t, n, v: (t, n, v * np.nan), "voltage"),
    ],
)
def test_a_log_that_would_mislead_is_refused(recorded, header, columns, words):
    np.savetxt("log.csv", np.transpose(columns(*recorded)), "%.7g", ",", header=header, comments="")
    with pytest.raises(qh.InputError, match=words):
        qh.calibrate("log.csv", module="disc")


@pytest.mark.parametrize(("true", "logged", "words"), [(10, 12, "12 V"), (5, 5.5, "negative")])
def test_a_voltage_that_was_logged_before_its_limit_is_warned_of(true, logged, words):
    run = qh.run(module="disc", voltage=([0.5, 1.5, 2.5], [true, 3, 0]), duration=4)
    rows = np.c_[run.time, run.theta, np.where(run.voltage == true, logged, run.voltage)]
    rows = rows[run.mode == Mode.EXCITE]
    np.savetxt("log.csv", rows, "%.7g", ",", header="time,theta,voltage", comments="")
    notes = qh.calibrate("log.csv", module="disc").notes
    assert any(note.startswith("Warning") and words in note for note in notes)


def test_a_misfit_does_not_average_out_in_a_long_log():
    def deviation(seconds):
        run = qh.run(module="disc", voltage=lambda t: [4, 1, -2, 0][int(t) % 4], duration=seconds)
        rows = np.c_[run.time, run.theta, run.voltage + 0.2][run.mode == Mode.EXCITE][::5]
        np.savetxt("log.csv", rows, "%.9g", ",", header="time,theta,voltage", comments="")
        return qh.calibrate("log.csv", module="disc").uncertainty["gain"]

    assert deviation(128) > 0.6 * deviation(8)


@pytest.mark.parametrize(
    ("module", "voltage"), [("disc", "square:3:0.3"), ("pendulum", "chirp:1:2:9")]
)
def test_our_own_loops_delay_beyond_the_limit_is_called_so(module, voltage):
    run = qh.run(module=module, voltage=voltage, duration=12, plant={"delay": 6e-3}, out="run")
    rows = np.genfromtxt("run/samples.csv", delimiter=",", names=True)
    rows["voltage"] = np.roll(run.voltage, -1)
    header = ",".join(rows.dtype.names)
    np.savetxt("run/samples.csv", rows, "%.9g", ",", header=header, comments="")
    fit = qh.calibrate("run", module=module)
    assert fit.calibration.parameters.delay == 6e-3
    assert any("can hold only 6 ms" in note for note in fit.notes)


def test_a_log_of_the_other_module_is_refused(cli, recordings):
    cli("calibrate", SAMPLES / "version3/run").assert_refused("Give --module disc")
    cli("calibrate", SAMPLES / "run", "--module", "disc").assert_refused("Give --module pendulum")
    real = recordings / "servo1_balance_prbs.csv"
    cli("calibrate", real, "--module", "disc").assert_refused("log of the disc")
