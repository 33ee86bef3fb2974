"""Simulating any design on its linear plant."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import as_positive, as_seed, as_vector
from qube_homog._base.errors import InputError
from qube_homog.design.result import Design
from qube_homog.design.running import simulation

if TYPE_CHECKING:
    from qube_homog.api.results import PathLike
    from qube_homog.presentation.figures import Sheet


class Simulation:
    """A closed loop's course.

    Attributes
    ----------
    time, design, method
        Seconds, for each of which the arrays have a row; and what was simulated, and how.
    x, u, norm
        The state, the input as commanded, and the state's homogeneous norm.
    estimate, offsets, integral
        The observer's x̂ and its offsets, and the integrator's v, or None.
    """

    def __init__(self, design: Design, path: simulation.Path, method: str) -> None:
        self.design, self.method = design, method
        self.time, self.x, self.u = path.time, path.x, path.u
        self.norm = np.asarray(design.controller.norm(path.x))
        split, n = len(design.observer.L) if design.observer else 0, path.x.shape[1]
        self.estimate = path.own[:, :n] if split else None
        self.offsets = path.own[:, n:split] if split > n else None
        self.integral = path.own[:, split:] if design.integrator else None

    def plot(self, path: "PathLike | None" = None) -> "Sheet":
        """Return a figure of the states, input, norm and ellipsoid, and save it at any `path`."""
        from qube_homog.presentation.design_figure import draw_simulation

        signals = self.time, self.x, self.u, self.norm, self.estimate
        return draw_simulation(self.design, self.method, *signals).saved(path)

    def __repr__(self) -> str:
        end = f"{self.norm[-1]:.3g}" if np.isfinite(self.norm[-1]) else "divergence"
        return (
            f"Simulation({self.method}, {self.time[-1]:g} s, norm from {self.norm[0]:.3g} to "
            f"{end}, greatest |u| {np.nanmax(np.abs(self.u)):.3g})"
        )


def simulate(
    design: Design,
    x0: ArrayLike,
    duration: float | None = None,
    *,
    period: float | None = None,
    sampling: str | None = None,
    disturbance: simulation.DisturbanceLike = None,
    noise: ArrayLike = 0.0,
    delay: float = 0.0,
    saturation: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate a design's closed loop on its linear plant.

    A continuous loop is taken as linear once its poles are 100 to 10,000 times those on the
    ellipsoid, as far as its digits allow.
    A sampled one is stepped exactly, with the disturbance held like the input.

    Parameters
    ----------
    design, x0
        What to simulate, and from which state. An observer and an integrator start at 0.
    duration
        Seconds. The default is ten time constants of the slowest pole.
    period, sampling
        As in `Design.sampled`. Without a period, here or in the design, the loop is continuous.
    disturbance
        ω: a constant, a function of the time, or "worst", which pushes the norm up the hardest.
    noise, delay
        Each measurement's Gaussian deviation, and the input's delay in s. Both need a period.
    saturation
        The limit on each input.
    seed
        Sets the random noise.

    Raises
    ------
    InputError
        If an argument is malformed or cannot act.
    """
    if not isinstance(design, Design):
        raise InputError("simulate takes a Design. For the Qube with its swing-up, use run.")
    A, B, _ = design.plant
    start = as_vector("x0", x0, len(A))
    push = simulation.disturbance_of(design, disturbance)
    if duration is None:
        duration = -10 / np.linalg.eigvals(A + B @ design.controller.frozen_gain(1)).real.max()
    length = as_positive("duration", duration)
    if period is None and design.sampling is None:
        if sampling or delay or np.any(noise):
            raise InputError(
                "sampling, noise and delay are those of a sampled loop. Give a period."
            )
        path = simulation.continuous(design, start, length, push, saturation)
        return Simulation(design, path, "continuous")
    controller = design.sampled(period, sampling, saturation)
    path = simulation.sampled(design, controller, start, length, push, noise, delay, as_seed(seed))
    return Simulation(design, path, f"{controller.method} at {1 / controller.period:g} Hz")
