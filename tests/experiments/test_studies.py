"""The frequency response, and the sweep of a disturbance beside the certificate."""

import json
from pathlib import Path

import control
import numpy as np
import pytest

import qube_homog as qh
from qube_homog.analysis.linear_loop import worst_disturbance
from qube_homog.experiments import frequency_response, sweep
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import make_controller
from tests.support import SAMPLES, VENDOR_GAIN
from tests.test_package import assert_keeps

SMOOTH = {"arm_friction": 0, "pendulum_friction": 0}
WITHOUT_FRICTION = {"plant": SMOOTH, "calibration": SMOOTH}


def vendors_loop(frequency):
    """Return L from python-control: the continuous plant and filter, a hold and the delay."""
    (A, B), s = qh.qube_model(), 1j * frequency
    theta, alpha = control.ss(A, B, np.eye(2, 4), 0)(s)[:, 0]
    speed, k = 50 * s / (s + 50), VENDOR_GAIN
    return -((k[0] + k[2] * speed) * theta + (k[1] + k[3] * speed) * alpha) * np.exp(-1.5e-3 * s)


def test_the_response_and_the_model_are_those_of_python_control():
    found = qh.frequency_response("vendor", **WITHOUT_FRICTION)
    band, truth = found.frequency <= 100, vendors_loop(found.frequency)
    np.testing.assert_allclose(found.model[band], truth[band], rtol=0.01)
    np.testing.assert_allclose(found.loop[band], truth[band], rtol=0.05)
    np.testing.assert_allclose(found.sensitivity * (1 + found.loop), 1)
    np.testing.assert_allclose(found.complementary, found.loop * found.sensitivity)
    fine = np.geomspace(1, 400, 300)
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        control.frd(vendors_loop(fine), fine, smooth=True), returnall=True
    )
    wanted = [gains[gains < 1].max(), gains[gains > 1].min(), phases[-1], crossovers[-1]]
    np.testing.assert_allclose(list(found.model_margins.values()), wanted, rtol=0.02)
    measured = np.array(list(found.margins.values()))
    np.testing.assert_allclose(measured[[0, 2, 3]], np.array(wanted)[[0, 2, 3]], rtol=0.05)
    np.testing.assert_allclose(found.to_control()(1j * found.frequency), found.loop)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(3))
def test_the_default_matches_its_linear_loop_within_the_stated_uncertainty(seed):
    found = qh.frequency_response(seed=seed, duration=200, **WITHOUT_FRICTION)
    band, miss = (found.frequency >= 2) & (found.frequency <= 100), abs(found.loop - found.model)
    assert (miss / abs(found.model))[band].max() < 0.1
    assert 0.4 < np.median(miss / found.loop_uncertainty) < 2.5


def test_it_measures_the_plant_and_not_the_model():
    strong = {"torque_per_volt": 1.3 * 0.0043489, **SMOOTH}
    found = qh.frequency_response("vendor", [10, 30, 60], amplitude=1, plant=strong)
    np.testing.assert_allclose(found.loop / found.model, 1.3, rtol=0.04)


def test_what_friction_hides_is_marked_as_uncertain():
    found = qh.frequency_response()
    doubt = found.loop_uncertainty / abs(found.loop)
    assert doubt[:3].mean() > 3 * np.median(doubt)
    assert found.margins["phase"] == pytest.approx(found.model_margins["phase"], abs=2)


def test_no_margin_comes_from_a_frequency_that_is_unclear():
    frequency = np.geomspace(1, 100, 12)
    stretches = np.tile(1 / (1 + 30 / (1j * frequency)), (8, 1))
    chance = np.random.default_rng(0).normal(size=(2, 8, 4))
    stretches[:, :4] = 0.01 * (chance[0] + 1j * chance[1])
    margins = frequency_response.summarise(frequency, stretches)["margins"]
    assert np.isnan([margins["lower_gain"], margins["upper_gain"]]).all()
    assert (margins["phase"], margins["crossover"]) == pytest.approx((90, 30), rel=0.01)


def test_no_margin_is_guessed_across_a_wide_gap():
    for frequency, count in (([1, 10, 100], 0), ([30, 42, 60, 300], 2)):
        sines = np.array(frequency, float)
        found = frequency_response.margins(sines, vendors_loop(sines))
        assert np.isfinite(list(found.values())).sum() == count


def test_the_worst_case_of_a_slow_loop_is_at_least_its_steady_error():
    loop = make_controller([-0.1, -0.3], estimator="filter", module=as_module("disc")).linear_loop()
    assert worst_disturbance(loop, 1e-3)[1] == pytest.approx(1 / 0.1, rel=0.002)


def test_a_law_that_leaves_its_linear_range_is_mentioned():
    assert "above its floor" in " ".join(qh.frequency_response(module="disc").notices)
    assert "above its floor" not in " ".join(qh.frequency_response("linear", module="disc").notices)


def test_a_function_has_a_response_but_no_model():
    found = qh.frequency_response(lambda x: x @ [-4, -0.175], [30, 45], module="disc", duration=26)
    assert (found.model, found.margins["phase"] > 50) == (None, True)
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize("fault", ["push@20", "stall@20"])
def test_a_spoilt_run_gives_no_response(fault):
    with pytest.raises(qh.QubeHomogError, match="not measured") as failure:
        qh.frequency_response(fault=fault)
    assert failure.value.result.voltage[-1] == 0


