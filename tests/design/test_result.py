import dataclasses
import json

import numpy as np
import pytest
from scipy.linalg import block_diag

import qube_homog as qh
from qube_homog.design.finding import lmi
from qube_homog.design.sampling import zero_order_hold
from tests.support import chain, recheck


def test_a_design_is_immutable(default):
    design = default[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.mu = 0
    for matrix in (design.X, design.K, design.certificate.poles, design.controller.law.root):
        with pytest.raises(ValueError, match="read-only"):
            matrix[0] = 0


def test_the_file_keeps_every_digit(default, tmp_path):
    qh.save_design(default[0], tmp_path / "design.json")
    loaded = qh.load_design(tmp_path / "design.json")
    assert loaded.qube == default[0].qube
    assert loaded.controller(np.full(4, 0.003)) == default[0].controller(np.full(4, 0.003))


@pytest.mark.parametrize(
    ("key", "factor", "message"),
    [
        ("X", 0.9, "invariance"),
        ("K", -1, "invariance"),
        ("beta", 3, "invariance"),
        ("D", 1.1, "invariance"),
        ("K0", 1.001, "A G0"),
        ("G0", 1.001, "A G0"),
        ("G_d", 1.001, "G_d is not"),
        ("mu", 0.9, "G_d is not"),
        ("X", np.nan, "finite"),
        ("norm_ceiling", 0.5, "norm_ceiling"),
    ],
)
def test_an_edited_file_is_refused(default, tmp_path, key, factor, message):
    path = tmp_path / "design.json"
    qh.save_design(default[0], path)
    content = json.loads(path.read_text())
    path.write_text(json.dumps({**content, key: (factor * np.array(content[key])).tolist()}))
    with pytest.raises(qh.InputError, match=message):
        qh.load_design(path)


def test_a_solver_that_claims_success_is_not_believed(monkeypatch):
    honest = lmi.improve

    def too_small(*arguments):
        frame, gain = honest(*arguments)[0]
        return (frame.then(np.diag([0.9, 0.5])), gain), False

    monkeypatch.setattr(lmi, "improve", too_small)
    design = qh.least_trace_design(chain(2), mu=-0.5, max_pole_radius=5)
    assert recheck(design)[0] == []


def is_stable_with_delay(design, gain, period, samples):
    F, G = zero_order_hold(design.A, design.B, period)
    n, m = G.shape
    loop = block_diag(F, np.eye(m * samples, k=-m))
    loop[:n, -m:], loop[n : n + m, :n] = G, gain
    return np.abs(np.linalg.eigvals(loop)).max() < 1


@pytest.mark.parametrize("inputs", [1, 2])
def test_the_delay_margin_agrees_with_the_eigenvalues_of_the_delayed_loop(default, inputs):
    random = np.random.default_rng(2)
    plant = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    design = default[0] if inputs == 1 else qh.direct_design(plant, mu=-0.5, rho=6, norm_floor=0.5)
    samples = design.delay_margin(1e-3) / 1e-3

    def all_stable(delay):
        return all(
            is_stable_with_delay(design, gain, 1e-3, delay) for gain in design.frozen_gains()
        )

    assert all_stable(int(samples - 0.05))
    assert not all_stable(int(samples + 1.05))
    assert dataclasses.replace(design, norm_floor=None).delay_margin(1e-3) == 0
