"""What happens in a trial, and when it is measured. Times count from the start of the swing-up."""

import dataclasses
from collections.abc import Sequence

from qube_homog._base.errors import InputError, suggest
from qube_homog.control.task import Reference
from qube_homog.plants.module import Module, Scenarios

_LATEST_END = 65.0


def choose_scenarios(
    names: Sequence[str], reference: Reference | None, module: Module
) -> Scenarios:
    known, window, _ = module.scenarios
    usual = module.usual_scenario if reference is None else "rest"
    chosen = [name.strip() for entry in names for name in entry.split(",")] or [usual]
    for name in chosen:
        if name not in (*known, "all"):
            raise InputError(f"There is no scenario '{name}'. {suggest(name, [*known, 'all'])}")
    tasks = known if "all" in chosen else {name: known[name] for name in chosen}
    if reference is None:
        return Scenarios(tasks, window)
    if own := [name for name, task in tasks.items() if task.reference != Reference()]:
        raise InputError(
            f"The scenario {own[0]} has a reference of its own. With --reference, choose from "
            "rest, disturbance and upset."
        )
    start = module.reference_start * module.swings_up
    end = max(window[1], (reference.path and reference.path.end) or 0.0)
    if reference.path and 0 < (reference.path.end or 0.0) <= start:
        raise InputError(
            f"The reference is over at {reference.path.end:g} s, and a trial is measured from "
            f"{start:g} s on, after the swing-up. Let it begin then."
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
    return Scenarios(tasks, (start, end), str(reference))
