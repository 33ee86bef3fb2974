"""Putting the simulated Qube where scripts look for the vendor's package."""

import sys
import types
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any, NoReturn

from qube_homog._base.arrays import as_positive, as_seed
from qube_homog._base.errors import DeviceError, InputError
from qube_homog.mock import sdk_names
from qube_homog.mock.card import Card
from qube_homog.mock.faults import parse_faults
from qube_homog.mock.hil import HIL
from qube_homog.mock.qube import MockQube
from qube_homog.qube.parameters import CalibrationLike, as_calibration

_COMMON = {"GenericError": sdk_names.GenericError, "ErrorCode": sdk_names.ErrorCode}
_HARDWARE = {
    "HIL": HIL,
    "HILError": sdk_names.HILError,
    "MAX_STRING_LENGTH": sdk_names.MAX_STRING_LENGTH,
    **sdk_names.ENUMERATIONS,
}
_MODULES: dict[str, dict[str, Any]] = {
    "quanser": {},
    **{f"quanser.common{part}": _COMMON for part in ("", ".exceptions", ".enumerations")},
    **{
        f"quanser.hardware{part}": _HARDWARE
        for part in ("", ".exceptions", ".enumerations", ".types", ".hil")
    },
}


def _swap_modules(new: dict[str, types.ModuleType]) -> dict[str, types.ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == "quanser"]
    old = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(new)
    return old


def _our_modules() -> dict[str, types.ModuleType]:
    modules: dict[str, types.ModuleType] = {}
    for name, content in _MODULES.items():
        modules[name] = module = types.ModuleType(name)
        vars(module).update(content, __path__=[], __spec__=ModuleSpec(name, None, is_package=True))
        if parent := name.rpartition(".")[0]:
            setattr(modules[parent], name.rpartition(".")[2], module)
    return modules


def _refuse_the_real_card(*_: Any, **__: Any) -> NoReturn:
    raise DeviceError(
        "This HIL is the real SDK's, imported before mock_hil() began, and it would drive a real "
        "Qube. Import your module inside mock_hil()."
    )


@contextmanager
def simulated_sdk(qube: MockQube) -> Iterator[None]:
    with ExitStack() as undo:
        before = _swap_modules(_our_modules())
        undo.callback(_swap_modules, before)
        real = getattr(before.get("quanser.hardware"), "HIL", HIL)
        if real is not HIL and "open" in vars(real):
            undo.callback(setattr, real, "open", real.open)
            real.open = _refuse_the_real_card  # type: ignore[method-assign]
        undo.callback(setattr, Card, "bench", Card.bench)
        Card.bench = qube
        yield


@contextmanager
def mock_hil(
    *,
    plant: CalibrationLike = None,
    lift: bool = False,
    disc: bool = False,
    realtime: bool = False,
    step: float | None = None,
    fault: str | Sequence[str] | None = None,
    seed: int = 0,
) -> Iterator[MockQube]:
    """Make `from quanser.hardware import HIL` give a simulated Qube, and yield a handle on it.

    The handle has `state`, `time`, `voltage`, `amplifier_on`, `led`, `hit_stop` and `problems`,
    and the methods `push`, `lift`, `inject` and `wait`. Each problem that remains at the end, such
    as a motor left on, is issued as a warning.

    Parameters
    ----------
    plant
        A calibration or its file. The default is a measured Servo 2, with the motor of the board
        that the script opens.
    lift
        Raise the pendulum by hand a second after the card opens, and let go at the top.
    disc
        Fit the inertia disc in place of the pendulum.
    realtime
        Follow the PC's clock. Otherwise time is stepped by the reads: to a task's next sample, or
        without a task by `step`, whenever a channel is read again.
    step
        That step, in seconds. The default is 2 ms.
    fault
        One or several of the mock's faults, each as NAME[=SIZE][@SECONDS].
    seed
        Decides the encoders' offsets and the cable's rest position.

    Raises
    ------
    InputError
        If an argument is malformed, or two contradict each other.
    """
    if lift and disc:
        raise InputError("The inertia disc has no pendulum to lift. Give one of lift and disc.")
    if realtime and step is not None:
        raise InputError("step is for stepped time. Leave out step, or realtime.")
    qube = MockQube(
        as_calibration(plant).parameters,
        follows_board=plant is None,
        seed=as_seed(seed),
        faults=parse_faults(fault),
        realtime=realtime,
        lift=lift,
        disc=disc,
        step=as_positive("step", 2e-3 if step is None else step),
    )
    with simulated_sdk(qube):
        yield qube
        qube._update()
        qube._realtime = False  # its state stays as the script left it
    for problem in qube.problems:
        warnings.warn(problem, stacklevel=3)
