"""A voltage that is given against time: that of an open-loop experiment, or a disturbance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError, suggest
from qube_homog._base.jit import inlined
from qube_homog._base.native import record_at
from qube_homog._base.records import ZEROS, Pair, Record
from qube_homog.core.bus import Bus, task_time
from qube_homog.core.modes import Cause, Mode, Waveform
from qube_homog.core.part import ONCE_STARTED, Column, Part, Report, Setting
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.parts.references.path import LONGEST_PATH, Signal

START = 1.0  # s at 0 V before a shape in open loop, so that the log begins at rest
_FEWEST_SAMPLES = 4  # in a period
_RANDOM_REPEATS, _PRBS_BITS = 256.0, 15  # s, and the length of its shift register
_FORMS = {  # each shape, and what its numbers after the volts are if they are left out
    "constant": ("constant:VOLTS", ()),
    "step": ("step:VOLTS", ()),
    "square": ("square:VOLTS[:SECONDS]", (2.0,)),
    "sine": ("sine:VOLTS[:SECONDS]", (2.0,)),
    "chirp": ("chirp:VOLTS[:FROM_HZ:TO_HZ]", (0.5, 10.0)),
    "pulse": ("pulse:VOLTS[:SECONDS[:AT]]", (0.08,)),
    "prbs": ("prbs:VOLTS[:SECONDS]", (0.05,)),
    "random": ("random:VOLTS[:HZ]", (5.0,)),
    "worst": ("worst:VOLTS", ()),
}


class Excitation(NamedTuple):
    """A shape, or a signal of the user's `own`. Times count from the end of the start-up."""

    name: str
    waveform: Waveform
    amplitude: float = 0.0
    start: float = 0.0
    length: float = math.inf  # s, of a pulse or of one bit
    frequencies: tuple[float, float] = (1.0, 1.0)  # Hz, at the start and at the end
    own: Signal | None = None

    def table(self, duration: float, period: float, seeds: list[int]) -> Array:
        """Return the volts in each period or bit, for a signal that has no formula."""
        if max(self.frequencies) * period * _FEWEST_SAMPLES > 1:
            raise InputError(
                f"The signal {self.name} is too fast for a loop at {1 / period:g} Hz. Keep it "
                f"below {1 / period / _FEWEST_SAMPLES:g} Hz."
            )
        if self.length < period * (1 - 1e-9):
            raise InputError(
                f"The signal {self.name} is too short for a loop at {1 / period:g} Hz. Let it "
                f"last at least {period:g} s."
            )
        random = np.random.default_rng([*seeds, 0x516])
        if self.waveform == Waveform.PRBS:
            from scipy.signal import max_len_seq

            bits = np.roll(max_len_seq(_PRBS_BITS)[0], random.integers(2**_PRBS_BITS))
            return np.asarray(self.amplitude * (2.0 * bits - 1))
        if self.waveform == Waveform.RANDOM:
            lines = max(int(self.frequencies[0] * _RANDOM_REPEATS), 1)
            spectrum = np.append(0, np.exp(2j * np.pi * random.random(lines)))
            wave = np.fft.irfft(spectrum, round(_RANDOM_REPEATS / period))
            return np.asarray(self.amplitude / np.abs(wave).max() * wave)
        return self._of_its_own(self.own, duration, period) if self.own else np.zeros(1)

    def _of_its_own(self, own: Signal, duration: float, period: float) -> Array:
        if duration > LONGEST_PATH:
            raise InputError("A signal of your own may last an hour. Shorten --duration.")
        time = np.arange(math.floor(duration / period + 1e-6) + 3) * period
        table = np.ascontiguousarray(own.at(time.clip(max=duration)), float)
        if abs(table[worst := np.abs(table).argmax()]) > VOLTAGE_LIMIT:
            raise InputError(
                f"The signal {self.name} is {table[worst]:g} V at {time[worst]:g} s, and the "
                f"limit is {VOLTAGE_LIMIT:g} V. Scale it down."
            )
        return table


def pulse(volts: float, length: float, start: float) -> Excitation:
    return Excitation(f"pulse:{volts:g}:{length:g}:{start:g}", Waveform.PULSE, volts, start, length)


