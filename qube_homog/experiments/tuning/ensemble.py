"""Perturbed mocks, and how a controller does on them.

The swing-up is the same under every controller, so each plant's is simulated once. Trials start
from copies of the catch, and each upset from a copy of the rest that follows.
"""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.records import address_of, bytes_of
from qube_homog.control.assembly import assemble
from qube_homog.control.controller import QubeController
from qube_homog.control.task import LONGEST_RUN, Task
from qube_homog.core.modes import Cause
from qube_homog.core.qube import COUNT, PERIOD
from qube_homog.core.step import ControlStep
from qube_homog.devices.interface import Port
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube
from qube_homog.parts import excitation
from qube_homog.parts.references.shape import Shape
from qube_homog.plants.pendulum import real_qubes
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.real_qubes import perturbed
from qube_homog.runtime.loop import Loop, new_loop, run_unlogged

STEP, PULSE, PULSE_LENGTH, TAP = 0.55, 5.0, 0.08, 4.0  # rad, V, s, rad/s
BAND = 0.02  # rad
_RECOVERY_TIME = 1.2
_LARGEST_UPSET = 16.0  # rad/s of a tap, or V of a pulse
_LONGEST_SWING_UP, _LOOK_AHEAD = 12.0, 0.5


class Case(NamedTuple):
    """One plant."""

    plant: Parameters
    seed: int
    zero_error: float = 0.0  # counts

    @property
    def sign(self) -> int:
        """The direction of its upsets."""
        return 1 - 2 * (self.seed % 2)

    def device(self) -> MockDevice:
        faults = [Fault(FaultKind.ZERO_ERROR, self.zero_error)] if self.zero_error else []
        return MockDevice(self.plant, self.seed, faults=faults)


class Rest(NamedTuple):
    """RMS values of the true signals, and the arm's mean error."""

    theta: float = math.inf
    alpha: float = math.inf
    voltage: float = math.inf
    offset: float = math.inf


class Snapshot:
    """A simulated run, held between two steps."""

    def __init__(self, step: ControlStep, card: SimulatedQube, port: Port, loop: Loop) -> None:
        # Copied as bytes, which is many times faster than field by field.
        self.step, self.card = step, SimulatedQube.within(bytes_of(card).copy())
        self._port, self._loop = (
            Port.within(bytes_of(port).copy()),
            Loop.within(bytes_of(loop).copy()),
        )
        self._port.card = self._port.task = address_of(self.card)
        self.bus = step.bus

    @classmethod
    def at_catch(cls, case: Case, step: ControlStep) -> "Snapshot":
        device, period = case.device(), step.setting.period
        device.open(period)
        device.start()
        now = cls(step.copy(), device.state, device.port, new_loop(False, period))
        while now.bus.time < _LONGEST_SWING_UP and now.is_up:
            (ahead := now.copy()).go_on(_LOOK_AHEAD)
            if ahead.bus.first_catch:
                now._run_until(ahead.bus.first_catch - 2 * period)
                return now
            now = ahead
        now.bus.cause = Cause.SWING_UP_TIMEOUT
        return now

    def _run_until(self, time: float) -> None:
        run_unlogged(self._loop, self._port, self.bus, time)

    def copy(self, step: ControlStep | None = None) -> "Snapshot":
        """Return a copy, which goes on under any other `step`."""
        own = step.copy().resume(self.step.state) if step else self.step.copy()
        return Snapshot(own, self.card, self._port, self._loop)

    @property
    def is_up(self) -> bool:
        return not (self.bus.cause or self.bus.falls)

    def go_on(self, seconds: float) -> bool:
        """Run for longer, and tell whether the pendulum is still up."""
        if self.is_up:
            self._run_until(self.bus.time + seconds)
        return self.is_up

    def rest(self, wait: float, span: float) -> Rest:
        """Balance, and judge by the true angles: an arm within one count would measure as 0."""
        self.card.truth[:] = 0.0
        self.card.truth_span[:] = self.card.time + wait, math.inf
        if not self.go_on(wait + span):
            return Rest()
        *squares, total, count = self.card.truth.tolist()
        return Rest._make([*(math.sqrt(each / count) for each in squares), abs(total / count)])

    def upset(
        self,
        step: float = 0.0,
        pulse: float = 0.0,
        tap: float = 0.0,
        move: float = 0.0,
        band: float = BAND,
    ) -> "Snapshot":
        """Return a copy that has just been given a step, a pulse, a tap or a planned move."""
        copy = self.copy()
        card, bus, added = copy.card, copy.bus, copy.step[excitation.Disturbance]
        copy.step[Shape].amplitude, bus.shift, added.amplitude = step, move, pulse
        added.start = bus.time - bus.task_start + 1e-6
        card.x[3] += tap
        target = step + move + card.count_zero[0] * COUNT  # from the encoder's own zero
        card.band[:] = (target - band, target + band)
        card.last_outside, card.peak_voltage = card.time, 0.0
        return copy

    def settling_time(self, horizon: float) -> float:
        """Return after how long the arm stays in its band, or infinity after a fall."""
        start = self.card.time
        return float(self.card.last_outside - start) if self.go_on(horizon) else math.inf

    def survives(self, pulse: float = 0.0, tap: float = 0.0) -> bool:
        return self.upset(pulse=pulse, tap=tap).go_on(_RECOVERY_TIME)

    def largest_upset(self, pulse: float = 0.0, tap: float = 0.0) -> float:
        """Return, by bisection, the largest multiple of a unit upset that is survived."""
        low, high = 0.0, _LARGEST_UPSET
        while high - low > 0.07:
            size = (low + high) / 2
            low, high = (size, high) if self.survives(size * pulse, size * tap) else (low, size)
        return low


