"""Where the plants come from on which a controller is tuned and judged."""

from typing import NamedTuple

import numpy as np

from qube_homog.experiments.tuning.ensemble import Case
from qube_homog.plants.pendulum import real_qubes
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.real_qubes import perturbed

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
