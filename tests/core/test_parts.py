"""Each part here could be one new file. One row makes it run, and the core knows none of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from numba.core import event

import qube_homog as qh
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.control import assembly
from qube_homog.control.controller import ESTIMATORS, BuiltIn, QubeController
from qube_homog.control.task import Reference, Task
from qube_homog.core.bus import Bus, Gains, enter, stop, time_is_up
from qube_homog.core.modes import Cause, Mode, Waveform
from qube_homog.core.part import ALWAYS, Column, Estimator, EstimatorModel, Law, Part, SwingUp
from qube_homog.core.plant import Channel, Limits, Plant
from qube_homog.core.qube import INPUT_HISTORY
from qube_homog.design.sampling import Discrete, signals_of, zero_order_hold
from qube_homog.devices.interface import Device
from qube_homog.devices.profile import Profile
from qube_homog.parts.estimators.kalman import EstimatorSettings, Kalman
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.plants.choosing import as_module
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.dynamics import PendulumModel
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.swing_up import Pumping, PumpingLaw, pump
from qube_homog.runtime.session import Session
from qube_homog.runtime.supervisor import Bench, supervise
from tests.support import VENDOR_GAIN, read_record, read_samples


class Differences(Record):
    keep: float
    last: Pair = ZEROS
    speed: Pair = ZEROS


def differentiate(own: Differences, bus: Bus) -> None:
    for joint in range(2):
        speed = (bus.angles[joint] - own.last[joint]) / bus.dt
        own.speed[joint] = bus.state[2 + joint] = speed + own.keep * (own.speed[joint] - speed)
        own.last[joint] = bus.state[joint] = bus.angles[joint]
    bus.compensation = bus.friction_offset = bus.lead = 0.0


def start_differences(own: Differences, bus: Bus) -> None:
    for joint in range(2):
        own.last[joint], own.speed[joint] = bus.angles[joint], bus.quick_speed[joint]


@dataclass(frozen=True)
class FasterFilter(Estimator[Differences]):
    name, step, reset = "faster", differentiate, start_differences

    def build(self, setting):
        return Differences(keep=math.exp(-90 * setting.period))

    def linear(self, setting, gains):
        keep = self.build(setting).keep
        last, speeds, angles, _ = signals_of(2, 2, 2, INPUT_HISTORY)
        x = np.vstack([angles, keep * speeds + (1 - keep) / setting.period * (angles - last)])
        return [EstimatorModel(x, x, 0 * x[:1])]


class Softened(Record):
    gain: Gains
    raw: Pair = ZEROS


def soften(own: Softened, bus: Bus) -> None:
    own.raw[0] = 0.0
    for i in range(4):
        own.raw[0] += own.gain[i] * (bus.state[i] - bus.target[i])
    bus.feedback = 9 * math.tanh(own.raw[0] / 9)


@dataclass(frozen=True)
class SoftLimit(Law[Softened]):
    step = soften

    def build(self, setting):
        return Softened(gain=np.array(VENDOR_GAIN))

    def columns(self):
        return [Column("unlimited", "raw")]

    def linear(self, setting, gains):
        return [Discrete.of_gain(np.array([VENDOR_GAIN]))]


class Bold(Record):
    model: PendulumModel
    law: PumpingLaw


def pump_hard(own: Bold, bus: Bus) -> None:
    bus.feedback = pump(own.model, own.law, bus.nonlinear, 0.1, 2.5)


@dataclass(frozen=True)
class BoldSwingUp(SwingUp[Bold]):
    name, step = "bold", pump_hard

    def build(self, setting):
        return Bold(model=setting.model, law=Pumping())


class Fence(Record):
    reach: float
    has_tripped: bool = False


def watch_the_fence(own: Fence, bus: Bus) -> None:
    if abs(bus.angles[0]) > own.reach:
        own.has_tripped = True
        stop(bus, Cause.GUARD)


@dataclass(frozen=True)
class FenceGuard(Part[Fence]):
    step, modes = watch_the_fence, ALWAYS

    def build(self, setting):
        return Fence(reach=0.2)

    def report(self, own, bus, report):
        if own.has_tripped:
            report.detail, report.cure = "the fence was reached", "Move the fence."


def test_a_new_estimator(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "faster", lambda _: FasterFilter())
    run = qh.run("vendor", estimator="faster", duration=8)
    assert (run.balanced, run.estimator) == (True, "faster")
    assert run.record["settings"]["estimator"]["kind"] == "faster"
    speed, keep = run.estimated_state[-1000:, 2], math.exp(-0.09)
    expected = keep * speed[:-1] + (1 - keep) * np.diff(run.theta[-1000:]) / 1e-3
    np.testing.assert_allclose(speed[1:-1], expected[:-1], atol=1e-9)
    assert run.record["delay_margin"] > 1.2 * make_controller("vendor").delay_margin()
    assert run.loop_bounds["theta"] is None  # the proof does not know this part


def test_a_new_law(monkeypatch):
    monkeypatch.setitem(PENDULUM.built_ins, "soft", BuiltIn(lambda _: SoftLimit()))
    run = qh.run("soft", estimator="filter", duration=8)
    rows = np.flatnonzero(run.mode == Mode.BALANCE)[:300]
    unlimited = run.signals["unlimited"][rows]
    assert run.balanced
    np.testing.assert_allclose(unlimited, run.estimated_state[rows] @ VENDOR_GAIN, atol=1e-9)
    np.testing.assert_allclose(run.voltage[rows], 9 * np.tanh(unlimited / 9), atol=1e-9)
    assert run.record["delay_margin"] == make_controller("vendor").delay_margin()
    assert run.loop_bounds["theta"] is None


def test_a_new_swing_up(monkeypatch):
    monkeypatch.setitem(PENDULUM.built_ins, "bold", BuiltIn(swing_up=BoldSwingUp()))
    runs = [qh.run("bold", duration=8, seed=seed) for seed in range(3)]
    assert all(each.steady for each in runs)
    first = runs[0].voltage[runs[0].mode == Mode.SWING_UP][:2]
    assert np.abs(first).max() == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize("module", ["pendulum", "disc"])
def test_a_new_guard(monkeypatch, module):
    monkeypatch.setattr(assembly, "GUARDS", [*assembly.GUARDS, lambda *_: FenceGuard()])
    run = qh.run(module=module)
    assert run.ended["message"] == "A guard ended the run (the fence was reached). Move the fence."
    assert (run.ended["exit_code"], run.voltage[-1]) == (3, 0)
    assert np.abs(run.theta[:-1]).max() <= 0.2 < abs(run.theta[-1])


def test_a_new_combination_of_parts_compiles_nothing():
    qh.run("vendor", reference="move:0.3", duration=0.1)
    qh.run(module="disc", controller_rate=100, duration=0.1)
    with event.install_recorder("numba:compile") as recorder:
        qh.run(estimator="filter", controller_rate=250, reference="step:0.2", duration=0.1)
        qh.run("vendor", module="disc", estimator="filter", reference="move:2", duration=0.1)
    assert recorder.buffer == []


# A third plant: a cart on a rail, in metres, on the card's second encoder.


class CartModel(NamedTuple):
    delay: float = 0.0

    def linear_model(self):
        return np.array([[0, 1], [0, -4.0]]), np.array([[0], [2.0]])


class CartCalibration(NamedTuple):
    parameters: CartModel = CartModel()


class Timer(Record):
    duration: float


def start_and_stop(own: Timer, bus: Bus) -> None:
    if bus.mode == Mode.SETTLE and bus.time > 0.1:
        bus.task_start = bus.time
        enter(bus, Mode.BALANCE)
    elif bus.task_start and time_is_up(bus, own.duration):
        stop(bus, Cause.COMPLETED)


@dataclass(frozen=True)
class CartModes(Part[Timer]):
    duration: float
    step, modes = start_and_stop, ALWAYS

    def build(self, setting):
        return Timer(duration=self.duration)


class Cart(Plant):
    name, usual_gain = "cart", (-50.0, -5.0)
    channels = (Channel("position", "x", "cart", 1, fastest=5.0, per_count=1e-5),)
    limits = Limits(0.5, 1.0, 0.5, 0.2, 0.5, 1.0, 8.0, 50.0)

    def lineup(self, task, of_the_task, swing_up):
        return [CartModes(task.duration), *of_the_task]


class Rail(Device):
    real_time = False

    def __init__(self):
        super().__init__(Profile(type="rail"))
        self.x, self.is_on = np.zeros(2), False

    def open(self, period=1e-3):
        F, G = zero_order_hold(*CartModel().linear_model(), period)

        def read():
            self.x = F @ self.x - G[:, 0] * self.port.volts[0] * self.is_on
            self.port.counts[1] = round(self.x[0] / 1e-5)
            return 1

        self.port.read, self.port.write = map(self._through_python, (read, lambda: 0))

    def start(self):
        self.is_on = True

    def stop(self):
        self.is_on = False

    close = watchdog_works = time_calls = stop


def test_a_third_plant_runs_through_the_same_loop_and_log(tmp_path):
    A, B = CartModel().linear_model()
    law = qh.upgrade_gain((A, B), Cart.usual_gain, mu=-0.3, D=B, norm_floor=0.5).controller
    estimator, rail = Kalman(EstimatorSettings()), Rail()
    controller = QubeController("own", Cart(), CartCalibration(), estimator, Homogeneous(law), law)
    task = Task(3.0, reference=Reference(Waveform.STEP, 0.1, start=0.5))
    with Bench() as bench:
        ended = supervise(Session(rail, controller, 1e-3, task), bench, tmp_path / "run")
    log, record = read_samples("run"), read_record("run")
    assert (ended.cause, rail.is_on, rail.port.volts[0]) == ("completed", False, 0)
    names = "time position voltage reference norm mode controller position_estimate position_dot"
    assert list(log.dtype.names) == names.split()
    assert [log["position"][-1], rail.x[0]] == pytest.approx([0.1, 0.1], abs=1e-4)
    assert record["steady"]["position_rms"] < 1e-4
    assert 0.01 < controller.delay_margin() < 0.2


class Integral(Record):
    period: float
    total: float = 0.0


def integrate(own: Integral, bus: Bus) -> None:
    error = bus.state[0] - bus.target[0]
    bus.feedback = -2 * error - 0.1 * bus.state[2] - 16 * own.total
    own.total += own.period * error


@dataclass(frozen=True)
class Pid(Law[Integral]):
    step = integrate

    def build(self, setting):
        return Integral(period=setting.law_period or setting.period)


def test_a_law_with_a_state_steps_at_its_own_rate(monkeypatch):
    monkeypatch.setitem(as_module("disc").built_ins, "pid", BuiltIn(lambda _: Pid()))
    fast, slow = (qh.run("pid", module="disc", controller_rate=r, duration=3) for r in (None, 100))
    assert np.abs(slow.theta - fast.theta).max() < 0.1


@pytest.mark.parametrize(
    ("module", "name", "rate", "margin"),
    [("disc", "homogeneous", 200, 0.51), ("pendulum", "vendor", 120, 2.06)],
)
def test_the_margin_is_that_of_the_real_schedule(module, name, rate, margin):
    """The rate does not divide the loop's, so the holds differ in length."""
    controller = make_controller(name, controller_rate=rate, module=as_module(module))
    assert 1e3 * controller.at_period(4e-3).delay_margin(4e-3) == pytest.approx(margin, abs=0.03)


def test_a_row_with_a_swing_up_keeps_the_designs_other_parts(monkeypatch):
    monkeypatch.setitem(PENDULUM.built_ins, "bold", BuiltIn(swing_up=BoldSwingUp()))
    design = qh.upgrade_gain(qh.qube_model(), VENDOR_GAIN, mu=0, integral_gain=[[1.0, 0, 0, 0]])
    bold, usual = (make_controller(name, design).law.stages() for name in ("bold", "homogeneous"))
    assert list(map(type, bold)) == list(map(type, usual))
