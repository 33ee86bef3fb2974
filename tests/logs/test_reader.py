import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

import qube_homog as qh
from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT
from qube_homog.logs import table as limits
from qube_homog.logs.log import wrapped
from tests.logs.support import HEADER, assert_same, read, text


def hanging_counts(rows):
    return np.rint(np.unwrap(wrapped(rows[:, 2] + np.pi)) / COUNT)


def with_angles(rows, theta, alpha):
    return np.column_stack([rows[:, 0], theta, alpha, rows[:, 3]])


FORMS = {
    "plain": text,
    "tabs": lambda r: text(r, delimiter="\t"),
    "spaces": lambda r: "# " + text(r, delimiter=" "),
    "semicolons and decimal commas": lambda r: text(r, delimiter=";").replace(".", ","),
    "byte-order mark": lambda r: text(r).encode("utf-8-sig"),
    "utf-16": lambda r: text(r, "t,θ,α,u").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda r: text(
        r * [1, 180 / np.pi, 180 / np.pi, 1], "t,Arm (°),Pendulum (°),Vm"
    ).encode("cp1252"),
    "order and case": lambda r: text(r[:, ::-1], "PLANT_INPUT, Alpha, Theta, T"),
    "title rows": lambda r: "Lab 3, group 2\nRate,500\n\n" + text(r) + "\nEnd of log\n",
    "units row": lambda r: text(r * [1e3, 1, 1, 1e3], HEADER + "\nms,rad,rad,mV"),
    "units in names": lambda r: text(
        r * [1e6, 1 / COUNT, 180 / np.pi, 1], "time_us,theta [counts],alpha_deg,u (V)"
    ),
    "unnamed milliseconds": lambda r: text(r * [1e3, 1, 1, 1]),
    "unnamed degrees": lambda r: text(r * [1, 180 / np.pi, 180 / np.pi, 1]),
    "counts from hanging": lambda r: text(
        with_angles(r, np.rint(r[:, 1] / COUNT), hanging_counts(r))
    ),
    "wrapped to a full turn": lambda r: text(with_angles(r, r[:, 1], r[:, 2] % (2 * np.pi))),
    "theta negated": lambda r: text(r * [1, -1, 1, 1]),
    "voltage negated": lambda r: text(r * [1, 1, 1, -1]),
    "raw signs from hanging": lambda r: text(
        with_angles(r, r[:, 1], hanging_counts(r) * COUNT) * [1, -1, 1, -1]
    ),
    "rounded factor": lambda r: text(
        with_angles(r, r[:, 1] / COUNT * 0.003, hanging_counts(r) * 0.003)
    ),
    "rounded factor, then wrapped": lambda r: text(
        with_angles(r, r[:, 1] / COUNT * 0.00307, hanging_counts(r) * 0.00307 % (2 * np.pi) - np.pi)
    ),
    "rounded degrees": lambda r: text(
        with_angles(r, r[:, 1] / COUNT * 0.176, hanging_counts(r) * 0.176)
    ),
    "extra columns": lambda r: text(np.c_[r[:, 1] * 3, r], "theta_dot," + HEADER).replace(
        "\n", ',"a, b"\n'
    ),
    "a row of totals": lambda r: text(np.vstack([r, r.sum(axis=0)])),
    "trailing delimiters": lambda r: text(r).replace("\n", ",\n"),
    "cut in a field": lambda r: text(r) + "6.2,0.0",
    "cut in the last number": lambda r: text(r, form=".9e") + "6.2,0,0,1.5",
    "no last line end": lambda r: text(r, form=".9e").rstrip(),
    "unknown names": lambda r: text(r, "t,a,b,c"),
    "common names": lambda r: text(r, "Time (s),motor_pos,pendulum_pos,Motor voltage (V)"),
    "names swapped": lambda r: text(r, "t,alpha,theta,u"),
    "paths as names": lambda r: text(r, "time,Model/theta:1,Model/alpha_meas:1,Model/Vm:1"),
    "quoted line breaks": lambda r: text(
        r, '"time\n(s)","theta\n(rad)","alpha\n(rad)",u,remark'
    ).replace("\n2.5,", ',"caught,\nat last"\n2.5,'),
    "a clock for each signal": lambda r: text(r[:, [0, 1, 0, 2, 0, 3]], "t,theta,t,alpha,t,u"),
    "a line for each signal": lambda r: text(r.T, ""),
    "cosines and sines": lambda r: text(
        np.c_[r[:, 0], np.cos(r[:, 1]), np.sin(r[:, 1]), np.sin(r[:, 2]), np.cos(r[:, 2]), r[:, 3]],
        "",
    ),
    "no header": lambda r: text(r[:, [0, 3, 2, 1]], ""),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_as_people_save_it_reads_like_a_clean_one(truth, form):
    assert_same(read(FORMS[form](truth)), truth)


def test_alpha_keeps_the_sign_that_it_has_in_the_file(truth):
    log = read(text(truth * [1, 1, -1, 1]))
    assert_same(log, truth, mirrored=True)
    assert "signs: theta and voltage negated, to agree with alpha" in log.inferred


@pytest.mark.parametrize("decimals", [3, 4])
def test_few_decimals_are_not_taken_for_a_rounded_factor(truth, decimals):
    assert_same(read(text(truth, form=f".{decimals}f")), truth, tolerance=0.51 * 10**-decimals)


def test_unquantised_degrees_are_told_by_the_motion(truth):
    noisy = truth + np.random.default_rng(0).normal(size=truth.shape) * [0, 1e-3, 1e-3, 0]
    assert_same(read(text(noisy * [1, 180 / np.pi, 180 / np.pi, 1])), noisy)


def test_uneven_steps_and_empty_cells(truth):
    kept = truth[np.random.default_rng(0).random(len(truth)) > 0.3]
    lines = text(kept).splitlines(keepends=True)
    lines[100] = f"{kept[99, 0]},,0.1,NaN\n"
    assert_same(read("".join(lines)), np.delete(kept, 99, axis=0))


@pytest.mark.parametrize("layout", ["vectors", "matrix", "rows", "simulink", "scopes"])
def test_mat_files(truth, layout):
    names = ["theta", "alpha", "Vm"]
    signals = np.array(
        [(truth[:, k + 1 : k + 2], name) for k, name in enumerate(names)],
        [("values", "O"), ("label", "O")],
    )
    content = {
        "vectors": dict(zip(["t", *names], truth.T, strict=True)) | {"gain": np.ones(4)},
        "matrix": {"data": truth},
        "rows": {"ans": truth.T},
        "simulink": {"out": {"time": truth[:, :1], "signals": signals}},
        "scopes": {name: truth[:, [0, k + 1]] for k, name in enumerate(names)},
    }[layout]
    assert_same(read(content, "log.mat"), truth)


@pytest.mark.parametrize(
    ("form", "message", "cure"),
    [
        (lambda r: text(r[:, 1:], "theta,alpha,u"), "--rate", {"rate": 500}),
        (lambda r: text(np.c_[np.arange(len(r)), r[:, 1:]]), "--rate", {"rate": 500}),
        (lambda r: text(r, "t,theta [turns],alpha,u"), "--units", {"units": "rad"}),
        (lambda r: text(r * [1, 1, 1, 1e3]), "--units mV", {"units": "mV"}),
        (
            lambda r: text(np.c_[r, r[:, 1] + 0.1], HEADER + ",Theta"),
            "which columns are the arm",
            {"columns": "theta=2"},
        ),
        (
            lambda r: text(np.c_[r[:, :2], np.cos(r[:, 2]), np.sin(r[:, 2]), r[:, 3]], ""),
            "--columns",
            {"columns": "time,theta,cos_alpha,sin_alpha,voltage"},
        ),
    ],
)
def test_what_the_data_do_not_settle_is_asked_for(truth, form, message, cure):
    with pytest.raises(InputError, match=message):
        read(form(truth))
    assert_same(read(form(truth), **cure), truth)


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        (lambda r: text(r[:500]) + "2.2,oops,0,0\n" + text(r[501:], ""), {}, "line 502: 'oops'"),
        (
            lambda r: text(r[:500]) + "2,2,0,1,0,3,1,5\n" + text(r[501:], ""),
            {},
            "line 502: it has 8",
        ),
        (lambda r: text(np.vstack([r, r])), {}, "time goes back"),
        (lambda r: text(r[:5]), {}, "too few"),
        (lambda r: text(r * [1, 0, 0, 0], "t,theta,alpha,u"), {}, "--alpha-zero"),
        (lambda r: text(r * [1, 1, 0, 0], "t,theta,alpha,u"), {}, "residual of 100 %"),
        (lambda r: text(r[::25]), {}, "sampled too slowly"),
        (lambda _: "just some words\n", {}, "no table"),
        (lambda _: bytes(range(256)) * 9, {}, "no table"),
        (lambda _: b"MATLAB 5.0 and then nothing", {"name": "log.mat"}, "Cannot read"),
    ],
)
def test_nothing_is_misread_silently(truth, form, options, message):
    with pytest.raises(InputError, match=message):
        read(form(truth), **options)


