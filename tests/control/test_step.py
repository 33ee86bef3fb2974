import numpy as np
import pytest
from scipy.signal import lsim

from qube_homog.control.task import Reference, Task
from qube_homog.core.modes import Cause, Mode, Waveform
from qube_homog.core.qube import COUNT
from qube_homog.core.step import step
from qube_homog.experiments.tuning.ensemble import Plants
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind, parse_faults
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.parts.excitation import pulse
from qube_homog.parts.references.shape import Shape
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import ARM_STOP
from qube_homog.plants.pendulum.plant import GUARDS
from qube_homog.plants.pendulum.sequence import PendulumModes
from qube_homog.plants.pendulum.startup import PendulumStartUp
from qube_homog.runtime.measures import rms
from qube_homog.runtime.simulation import simulate
from tests.support import STOPS, between, midway

PHYSICAL = STOPS.keys() - {"read-blocks", "nan", "obstacle", "frozen-arm"}


@pytest.fixture
def run(parameters, homogeneous):
    def run(fault=None, controller=homogeneous, plant=parameters, seed=0, rate=1000, **task):
        device = MockDevice(plant, seed, faults=parse_faults(fault))
        return simulate(device, controller, Task(**task), 1 / rate), device.state

    return run


@pytest.mark.parametrize("rate", [1000, 500, 300, 250])
@pytest.mark.slow
def test_200_plants_are_upright_within_8_s_and_stay(run, parameters, rate):
    falls = []
    for case in [*Plants(parameters).unseen(100), *Plants(parameters, 0.1).unseen(100)]:
        result, state = run(plant=case.plant, seed=case.seed, rate=rate, duration=12)
        falls.append(result.bus.falls)
        assert (result.cause, result.bus.mode) == (Cause.COMPLETED, Mode.BALANCE), case
        assert result.bus.mode_start - result.bus.task_start < 8
        assert state.widest_arm < 1.5
        assert np.abs(result.columns["voltage"]).max() <= 10
    assert sum(falls[:100]) == 0
    assert sum(falls[100:]) <= 2  # beyond the range, a first catch may fail


def test_the_vendors_controller_is_its_gain_and_filter(run):
    results = (run(controller=make_controller("vendor"), seed=seed)[0] for seed in range(20))
    log = between(next(each for each in results if not each.step.report().events["probes"]), 6, 10)
    time = log["time"] - log["time"][0]
    speeds = [lsim(([50, 0], [1, 50]), log[name], time)[1] for name in ("theta", "alpha")]
    expected = 2 * log["theta"] - 35 * log["alpha"] + 1.5 * speeds[0] - 3 * speeds[1]
    np.testing.assert_allclose(log["voltage"][500:], expected[500:], atol=1e-6)


@pytest.mark.parametrize(
    "fault",
    [
        "count-jump",
        "count-jump=-65536@3",
        "counter-start=32760",
        "counter-start=8388600",
        "counter-start=-8388600",
    ],
)
def test_counter_faults_change_no_voltage(run, fault):
    clean, faulty = run()[0].columns["voltage"], run(fault)[0].columns["voltage"]
    np.testing.assert_allclose(faulty, clean, atol=1e-6)


@pytest.mark.parametrize("swing", [5 * COUNT, 0.1, 0.5, 3.0])
@pytest.mark.parametrize("pivot_friction", [0.0, 6e-6])
def test_a_swinging_pendulum_is_zeroed_on_its_centre(run, parameters, swing, pivot_friction):
    plant = parameters.model_copy(update={"pendulum_friction": pivot_friction})
    result, state = run(f"swinging-start={swing}", plant=plant)
    error = result.bus.angles[1] - state.x[1]
    assert result.stayed_up
    assert abs((error + np.pi) % (2 * np.pi) - np.pi) < 1.5 * COUNT


@pytest.mark.parametrize("start", [0, 1.2, -2.0, 2.39])
def test_homing_is_gentle_and_finds_the_centre(run, start):
    result, state = run(f"off-centre={start}", home=True)
    assert result.stayed_up
    assert abs(state.x[0]) < 0.03
    assert state.hardest_hit < 3


@pytest.mark.parametrize("start", [-1.3, 0.8, 1.3])
def test_without_homing_an_off_centre_arm_still_misses_its_stops(run, start):
    result, state = run(f"off-centre={start}")
    assert result.stayed_up
    assert state.widest_arm < ARM_STOP


@pytest.mark.parametrize("start", [-2.39, -2.1, 2.1, 2.39])
def test_an_arm_that_starts_by_a_stop_never_hits_it_hard(run, start):
    assert run(f"off-centre={start}", duration=25)[1].hardest_hit < 12


