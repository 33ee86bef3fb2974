from pathlib import Path

import numpy as np
import pytest
import scipy.io

from qube_homog._base.errors import InputError
from qube_homog.logs import log as limits
from qube_homog.logs.log import ReadOptions, wrapped
from qube_homog.logs.reader import read_log
from qube_homog.mock.device import MockDevice
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.simulation import simulate
from tests.support import between

HEADER = "time,theta,alpha,voltage"


@pytest.fixture(scope="module")
def truth(parameters, homogeneous):
    """A swing-up and a catch at 500 Hz, as the columns t, θ, α, V."""
    run = between(
        simulate(MockDevice(parameters), homogeneous.constants, Settings(duration=5)), 0, 5
    )
    return np.column_stack([run[name][::2] for name in HEADER.split(",")])


def text(rows, header=HEADER, delimiter=",", form=".12g"):
    lines = [delimiter.join(format(value, form) for value in row) for row in rows]
    return "\n".join([header.replace(",", delimiter)] * bool(header) + lines) + "\n"


def read(content, name="log.csv", **options):
    path = Path(name)
    if isinstance(content, dict):
        scipy.io.savemat(path, content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, ReadOptions(**options))


def assert_same(log, truth, mirrored=False, tolerance=1e-6):
    sign = -1 if mirrored else 1
    np.testing.assert_allclose(log.time - log.time[0], truth[:, 0] - truth[0, 0], atol=1e-6)
    np.testing.assert_allclose(sign * log.theta, truth[:, 1], atol=tolerance)
    np.testing.assert_allclose(wrapped(sign * log.alpha - truth[:, 2]), 0, atol=tolerance)
    np.testing.assert_allclose(sign * log.voltage, truth[:, 3], atol=tolerance)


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
        (lambda r: text(r, "t,a,b,u"), "--columns theta=", {"columns": "theta=a,alpha=3"}),
        (lambda r: text(r, "t,theta [turns],alpha,u"), "--units", {"units": "rad"}),
        (lambda r: text(r * [1, 1, 1, 1e3]), "--units mV", {"units": "mV"}),
        (
            lambda r: text(np.c_[r, r[:, 1] * 2], HEADER + ",Theta"),
            "both named",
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
        (text, {"rate": 1000}, "swings at 22"),
        (text, {"alpha_zero": "hanging"}, "motion shows"),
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
