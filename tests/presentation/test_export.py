import ctypes

import numpy as np
import pytest
import scipy.io
from scipy.linalg import expm

import qube_homog as qh
from tests.support import STRICT_C, compile_library, random_plant


def exported(cli, tmp_path, design):
    qh.save_design(design, "design.json")
    assert cli("export", "design.json", "--format", "c", "--out", "law.c").code == 0
    flags = [*STRICT_C, "-Wmissing-prototypes", "-Wfloat-equal"]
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
