"""A controller for the Qube as one value: a name, a law, an estimator and their model."""

import dataclasses
import functools
import importlib.util
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import as_matrix
from qube_homog._base.errors import DesignError, InputError, suggest
from qube_homog._base.files import shipped
from qube_homog.design.finding.synthesis import upgrade_gain
from qube_homog.design.result import Design
from qube_homog.design.running.frozen import frozen_gains, frozen_regulators
from qube_homog.homogeneity.law import Controller
from qube_homog.qube.defaults import default_design, default_rival, shipped_design
from qube_homog.qube.design_file import load_design
from qube_homog.qube.estimator import EstimatorSettings, loop_delay_margin, regulator_margin
from qube_homog.qube.feedback import VENDOR_GAIN, Feedback
from qube_homog.qube.parameters import (
    FASTEST_LOOP,
    PERIOD,
    Calibration,
    CalibrationLike,
    as_calibration,
    load_calibration,
    qube_model,
)
from qube_homog.qube.setup import QubeSetup
from qube_homog.qube.stepped import Stepped, needs_stepping

ControllerLike = str | os.PathLike[str] | Design | ArrayLike | Callable[..., Any]
DesignLike = str | os.PathLike[str] | Design | None
FILTER = EstimatorSettings(kind="filter")
PAPER_MU, PAPER_BOUND, PAPER_FLOOR = -0.7, 0.05, 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class QubeController:
    """The `law` gives the norm that every run logs, whichever `feedback` balances."""

    name: str
    feedback: Feedback
    law: Controller
    model: Calibration
    estimator: EstimatorSettings
    design: Design | None = None  # where the law is from; tuning tries laws without one
    gain: tuple[float, ...] | None = None
    function: Callable[..., Any] | None = None
    steps_design: bool = False  # it is its design, and not another controller on that model
    is_users: bool = False  # a gain or a function, which runs as it is given
    loop_rate: float = FASTEST_LOOP  # for which it was designed

    @property
    def own_swing_up(self) -> bool:
        return bool(getattr(self.function, "own_swing_up", False))

    @property
    def estimator_in_force(self) -> EstimatorSettings:
        """Under `vendor` the Kalman filter only stands by, for a switch from the scope."""
        return FILTER if self.feedback == Feedback.VENDOR else self.estimator

    @property
    def is_stepped(self) -> bool:
        """Whether its design has more than a static law, and so runs as a Python function."""
        return self.steps_design and self.design is not None and needs_stepping(self.design)

    def at_period(self, period: float) -> "QubeController":
        if not (self.is_stepped and self.design):
            return self
        function = Stepped(self.design, period)
        return dataclasses.replace(self, feedback=Feedback.FUNCTION, function=function)

    def delay_margin(self, period: float = PERIOD, gains: int = 3) -> float:
        """Return the least margin over the gains that the law reaches, or NaN for a function."""
        if self.is_stepped and self.design:
            laws = frozen_regulators(self.design, self.law, period, gains)
            rest = self.model.parameters, self.estimator_in_force, period
            return min((regulator_margin(law, *rest) for law in laws), default=0.0)
        if self.feedback == Feedback.FUNCTION:
            return math.nan
        reached = [np.array(self.gain or self.law.law.linear_gain)]
        if self.feedback == Feedback.HOMOGENEOUS:
            reached = frozen_gains(self.law, gains)
        return loop_delay_margin(reached, self.model.parameters, self.estimator_in_force, period)


def _of_design(design: DesignLike, calibration: CalibrationLike) -> QubeController:
    source = f"{design}" if isinstance(design, str | os.PathLike) else "The design"
    if design is None:
        design, calibration = default_design(calibration), None
    elif not isinstance(design, Design):
        design = load_design(design)
    if design.plant[1].shape != (4, 1):
        n, m = design.plant[1].shape
        raise DesignError(
            f"{source} is for a plant with n = {n} and m = {m}, and the Qube has 4 and 1. "
            "Design from a specification without [plant]."
        )
    setup = design.qube or QubeSetup(
        calibration=load_calibration(), estimator=shipped_design()[1].estimator
    )
    model = as_calibration(calibration, setup.calibration)
    A, B = model.parameters.linear_model()
    if np.linalg.eigvals(A + B @ design.controller.law.linear_gain).real.max() >= 0:
        raise DesignError(
            f"{source} has a gain that is unstable on this calibration. Design for it with "
            "qube-homog design --calibration FILE."
        )
    name, feedback = (
        ("linear", Feedback.LINEAR) if design.is_linear else ("homogeneous", Feedback.HOMOGENEOUS)
    )
    parts = {
        "fixed-time": design.mu_outside,
        "sliding": design.surface,
        "integral": design.integral_weight is not None,
        "observer": design.observer,
        "semi-implicit": design.sampling and design.sampling.method == "semi-implicit",
    }
    name = "-".join([name, *(word for word, has in parts.items() if has)])
    estimator = FILTER if design.observer else setup.estimator
    return QubeController(
        name, feedback, design.controller, model, estimator, design, loop_rate=setup.loop_rate
    )


@functools.cache
def paper_design() -> Design:
    """Return the design of the paper's experiment, with the only clamp that it needs to stay up."""
    A, B = qube_model(shipped("calibration") / "paper.toml")
    return upgrade_gain(
        (A, B),
        VENDOR_GAIN,
        mu=PAPER_MU,
        D=PAPER_BOUND * B,
        norm_floor=PAPER_FLOOR,
        norm_ceiling=1.0,
    )


