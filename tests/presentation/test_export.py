import ctypes
import dataclasses
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.linalg import expm
from scipy.signal import lfilter

import qube_homog as qh
from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT, INPUT_HISTORY
from qube_homog.logs.log import wrapped
from qube_homog.mock.device import MockDevice
from qube_homog.plants.pendulum.swing_filter import SwingFilter
from tests.runtime.test_users_parts import pumping
from tests.support import ROOT, STRICT_C, chain, compile_library, random_plant


def exported(cli, tmp_path, design, *more):
    qh.save_design(design, "design.json")
    assert cli("export", "design.json", "--format", "c", "--out", "law.c").code == 0
    flags = [*STRICT_C, "-Wmissing-prototypes", "-Wfloat-equal", *more]
    return ctypes.CDLL(str(compile_library(tmp_path / "law.c", tmp_path / "law.so", flags)))


def test_the_c_law_matches_python_to_a_nanovolt(cli, tmp_path, default):
    control = exported(cli, tmp_path, default[0]).qube_homog_control
    control.restype = ctypes.c_double
    states = np.random.default_rng(0).normal(size=(5000, 4)) * np.logspace(-9, 1, 5000)[:, None]
    states[:4] = [[0, 0, 0, 0], [np.nan, 0, 0, 0], [0, np.inf, 0, 0], [1e-200, 0, 0, 0]]
    found = [control(x.ctypes) for x in states]
    np.testing.assert_allclose(found, default[0].controller(states)[:, 0], rtol=0, atol=1e-9)


def test_an_unclamped_law_with_two_inputs_and_a_warm_start(cli, tmp_path):
    A, B, random = next(plant for plant in map(random_plant, range(99)) if plant[1].shape[1] == 2)
    design = qh.direct_design((A, B), mu=-0.6, rho=1)
    law = exported(cli, tmp_path, design).qube_homog_law
    law.restype, log_norm, u = ctypes.c_double, 0.0, np.empty(2)
    for x in random.normal(size=(300, len(A))) * 10 ** random.uniform(-8, 2, (300, 1)):
        log_norm = law(x.ctypes, ctypes.c_double(log_norm), u.ctypes)
        np.testing.assert_allclose(u, design.controller(x), rtol=0, atol=1e-9)


