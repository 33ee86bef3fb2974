"""The voltage of an open-loop experiment."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError, suggest
from qube_homog._base.native import record_at
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus, task_time
from qube_homog.core.modes import Mode, Waveform
from qube_homog.core.part import Part, Setting
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.parts.references.path import LONGEST_PATH, Signal

START = 1.0  # s at 0 V before a shape, so that the log begins at rest
_FEWEST_SAMPLES = 4  # in a period
_FORMS = {  # each shape, and what its numbers after the volts are if they are left out
    "constant": ("constant:VOLTS", ()),
    "step": ("step:VOLTS", ()),
    "square": ("square:VOLTS[:SECONDS]", (2.0,)),
    "sine": ("sine:VOLTS[:SECONDS]", (2.0,)),
    "chirp": ("chirp:VOLTS[:FROM_HZ:TO_HZ]", (0.5, 10.0)),
}


class _Own(Record):
    waveform: int
    amplitude: float
    start: float
    frequency: float  # Hz, at the start
    growth: float  # 1/s, of a chirp's frequency
    address: int  # of a table with a voltage for each period
    rows: int


class _Row(Record):
    volts: float


def _drive(own: _Own, bus: Bus) -> None:
    t = task_time(bus) - own.start + 1e-9  # so that rounding moves no edge
    cycles = own.frequency * (math.expm1(own.growth * t) / own.growth if own.growth else t)
    if own.waveform == Waveform.PATH:
        row = min(int(task_time(bus) / bus.period + 0.5), own.rows - 1)
        bus.feedback = record_at(own.address + 8 * row, _Row).volts
    elif t < 0:
        bus.feedback = 0.0
    elif own.waveform == Waveform.SINE or own.waveform == Waveform.CHIRP:
        bus.feedback = own.amplitude * math.sin(2 * math.pi * cycles)
    else:
        is_low = own.waveform == Waveform.SQUARE and cycles % 1.0 >= 0.5
        bus.feedback = -own.amplitude if is_low else own.amplitude


class Excitation(NamedTuple):
    """A shape, with its frequency at the start and at the end, or a signal of the user's own."""

    name: str
    waveform: Waveform
    amplitude: float = 0.0
    frequencies: tuple[float, float] = (1.0, 1.0)
    own: Signal | None = None

    @property
    def start(self) -> float:
        return 0.0 if self.waveform in (Waveform.CONSTANT, Waveform.PATH) else START

    def part(self, duration: float, period: float) -> "OpenLoop":
        if max(self.frequencies) * period * _FEWEST_SAMPLES > 1:
            raise InputError(
                f"The voltage {self.name} is too fast for a loop at {1 / period:g} Hz. Keep it "
                f"below {1 / period / _FEWEST_SAMPLES:g} Hz."
            )
        if self.own is None:
            return OpenLoop(self, duration, np.zeros(1))
        if duration > LONGEST_PATH:
            raise InputError("A voltage of your own may last an hour. Shorten --duration.")
        time = np.arange(math.floor(duration / period + 1e-6) + 1) * period
        table = np.ascontiguousarray(self.own.at(time.clip(max=duration)), float)
        if abs(table[worst := np.abs(table).argmax()]) > VOLTAGE_LIMIT:
            raise InputError(
                f"The voltage {self.name} is {table[worst]:g} V at {time[worst]:g} s, and the "
                f"limit is {VOLTAGE_LIMIT:g} V. Scale it down."
            )
        return OpenLoop(self, duration, table)


@dataclass(frozen=True, eq=False)
class OpenLoop(Part[_Own]):
    """It takes the place of the estimator, the references and the law."""

    voltage: Excitation
    duration: float
    table: Array
    step, modes = _drive, (Mode.EXCITE,)

    def build(self, setting: Setting) -> _Own:
        voltage, (low, high) = self.voltage, self.voltage.frequencies
        return _Own(
            waveform=voltage.waveform,
            amplitude=voltage.amplitude,
            start=voltage.start,
            frequency=low,
            growth=math.log(high / low) / max(self.duration - voltage.start, setting.period),
            address=self.table.ctypes.data,
            rows=len(self.table),
        )


def parse_excitation(text: str) -> Excitation:
    """Read VOLTS, or a shape with its numbers."""
    shape, *words = text.lower().split(":") if text[:1].isalpha() else ("constant", text)
    if shape not in _FORMS:
        raise InputError(f"There is no voltage '{shape}'. {suggest(shape, _FORMS)}")
    form, defaults = _FORMS[shape]
    try:
        volts, *numbers = map(float, words)
    except ValueError:
        volts, numbers = math.nan, []
    is_whole = len(numbers) in (0, len(defaults)) and all(1e-6 <= n <= 1e6 for n in numbers)
    if math.isnan(volts) or not is_whole:
        positive = f", with {'frequencies' if shape == 'chirp' else 'a period'} above 0"
        positive *= bool(defaults)
        raise InputError(f"Cannot read the voltage '{text}'. Write {form}{positive}.")
    if abs(volts) > VOLTAGE_LIMIT:
        raise InputError(f"The voltage is {volts:g} V. Keep it within {VOLTAGE_LIMIT:g} V.")
    numbers = numbers or list(defaults)
    name = ":".join([shape, *(f"{each:g}" for each in (volts, *numbers))])
    low, high = numbers if shape == "chirp" else [1 / numbers[0] if numbers else 1.0] * 2
    return Excitation(name, Waveform[shape.upper()], volts, (low, high))