def _tuned_linear(base: QubeController) -> dict[str, Any]:
    setup = base.design and base.design.qube
    rival = (setup and setup.tuned_linear) or default_rival(base.model.parameters)
    return {"feedback": Feedback.GAIN, "gain": tuple(rival.gain), "estimator": rival.estimator}


def _with_kind(estimator: EstimatorSettings, kind: str) -> EstimatorSettings:
    return estimator.model_copy(update={"kind": kind})


# How each built-in controller differs from the design's own.
BUILT_IN: dict[str, Callable[[QubeController], dict[str, Any]]] = {
    "homogeneous": lambda base: {"name": base.name, "steps_design": True},
    "linear": lambda _: {"feedback": Feedback.LINEAR},
    "tuned-linear": _tuned_linear,
    "vendor": lambda _: {"feedback": Feedback.VENDOR, "gain": VENDOR_GAIN},
    "vendor-kalman": lambda base: {
        "feedback": Feedback.GAIN,
        "gain": VENDOR_GAIN,
        "estimator": _with_kind(base.estimator, "kalman"),
    },
    "paper": lambda _: {
        "feedback": Feedback.HOMOGENEOUS,
        "design": paper_design(),
        "law": paper_design().controller,
        "estimator": FILTER,
    },
}


def _from_file(text: str) -> Any:
    """Return the object that FILE.py:NAME names."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the controller in the file too, as in {text}:my_controller.")
    if not Path(file).is_file():
        raise InputError(f"{file} does not exist. Check the path.")
    sys.path.insert(0, folder := str(Path(file).resolve().parent))  # for its neighbours
    try:
        spec = importlib.util.spec_from_file_location(f"_controller_{Path(file).stem}", file)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)  # type: ignore[arg-type, union-attr]
        spec.loader.exec_module(module)  # type: ignore[union-attr]
    except Exception as error:
        raise InputError(
            f"{file} fails when it is loaded: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(folder)
    names = vars(module)
    if name not in names:
        public = [each for each in names if not each.startswith("_")]
        raise InputError(f"{file} has no '{name}'. {suggest(name, public)}")
    return names[name]


def _with_estimator(controller: QubeController, kind: str | None) -> QubeController:
    if kind not in (None, "kalman", "filter"):
        raise InputError(f"There is no estimator '{kind}'. Choose kalman or filter.")
    if controller.own_swing_up:
        if kind == "kalman":
            raise InputError(
                "The Kalman filter holds only near upright, so a controller with its own swing-up "
                "gets the speed filter. Leave out the estimator."
            )
        kind = "filter"
    if kind and controller.is_stepped and controller.design and controller.design.observer:
        raise InputError("This design has an observer of its own. Leave out the estimator.")
    if kind in (None, controller.estimator_in_force.kind):
        return controller
    # Each of these two is the other with the other estimator, and is named for what it then is.
    if controller.feedback == Feedback.VENDOR:
        return dataclasses.replace(
            controller, name="vendor-kalman", **BUILT_IN["vendor-kalman"](controller)
        )
    if controller.name == "vendor-kalman":
        return dataclasses.replace(controller, name="vendor", **BUILT_IN["vendor"](controller))
    if controller.name == "paper":
        return dataclasses.replace(
            controller, name="paper-kalman", estimator=shipped_design()[1].estimator
        )
    return dataclasses.replace(controller, estimator=_with_kind(controller.estimator, str(kind)))


def has_own_design(given: ControllerLike) -> bool:
    return isinstance(given, Design | os.PathLike) or (
        isinstance(given, str) and given.endswith(".json")
    )


def make_controller(
    given: ControllerLike = "homogeneous",
    design: DesignLike = None,
    calibration: CalibrationLike = None,
    estimator: str | None = None,
) -> QubeController:
    """Return a controller from a built-in name, FILE.py:NAME, a design, a gain or a function.

    `design` is the one on which the others are built, and gives their model and estimator.
    """
    name = None
    if isinstance(given, str | os.PathLike) and has_own_design(given):
        name, given = Path(given).stem, load_design(given)
    elif isinstance(given, str) and ".py" in given:
        name, given = given.rpartition(":")[2], _from_file(given)
    changes: dict[str, Any] = {}
    if isinstance(given, Design):
        base, changes = _of_design(given, calibration), {"steps_design": True}
    else:
        base = _of_design(design, calibration)
        if isinstance(given, str):
            if given not in BUILT_IN:
                raise InputError(
                    f"There is no controller '{given}'. {suggest(given, BUILT_IN)} "
                    "Your own is FILE.py:NAME."
                )
            changes = {"name": given, **BUILT_IN[given](base)}
        elif callable(given):
            label = getattr(given, "__name__", type(given).__name__).replace("<lambda>", "function")
            changes = {"name": label, "feedback": Feedback.FUNCTION, "function": given}
            changes["is_users"] = True
        else:
            gain = tuple(as_matrix("The controller's gain", given, 1, 4).flat)  # type: ignore[arg-type]
            changes = {"name": "gain", "feedback": Feedback.GAIN, "gain": gain, "is_users": True}
    if name:
        changes["name"] = name
    if changes.get("name") in BUILT_IN and not (isinstance(given, str) and name is None):
        changes["name"] = f"own {changes['name']}"  # so that it cannot pass for ours
    return _with_estimator(dataclasses.replace(base, **changes), estimator)
