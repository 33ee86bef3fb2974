"""Generalized homogeneous control by the invariant ellipsoid method.

The plant is x′ = Ax + Bu + Dω with ωᵀQω ≤ 1, and feedback is u = +Kx. The names in `__all__` are
the public interface; the subpackages are internal.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

from qube_homog._base.version import __version__ as __version__

if _sys.platform == "win32":
    # Intel's Fortran runtime, which SciPy may load, would abort the process on Ctrl-C with the
    # motor still on. It reads this when it loads.
    _os.environ.setdefault("FOR_DISABLE_CONSOLE_CTRL_HANDLER", "1")

if _typing.TYPE_CHECKING:
    from qube_homog._base.errors import DesignError, InputError, QubeHomogError
    from qube_homog.api.analyzing import analyze
    from qube_homog.api.calibrating import calibrate
    from qube_homog.api.comparing import compare
    from qube_homog.api.measuring import frequency_response
    from qube_homog.api.running import Run, load_run, run
    from qube_homog.api.simulating import simulate
    from qube_homog.api.tuning import tune
    from qube_homog.design.finding.observers import with_observer
    from qube_homog.design.finding.synthesis import (
        bounded_design,
        direct_design,
        least_trace_design,
        upgrade_gain,
    )
    from qube_homog.design.finding.variations import (
        prescribed_time,
        sliding_mode_design,
    )
    from qube_homog.design.plant.structure import homogenize
    from qube_homog.design.proving.invariance import is_invariant
    from qube_homog.design.result import Design
    from qube_homog.homogeneity.dilation import (
        dilation_bounds,
        homogeneous_norm,
        homogeneous_norm_gradient,
    )
    from qube_homog.mock.sdk.drop_in import mock_hil
    from qube_homog.plants.choosing import default_design, qube_model
    from qube_homog.plants.design_file import load_design, save_design
    from qube_homog.plants.factory import Controller
    from qube_homog.plants.pendulum.dynamics import qube_dynamics

__all__ = [
    "Controller",
    "Design",
    "DesignError",
    "InputError",
    "QubeHomogError",
    "Run",
    "analyze",
    "bounded_design",
    "calibrate",
    "compare",
    "default_design",
    "dilation_bounds",
    "direct_design",
    "frequency_response",
    "homogeneous_norm",
    "homogeneous_norm_gradient",
    "homogenize",
    "is_invariant",
    "least_trace_design",
    "load_design",
    "load_run",
    "mock_hil",
    "prescribed_time",
    "qube_dynamics",
    "qube_model",
    "run",
    "save_design",
    "simulate",
    "sliding_mode_design",
    "tune",
    "upgrade_gain",
    "with_observer",
]

# Searched in order, and only on first use, so that `qube-homog --help` imports no numerics.
_HOMES = (
    "_base.errors",
    "homogeneity.dilation",
    "plants.choosing",
    "design.result",
    "design.plant.structure",
    "design.proving.invariance",
    "design.finding.synthesis",
    "design.finding.variations",
    "design.finding.observers",
    "api.simulating",
    "plants.pendulum.dynamics",
    "plants.design_file",
    "plants.factory",
    "api.running",
    "api.measuring",
    "mock.sdk.drop_in",
    "api.comparing",
    "api.analyzing",
    "api.calibrating",
    "api.tuning",
)

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            module = _importlib.import_module(f"{__name__}.{home}")
            if getattr(getattr(module, name, None), "__module__", None) == module.__name__:
                errors = _importlib.import_module(f"{__name__}._base.errors")
                globals()[name] = errors.explaining_text(getattr(module, name))
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
