"""A controller for the Qube as one value: a name, a law, an estimator and their model."""

import dataclasses
import importlib.util
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import as_matrix, as_positive
from qube_homog._base.errors import DesignError, InputError, suggest
from qube_homog.design.result import Design
from qube_homog.design.running.frozen import frozen_gains, frozen_regulators
from qube_homog.design.sampling import Regulator
from qube_homog.homogeneity.law import Controller
from qube_homog.qube.attributes import attribute
from qube_homog.qube.built_in import BUILT_IN
from qube_homog.qube.defaults import default_design
from qube_homog.qube.design_file import load_design
from qube_homog.qube.estimator import (
    FILTER,
    GENERAL,
    EstimatorSettings,
    loop_delay_margin,
    regulator_margin,
)
from qube_homog.qube.feedback import SWITCHABLE, Feedback
from qube_homog.qube.held import held_margin
from qube_homog.qube.linear_system import LinearSystem, RunningSystem, as_linear_system, is_a_system
from qube_homog.qube.parameters import (
    FASTEST_LOOP,
    PERIOD,
    Calibration,
    CalibrationLike,
    as_calibration,
    load_calibration,
)
from qube_homog.qube.policy import Policy
from qube_homog.qube.setup import QubeSetup
from qube_homog.qube.stepped import needs_stepping, require_runnable

SLOWEST_CONTROLLER = 20.0  # Hz
ControllerLike = str | os.PathLike[str] | Design | ArrayLike | Callable[..., Any]
DesignLike = str | os.PathLike[str] | Design | None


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
    is_stepped: bool = False  # its design has more than a static law
    is_users: bool = False  # a gain or a function, which runs as it is given
    loop_rate: float = FASTEST_LOOP  # for which it was designed
    standby: EstimatorSettings | None = None  # the design's, if that runs only for the scope
    rate: float | None = None  # of the law, if that is slower than the loop
    system: LinearSystem | None = None  # from which its function is made

    @property
    def own_swing_up(self) -> bool:
        return bool(attribute(self.function, "own_swing_up"))

    @property
    def estimator_name(self) -> str:
        has_observer = self.is_stepped and self.design and self.design.observer
        return "observer" if has_observer else self.estimator.kind

    @property
    def has_ellipsoid(self) -> bool:
        """Whether the design's ellipsoid and norm are those of the law that runs."""
        return self.is_stepped or self.feedback in (Feedback.HOMOGENEOUS, Feedback.LINEAR)

    def alternatives(self) -> list["QubeController"]:
        """Return the controllers that the scope can switch to."""
        own = dataclasses.replace(self, estimator=self.standby or self.estimator)
        return [_built_in(each.name.lower(), own) for each in SWITCHABLE]

    def at_period(self, period: float) -> "QubeController":
        """Return the controller as it runs in a loop of this period."""
        if self.is_stepped and self.design:
            require_runnable(self.design)
            return self
        if self.rate and self.rate * period > 1 + 1e-9:
            raise InputError(
                f"The controller's rate is {self.rate:g} Hz, and the loop's only {1 / period:g} "
                "Hz. Lower the first, or raise --loop-rate."
            )
        rate = self.rate if self.rate and self.rate * period < 1 - 1e-9 else None
        function = self.system and RunningSystem(self.system.sampled(1 / rate if rate else period))
        return dataclasses.replace(self, rate=rate, function=function or self.function)

    def delay_margin(self, period: float = PERIOD, gains: int = 3) -> float:
        """Return the least margin over the gains that the law reaches, or NaN for a function."""
        if self.is_stepped and self.design:
            laws = frozen_regulators(self.design, self.law, period, gains)
            rest = self.model.parameters, self.estimator, period
            return min((regulator_margin(law, *rest) for law in laws), default=0.0)
        if self.feedback == Feedback.FUNCTION and not self.system:
            return math.nan
        reached = [np.array(self.gain)] if self.gain else frozen_gains(self.law, gains)
        rest = self.model.parameters, self.estimator, period
        if self.rate:
            laws = [Regulator.of_gain(np.atleast_2d(gain)) for gain in reached]
            laws = [self.system.sampled(1 / self.rate)] if self.system else laws
            waits = [True] + [False] * (math.ceil(1 / self.rate / period - 1e-9) - 1)
            return min((held_margin(law, *rest, waits) for law in laws), default=0.0)
        if self.system:
            return regulator_margin(self.system.sampled(period), *rest)
        return loop_delay_margin(reached, *rest)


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
    setup = design.qube or QubeSetup(calibration=load_calibration(), estimator=GENERAL)
    model = as_calibration(calibration, setup.calibration)
    A, B = model.parameters.linear_model()
    if np.linalg.eigvals(A + B @ design.controller.law.linear_gain).real.max() >= 0:
        raise DesignError(
            f"{source} has a gain that is unstable on this calibration. Design for it with "
            "qube-homog design --calibration FILE."
        )
    parts = {
        "fixed-time": design.mu_outside,
        "sliding": design.surface,
        "integral": design.integrator,
        "observer": design.observer,
        "semi-implicit": design.sampling and design.sampling.method == "semi-implicit",
    }
    kind = "linear" if design.is_linear else "homogeneous"
    name = "-".join([kind, *(word for word, has in parts.items() if has)])
    # An observer keeps only the share of the friction that is fed forward.
    estimator = setup.estimator.as_kind("filter") if design.observer else setup.estimator
    own = QubeController(
        name,
        Feedback.FUNCTION,
        design.controller,
        model,
        estimator,
        design,
        loop_rate=setup.loop_rate,
    )
    if needs_stepping(design):
        return dataclasses.replace(own, is_stepped=True)
    return dataclasses.replace(_built_in(kind, own), name=name)