def parse_excitation(
    text: str, what: str = "voltage", start: float = START, event: float | None = None
) -> Excitation:
    """Read VOLTS, or a shape. That begins at `start`, or a step or a pulse at any `event`."""
    shape, *words = text.lower().split(":") if text[:1].isalpha() else ("constant", text)
    known = [each for each in _FORMS if each != "worst" or what != "voltage"]
    if shape not in known:
        raise InputError(f"There is no {what} '{shape}'. {suggest(shape, known)}")
    form, defaults = _FORMS[shape]
    try:
        volts, *numbers = map(float, words)
    except ValueError:
        volts, numbers = math.nan, []
    start = event if event is not None and shape in ("step", "pulse") else start
    if shape == "pulse" and len(numbers) == 2:
        start = numbers.pop()
    is_whole = len(numbers) in (0, len(defaults)) and all(1e-6 <= n <= 1e6 for n in numbers)
    if math.isnan(volts) or not (is_whole and 0 <= start < math.inf):
        positive = ", with each number after the volts above 0" * bool(defaults)
        raise InputError(f"Cannot read the {what} '{text}'. Write {form}{positive}.")
    if abs(volts) > VOLTAGE_LIMIT:
        raise InputError(f"The {what} is {volts:g} V. Keep it within {VOLTAGE_LIMIT:g} V.")
    numbers = numbers or list(defaults)
    if shape == "pulse":
        return pulse(volts, numbers[0], start)
    name = ":".join([shape, *(f"{each:g}" for each in (volts, *numbers))])
    made = Excitation(name, Waveform[shape.upper()], volts, start * (shape != "constant"))
    if shape == "prbs":
        return made._replace(length=numbers[0])
    rates = [1 / numbers[0]] if shape in ("square", "sine") else numbers or [1.0]
    return made._replace(frequencies=(rates[0], rates[-1]))


class _Own(Record):
    waveform: int
    amplitude: float
    start: float
    length: float
    frequency: float  # Hz, at the start
    growth: float  # 1/s, of a chirp's frequency
    address: int  # of a table, which repeats
    rows: int
    row_time: float
    total: Pair = ZEROS  # of all disturbances so far in this step
    has_acted: bool = False


class _Row(Record):
    volts: float


@inlined
def _volts(own: _Own, bus: Bus) -> float:
    t = task_time(bus) - own.start + 1e-9  # so that rounding moves no edge
    if t < 0:
        return 0.0
    if own.waveform >= Waveform.PRBS.value or own.waveform == Waveform.PATH:
        row = int((t + bus.period / 2) / own.row_time) % own.rows
        return record_at(own.address + 8 * row, _Row).volts
    cycles = own.frequency * (math.expm1(own.growth * t) / own.growth if own.growth else t)
    if own.waveform == Waveform.SINE or own.waveform == Waveform.CHIRP:
        return own.amplitude * math.sin(2 * math.pi * cycles)
    if own.waveform == Waveform.SQUARE and cycles % 1.0 >= 0.5:
        return -own.amplitude
    return own.amplitude if t < own.length else 0.0


def _drive(own: _Own, bus: Bus) -> None:
    bus.feedback = _volts(own, bus)


def _disturb(own: _Own, bus: Bus) -> None:
    acts = bus.mode == Mode.BALANCE or bus.mode == Mode.EXCITE
    volts = _volts(own, bus) * acts  # so the mock's NaN passes in any mode
    own.has_acted |= volts != 0
    bus.disturbance = own.total[0] = bus.disturbance + volts


@dataclass(frozen=True, eq=False)
class _Source(Part[_Own]):
    signal: Excitation
    duration: float
    table: Array

    def build(self, setting: Setting) -> _Own:
        signal, (low, high) = self.signal, self.signal.frequencies
        return _Own(
            waveform=signal.waveform,
            amplitude=signal.amplitude,
            start=signal.start,
            length=signal.length,
            frequency=low,
            growth=math.log(high / low) / max(self.duration - signal.start, setting.period),
            address=self.table.ctypes.data,
            rows=len(self.table),
            row_time=signal.length if signal.waveform == Waveform.PRBS else setting.period,
        )


class OpenLoop(_Source):
    """It takes the place of the estimator, the references and the law."""

    step, modes = _drive, (Mode.EXCITE,)


class Disturbance(_Source):
    """It is added behind the estimator's back, while the law is in charge or the loop is open."""

    step, modes = _disturb, ONCE_STARTED

    def columns(self) -> list[Column]:
        is_a_fault = math.isnan(self.signal.amplitude)
        return [] if is_a_fault else [Column("disturbance", "total", decimals=6)]

    def report(self, own: _Own, bus: Bus, report: Report) -> None:
        was_due = task_time(bus) > own.start + bus.period and (own.amplitude or self.table.any())
        if was_due and not own.has_acted and bus.cause == Cause.COMPLETED:
            report.notices.append(
                f"The disturbance {self.signal.name} had no effect, since it is added only while "
                "the pendulum is balanced. Let it come later."
            )