@pytest.mark.parametrize("missed", [1, 5, 20])
def test_missed_samples_are_stepped_by_their_true_time(run, missed):
    result, _ = run(f"missed-samples={missed}@9", reference=Reference(Waveform.SINE, 0.5, 3.0))
    after = between(result, 7.7, 8.2)
    assert np.diff(after["time"]).max() == pytest.approx((missed + 1) * 1e-3)
    assert result.stayed_up
    assert np.abs(after["voltage"]).max() < 2


@pytest.mark.parametrize("tap", [10, -10, 14, -20])
def test_a_pendulum_that_is_knocked_over_is_swung_up_again(run, tap):
    result, state = run(f"push={tap}@7", duration=20)
    assert (result.cause, result.bus.mode) == (Cause.COMPLETED, Mode.BALANCE)
    assert result.bus.falls >= 1
    assert state.widest_arm < 1.7


@pytest.mark.parametrize("time", np.arange(1.5, 9.0, 0.35).round(2))
def test_frozen_counts_are_found_before_the_arm_reaches_a_stop(run, time):
    result, state = run(f"frozen-counts@{time}")
    assert result.cause == Cause.FROZEN_COUNTS
    assert result.bus.time < time + 2.8
    assert state.hardest_hit == 0


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (FaultKind.MOTOR_REVERSED, Cause.MOTOR_SIGN),
        (FaultKind.ENCODER_REVERSED, Cause.ENCODER_SIGN),
        (FaultKind.ENCODERS_SWAPPED, Cause.ENCODERS_SWAPPED),
        (FaultKind.MOTOR_DEAD, Cause.NO_MOTION),
        (FaultKind.NONE, Cause.COMPLETED),
    ],
)
def test_the_pulse_judges_the_wiring_of_any_plant(parameters, homogeneous, kind, cause):
    for case in Plants(parameters, 0.25).unseen(60):
        device = MockDevice(case.plant, case.seed, faults=[Fault(kind)])
        assert simulate(device, homogeneous, Task(duration=0.01), log=False).cause == cause


@pytest.mark.parametrize(
    ("reference", "tolerance"),
    [
        (Reference(Waveform.CONSTANT, -1.0), 0.01),
        (Reference(Waveform.STEP, 0.5), 0.01),
        (Reference(Waveform.SQUARE, 0.9, 16.0), 0.02),
        (Reference(Waveform.SINE, 0.4, 3.0), 0.015),
    ],
)
def test_the_arm_follows_its_reference(run, reference, tolerance):
    result, _ = run(reference=reference, duration=21)
    late = between(result, 18.5, 20.9)
    assert result.stayed_up
    assert np.abs(late["reference"]).max() == pytest.approx(abs(reference.amplitude), abs=1e-3)
    assert rms(late["theta"] - late["reference"]) < tolerance


@pytest.mark.parametrize(
    ("part", "field"),
    [
        (Kalman, "estimate"),
        (Kalman, "inputs"),
        (Shape, "lag"),
        (None, "quick_speed"),
        (None, "zero"),
    ],
)
def test_a_nan_anywhere_in_memory_stops_at_0_v(run, part, field):
    made = run(duration=7)[0].step
    made.bus.cause, made[PendulumModes].duration = 0, 100
    (made[part] if part else made.bus)[field] = np.nan
    assert (step(made.bus, *made.bus.raw_counts, 0, 1), made.bus.cause) == (0, Cause.NOT_A_NUMBER)


@pytest.mark.parametrize("rate", [750, 500, 300, 250])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("obstacle", Cause.IMPACT),
        ("frozen-counts", Cause.FROZEN_COUNTS),
        ("held", Cause.SATURATION),
        ("arm-shove", Cause.ARM_LIMIT),
        ("amplifier-fault", Cause.AMPLIFIER_FAULT),
        ("encoders-swapped", Cause.ENCODERS_SWAPPED),
        ("push", Cause.COMPLETED),
    ],
)
@pytest.mark.mostly_slow(quick=4)
def test_the_guards_follow_the_loop_rate(run, rate, fault, cause):
    outcomes = [run(fault, rate=rate, seed=seed) for seed in range(20)]
    result = outcomes[0][0]
    causes = [each.cause for each, _ in outcomes]
    # This obstacle takes 7 rad/s, which a slow loop may see spread over two of its windows.
    missed = causes.count(Cause.COMPLETED) * (fault == "obstacle" and rate < 500)
    assert causes.count(cause) == 20 - missed >= 13
    assert not any(state.hardest_hit for _, state in outcomes)
    np.testing.assert_allclose(np.diff(result.columns["time"]), 1 / rate)