def _built_in(name: str, own: QubeController) -> QubeController:
    """Return a row of the table, made from a design's own controller."""
    row = BUILT_IN[name]
    gain = row.gain(own) if callable(row.gain) else row.gain
    design = row.design() if row.design else own.design
    return dataclasses.replace(
        own,
        name=name,
        feedback=row.feedback,
        law=design.controller if design and row.design else own.law,
        design=design,
        gain=tuple(gain) or None,
        estimator=row.estimator(own) if callable(row.estimator) else row.estimator or own.estimator,
        standby=own.estimator if row.estimator is FILTER and not row.design else None,
        is_stepped=False,
    )


def _named(name: str, own: QubeController, estimator: str | None) -> QubeController:
    if name not in BUILT_IN:
        raise InputError(
            f"There is no controller '{name}'. {suggest(name, BUILT_IN)} Your own is FILE.py:NAME."
        )
    # Where two rows differ in their estimator alone, the result is named for what it then is.
    twin = name.removesuffix("-kalman") + "-kalman" * (estimator == "kalman")
    name = twin if estimator and twin in BUILT_IN else name
    return own if name == "homogeneous" else _built_in(name, own)


def _users(given: Any, own: QubeController) -> QubeController:
    own = dataclasses.replace(own, gain=None, is_stepped=False, is_users=True)
    if is_a_system(given):
        system = as_linear_system(given)
        own = dataclasses.replace(own, rate=1 / system.dt if system.dt else None)
        if len(system.matrices.A):
            return dataclasses.replace(
                own, name="system", feedback=Feedback.FUNCTION, system=system
            )
        given = system.matrices.D
    if isinstance(given, Policy):
        own = dataclasses.replace(own, rate=given.loop_rate, loop_rate=given.loop_rate)
    if callable(given):
        name = getattr(given, "__name__", type(given).__name__).replace("<lambda>", "function")
        return dataclasses.replace(own, name=name, feedback=Feedback.FUNCTION, function=given)
    gain = tuple(as_matrix("The controller's gain", given, 1, 4).flat)
    return dataclasses.replace(own, name="gain", feedback=Feedback.GAIN, gain=gain)


def from_file(text: str, what: str = "controller") -> Any:
    """Return the object that FILE.py:NAME names."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the {what} in the file too, as in {text}:my_{what}.")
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
    if isinstance(controller.function, Policy):
        kind = kind or "filter"
    if kind and controller.is_stepped and controller.design and controller.design.observer:
        raise InputError("This design has an observer of its own. Leave out the estimator.")
    if kind in (None, controller.estimator.kind):
        return controller
    return dataclasses.replace(controller, estimator=controller.estimator.as_kind(str(kind)))


def _with_rate(controller: QubeController, rate: float | None) -> QubeController:
    own = controller.rate
    if rate is not None and own and not math.isclose(as_positive("--controller-rate", rate), own):
        raise InputError(
            f"The {controller.name} is sampled at {own:g} Hz, not at {rate:g} Hz. Leave out "
            "--controller-rate, or make it again for that rate."
        )
    if (rate := own if rate is None else as_positive("--controller-rate", rate)) is None:
        return controller
    if rate < SLOWEST_CONTROLLER:
        raise InputError(
            f"The controller's rate is {rate:g} Hz. Give {SLOWEST_CONTROLLER:g} or more."
        )
    if controller.is_stepped:
        raise InputError(
            f"The design {controller.name} has states or a sampling of its own, and runs at the "
            "loop's rate. Leave out --controller-rate."
        )
    return dataclasses.replace(controller, rate=rate)


def has_own_design(given: ControllerLike) -> bool:
    return isinstance(given, Design | os.PathLike) or (
        isinstance(given, str) and given.endswith(".json")
    )


def make_controller(
    controller: ControllerLike = "homogeneous",
    design: DesignLike = None,
    calibration: CalibrationLike = None,
    estimator: str | None = None,
    controller_rate: float | None = None,
) -> QubeController:
    """Return a controller from a built-in name, FILE.py:NAME, a design, a gain or a function.

    `design` is the one on which the others are built, and gives their model and estimator.
    """
    given, name = controller, None
    if isinstance(given, str | os.PathLike) and has_own_design(given):
        name, given = Path(given).stem, load_design(given)
    elif isinstance(given, str) and ".py" in given:
        name, given = given.rpartition(":")[2], from_file(given)
    made = _of_design(given if isinstance(given, Design) else design, calibration)
    if isinstance(given, str):
        made = _named(given, made, estimator)
    elif not isinstance(given, Design):
        made = _users(given, made)
    if name or made.is_users:
        name = name or made.name  # which must not pass for one of ours
        made = dataclasses.replace(made, name=f"own {name}" if name in BUILT_IN else name)
    return _with_rate(_with_estimator(made, estimator), controller_rate)
