"""The wrong module, the disc's guards, and the guards in open loop."""

import itertools

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.control.assembly import assemble
from qube_homog.control.task import Task, parse_reference
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.step import step
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import parse_faults
from qube_homog.parts.startup import pulses_of
from qube_homog.plants.disc.parameters import load_disc_calibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import ARM_STOP
from qube_homog.plants.pendulum.real_qubes import drawn, unit_with
from qube_homog.runtime.simulation import simulate
from tests.support import STOPS

SPIN = Task(3.0, reference=parse_reference("50", DISC))
BARE_ARM = {"arm_inertia": 1.05e-4, "coupling": 0.0}
ARMS = {
    "usual": unit_with(),
    "no pendulum": unit_with(**BARE_ARM),
    "no pendulum, strong motor": unit_with(**BARE_ARM, torque_per_volt=7.5e-3, delay=0.0),
}


def disc_with(**changes):
    return load_disc_calibration().parameters.model_copy(update=changes)


@pytest.fixture(scope="module")
def for_the_disc():
    return make_controller(module=DISC)


def by_hand(device, controller, edit):
    """Run the step on counts that `edit` may change, and return its bus and its pulses."""
    made, volts = assemble(controller, SPIN).step, 0.0
    device.open()
    device.start()
    device.card.watchdog_stop()
    bus, pulses = made.bus, pulses_of(made)
    while not bus["cause"]:
        arm, pendulum = edit(pulses, *device.exchange(-volts).tolist())
        volts = step(bus, -arm, pendulum, 0, 1)
    return bus, pulses


@pytest.mark.parametrize("arm", ARMS)
def test_a_law_for_the_disc_never_drives_an_arm(for_the_disc, arm):
    for rate, place in itertools.product((250, 1000), (0, 1.5, -ARM_STOP, ARM_STOP)):
        device = MockDevice(ARMS[arm], faults=parse_faults(f"off-centre={place}"))
        run = simulate(device, for_the_disc, SPIN, 1 / rate)
        assert (run.cause, run.bus.task_start) == (Cause.WRONG_MODULE, 0)
        assert device.state.hardest_hit < (4 if abs(place) == ARM_STOP else 1e-9)


def test_nor_an_arm_whose_cable_is_unplugged(for_the_disc):
    bus, _ = by_hand(MockDevice(unit_with()), for_the_disc, lambda _, arm, __: (arm, 0))
    assert (bus.cause, bus.task_start) == (Cause.WRONG_MODULE, 0)


def test_nor_anything_that_moves_the_second_encoder(for_the_disc):
    device = MockDevice(disc_with())
    bus, _ = by_hand(device, for_the_disc, lambda _, arm, __: (arm, arm // 8))
    assert bus.cause == Cause.WRONG_MODULE


def test_one_good_answer_after_a_bad_one_is_not_trusted(for_the_disc):
    last = [0, 0]

    def helped(pulses, arm, _):  # in the second pulse, a hand makes the arm seem as light as a disc
        last[:] = arm, last[1] + (arm - last[0]) * (7 if pulses.given == 1 else 1)
        return last[1], 0

    bus, pulses = by_hand(MockDevice(unit_with()), for_the_disc, helped)
    assert (bus.cause, bus.task_start, pulses.given) == (Cause.WRONG_MODULE, 0, 4)


def test_the_bare_hub_is_no_disc():
    run = qh.run(module="disc", plant={"time_constant": 0.035})
    assert (run.ended["cause"], "bare hub" in run.ended["message"]) == ("wrong_module", True)


@pytest.mark.parametrize(
    "changes",
    [
        {"time_constant": 0.13, "friction": 0.16, "dead_band": 0.16, "delay": 3e-3},
        {"gain": 16.3, "time_constant": 0.098},
        {"time_constant": 0.07, "dead_band": -0.35, "delay": 0.0},
    ],
)
def test_any_disc_is_known_as_one_either_way_round(for_the_disc, homogeneous, changes):
    for rate in (250, 1000):
        assert (
            simulate(MockDevice(disc_with(**changes)), for_the_disc, SPIN, 1 / rate).cause
            == Cause.COMPLETED
        )
        for task in (Task(), Task(home=True)):
            run = simulate(MockDevice(disc_with(**changes)), homogeneous, task, 1 / rate)
            assert (run.cause, run.bus.task_start) == (Cause.WRONG_MODULE, 0)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        *((name, STOPS[name]) for name in ("unplugged", "amplifier-fault", "stall", "nan")),
        *((name, STOPS[name]) for name in ("motor-dead", "motor-reversed", "encoders-swapped")),
        ("frozen-counts", "frozen_counts"),
        ("held", "frozen_counts"),
        ("push=900", "runaway"),
        ("push=30", "completed"),
        ("count-jump", "completed"),
    ],
)
def test_faults_of_the_disc(fault, cause):
    run = qh.run(module="disc", reference="square:1:1", fault=fault, duration=7)
    assert run.ended["cause"] == cause
    assert "pendulum" not in run.ended["message"] or cause == "encoders_swapped"
    assert " arm" not in run.ended["message"]


