"""Letting a user's numba function call a law, as `law(x)` or `design.controller(x)`."""

import types
import weakref
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from qube_homog._base.arrays import Array
from qube_homog.homogeneity.law import Controller, evaluate_each

_compiled = weakref.WeakKeyDictionary[Any, Any]()


def _compile(controller: Controller) -> Any:
    law, (m, n) = controller.law, controller.law.K0.shape

    def control(x: Array) -> Array:
        states, u = np.ascontiguousarray(np.asarray(x, np.float64)), np.empty((1, m))
        if states.size != n:
            raise ValueError("x must hold one number for each of the plant's states")
        evaluate_each(law, states.reshape(1, n), np.empty(n), np.empty(n), u, np.empty(1))
        return u[0]  # type: ignore[no-any-return]

    return numba.njit(control, nogil=True)


@typeof_impl.register(Controller)  # type: ignore[untyped-decorator]
def _type_of_a_law(controller: Controller, _context: Any = None) -> Any:
    if controller not in _compiled:
        _compiled[controller] = _compile(controller)
    return numba.types.Dispatcher(_compiled[controller])


def type_of_a_design(design: Any, _context: Any) -> Any:
    """Return a design as a module, of which numba takes each attribute as a constant."""
    if design not in _compiled:
        _compiled[design] = module = types.ModuleType("design")
        names = ("controller", "X", "K", "K0", "G_d", "linear_gain", "mu")
        vars(module).update({name: getattr(design, name) for name in names})
    return numba.types.Module(_compiled[design])
