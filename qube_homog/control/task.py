"""What a run is to do."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from qube_homog._base.errors import InputError, suggest, warn_of_no_effect
from qube_homog.core.modes import Activity, Waveform
from qube_homog.core.plant import Plant
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.parts.excitation import Excitation, pulse
from qube_homog.parts.references.path import Signal
from qube_homog.parts.startup import PULSE_VOLTAGE

LONGEST_RUN = 7 * 86400.0


class Reference(NamedTuple):
    """The arm's reference. All but a constant wait for `start`, counted from the swing-up."""

    waveform: Waveform = Waveform.CONSTANT
    amplitude: float = 0.0
    period: float = 6.0
    start: float = 5.0
    path: Signal | None = None

    def __str__(self) -> str:
        if self.path:
            return f"path:{self.path.name}"
        period = f":{self.period:g}" * (self.waveform != Waveform.MOVE)
        return f"{self.waveform.name.lower()}:{self.amplitude:g}{period}"


def is_a_shape(text: str) -> bool:
    """Tell a number or a shape, even a misspelt one, from the name of a file."""
    if not text or re.fullmatch(r"[-+.\deE\s]+", text):
        return True
    return not (os.path.exists(text) or re.search(r"[/\\]|\.[A-Za-z]\w*$", text))  # noqa: PTH110 (it takes any text)


def parse_reference(given: str | float, module: Plant) -> Reference:
    """Read ANGLE, or SHAPE[:ANGLE[:PERIOD]]."""
    text, limits = str(given), module.limits
    shapes = {each.name.lower(): each for each in Waveform if each < Waveform.PATH}
    shape, *numbers = text.lower().split(":") if text[:1].isalpha() else ("constant", text)
    if shape not in shapes:
        raise InputError(f"There is no reference '{shape}'. {suggest(shape, shapes)}")
    try:
        values = zip(("amplitude", "period"), map(float, numbers or ["0.3"]), strict=False)
        reference = Reference(shapes[shape], start=module.reference_start, **dict[str, Any](values))
    except ValueError:
        reference = None
    if reference is None or len(numbers) > 2:
        raise InputError(
            f"Cannot read the reference '{text}'. Write SHAPE:RADIANS[:SECONDS], as in sine:0.3:4."
        )
    if reference.waveform == Waveform.MOVE and len(numbers) > 1:
        raise InputError(f"A move plans its own time. Write move:{numbers[0]}.")
    is_periodic = reference.waveform in (Waveform.SQUARE, Waveform.SINE)
    if not is_periodic and reference.period != Reference().period:
        warn_of_no_effect(f"The period in {text}", f"a {shape} has none")
        reference = reference._replace(period=Reference().period)
    if not abs(reference.amplitude) <= limits.angle:
        why = ", clear of the stops" * module.has_stops
        raise InputError(f"Keep the reference within {limits.angle:g} rad{why}.")
    shortest = max(limits.shortest_period, 2 * math.pi * abs(reference.amplitude) / limits.speed)
    if is_periodic and not shortest <= reference.period < math.inf:
        raise InputError(
            f"The {module.part} cannot follow that. Give a period of at least {shortest:.2f} s."
        )
    return reference


@dataclass(frozen=True)
class Task:
    """What a run is to do. Times count from the start of the swing-up."""

    duration: float = 15.0
    activity: Activity = Activity.BALANCE
    home: bool = False
    reference: Reference = Reference()  # noqa: RUF009 (immutable)
    disturbances: tuple[Excitation, ...] = ()
    noise: tuple[float, ...] = ()  # rad, on each angle
    seed: int = 0  # of the noise and of random signals
    voltage: Excitation | None = None  # for the activity OPEN_LOOP
    voltage_limit: float = VOLTAGE_LIMIT
    allowed_delay: float | None = None  # s of a link, where no law's margin limits it

    @property
    def is_open_loop(self) -> bool:
        return self.activity == Activity.OPEN_LOOP

    def __post_init__(self) -> None:
        if not 0 < self.duration <= LONGEST_RUN:
            raise InputError(
                f"The duration is {self.duration:g} s. Give more than 0 and at most "
                f"{LONGEST_RUN:.0f} s, which is a week."
            )
        if not PULSE_VOLTAGE <= self.voltage_limit <= VOLTAGE_LIMIT:
            raise InputError(
                f"The voltage limit is {self.voltage_limit:g} V. Give --voltage-limit from "
                f"{PULSE_VOLTAGE:g}, which the start-up's test pulse needs, to {VOLTAGE_LIMIT:g}."
            )

    @property
    def signals(self) -> tuple[Excitation, ...]:
        return (self.voltage, *self.disturbances) if self.voltage else self.disturbances

    @property
    def is_random(self) -> bool:
        shapes = {each.waveform for each in self.signals}
        return bool(self.noise or shapes & {Waveform.PRBS, Waveform.RANDOM})

    def notices(self) -> list[str]:
        """Return how each signal was read, and what of it lies beyond the run's end."""
        timed = [("reference", self.reference.waveform, self.reference.start, self.reference.path)]
        timed += [
            (
                "voltage" if each is self.voltage else "disturbance",
                each.waveform,
                each.start,
                each.own,
            )
            for each in self.signals
            if not math.isnan(each.amplitude)
        ]
        notices, end = list[str](), f"the run ends after {self.duration:g} s. Raise --duration."
        for what, waveform, start, path in timed:
            notices += path.notes if path else ()
            start = (path and path.begin) or start
            if waveform != Waveform.CONSTANT and start >= self.duration:
                name = what if what == "disturbance" else waveform.name.lower()
                notices.append(f"The {name} has no effect: it starts after {start:g} s, and {end}")
            elif path and (path.end or 0.0) > self.duration + 1e-6:
                notices.append(f"The {what} goes on until {path.end:g} s, but {end}")
        return notices

    def summary(self, plant: Plant) -> dict[str, object]:
        added = [each for each in self.disturbances if not math.isnan(each.amplitude)]
        sine = next((each for each in added if each.waveform == Waveform.SINE), None)
        upset = next((each for each in added if each.waveform == Waveform.PULSE), pulse(0, 0, 0))
        return {
            "voltage_limit": self.voltage_limit,
            "duration": self.duration,
            "home": self.home,
            "reference": str(self.reference),
            "disturbance": " + ".join(each.name for each in added) or None,
            "noise": list(self.noise) or None,
            "disturbance_amplitude": sine.amplitude if sine else 0.0,
            "disturbance_period": 1 / sine.frequencies[0] if sine else 2.0,
            "upset_voltage": float(upset.amplitude),
            "upset_start": float(upset.start),
            "upset_length": float(upset.length),
            "module": plant.name,
            "voltage": self.voltage and self.voltage.name,
            "task": self.activity.name.lower(),
            "arm_limit": plant.travel(self.home),
        }
