"""What happens in a trial, and when it is measured. Times count from the start of the swing-up."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError, suggest
from qube_homog.control.modes import Waveform
from qube_homog.qube.paths import ArmPath
from qube_homog.runtime.plan import Reference, Task

_START, _EVENT, _END = 8.0, 9.0, 18.0  # s
_LATEST_END = 65.0
_WAVES = ((0.25, 1.5), (0.1, 3.5), (0.05, 6.0))  # rad, rad/s


def three_waves(time: Array) -> Array:
    share = ((time - 5) / 3).clip(0, 1)
    waves = sum(size * np.sin(rate * (time - 5)) for size, rate in _WAVES)
    return np.asarray(share * share * (3 - 2 * share) * waves)


_PATH = Reference(Waveform.PATH, start=0.0, path=ArmPath("three waves", three_waves))
SCENARIOS = {
    "rest": Task(_END),
    "step": Task(_END, reference=Reference(Waveform.STEP, 0.3, start=_EVENT)),
    "square": Task(_END, reference=Reference(Waveform.SQUARE, 0.3, 6.0, _EVENT)),
    "trajectory": Task(_END, reference=_PATH),
    "disturbance": Task(_END, disturbance_amplitude=0.3, disturbance_period=2.0),
    "upset": Task(_END, upset_voltage=5.0, upset_start=_EVENT, upset_length=0.08),
}


class Scenarios(NamedTuple):
    """Tasks by name, the window in which all are measured, and any reference of the user's."""

    tasks: dict[str, Task]
    window: tuple[float, float] = _START, _END
    reference: str | None = None


def choose_scenarios(names: Sequence[str], reference: Reference | None) -> Scenarios:
    chosen = [name.strip() for entry in names for name in entry.split(",")] or ["rest"]
    for name in chosen:
        if name not in (*SCENARIOS, "all"):
            raise InputError(f"There is no scenario '{name}'. {suggest(name, [*SCENARIOS, 'all'])}")
    tasks = SCENARIOS if "all" in chosen else {name: SCENARIOS[name] for name in chosen}
    if reference is None:
        return Scenarios(tasks)
    if own := [name for name, task in tasks.items() if task.reference != Reference()]:
        raise InputError(
            f"The scenario {own[0]} has a reference of its own. With --reference, choose from "
            "rest, disturbance and upset."
        )
    end = max(_END, (reference.path and reference.path.end) or 0.0)
    if reference.path and 0 < (reference.path.end or 0.0) <= Reference().start:
        raise InputError(
            f"The reference is over at {reference.path.end:g} s, and a trial is measured from "
            f"{Reference().start:g} s on, after the swing-up. Let it begin then."
        )
    if end > _LATEST_END:
        raise InputError(
            f"The reference goes on until {end:g} s, and a trial may last {_LATEST_END:g} s. "
            "Shorten it, or use run."
        )
    tasks = {
        name.replace("rest", "reference"): dataclasses.replace(t, reference=reference, duration=end)
        for name, t in tasks.items()
    }
    return Scenarios(tasks, (Reference().start, end), str(reference))
