"""Making a controller from any form in which a user can give one."""

import dataclasses
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import as_matrix, as_positive
from qube_homog._base.errors import DesignError, InputError, suggest
from qube_homog.control.controller import ESTIMATORS, QubeController, estimator_of
from qube_homog.core.modes import SWITCHABLE
from qube_homog.design.result import Design
from qube_homog.parts.estimators.observer import HomogeneousObserver
from qube_homog.parts.laws.function import Function, attribute
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.homogeneous import law_of
from qube_homog.parts.laws.linear_system import as_linear_system, is_a_system
from qube_homog.plants.choosing import MODULES, as_module
from qube_homog.plants.design_file import load_design
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.policy import Policy

SLOWEST_CONTROLLER = 20.0  # Hz
_wanted_folder = ContextVar[Path | None]("wanted_folder")
ControllerLike = str | os.PathLike[str] | Design | ArrayLike | Callable[..., Any]
DesignLike = str | os.PathLike[str] | Design | None


def _is_built_in(name: str) -> bool:
    return any(name in each.built_ins for each in MODULES.values())


def _option_for(module: Module) -> str:
    return "" if module is as_module() else f"--module {module.name} "


def _require_size(design: Design, source: str, module: Module) -> None:
    (n, m), wanted = design.plant[1].shape, len(module.states)
    if (n, m) != (wanted, 1):
        other = [each.name for each in MODULES.values() if (n, m) == (len(each.states), 1)]
        cure = "Design from a specification without [plant]."
        raise DesignError(
            f"{source} is for a plant with n = {n} and m = {m}, and the Qube with its "
            f"{module.name} has {wanted} and 1. "
            + (f"If it is for the {other[0]}, add --module {other[0]}." if other else cure)
        )


