"""Making a controller from any form in which a user can give one."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qube_homog._base.arrays import as_matrix, as_positive
from qube_homog._base.errors import DesignError, InputError, suggest, warn_of_no_effect
from qube_homog.control.controller import ESTIMATORS, QubeController, estimator_of
from qube_homog.core.modes import SWITCHABLE
from qube_homog.design.result import Design
from qube_homog.parts.estimators.linear_system import as_estimator
from qube_homog.parts.estimators.observer import HomogeneousObserver
from qube_homog.parts.functions import EstimatorFunction, Function, SwingUpFunction, attribute
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.homogeneous import law_of
from qube_homog.parts.laws.linear_system import as_linear_system, is_a_system
from qube_homog.plants.choosing import MODULES, as_module
from qube_homog.plants.design_file import load_design
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.policy import Policy
from qube_homog.plants.users_files import from_file

SLOWEST_CONTROLLER = 20.0  # Hz
_OUR_ESTIMATORS = ("observer", "none")
PartLike = str | Callable[..., Any] | None


@dataclasses.dataclass(frozen=True)
class Controller:
    """A law with parts of its own, as one entry of `run` or `compare`.

    Parameters
    ----------
    law
        Anything that `run` takes as its `controller`.
    estimator, swing_up
        As in `run`. In a comparison they go before the options of the same names.
    rate
        The law's own rate in Hz, as `controller_rate`.
    """

    law: Any = "homogeneous"
    estimator: PartLike = None
    swing_up: PartLike = None
    rate: float | None = None


ControllerLike = str | os.PathLike[str] | Design | Controller | ArrayLike | Callable[..., Any]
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
    assumed, noises, loop_rate, swing_up = module.setup(design) or module.plain_setup()
    own = QubeController(
        name="",
        plant=module,
        calibration=module.calibration(calibration, assumed),
        estimator=HomogeneousObserver(design, noises.friction_share)
        if design.observer
        else estimator_of(noises),
        law=law_of(design),
        norm=design.controller,
        swing_up=swing_up or next(iter(module.swing_ups), None),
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


def _named(name: str, own: QubeController, estimator: PartLike, module: Module) -> QubeController:
    if name not in (known := module.built_ins):
        whose = f" for the {module.name}" * _is_built_in(name)
        raise InputError(
            f"There is no controller '{name}'{whose}. {suggest(name, known)} Your own is "
            "FILE.py:NAME."
        )
    # Where two rows differ in their estimator alone, the result is named for what it then is.
    twin = name.removesuffix("-kalman") + "-kalman" * (estimator == "kalman")
    name = twin if estimator is not None and twin in known else name
    return own if name == "homogeneous" else own.as_built_in(name, known[name])


def _name_of(function: Any) -> str:
    named = function.func if isinstance(function, functools.partial) else function
    return str(getattr(named, "__name__", type(named).__name__).replace("<lambda>", "function"))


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
        swing_up = None if attribute(given, "own_swing_up") else own.swing_up
        return dataclasses.replace(
            own, name=_name_of(given), law=Function(given), swing_up=swing_up
        )
    gain = tuple(as_matrix("The controller's gain", given, 1, len(own.plant.states)).flat)
    return dataclasses.replace(own, name="gain", law=Gain(gain))


def _loaded(given: PartLike, what: str, ours: Collection[str]) -> tuple[Any, str]:
    """Return a part's name, or a user's function with a name that is none of `ours`."""
    name = ""
    if isinstance(given, str) and ".py" in given:
        name, given = given.rpartition(":")[2], from_file(given, what)
    if not (callable(given) or is_a_system(given) or (isinstance(given, str) and given in ours)):
        raise InputError(
            f"There is no {what.replace('_', '-')} {given!r:.60}. Choose {' or '.join(ours)}, or "
            "give a function, which on the command line is FILE.py:NAME."
        )
    name = name or _name_of(given)
    return given, f"own {name}" if name in (*ours, *_OUR_ESTIMATORS) else name


def _with_estimator(controller: QubeController, given: PartLike) -> QubeController:
    kind, name = (None, "") if given is None else _loaded(given, "estimator", ESTIMATORS)
    if controller.own_swing_up and given == "kalman":
        raise InputError(
            "The Kalman filter holds only near upright, so a controller with its own swing-up "
            "gets the speed filter. Leave out the estimator."
        )
    if kind is None and (controller.own_swing_up or isinstance(controller.function, Policy)):
        kind = "filter"
    if kind is not None and isinstance(controller.estimator, HomogeneousObserver):
        raise InputError("This design has an observer of its own. Leave out the estimator.")
    if kind is None or (isinstance(kind, str) and kind == controller.estimator.name):
        return controller
    if isinstance(kind, str):
        return dataclasses.replace(controller, estimator=ESTIMATORS[kind](controller.noises))
    own = (
        as_estimator(kind, controller.plant) if is_a_system(kind) else EstimatorFunction(kind, name)
    )
    return dataclasses.replace(controller, estimator=own, standby=None)


def _with_swing_up(controller: QubeController, given: PartLike, module: Module) -> QubeController:
    if given is None:
        return controller
    if not controller.swing_up:
        whose = "This controller has its own" if module.swings_up else f"The {module.name} has no"
        raise InputError(f"{whose} swing-up. Leave out --swing-up.")
    ours = {each.name: each for each in (*module.swing_ups, controller.swing_up)}
    kind, name = _loaded(given, "swing_up", ours)
    if is_a_system(kind):
        raise InputError("A linear system cannot be the swing-up. Give a function f(x).")
    own = ours[kind] if isinstance(kind, str) else SwingUpFunction(kind, name)
    return dataclasses.replace(controller, swing_up=own)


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


def as_entry(given: ControllerLike) -> tuple[Controller, str | None]:
    """Return any controller as a `Controller`, with the name that its file gives it."""
    name = None
    if isinstance(given, str) and ".py" in given and not given.endswith(".json"):
        name, given = given.rpartition(":")[2], from_file(given)
    if not isinstance(given, Controller):
        return Controller(given), name
    if isinstance(given.law, Controller):
        raise InputError("The law of a Controller is another Controller. Give its law alone.")
    law, its_name = as_entry(given.law)
    return dataclasses.replace(given, law=law.law), name or its_name


def has_own_design(given: ControllerLike) -> bool:
    law = given.law if isinstance(given, Controller) else given
    return isinstance(law, Design | os.PathLike) or (isinstance(law, str) and law.endswith(".json"))


def make_controller(
    controller: ControllerLike = "homogeneous",
    design: DesignLike = None,
    calibration: CalibrationLike = None,
    estimator: PartLike = None,
    controller_rate: float | None = None,
    module: Module = PENDULUM,
    swing_up: PartLike = None,
    name: str | None = None,
) -> QubeController:
    """Return a controller from a built-in name, FILE.py:NAME, a design, a gain or a function.

    `design` is the one on which the others are built, and gives their model and estimator. The
    parts of a `Controller` go before those that are given here.
    """
    entry, its_name = as_entry(controller)
    given, name = entry.law, name or its_name
    estimator = estimator if entry.estimator is None else entry.estimator
    if isinstance(given, str | os.PathLike) and has_own_design(given):
        name, given = name or Path(given).stem, load_design(given)
    made = _of_design(given if isinstance(given, Design) else design, calibration, module)
    if isinstance(given, str):
        made = _named(given, made, estimator, module)
    elif not isinstance(given, Design):
        made = _users(given, made)
    if name or made.is_users:
        name = name or made.name  # which must not pass for one of ours
        made = dataclasses.replace(made, name=f"own {name}" if _is_built_in(name) else name)
    made = _with_swing_up(made, swing_up if entry.swing_up is None else entry.swing_up, module)
    rate = controller_rate if entry.rate is None else entry.rate
    return _with_rate(_with_estimator(made, estimator), rate)


def require_an_effect(entries: Sequence[Controller], design: DesignLike, **options: Any) -> None:
    """Refuse an option that every entry overrides. `options` are named like its fields."""
    who = "Every controller" if len(entries) > 1 else "The controller"
    if design is not None and all(map(has_own_design, entries)):
        raise InputError(f"{who} has a design of its own. Leave out --design.")
    for field, value in options.items():
        if value is not None and all(getattr(each, field) is not None for each in entries):
            word = field.replace("_", "-")
            flag = word.replace("rate", "controller-rate")
            raise InputError(f"{who} has its own {word}. Leave out --{flag}.")


def one_controller(
    given: Any,
    design: DesignLike,
    calibration: CalibrationLike,
    estimator: PartLike,
    rate: float | None,
    module: Module,
    swing_up: PartLike,
) -> QubeController:
    if isinstance(given, QubeController):
        return given
    entry, name = as_entry("homogeneous" if given is None else given)
    require_an_effect([entry], design, estimator=estimator, swing_up=swing_up, rate=rate)
    row = module.built_ins.get(entry.law) if isinstance(entry.law, str) else None
    if design is not None and row and row.design:
        warn_of_no_effect(
            "The law of --design", f"{entry.law} has its own, and takes only the model"
        )
    return make_controller(entry, design, calibration, estimator, rate, module, swing_up, name)


def alternatives(controller: QubeController, module: Module) -> list[QubeController]:
    """Return the other controllers that the scope can switch to."""
    own = dataclasses.replace(controller, estimator=controller.standby or controller.estimator)
    names = [each.name.lower() for each in SWITCHABLE if each != controller.law.kind]
    if own.design and own.design.is_linear:  # which must not be called homogeneous
        names = [name for name in names if name != "homogeneous"]
    return [own.as_built_in(name, module.built_ins[name]) for name in names]
