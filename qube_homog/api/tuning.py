"""Tuning."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qube_homog._base.arrays import as_count, as_positive, as_seed
from qube_homog._base.errors import InputError
from qube_homog._base.files import beside, require_writable
from qube_homog.api.results import PathLike, Report
from qube_homog.core.qube import loop_period
from qube_homog.design.result import Design
from qube_homog.experiments.tuning import tune as tuning
from qube_homog.experiments.tuning.ensemble import Plants
from qube_homog.experiments.tuning.search import Found
from qube_homog.experiments.tuning.trials import Demands
from qube_homog.mock.state import require_spread
from qube_homog.plants.design_file import save_design
from qube_homog.plants.pendulum.parameters import CalibrationLike, as_calibration
from qube_homog.plants.pendulum.real_qubes import names_the_range, unit_with
from qube_homog.presentation import offline_reports, status

if TYPE_CHECKING:
    from qube_homog.presentation.figures import Sheet


class Tuning(Report):
    """The result of a search.

    Attributes
    ----------
    design
        The best homogeneous controller. It carries the best linear one too.
    gain, mu, disturbance_bound, norm_floor, norm_ceiling, estimator
        Its values. The gain is in V/rad and V s/rad, and the bound in V.
    unseen, over_linear
        Both controllers' medians on plants that the search did not use, and their ratios.
    costs, search
        For each family: the cost of every candidate, and how the search went.
    plants, spread, voltage_budget, simulated, notices, file
        What was asked for, remarks, and where the design was written.
    """

    _render = staticmethod(offline_reports.tuning)

    def __init__(self, design: Design, summary: dict[str, Any], found: dict[str, Found]) -> None:
        super().__init__(summary)
        self.design, self._found = design, found
        self.costs = {name: np.array(each.costs) for name, each in found.items()}

    def plot(self, path: PathLike | None = None) -> "Sheet":
        """Return the figure of both searches, and save it at any `path`."""
        from qube_homog.presentation.study_figures import draw_searches

        return draw_searches(self._found, self._summary["voltage_budget"]).saved(path)


def tune(
    calibration: CalibrationLike = None,
    *,
    voltage_budget: float = 1.0,
    generations: int = 24,
    plant: PathLike | None = None,
    spread: float = 0.0,
    seed: int = 0,
    loop_rate: float = 1000.0,
    out: PathLike | None = None,
    progress: bool = False,
) -> Tuning:
    """Search in simulation for the best homogeneous controller, and for the best linear one.

    Parameters
    ----------
    calibration, loop_rate, progress
        As in `run`.
    voltage_budget
        The RMS voltage allowed at rest, as a multiple of the vendor's.
    generations
        The length of each search.
    plant, spread
        Where the plants come from. By default they differ from the calibration as real Qubes
        differ from the shipped one. With `plant="real_qubes"` they are the real range itself, and
        with a `spread` they are drawn as in `run`.
    seed
        Sets the random plants and the random search.
    out
        Where to write the design, with its figure beside it.

    Raises
    ------
    InputError
        If an argument is malformed, or (as DesignError) no safe controller is found.
    """
    demands = Demands(loop_period(loop_rate), as_positive("--voltage-budget", voltage_budget))
    if out:
        require_writable(
            Path(out), Path(calibration) if isinstance(calibration, str | Path) else None
        )
    length, model = as_count("generations", generations, 1, 1000), as_calibration(calibration)
    if plant is not None and not names_the_range(plant, spread):
        raise InputError(
            "Tuning uses random plants. Give --plant real_qubes or --spread, but not both. To "
            "tune for your own Qube, give --calibration."
        )
    plants = Plants(unit_with() if plant else model.parameters, require_spread(spread))
    with status.progress_bar("Tuning", progress) as report:
        design, summary, found = tuning.tune(model, plants, demands, length, as_seed(seed), report)
    result = Tuning(
        design, {**summary, "notices": [], "file": out and Path(out), "plot": None}, found
    )
    if out:
        save_design(design, out)
        result._draw_into(beside(Path(out)))
    return result