def test_a_brief_stall_bit_is_ignored_and_a_lasting_one_is_not(ready):
    bus = ready.copy().bus
    for status in [2] * 200 + [0] + [2] * 200:
        step(bus, 0, 0, status, 1)
    assert bus.cause == Cause.RUNNING
    step(bus, 0, 0, 2, 60)
    assert bus.cause == Cause.STALL


@pytest.mark.parametrize("rate", [pytest.param(1000, marks=pytest.mark.slow), 250])
@pytest.mark.parametrize(
    ("fault", "cause"), [each for each in STOPS.items() if each[0] in PHYSICAL]
)
def test_a_fault_has_the_same_cause_on_every_seed(run, rate, fault, cause):
    outcomes = [run(fault, seed=seed, rate=rate, duration=25) for seed in range(30)]
    assert {result.cause.name.lower() for result, _ in outcomes} == {cause}
    assert fault in ("unplugged", "write-fails") or not any(state.written for _, state in outcomes)
    assert not any(state.hardest_hit for _, state in outcomes)


@pytest.mark.parametrize("fault", [None, "encoder-reversed", "motor-reversed", "encoders-swapped"])
def test_an_upright_start_neither_blames_nor_clears_the_wiring(parameters, homogeneous, fault):
    for seed in range(10):
        device = MockDevice(parameters, seed, faults=parse_faults(fault))
        device.state.x[1] = 0.0
        result = simulate(device, homogeneous, Task())
        assert result.cause.name.lower() == STOPS.get(fault, "completed")
        assert fault or (result.stayed_up and abs(device.state.x[0]) < 0.03)


def drive(device, bus, seconds, volts=None, arm_dies_at=np.inf):
    """Close the loop in Python, where the voltage or the arm's encoder can be tampered with."""
    device.open()
    device.start()
    device.card.watchdog_stop()
    voltage = 0.0
    for k in range(round(1e3 * seconds)):
        counts = device.exchange(-voltage).tolist()
        if k < 1e3 * arm_dies_at:
            arm = -counts[0]
        voltage = step(bus, arm, counts[1], 0, 1)
        if bus["cause"]:
            break
        if volts:
            bus["voltage"] = voltage = volts(device.state.x)


@pytest.mark.parametrize("time", [1.6, 2.4, 3.2])
def test_a_dead_arm_encoder_is_found_though_the_pendulums_counts_change(parameters, ready, time):
    device, bus = MockDevice(parameters), ready.copy().bus
    drive(device, bus, 8, arm_dies_at=time)
    assert (bus.cause, device.state.hardest_hit) in ((Cause.ARM_BLOCKED, 0), (Cause.IMPACT, 0))


def test_an_arm_that_the_motor_holds_against_the_swinging_pendulum_is_not_stuck(
    parameters, homogeneous
):
    def holding(x):
        sine, p = np.sin(x[1]), parameters
        torque = (
            p.coupling * sine * (x[3] ** 2 - np.cos(x[1]) * p.gravity_torque / p.pendulum_inertia)
        )
        return torque / p.torque_per_volt

    device = MockDevice(parameters.model_copy(update={"delay": 0.0}))
    device.state.x[1] = 1.2
    guards = (make(Task(), ()) for make in GUARDS)
    bus = midway(homogeneous, *guards, mode=Mode.EXCITE).bus
    bus.zero[1] = (np.pi - 1.2) / COUNT
    drive(device, bus, 1, holding)
    assert (bus.cause, device.state.peak_voltage > 3) == (Cause.RUNNING, True)
    assert device.state.widest_arm < 0.02


def test_an_arm_that_cannot_be_led_back_ends_the_run(parameters, ready):
    device, made = MockDevice(parameters), ready.copy()
    bus, made.bus.zero[0], made[PendulumStartUp].has_arm_zero = made.bus, 400, True
    drive(device, bus, 4, arm_dies_at=1.25)
    assert (bus.cause, bus.task_start, device.state.hardest_hit) == (Cause.ARM_BLOCKED, 0, 0)


@pytest.mark.parametrize("added", [30, -30, 5])
def test_the_voltage_is_clipped_after_everything_is_added(run, added):
    result, _ = run(disturbances=(pulse(added, 0.01, 7),), duration=8)
    assert np.abs(result.columns["voltage"]).max() <= 10
    assert added == 5 or np.abs(result.columns["voltage"]).max() == 10
    fierce = make_controller(100 * np.array([2, -35, 1.5, -3]))
    assert np.abs(run(controller=fierce)[0].bus.inputs).max() <= 10.1