def test_the_mat_file_is_enough_to_evaluate_the_law(cli, default):
    qh.save_design(default[0], "design.json")
    assert cli("export", "design.json", "--format", "mat", "--out", "design.mat").code == 0
    m, x = scipy.io.loadmat("design.mat", squeeze_me=True), np.full(4, 1e-3)
    r = max(m["norm_floor"], min(m["norm_ceiling"], qh.homogeneous_norm(x, m["G_d"], m["P"])))
    u = m["K0"] @ x + r ** (1 + m["mu"]) * m["K"] @ expm(-np.log(r) * m["G_d"]) @ x
    assert u == pytest.approx(default[0].controller(x)[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: qh.direct_design(chain(3), mu=-0.4, rho=1, mu_outside=0.05),
        lambda: qh.sliding_mode_design(chain(3), [2, 3, 1], rho=1),
        lambda: dataclasses.replace(
            qh.direct_design(chain(3), mu=-0.4, rho=1), sampling=("semi-implicit", 0.01)
        ),
    ],
)
def test_every_static_law_is_exported(cli, tmp_path, make):
    design = make()
    control = exported(cli, tmp_path, design).qube_homog_control
    control.restype, ours = ctypes.c_double, design.sampled(0.01)
    states = np.random.default_rng(0).normal(size=(200, 3)) * np.logspace(-5, 4, 200)[:, None]
    states[:2] = [0, 0, 0], [1, 0, -2]
    for x in states:
        assert control(x.ctypes) == pytest.approx(ours(x)[0], rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("method", ["explicit", "semi-implicit"])
@pytest.mark.parametrize("parts", ["integrator", "observer", "integrator observer offsets"])
@pytest.mark.mostly_slow
def test_a_controller_with_states_matches_python(cli, tmp_path, method, parts):
    A, B, random = next(plant for plant in map(random_plant, range(99)) if plant[1].shape[1] == 2)
    rate = 1 if "integrator" in parts else None
    design = qh.direct_design((A, B), mu=-0.3, rho=1, integral_rate=rate, norm_floor=0.3)
    C = np.eye(len(A))
    if "observer" in parts:
        C = random.normal(size=(3, len(A)))[: len(A)]
        design = qh.with_observer(design, C, rho=4, input_offsets="offsets" in parts)
    design = dataclasses.replace(design, sampling=(method, 0.005))
    library, ours = exported(cli, tmp_path, design), design.sampled(saturation=3)
    state, u, x = np.ones(64), np.empty(2), random.normal(size=len(A))
    library.qube_homog_start(state.ctypes)
    for _ in range(1000):
        y, limits = C @ x, map(ctypes.c_double, (0.005, 3))
        library.qube_homog_update(state.ctypes, y.ctypes, *limits, u.ctypes)
        np.testing.assert_allclose(u, ours(y), rtol=1e-6, atol=1e-7)
        x = x + 0.005 * (A @ x + B @ (u + 0.2))
    assert cli("export", "design.json", "--format", "mat", "--out", "out.mat").code == 0
    assert ("observer" in scipy.io.loadmat("out.mat")) == ("observer" in parts)


def test_consistent_sampling_is_refused_by_name(cli):
    design = qh.direct_design(chain(2), mu=-0.3, rho=1)
    qh.save_design(dataclasses.replace(design, sampling=("consistent", 0.01)), "design.json")
    cli("export", "design.json", "--format", "c", "--out", "law.c").assert_refused("consistent")


class Discrete:
    def __init__(self, library, real=ctypes.c_double):
        self.library, self.state = library, np.zeros(64, real)
        library.qube_homog_reset.argtypes = [ctypes.c_void_p, real, real]
        library.qube_homog_step.argtypes = [ctypes.c_void_p, real, real, real]
        library.qube_homog_step.restype = real

    def start(self, theta, alpha):
        self.library.qube_homog_reset(self.state.ctypes, theta, alpha)

    def step(self, theta, alpha, reference):
        return self.library.qube_homog_step(self.state.ctypes, theta, alpha, reference)


OBSERVER, INTEGRAL = (
    (ROOT / f"examples/toolbox/{name}.toml").read_text() for name in ("observer", "integral")
)
IMPLICIT = "sampling = 'semi-implicit'\n"


@pytest.mark.parametrize(
    "spec",
    [
        "",
        "sample_period = 0.002",
        "[estimator]\nkind = 'filter'",
        OBSERVER,
        INTEGRAL,
        IMPLICIT + OBSERVER,
        IMPLICIT + INTEGRAL,
    ],
    ids=[
        "default",
        "500 Hz",
        "filter",
        "observer",
        "integral",
        "implicit observer",
        "implicit integral",
    ],
)
@pytest.mark.mostly_slow
def test_the_regulator_matches_the_step_to_a_nanovolt(monkeypatch, cli, tmp_path, spec):
    Path("spec.toml").write_text(spec + "\n")
    cli("design", "spec.toml", "--out", "qube.json")
    design = qh.load_design("qube.json")
    regulator = Discrete(exported(cli, tmp_path, design))
    options = {"reference": "square:0.5:4", "fault": ["push=3@8", "zero-error"], "spread": 0.1}
    # The export starts from the measurement, and not from the swing-up's filter.
    monkeypatch.setattr(SwingFilter, "modes", (Mode.PULSE,))
    options["swing_up"] = pumping
    runs = (qh.run(design, loop_rate=design.qube.loop_rate, seed=k, **options) for k in range(100))
    run = next(
        each for each in runs if each.balanced and not each.events["probes"]
    )  # it has no guards
    assert run.events["falls"] == 0
    first = np.argmax(run.mode == Mode.BALANCE)
    regulator.start(run.theta[first], run.alpha[first])
    # The tick knows the speeds and the last inputs from its swing-up.
    if design.qube.estimator.kind == "kalman" or design.observer:
        keep = np.exp(-150 / design.qube.loop_rate)
        angles = np.c_[run.theta, np.unwrap(run.alpha)][first // 2 : first + 1]
        steps = np.diff(angles, axis=0) * design.qube.loop_rate
        regulator.state[2:4] = lfilter([1 - keep], [1, -keep], steps, axis=0)[-1]
    else:
        regulator.state[2:4] = run.estimated_state[first, 2:]
    regulator.state[6 : 6 + INPUT_HISTORY] = run.voltage[first - 1 :: -1][:INPUT_HISTORY]
    rows = np.c_[run.theta, run.alpha, run.reference][first:-1]
    found = [regulator.step(*row) for row in rows]
    np.testing.assert_allclose(found, run.voltage[first:-1], rtol=0, atol=1e-9)
    assert regulator.step(np.nan, 0, 0) == regulator.step(0, 0.01, 0) == 0


def test_the_regulator_balances_the_mock_in_32_bit_floats(cli, tmp_path, default, parameters):
    regulator = Discrete(
        exported(cli, tmp_path, default[0], "-DQUBE_HOMOG_FLOAT", "-Wdouble-promotion"),
        ctypes.c_float,
    )
    device = MockDevice(parameters)
    device.open()
    device.start()
    device.card.watchdog_stop()
    device.state.x[1], volts, errors = 0.15, 0.0, []
    for k in range(8000):
        counts = device.exchange(-volts)
        angles = -counts[0] * COUNT, wrapped(counts[1] * COUNT + np.pi)
        if k == 0:
            regulator.start(*angles)
        volts = regulator.step(*angles, 0.4 * (k > 2000))
        errors.append(device.state.x[0] - 0.4)
    assert np.abs(errors[5000:]).max() < 0.015


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs arm-none-eabi-gcc")
def test_it_builds_for_a_cortex_m4_with_no_double_and_no_global(cli, default):
    qh.save_design(default[0], "design.json")
    cli("export", "design.json", "--format", "c", "--out", "law.c")
    flags = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -DQUBE_HOMOG_FLOAT -c"
    subprocess.run(["arm-none-eabi-gcc", *STRICT_C, *flags.split(), "law.c"], check=True)
    symbols = subprocess.check_output(["arm-none-eabi-nm", "law.o"], text=True).splitlines()
    kinds = {line.split()[-1]: line.split()[-2] for line in symbols}
    assert {name for name, kind in kinds.items() if kind == "U"} <= {
        "expf",
        "expm1f",
        "logf",
        "sqrtf",
        "memset",
        "memcpy",
        "memmove",
    }
    assert set(kinds.values()) <= set("TtrU")


def test_the_mat_file_is_enough_to_run_the_estimator(cli, default):
    qh.save_design(default[0], "design.json")
    cli("export", "design.json", "--format", "mat", "--out", "design.mat")
    m = scipy.io.loadmat("design.mat", squeeze_me=True)
    np.testing.assert_allclose(
        m["kalman_transition"][:4, :4], expm(m["A"] * m["sample_period"]), atol=1e-12
    )
    error = (np.eye(6) - m["kalman_correction"] @ m["kalman_measured"]) @ m["kalman_transition"]
    assert np.abs(np.linalg.eigvals(error)).max() < 1


def test_no_estimator_is_exported_whose_history_is_shorter_than_the_delay(cli):
    Path("spec.toml").write_text("sample_period = 1e-4\n")
    cli("design", "spec.toml")
    for kind in ("c", "mat"):
        assert cli("export", "design.json", "--format", kind, "--out", f"out.{kind}").code == 0
    assert "qube_homog_step" not in Path("out.c").read_text()
    assert "kalman_driving" not in scipy.io.loadmat("out.mat")


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_it_does_not_compile_without_its_tests_for_nan(cli, tmp_path, default, capfd, flag):
    with pytest.raises(subprocess.CalledProcessError):
        exported(cli, tmp_path, default[0], flag)
    assert "Add -fno-fast-math" in capfd.readouterr().err
    assert exported(cli, tmp_path, default[0], flag, "-fno-fast-math").qube_homog_step


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
@pytest.mark.parametrize("kind", ["pendulum", "disc", "observer", "integral", "semi-implicit"])
@pytest.mark.mostly_slow
def test_it_links_for_an_uno(cli, kind):
    if kind in ("pendulum", "disc"):
        qh.save_design(qh.default_design(module=kind), "design.json")
    else:
        cli("design", ROOT / f"examples/toolbox/{kind}.toml", "--out", "design.json")
    assert cli("export", "design.json", "--format", "c", "--out", "law.c").code == 0
    Path("main.c").write_text("int main(void) { return 0; }")
    flags = ["-std=gnu11", "-Os", "-mmcu=atmega328p", "-Wall", "-Werror", "-Wno-overflow"]
    subprocess.run(["avr-gcc", *flags, "law.c", "main.c", "-lm"], check=True)
