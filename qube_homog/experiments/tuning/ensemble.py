"""Perturbed mocks, and how a controller does on them."""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import Record
from qube_homog.control.startup import STARTUP_TIME
from qube_homog.control.state import Feedback
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import NO_FAULT, Fault, FaultKind
from qube_homog.qube.parameters import LONGEST_DELAY, Parameters
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.simulation import Simulation, simulate

ARM_FRICTION = (1e-4, 8e-4)
STEADY_SPAN = (6.0, 10.0)  # s from the start of the swing-up
_RECOVERY_TIME = 1.5
PULSE_LENGTH = 0.08
_LARGEST_UPSET = 16.0  # rad/s of a tap, or V of a pulse
_SCALED = ("arm_inertia", "pendulum_inertia", "coupling", "torque_per_volt")


def perturbed(
    nominal: Parameters, random: np.random.Generator, spread: float, livelier: float = 0.0
) -> Parameters:
    """Scale the inertias and the motor by up to `spread`, and vary losses as real Qubes do."""
    while True:
        values = nominal.model_dump()
        values |= {name: values[name] * random.uniform(1 - spread, 1 + spread) for name in _SCALED}
        for name in ("arm_damping", "pendulum_damping"):
            values[name] *= random.uniform(0.6, 1.4)
        values["pendulum_friction"] *= max(random.uniform(-0.4, 1.4), 0.0)  # some have none
        values["cable_stiffness"] *= random.uniform(0.2, 1.3)
        low, high = ARM_FRICTION
        values["arm_friction"] = random.uniform(low, max(high, 1.3 * nominal.arm_friction))
        delay = max(nominal.delay, 1e-3) + random.uniform(-1e-3, 1e-3)
        values["delay"] = min(delay, LONGEST_DELAY)
        values["torque_per_volt"] *= 1 + livelier
        values["arm_inertia"] *= 1 - livelier
        livelier *= 0.98
        # Beyond this the arm would have next to no inertia of its own.
        coupled = [
            v["coupling"] ** 2 / v["arm_inertia"] / v["pendulum_inertia"]
            for v in (values, dict(nominal))
        ]
        if coupled[0] <= max(0.75, coupled[1]):
            return Parameters.model_construct(**values)


class Case(NamedTuple):
    """One plant, and the upset that ends its trial."""

    plant: Parameters
    seed: int
    tap: float = 0.0  # rad/s given to the pendulum
    pulse: float = 0.0  # V added to the input
    zero_error: float = 0.0  # counts
    dead_band: float = 0.0  # V
    static_share: float = 0.0  # how much more friction the arm has at rest


class Outcome(NamedTuple):
    """RMS values at rest, the arm's mean error, and whether the pendulum stayed up to the end."""

    theta: float
    alpha: float
    voltage: float
    theta_offset: float
    recovered: bool


def _simulate(
    case: Case, constants: Record, feedback: Feedback, upset_time: float
) -> tuple[Simulation, Array]:
    fault = NO_FAULT
    if case.tap:
        fault = Fault(FaultKind.PUSH, case.tap, STARTUP_TIME + upset_time)
    elif case.zero_error:
        fault = Fault(FaultKind.ZERO_ERROR, case.zero_error)
    settings = Settings(
        duration=upset_time + (_RECOVERY_TIME if case.tap or case.pulse else 0.0),
        controller=feedback,
        upset_voltage=case.pulse,
        upset_start=upset_time,
        upset_length=PULSE_LENGTH,
    )
    device = MockDevice(case.plant, case.seed, fault=fault)
    device.state.dead_band = case.dead_band
    device.state.static_friction = case.static_share * case.plant.arm_friction
    device.state.truth_span = STARTUP_TIME + np.array(STEADY_SPAN)
    return simulate(device, constants, settings, log=False), device.state.truth


def trial(case: Case, constants: Record, feedback: Feedback) -> Outcome:
    """Judge by the mock's true angles: an arm that rests within one count would measure as 0."""
    run, sums = _simulate(case, constants, feedback, STEADY_SPAN[1])
    if run.memory.time < STARTUP_TIME + STEADY_SPAN[1]:
        return Outcome(math.inf, math.inf, math.inf, math.inf, False)
    theta, alpha, voltage = np.sqrt(sums[:3] / sums[4]).tolist()
    return Outcome(theta, alpha, voltage, abs(float(sums[3] / sums[4])), run.stayed_up)


def largest_upset(case: Case, constants: Record, feedback: Feedback) -> float:
    """Return, by bisection, the largest multiple of the case's unit upset that is survived."""
    low, high = 0.0, _LARGEST_UPSET
    while high - low > 0.07:
        size = (low + high) / 2
        scaled = case._replace(tap=size * case.tap, pulse=size * case.pulse)
        survived = _simulate(scaled, constants, feedback, STEADY_SPAN[0] + 1)[0].stayed_up
        low, high = (size, high) if survived else (low, size)
    return low