def step_for(controller: QubeController, period: float = PERIOD) -> ControlStep:
    """Return the step of an endless run that can be upset. It never backs off from chatter."""
    task = Task(LONGEST_RUN, disturbances=(excitation.pulse(0.0, PULSE_LENGTH, 0.0),))
    return assemble(controller, task, period).step


_UNSEEN = 0xE7A1  # the search draws its plants from another stream


class Plants(NamedTuple):
    """The range of real Qubes, moved to lie `around` a model, or a `spread` about that model."""

    around: Parameters
    spread: float = 0.0

    def __str__(self) -> str:
        if self.spread:
            return f"within {100 * self.spread:g} % of the calibration"
        is_moved = self.around != real_qubes.unit_with()
        return "from the range of real Qubes" + ", moved to lie around the calibration" * is_moved

    def draw(self, random: np.random.Generator, seed: int) -> Case:
        if self.spread:
            return Case(perturbed(self.around, random, self.spread), seed)
        plant, zero_error = real_qubes.drawn(random)
        return Case(real_qubes.moved_to(self.around, plant), seed, zero_error)

    def unseen(self, count: int, batch: int = 0) -> list[Case]:
        """Return plants for judging. Each batch is drawn apart from the others."""
        random = np.random.default_rng([_UNSEEN, round(100 * self.spread), batch])
        return [self.draw(random, seed) for seed in range(count)]

    def extremes(self) -> list[Parameters]:
        """Return plants that need only be survived without chatter."""
        free_arm = real_qubes.unit_with(arm_friction=1e-4, torque_per_volt=5.1e-3)
        plants = [*real_qubes.outside_the_range().values(), free_arm]
        return [real_qubes.moved_to(self.around, each) for each in plants]

    def hardest_to_prove(self) -> Parameters:
        """Return the corner with the weakest motor and the most inertia, friction and delay."""
        values = {name: high for name, (_, high) in real_qubes.RANGE.items()}
        for name in ("torque_per_volt", "cable_stiffness"):
            values[name] = real_qubes.RANGE[name][0]
        return real_qubes.moved_to(self.around, real_qubes.unit_with(**values))
