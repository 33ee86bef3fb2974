"""Perturbed mocks, and how a controller does on them.

The swing-up is the same under every controller, so each plant's is simulated once. Trials start
from copies of the catch, and each upset from a copy of the rest that follows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, address_of, new_record
from qube_homog.control.state import MEMORY
from qube_homog.mock.device import MockDevice
from qube_homog.mock.faults import Fault, FaultKind
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.parameters import COUNT, Parameters
from qube_homog.runtime.columns import COLUMNS
from qube_homog.runtime.loop import new_loop, run_loop
from qube_homog.runtime.plan import LONGEST_RUN, Task

STEP, PULSE, PULSE_LENGTH, TAP = 0.55, 5.0, 0.08, 4.0  # rad, V, s, rad/s
BAND = 0.02  # rad
_RECOVERY_TIME = 1.2
_LARGEST_UPSET = 16.0  # rad/s of a tap, or V of a pulse
_LONGEST_SWING_UP, _LOOK_AHEAD = 12.0, 0.5
_NO_LOG = np.empty((0, len(COLUMNS)))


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


class Moment:
    """A simulated run, held between two ticks."""

    def __init__(self, arrays: list[NDArray[np.void]]) -> None:
        # Copied as bytes, which is many times faster than field by field.
        self._arrays = [each.view(np.uint8).copy().view(each.dtype) for each in arrays]
        self.card, self.memory, self.settings, self._port, self._loop = (
            each[0] for each in self._arrays
        )
        self._port["card"] = self._port["task"] = address_of(self.card)

    @classmethod
    def at_catch(cls, case: Case, constants: Record) -> "Moment":
        device, period = case.device(), float(constants.sampling.period)
        device.open(period)
        device.start()
        settings, loop = Task(duration=LONGEST_RUN).record(), new_loop(False, period)
        records = device.state, new_record(MEMORY), settings, device.port, loop
        # Plain records: a field of one is reached ten times faster than an attribute.
        moment = cls([np.array([each]).view((np.void, each.dtype)) for each in records])
        moment._loop["is_untimed"] = True
        while moment.memory["time"] < _LONGEST_SWING_UP and moment.is_up:
            (ahead := moment.copy()).go_on(constants, _LOOK_AHEAD)
            if ahead.memory["first_catch"]:
                moment._run_until(constants, ahead.memory["first_catch"] - 2 * period)
                return moment
            moment = ahead
        moment.memory["cause"] = Cause.SWING_UP_TIMEOUT
        return moment

    def _run_until(self, constants: Record, time: float) -> None:
        self._loop["pause_at"] = time
        run_loop(self._loop, self._port, constants, self.settings, self.memory, _NO_LOG)

    def copy(self) -> "Moment":
        return Moment(self._arrays)

    @property
    def is_up(self) -> bool:
        return not (self.memory["cause"] or self.memory["falls"])

    def go_on(self, constants: Record, seconds: float) -> bool:
        """Run for longer, and tell whether the pendulum is still up."""
        if self.is_up:
            self._run_until(constants, self.memory["time"] + seconds)
        return self.is_up

    def rest(self, constants: Record, feedback: Feedback, wait: float, span: float) -> Rest:
        """Balance, and judge by the true angles: an arm within one count would measure as 0."""
        self.settings["feedback"] = feedback
        self.card["truth"] = 0.0
        self.card["truth_span"] = self.card["time"] + wait, math.inf
        if not self.go_on(constants, wait + span):
            return Rest()
        *squares, total, count = self.card["truth"].tolist()
        return Rest._make([*(math.sqrt(each / count) for each in squares), abs(total / count)])

    def upset(
        self,
        step: float = 0.0,
        pulse: float = 0.0,
        tap: float = 0.0,
        move: float = 0.0,
        band: float = BAND,
    ) -> "Moment":
        """Return a copy that has just been given a step, a pulse, a tap or a planned move."""
        copy = self.copy()
        card, settings, memory = copy.card, copy.settings, copy.memory
        settings["reference_amplitude"], settings["upset_voltage"] = step, pulse
        settings["reference_offset"] = move
        settings["upset_start"] = memory["time"] - memory["task_start"] + 1e-6
        settings["upset_length"] = PULSE_LENGTH
        card["x"][3] += tap
        target = step + move + card["count_zero"][0] * COUNT  # from the encoder's own zero
        card["band"] = (target - band, target + band)
        card["last_outside"] = card["time"]
        card["peak_voltage"] = 0.0
        return copy

    def settling_time(self, constants: Record, horizon: float) -> float:
        """Return after how long the arm stays in its band, or infinity after a fall."""
        start = self.card["time"]
        return (
            float(self.card["last_outside"] - start) if self.go_on(constants, horizon) else math.inf
        )

    def survives(self, constants: Record, pulse: float = 0.0, tap: float = 0.0) -> bool:
        return self.upset(pulse=pulse, tap=tap).go_on(constants, _RECOVERY_TIME)

    def largest_upset(self, constants: Record, pulse: float = 0.0, tap: float = 0.0) -> float:
        """Return, by bisection, the largest multiple of a unit upset that is survived."""
        low, high = 0.0, _LARGEST_UPSET
        while high - low > 0.07:
            size = (low + high) / 2
            low, high = (
                (size, high) if self.survives(constants, size * pulse, size * tap) else (low, size)
            )
        return low