def test_a_law_with_the_wrong_sign_is_stopped_and_named():
    ended = qh.run([4, 0.2], module="disc").ended
    assert (ended["cause"], "wrong way" in ended["message"]) == ("saturation", True)


def test_an_unstable_loop_may_not_run_on_a_device(card):
    with card.plugged_in(), pytest.raises(qh.DesignError, match="filter is too slow"):
        qh.run([-100, -1.1], module="disc", estimator="filter", backend="quanser")


def test_in_open_loop_the_disc_may_have_the_full_voltage_but_not_overheat():
    assert qh.run(module="disc", voltage=10, duration=5).ended["cause"] == "completed"
    assert qh.run(module="disc", voltage="square:10:0.1").ended["cause"] == "overheating"


@pytest.mark.parametrize("volts", ["step:0.8", "step:-3", "step:10", "square:10:0.5", "chirp:6"])
def test_no_voltage_takes_the_arm_to_its_stop(volts):
    for seed, place in itertools.product(range(3), (-0.75, 0.75)):
        plant = drawn(np.random.default_rng(seed)).plant.model_copy(
            update={"cable_stiffness": 3e-4}
        )
        run = qh.run(voltage=volts, plant=plant, fault=f"off-centre={place}")
        assert run.ended["cause"] == "arm_limit"
        assert np.abs(run.true_state[:, 0]).max() < ARM_STOP


@pytest.mark.parametrize(("volts", "duration"), [("step:2", 3), ("step:-5", 3), ("step:2", 1.15)])
def test_the_arm_does_not_coast_far_after_an_experiment(volts, duration):
    for seed in range(6):
        plant = drawn(np.random.default_rng(seed)).plant
        plant = plant.model_copy(update={"cable_stiffness": 3e-4})
        run = qh.run(voltage=volts, duration=duration, plant=plant)
        assert run.ended["cause"] == ("arm_limit" if duration == 3 else "completed")
        rates = qh.qube_dynamics(plant.model_copy(update={"pendulum_friction": 0.0}))
        x, farthest = run.true_state[-1].copy(), 0.0
        for _ in range(6000):
            x[2:] += 5e-4 * rates(x, 0.0)[2:]
            x[:2] += 5e-4 * x[2:]
            farthest = max(farthest, abs(x[0]))
        assert farthest < 1.0


def test_in_open_loop_a_slower_hit_counts_as_an_impact():
    run = qh.run(voltage="step:1", fault="off-centre")
    assert run.ended["cause"] == "impact"


@pytest.mark.parametrize("rate", [250, 1000])
def test_the_hardest_shaking_is_no_impact(rate):
    for seed, period in itertools.product(range(3), (0.02, 0.06, 0.12, 0.2)):
        options = {"plant": "real_qubes", "seed": seed, "loop_rate": rate, "duration": 3}
        assert qh.run(voltage=f"square:10:{period}", **options).ended["cause"] != "impact"


@pytest.mark.parametrize(
    "options",
    [
        {"voltage": 0.5},
        {"voltage": "square:4:0.05"},
        {"reference": "step:0.05"},
        {"reference": "sine:0.05:2"},
        {"controller": "vendor", "reference": "step:0.28"},
    ],
)
def test_a_disc_with_a_frozen_encoder_does_not_spin_on(options):
    run = qh.run(module="disc", fault="frozen-counts@1.5", duration=5, **options)
    assert run.ended["cause"] == "frozen_counts"
    assert np.abs(run.true_state[:, 0]).max() < 20


def test_a_disc_that_sticks_answers_the_encoder_test():
    run = qh.run(module="disc", voltage=0.4, plant={"friction": 0.45}, duration=3)
    assert (run.ended["cause"], run.events["probes"] > 0) == ("completed", True)


def test_a_comparison_prints_what_stopped_it():
    with qh.mock_hil():
        result = qh.compare(module="disc", backend="quanser", trials=1)
    assert "the disc is not fitted" in repr(result)


def test_dead_encoders_end_an_experiment_at_a_low_voltage():
    run = qh.run(voltage=([0, 3], [0, 0.6]), fault="frozen-counts@3")
    assert run.ended["cause"] == "frozen_counts"
    assert np.abs(run.true_state[:, 0]).max() < 1.6


def test_an_experiment_on_the_pendulum_starts_from_rest_and_lasts_as_long_as_asked():
    run = qh.run(voltage="sine:0.4:0.7", duration=60)
    rows = np.flatnonzero(run.mode == Mode.EXCITE)
    assert (run.ended["cause"], len(rows), run.events["probes"]) == ("completed", 60001, 0)
    assert np.abs(run.true_state[rows[0], 2:]).max() < 0.5
    assert (run.controller, run.record["design"], run.balanced) == ("open loop", None, False)
    assert qh.calibrate(run).pendulum_frequency == pytest.approx(11, abs=0.3)
