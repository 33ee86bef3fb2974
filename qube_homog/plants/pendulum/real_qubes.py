"""The range within which real Qubes lie. `docs/calibration.md` gives its sources."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog.core.qube import LONGEST_DELAY
from qube_homog.plants.pendulum.parameters import Parameters, load_calibration

REAL_QUBES = "real_qubes"
BOTH_INERTIAS = "both_inertias"
"""The pendulum's inertia, which the coupling follows at a fixed distance."""
_COUPLING_BEYOND = 6e-6
RANGE = {
    "arm_inertia": (2.70e-4, 2.88e-4),
    BOTH_INERTIAS: (1.21e-4, 1.27e-4),
    "torque_per_volt": (4.1e-3, 5.1e-3),
    "arm_damping": (2.4e-4, 3.1e-4),
    "arm_friction": (1.6e-4, 3.7e-4),
    "cable_stiffness": (0.3e-3, 3.1e-3),
    "delay": (0.8e-3, 1.5e-3),
    "dead_band": (0.03, 0.16),
}
ZERO_ERROR = 6.0  # counts, either way


class Unit(NamedTuple):
    """One Qube, with the error of its pendulum's zero in counts."""

    plant: Parameters
    zero_error: float = 0.0


def names_the_range(plant: object, spread: float = 0.0) -> bool:
    """Tell whether a `plant` asks for the range. A file of that name is still a file."""
    if not isinstance(plant, str | os.PathLike):
        return False
    is_named = str(plant).lower().replace("-", "_") == REAL_QUBES and not Path(plant).is_file()
    if is_named and spread:
        raise InputError("--plant real_qubes draws a plant itself. Leave out --spread.")
    return is_named


@functools.cache
def _usual() -> Parameters:
    return load_calibration().parameters


def with_values(base: Parameters, values: dict[str, float]) -> Parameters:
    if inertia := (values := dict(values)).pop(BOTH_INERTIAS, None):
        values |= {"pendulum_inertia": inertia, "coupling": inertia + _COUPLING_BEYOND}
    return base.model_copy(update=values)


def unit_with(**values: float) -> Parameters:
    """Return the shipped calibration's parameters, with some replaced."""
    return with_values(_usual(), values)


def drawn(random: np.random.Generator) -> Unit:
    """Return a Qube with each value drawn evenly, and apart from the others."""
    values = {name: random.uniform(*ends) for name, ends in RANGE.items()}
    return Unit(unit_with(**values), random.uniform(-ZERO_ERROR, ZERO_ERROR))


def moved_to(model: Parameters, plant: Parameters) -> Parameters:
    """Return what differs from `model` as `plant` differs from the shipped calibration."""
    usual = dict(unit_with(dead_band=sum(RANGE["dead_band"]) / 2))
    values = {name: value * getattr(model, name) / (usual[name] or 1) for name, value in plant}
    values |= {
        "delay": min(max(plant.delay + model.delay - usual["delay"], 0.0), LONGEST_DELAY),
        "dead_band": values["dead_band"] or plant.dead_band,  # 0 says that it was not measured
        "static_friction": plant.static_friction + model.static_friction,
    }
    return plant.model_copy(update=values)


def outside_the_range() -> dict[str, Parameters]:
    """Return Qubes that people have, which the default must survive without being calibrated."""
    usual, mass, arm, rod = _usual(), 0.005, 0.085, 0.1  # kg, and m from each axis
    return {
        "a sticky arm": unit_with(arm_friction=6.7e-4, static_friction=3e-4, dead_band=0.1),
        "a Servo 3's motor": unit_with(
            torque_per_volt=1.33 * usual.torque_per_volt, arm_damping=3.5e-4
        ),
        "5 g on the pendulum": unit_with(
            arm_inertia=usual.arm_inertia + mass * arm**2,
            pendulum_inertia=usual.pendulum_inertia + mass * rod**2,
            coupling=usual.coupling + mass * arm * rod,
            gravity_torque=usual.gravity_torque + mass * 9.81 * rod,
            dead_band=0.1,
        ),
    }


ARM_FRICTION = (1e-4, 8e-4)
_SCALED = ("arm_inertia", "pendulum_inertia", "coupling", "torque_per_volt")


def varied_delay(delay: float, random: np.random.Generator) -> float:
    return min(max(delay, 1e-3) + random.uniform(-1e-3, 1e-3), LONGEST_DELAY)


def perturbed(nominal: Parameters, random: np.random.Generator, spread: float) -> Parameters:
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
        values["delay"] = varied_delay(nominal.delay, random)
        # Beyond this the arm would have next to no inertia of its own.
        coupled = [
            v["coupling"] ** 2 / v["arm_inertia"] / v["pendulum_inertia"]
            for v in (values, dict(nominal))
        ]
        if coupled[0] <= max(0.75, coupled[1]):
            return Parameters.model_construct(**values)