def test_a_log_past_the_limit_is_refused_from_its_head(truth, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 1000)
    with pytest.raises(InputError, match="the limit is"):
        read(text(np.vstack([truth] * 4)))


def test_all_that_is_missing_is_asked_for_at_once_with_a_command_that_works(cli, truth):
    rows = np.c_[truth[:, 1:], truth[:, 1] + 0.1] * [1, 1, 1e3, 1]
    Path("my log.csv").write_text(text(rows, "theta,alpha,u,Theta"))
    refusal = cli("analyze", "my log.csv")
    refusal.assert_refused("which columns", "the voltage's unit", "samples a second")
    command = shlex.split(refusal.err.splitlines()[-1])
    assert command[command.index("--rate") + 1] == "500"
    assert cli(*command[1:]).code == 0


def test_streams_at_two_rates_in_one_table(truth):
    lines = [f"{t},,{theta},{alpha}" for t, theta, alpha, _ in truth]
    lines += [f"{t},{volts},," for t, _, _, volts in truth[::3]]
    log = read(
        "\n".join(["t,Vm,theta,alpha", *sorted(lines, key=lambda x: float(x.split(",")[0]))]) + "\n"
    )
    held = np.repeat(truth[::3, 3], 3)[: len(truth)]
    assert_same(log, np.c_[truth[:, :3], held])