@pytest.mark.parametrize(
    "given",
    [
        {"amplitude": 11},
        {"frequencies": [5, 5]},
        {"frequencies": [5000]},
        {"frequencies": [1, 1.001]},
        {"duration": 10},
        {"reference": "sine:0.3:3"},
        {"disturbance": "sine:1"},
    ],
)
def test_a_measurement_that_cannot_work_is_refused(given):
    with pytest.raises(qh.InputError, match=next(iter(given))):
        qh.frequency_response(**given)


@pytest.mark.draws
def test_the_command_measures_a_card(card):
    given = "--frequencies", "20,40,60,90", "--duration", 30, "--out", "out"
    assert "Phase margin" in card.run("frequency-response", *given).out
    record = json.loads(Path("out/frequency_response.json").read_text())
    assert (record["simulated"], 15 < record["margins"]["phase"] < 30) == (False, True)
    assert_keeps(
        json.loads((SAMPLES / "frequency_response.json").read_text()), record | {"plant": None}
    )
    card.assert_left_safe()


def test_the_worst_disturbance_reaches_the_l1_norm_of_python_control():
    (A, B), s = qh.qube_model(), control.tf("s")
    plant, speed = control.ss(A, B, np.eye(2, 4), 0), 50 * s / (s + 50)
    law = [control.ss(VENDOR_GAIN[k] + VENDOR_GAIN[k + 2] * speed) for k in range(2)]
    closed = control.feedback(plant, np.ones((1, 2)) * control.append(*law), sign=1)
    time = np.arange(0, 15, 1e-3)
    norm = 1e-3 * np.abs(control.impulse_response(closed[0, 0], time).outputs).sum()
    per_volt = worst_disturbance(make_controller("vendor").linear_loop(1e-3), 1e-3)[1]
    assert per_volt == pytest.approx(norm, rel=0.01)
    run = qh.run("vendor", disturbance="worst:0.5", duration=30, **WITHOUT_FRICTION)
    assert np.abs(run.theta[run.time > 10]).max() == pytest.approx(0.5 * norm, rel=0.07)


def pushed_outwards(design, size, duration):
    """Return the largest first state under disturbances that the certificate allows."""
    law, B, x, step = design.controller, design.B[:, 0], np.zeros((1, len(design.A))), 2e-4
    largest = []
    for half_period in (0.02, 0.06, 0.15, 0.4, 1.0, np.inf):
        x = np.zeros(len(B))
        for time in np.arange(0, duration, step):
            push = size * (1 - 2 * (time // half_period % 2))
            x = x + step * (design.A @ x + B * (law(x).item() + push))
            largest.append(abs(x[0]))
    return max(largest)


@pytest.mark.parametrize("size", [0.1, 0.6, 2.0, 6.0])
@pytest.mark.parametrize(("module", "duration"), [("disc", 0.4), ("pendulum", 2.5)])
@pytest.mark.mostly_slow(quick=2)
def test_the_certified_bound_holds_inside_its_assumptions(module, duration, size):
    controller = make_controller(module=as_module(module))
    (bound,) = sweep.certified_bounds(controller, [size])
    assert 0.25 * bound < pushed_outwards(controller.design, size, duration) <= bound


def test_no_certificate_is_given_to_what_has_none():
    for given in (lambda x: 0.0, [1, 1, 1, 1]):
        assert np.isnan(sweep.certified_bounds(make_controller(given), [1.0])).all()


def test_the_command_says_where_the_certificate_is_exceeded_and_why(cli):
    given = "--module", "disc", "--controller", "linear", "--controller", "vendor"
    result = cli("sweep", *given, "--sizes", "1,2", "--trials", 1, "--out", "out")
    record = json.loads(Path("out/sweep.json").read_text())
    causes = {
        name: {p["exceeds_because"] for p in own["points"] if p["disturbance"] == "worst"}
        for name, own in record["controllers"].items()
    }
    assert causes == {"linear": {"estimator"}, "vendor": {None}}
    assert "assumes the exact state" in " ".join(result.out.split())
    point = record["controllers"]["vendor"]["points"][-1]
    run = qh.load_run(next(Path("out").glob("worst_2-vendor*")))
    assert point["largest"] == pytest.approx(np.abs(run.theta[-3000:]).max(), abs=4e-3)
    assert_keeps(json.loads((SAMPLES / "sweep.json").read_text()), record)
    heads = [(each / "sweep.csv").read_text().splitlines()[0] for each in (Path("out"), SAMPLES)]
    assert set(heads[0].split(",")) >= set(heads[1].split(","))


@pytest.mark.parametrize(
    "flags",
    [
        ["--sizes", "0"],
        ["--sizes", "a"],
        ["--disturbance", "sinus"],
        ["--disturbance", "pulse:0.1:6"],
        ["--disturbance", "pulse:0.1:30"],
    ],
)
def test_a_sweep_that_cannot_work_is_refused(cli, flags):
    assert cli("sweep", *flags).code == 2
    assert not list(Path().glob("runs/*/*"))
