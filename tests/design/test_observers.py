"""The observer's proof, attacked from inside its assumptions."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import nnls

import qube_homog as qh
from qube_homog._base.exact import rounded
from qube_homog.core.qube import COUNT
from qube_homog.plants.spec import design_from_file
from tests.support import ROOT, chain, random_plant

NOISE = 0.01


def observed(seed, **options):
    A, B, random = random_plant(seed)
    clamps = [{}, {"norm_floor": 0.2, "norm_ceiling": 3}][seed % 2]
    law = qh.direct_design((A, B), mu=-0.15, rho=1, **clamps)
    C = random.normal(size=(min(2, len(A)), len(A)))
    return qh.with_observer(law, C, rho=4, noise=NOISE, **options), random


def sphere(random, count, size):
    points = random.normal(size=(count, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_slow
def test_no_noise_or_disturbance_pushes_the_error_out_at_any_gain(seed):
    design, random = observed(seed, output_offsets=[1] * (seed == 3))
    own, (A, B, D) = design.observer, design.plant
    (A, _, C), inverse = own.model(A, B), np.linalg.inv(own.F)
    push = inverse[:, : len(D)] @ D @ np.linalg.inv(np.linalg.cholesky(design.Q)).T
    assert own.nu < 0
    for error in np.geomspace(1e-4, 100, 25):
        S = inverse @ own.gain(error)
        loop, z = inverse @ A @ own.F + S @ C @ own.F, sphere(random, 2000, len(A))
        free = np.einsum("ij,ij->i", z @ loop.T, z)
        assert free.max() <= -design.certificate.observer.decay_rate
        worst = NOISE * np.linalg.norm(z @ S, axis=1) + np.linalg.norm(z @ push, axis=1)
        assert (free + worst).max() < 0


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_slow
def test_the_loop_through_it_keeps_its_bounds_under_noise_that_pushes_outwards(seed):
    design = observed(seed)[0]
    (A, B, D), own, bounds = design.plant, design.observer, design.certificate.observer
    entry, P = D @ np.linalg.inv(np.linalg.cholesky(design.Q)).T, np.linalg.inv(own.F @ own.F.T)
    controller, x, step = design.sampled(2e-3), np.zeros(len(A)), 2e-3
    for _ in range(2500):
        error = controller.estimate - x
        outwards = P @ error if error.any() else np.ones(len(A))
        noise, omega = (-each.T @ outwards for each in (own.gain(1), entry))
        u = controller(own.C @ x + NOISE * noise / np.linalg.norm(noise))
        x = x + step * (A @ x + B @ u + entry @ omega / np.linalg.norm(omega))
        assert (np.abs(error) <= bounds.error_bounds).all()
        assert (np.abs(x) <= bounds.state_bounds).all()
    assert 0.02 < error @ P @ error < 1


def test_the_estimates_set_is_invariant_against_the_worst_innovation():
    design = qh.with_observer(
        qh.direct_design(chain(2), mu=-0.3, rho=1), [1, 0], rho=5, noise=NOISE
    )
    (A, B, _), own, law = design.plant, design.observer, design.controller
    bounds = design.certificate.observer
    widths = bounds.state_bounds - bounds.error_bounds
    norms = np.geomspace(1e-6, 1e9, 121)
    metric = min(
        map(law.level_metric, norms),
        key=lambda W: abs(np.linalg.norm(np.linalg.inv(W), axis=1)[0] - widths[0]),
    )
    z = sphere(np.random.default_rng(0), 2000, 2)
    x = z @ np.linalg.inv(metric).T
    assert np.abs(x).max(axis=0) == pytest.approx(widths, rel=1e-3)
    free = np.einsum("ij,ij->i", (x @ A.T + law(x) @ B.T) @ metric.T, z)
    for error in np.geomspace(1e-3, 10, 9):
        push = np.abs(z @ metric @ own.gain(error))[:, 0] * (bounds.error_bounds[0] + NOISE)
        assert (free + push).max() < 0


@pytest.mark.parametrize("degrees", [{"nu": -0.2}, {"nu": -0.1, "nu_outside": 0.3}, {"nu": 0.2}])
def test_every_gain_is_a_mixture_of_the_corners_and_has_the_defining_form(degrees):
    law = qh.direct_design(chain(3), mu=0, rho=1)
    own = qh.with_observer(law, [1, 0, 0], rho=1, floor=0.05, ceiling=9, **degrees).observer
    corners = np.array([[*rounded(each).flat, 1] for each in own.corners()]).T
    for size in np.geomspace(0.05, 9, 15):
        assert nnls(corners, np.append(own.gain(size), 1))[1] < 1e-9
        nu = degrees.get("nu_outside", own.nu) if size > 1 else own.nu
        expected = own.L0 + size**nu * expm(nu * np.log(size) * own.G0) @ own.L
        np.testing.assert_allclose(own.gain(size), expected)


@pytest.mark.parametrize(
    "edit", [{"floor": 1e-9}, {"ceiling": None}, {"noise": 1.0}, {"beta": 100.0}, {"nu": -0.3}]
)
def test_a_file_that_claims_more_than_was_proved_is_refused(edit):
    design = qh.with_observer(
        qh.direct_design(chain(3), mu=0, rho=1), [1, 0, 0], rho=4, noise=NOISE
    )
    qh.save_design(design, "design.json")
    kept = qh.load_design("design.json").certificate.observer
    np.testing.assert_array_equal(kept.state_bounds, design.certificate.observer.state_bounds)
    content = json.loads(Path("design.json").read_text())
    content["observer"] |= edit
    Path("design.json").write_text(json.dumps(content))
    with pytest.raises(qh.DesignError, match="observer"):
        qh.load_design("design.json")


def test_what_cannot_be_proved_says_so():
    law = qh.direct_design(chain(3), mu=0, rho=1)
    for options in ({}, {"floor": 1e-9, "ceiling": 1e9}):
        certificate = qh.with_observer(law, [1, 0, 0], nu=-0.3, rho=1, **options).certificate
        assert certificate.observer is None
        assert "is not proved" in certificate.notes[-1]
        with pytest.raises(qh.DesignError, match="Leave out nu"):
            qh.with_observer(law, [1, 0, 0], nu=-0.3, rho=1, noise=0.1, **options)
    pi = qh.direct_design(chain(3), mu=0, rho=1, integral_rate=1)
    assert np.isinf(qh.with_observer(pi, [1, 0, 0], rho=3).certificate.observer.state_bounds).all()


def test_offsets_are_found_and_cancelled():
    law = qh.direct_design(chain(2), mu=0, rho=1, D=[[0], [1]])
    design = qh.with_observer(law, [1, 0], rho=5, input_offsets=True)
    result = qh.simulate(design, [1, 0], 20, disturbance=0.7)
    assert (result.offsets[-1, 0], abs(result.x[-1]).max()) == pytest.approx((0.7, 0), abs=1e-5)
    with pytest.raises(qh.DesignError, match="not observable"):
        qh.with_observer(law, [1, 0], rho=5, output_offsets=[0])
    with pytest.raises(qh.InputError, match="List rows of C"):
        qh.with_observer(law, [1, 0], rho=5, output_offsets=[1])
    for listed in ({"noise": [0.1]}, {"input_offsets": [0]}):
        with pytest.raises(qh.InputError, match="Give no list"):
            qh.with_observer(law, [1, 0], rho=5, **listed)


def test_ordinary_requests_end_in_no_traceback():
    for n, C, nu, rho in ((8, np.eye(1, 8), -0.05, 30), (2, np.eye(2), -1, 1)):
        design = qh.with_observer(qh.direct_design(chain(n), mu=0, rho=1), C, nu=nu, rho=rho)
        assert design.observer.nu == nu


@pytest.mark.parametrize("name", ["observer", "integral"])
@pytest.mark.filterwarnings("ignore:.*integral gain")
@pytest.mark.slow
def test_the_examples_on_the_range_of_real_qubes(name):
    design = design_from_file(ROOT / f"examples/toolbox/{name}.toml", None)[0]
    rests = []
    for seed in range(6):
        run = qh.run(design, plant="real_qubes", seed=seed, reference="step:0.55", duration=12)
        assert run.balanced
        assert not any("plain Python" in each or "not correct" in each for each in run.notices)
        true_zero = COUNT * run.record["plant"]["zero_error_counts"]
        assert run.events["estimated_zero_error"] == pytest.approx(true_zero, abs=COUNT)
        assert run.response["peak_voltage"] < 3
        rests.append(np.sqrt(np.mean((run.theta - run.reference)[-3000:-1] ** 2)))
    assert np.median(rests) < 5e-3


@pytest.mark.slow
def test_the_delay_margin_knows_the_offsets():
    law = qh.direct_design(chain(2), mu=0, rho=2)
    design = qh.with_observer(law, [1, 0], nu=0, rho=8, input_offsets=True)
    design = dataclasses.replace(design, sampling=("explicit", 0.01))
    margin = design.delay_margin(0.01)
    ends = [qh.simulate(design, [1, 0], 60, delay=k * margin).x[-500:] for k in (0.9, 1.1)]
    assert np.abs(ends[0]).max() < 1 < np.abs(ends[1]).max()