def test_smoothed_degrees_are_not_taken_for_counts(truth):
    rows = truth[truth[:, 0] > truth[-1, 0] - 1.9] * [1, 180 / np.pi, 180 / np.pi, 1]
    rows[:, 1:3] = uniform_filter1d(rows[:, 1:3], 7, axis=0) * 1.0003
    try:
        log = read(text(rows, "t,theta,alpha,u"))
        assert "theta: in deg" in log.inferred or "angles' unit" in " ".join(log.warnings)
        assert "theta: in counts" not in log.inferred
    except InputError as error:
        assert "--units" in str(error)  # noqa: PT017 (asking is as right as inferring)


def test_a_reference_in_another_unit_than_the_arm():
    run = qh.run(reference="square:0.4:3")
    rows = np.c_[run.time, run.theta / COUNT, run.alpha / COUNT, run.voltage, run.reference][
        6000::2
    ]
    log = read(text(rows, "t,theta,alpha,Vm,theta_ref"))
    assert np.abs(log.reference).max() == pytest.approx(0.4)
    assert "reference: in rad, since the arm follows it so" in log.inferred


def test_our_own_names_in_a_strangers_file_are_no_proof_of_an_upright_zero(truth):
    hanging = truth * [1, 1, 0, 1] + [0, 0, 1, 0] * (0.05 * np.sin(3 * truth[:, 0] ** 2))[:, None]
    with pytest.raises(InputError, match="--alpha-zero"):
        read(dict(zip(HEADER.split(","), hanging.T, strict=True)), "log.mat")


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("degrees_smoothed.csv", {}, (0.7129, 0.01046)),
        ("voltage_dropped.mat", {}, (0.3157, 0.007932, 0.3755)),
        ("reference_unit.csv", {}, (0.1466,)),
        ("leftover_scope.mat", {"rate": 500}, (0.3177, 0.007818)),
        ("matrix_names.mat", {"columns": "reference=theta_log.2"}, (0.263,)),
        *(
            (name, {}, (0.3119, 0.00802, 0.3719))
            for name in (
                "with_object.mat",
                "matrix_names.mat",
                "two_streams.csv",
                "log.lvm",
                "common_names.csv",
            )
        ),
    ],
)
def test_the_logs_that_imitate_real_faults(faulty_logs, name, options, expected):
    result = qh.analyze(faulty_logs / name, **options)
    found = (result.theta_rms, result.alpha_rms, result.voltage_rms)
    assert found[: len(expected)] == pytest.approx(expected, rel=2e-3)


def test_the_logs_among_them_that_hold_no_balancing(faulty_logs, parameters):
    with pytest.raises(InputError, match="no balancing to measure"):
        qh.analyze(faulty_logs / "slow_pass.csv")
    joined, held = (
        qh.calibrate(faulty_logs / name) for name in ("one_file_a_signal", "arm_held.csv")
    )
    assert [joined.pendulum_frequency, held.pendulum_frequency] == pytest.approx([11, 11], abs=0.01)
    assert joined.arm_inertia == pytest.approx(2.78e-4, rel=0.005)
    assert (held.arm_inertia, held.parameters.arm_inertia) == (None, parameters.arm_inertia)


@pytest.mark.parametrize(
    ("name", "options", "told"),
    [
        ("input_output_pairs.mat", {"rate": 500}, 3),
        ("unnamed_then_handled.mat", {"end": 6.5}, 3),
        ("no_time_125_hertz.csv", {"rate": 125}, 3),
        ("no_extensions", {}, 3),
        ("normalised_input.csv", {}, 2),
        ("driven_without_voltage.csv", {}, 1),
        ("arm_still_unnamed.mat", {}, 1),
    ],
)
def test_the_logs_that_once_gave_a_wrong_calibration(faulty_logs, name, options, told):
    fit, truth = qh.calibrate(faulty_logs / name, **options), [11.0, 2.8e-4, 4.3e-3]
    found = [fit.pendulum_frequency, fit.arm_inertia, fit.torque_per_volt]
    assert found[:told] == pytest.approx(truth[:told], rel=0.01)
    assert not any(found[told:])
    assert "Warning" not in str(fit)


def test_a_pendulum_that_is_no_qube_is_measured_as_stated(faulty_logs):
    result = qh.analyze(faulty_logs / "long_pendulum.csv", units="deg", rate=500)
    assert (result.theta_rms, result.alpha_rms) == pytest.approx((0.396, 0.024), abs=1e-3)
    assert "a Qube's at 11" in result.notices[0]