def _of_design(design: DesignLike, calibration: CalibrationLike, module: Module) -> QubeController:
    source = f"{design}" if isinstance(design, str | os.PathLike) else "The design"
    if design is None:
        design, calibration = module.default_design(module.calibration(calibration)), None
    elif not isinstance(design, Design):
        design = load_design(design)
    _require_size(design, source, module)
    assumed, noises, loop_rate = module.setup(design) or module.plain_setup()
    own = QubeController(
        name="",
        plant=module,
        calibration=module.calibration(calibration, assumed),
        estimator=HomogeneousObserver(design, noises.friction_share)
        if design.observer
        else estimator_of(noises),
        law=law_of(design),
        norm=design.controller,
        swing_up=module.swing_up,
        noises=noises,
        design=design,
        loop_rate=loop_rate,
    )
    A, B = own.calibration.parameters.linear_model()
    if np.linalg.eigvals(A + B @ design.controller.law.linear_gain).real.max() >= 0:
        raise DesignError(
            f"{source} has a gain that is unstable on this calibration. Design for it with "
            f"qube-homog design {_option_for(module)}--calibration FILE."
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
    if design.is_linear and not own.has_states:
        own = own.as_built_in(kind, module.built_ins[kind])
    return dataclasses.replace(own, name=name)


def _named(name: str, own: QubeController, estimator: str | None, module: Module) -> QubeController:
    if name not in (known := module.built_ins):
        whose = f" for the {module.name}" * _is_built_in(name)
        raise InputError(
            f"There is no controller '{name}'{whose}. {suggest(name, known)} Your own is "
            "FILE.py:NAME."
        )
    # Where two rows differ in their estimator alone, the result is named for what it then is.
    twin = name.removesuffix("-kalman") + "-kalman" * (estimator == "kalman")
    name = twin if estimator and twin in known else name
    return own if name == "homogeneous" else own.as_built_in(name, known[name])


def _users(given: Any, own: QubeController) -> QubeController:
    own = dataclasses.replace(own.plainly(), is_users=True)
    if is_a_system(given):
        system = as_linear_system(given, len(own.plant.states))
        own = dataclasses.replace(own, rate=1 / system.dt if system.dt else None)
        if len(system.matrices.A):
            return dataclasses.replace(own, name="system", law=Function(system=system))
        given = system.matrices.D
    if not own.plant.swings_up and (isinstance(given, Policy) or attribute(given, "own_swing_up")):
        raise InputError(
            "This controller is for the pendulum: it is a policy, or has its own swing-up. "
            f"Leave out --module {own.plant.name}, or remove own_swing_up."
        )
    if isinstance(given, Policy):
        own = dataclasses.replace(own, rate=given.loop_rate, loop_rate=given.loop_rate)
    if callable(given):
        name = getattr(given, "__name__", type(given).__name__).replace("<lambda>", "function")
        swing_up = None if attribute(given, "own_swing_up") else own.swing_up
        return dataclasses.replace(own, name=name, law=Function(given), swing_up=swing_up)
    gain = tuple(as_matrix("The controller's gain", given, 1, len(own.plant.states)).flat)
    return dataclasses.replace(own, name="gain", law=Gain(gain))


@contextmanager
def loading_users_files() -> Iterator[None]:
    """If a file changes the working folder as it is loaded, put that off until the block's end."""
    _wanted_folder.set(None)
    yield
    if folder := _wanted_folder.get():
        os.chdir(folder)


def from_file(text: str, what: str = "controller") -> Any:
    """Return the object that FILE.py:NAME names."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the {what} in the file too, as in {text}:my_{what}.")
    if not Path(file).is_file():
        raise InputError(f"{file} does not exist. Check the path.")
    start = Path.cwd()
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
        if Path.cwd() != start:  # the other options name files from where the user is
            _wanted_folder.set(Path.cwd())
            os.chdir(start)
    names = vars(module)
    if name not in names:
        public = [each for each in names if not each.startswith("_")]
        raise InputError(f"{file} has no '{name}'. {suggest(name, public)}")
    return names[name]


def _with_estimator(controller: QubeController, kind: str | None) -> QubeController:
    if kind not in (None, *ESTIMATORS):
        raise InputError(f"There is no estimator '{kind}'. Choose {' or '.join(ESTIMATORS)}.")
    if controller.own_swing_up and kind == "kalman":
        raise InputError(
            "The Kalman filter holds only near upright, so a controller with its own swing-up "
            "gets the speed filter. Leave out the estimator."
        )
    if controller.own_swing_up or isinstance(controller.function, Policy):
        kind = kind or "filter"
    if kind and isinstance(controller.estimator, HomogeneousObserver):
        raise InputError("This design has an observer of its own. Leave out the estimator.")
    if kind is None or kind == controller.estimator.name:
        return controller
    return dataclasses.replace(controller, estimator=ESTIMATORS[kind](controller.noises))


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
    if controller.has_states:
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
    module: Module = PENDULUM,
) -> QubeController:
    """Return a controller from a built-in name, FILE.py:NAME, a design, a gain or a function.

    `design` is the one on which the others are built, and gives their model and estimator.
    """
    given, name = controller, None
    if isinstance(given, str | os.PathLike) and has_own_design(given):
        name, given = Path(given).stem, load_design(given)
    elif isinstance(given, str) and ".py" in given:
        name, given = given.rpartition(":")[2], from_file(given)
    made = _of_design(given if isinstance(given, Design) else design, calibration, module)
    if isinstance(given, str):
        made = _named(given, made, estimator, module)
    elif not isinstance(given, Design):
        made = _users(given, made)
    if name or made.is_users:
        name = name or made.name  # which must not pass for one of ours
        made = dataclasses.replace(made, name=f"own {name}" if _is_built_in(name) else name)
    return _with_rate(_with_estimator(made, estimator), controller_rate)


def alternatives(controller: QubeController, module: Module) -> list[QubeController]:
    """Return the other controllers that the scope can switch to."""
    own = dataclasses.replace(controller, estimator=controller.standby or controller.estimator)
    names = [each.name.lower() for each in SWITCHABLE if each != controller.law.kind]
    if own.design and own.design.is_linear:  # which must not be called homogeneous
        names = [name for name in names if name != "homogeneous"]
    return [own.as_built_in(name, module.built_ins[name]) for name in names]
