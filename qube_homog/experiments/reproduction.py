"""Printed value beside computed value. Nothing here is fitted to the paper."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from qube_homog._base.arrays import Array
from qube_homog._base.exact import Frame
from qube_homog._base.files import shipped
from qube_homog.design.finding.synthesis import least_trace_design, upgrade_gain
from qube_homog.design.plant.structure import homogenize
from qube_homog.design.proving.degrees import disturbance_generator
from qube_homog.design.proving.invariance import closed_loop_of, least_invariant_scale
from qube_homog.design.result import Design
from qube_homog.experiments import printed
from qube_homog.homogeneity.law import Controller
from qube_homog.plants.choosing import qube_model

RECORD = "reproduction.json"
_CYCLE = 2 * np.pi / printed.DISTURBANCE_FREQUENCY
# The paper gives no start, and the steady peak does not depend on it.
_START = np.array([0.5, 0.0, 0.0, 0.0])
_TIME = np.linspace(0, 3 * _CYCLE, 7541)


class Row(NamedTuple):
    """One claim of the paper."""

    quantity: str
    printed: Any
    computed: Any
    verdict: str
    reason: str = ""


class Trajectories(NamedTuple):
    """The simulation under each law, our ellipsoid, and when each path first lies in it."""

    time: Array
    paths: dict[str, Array]
    X: Array
    entered: dict[str, float]


def _numeric(quantity: str, stated: Any, computed: Any, decimals: int, reason: str = "") -> Row:
    """Judge by the printed digits: `close` is within 5 % of the largest entry."""
    error = np.abs(np.asarray(computed) - stated).max()
    if error <= 0.5001 * 10.0**-decimals:
        return Row(quantity, stated, computed, "reproduced")
    verdict = "close" if error <= 0.05 * np.abs(stated).max() else "not reproduced"
    return Row(quantity, stated, computed, verdict, f"Off by up to {error:.2g}. {reason}".strip())


def _claim(quantity: str, holds: bool, reason: str) -> Row:
    computed, verdict = ("yes", "reproduced") if holds else ("no", "not reproduced")
    return Row(quantity, "yes", computed, verdict, reason)


def _trajectory(design: Design, control: Callable[[Array], Array]) -> Array:
    def slope(t: float, x: Array) -> Array:
        disturbance = printed.DISTURBANCE_AMPLITUDE * np.sin(printed.DISTURBANCE_FREQUENCY * t)
        return np.asarray(design.A @ x + design.B @ control(x) + disturbance)

    span = (0, _TIME[-1])
    return np.asarray(solve_ivp(slope, span, _START, "LSODA", _TIME, rtol=1e-8, atol=1e-10).y.T)


def _steady_peak(states: Array) -> float:
    return float(np.abs(states[_TIME > 2 * _CYCLE, 0]).max())


def _admissible(quantity: str, design: Design) -> Row:
    degrees = design.certificate.degrees
    reason = f"Attractivity holds for {degrees.attractivity} with our X"
    return _claim(
        quantity,
        design.certificate.attractive,
        f"{reason}; the disturbance alone needs {degrees.disturbance}.",
    )


def _simulation(plant: tuple[Array, Array]) -> tuple[list[Row], Trajectories]:
    structure = homogenize(plant)
    D, Q, K = np.eye(4), printed.SIMULATION_Q, printed.SIMULATION_K
    design = upgrade_gain(plant, structure.K0 + K, mu=printed.MU, D=D, Q=Q)
    as_printed = Controller(X=printed.SIMULATION_X, K=K, K0=design.K0, G0=design.G0, mu=printed.MU)
    paths = {
        "linear": _trajectory(design, lambda x: np.asarray(design.linear_gain @ x)),
        "homogeneous, printed X": _trajectory(design, as_printed),
        "homogeneous, least-trace X": _trajectory(design, design.controller),
    }
    entered = {
        name: _TIME[np.argmax(np.einsum("ti,ij,tj->t", x, design.P, x) <= 1)]
        for name, x in paths.items()
    }
    trajectories = Trajectories(_TIME, paths, design.X, entered)
    linear, with_printed, with_ours = map(_steady_peak, paths.values())
    scale, _ = least_invariant_scale(
        design.system,
        closed_loop_of(design.system, design.linear_gain),
        Frame.of(printed.SIMULATION_X),
    )

    radii = (50, 500, 5000)
    path = [least_trace_design(plant, mu=0, max_pole_radius=r, D=D, Q=Q) for r in radii]
    steps = "; ".join(
        f"{r}: trace {d.X.trace():.1f}, gain {np.abs(d.K).max():.0f}"
        for r, d in zip(radii, path, strict=True)
    )
    unknown_X = (
        "The peak depends on X, and the X behind the paper's figure is not known to enough digits."
    )
    return [
        _numeric("Y0", printed.Y0, structure.Y0, 2),
        _numeric("G0", printed.G0, structure.G0, 2),
        _numeric("G0_omega", printed.G0, design.certificate.G0_omega, 2),
        _numeric(
            "optimal K",
            K,
            path[-1].K,
            2,
            "The trace has no finite minimiser, so K depends on "
            f"where a solver stops. By pole radius, {steps}.",
        ),
        _numeric(
            "trace of X",
            printed.SIMULATION_X.trace(),
            design.X.trace(),
            2,
            "The printed X is not the least for its K.",
        ),
        _claim(
            "printed X is invariant",
            scale <= 1,
            "As rounded it fails the invariance LMI for every beta." if scale > 1 else "",
        ),
        _admissible("mu = -0.7 is admissible", design),
        _numeric("linear: steady max |x1|", printed.LINEAR_PEAK, linear, 4),
        _numeric(
            "homogeneous, printed X: max |x1|", printed.HOMOGENEOUS_PEAK, with_printed, 4, unknown_X
        ),
        _numeric("homogeneous, our X: max |x1|", printed.HOMOGENEOUS_PEAK, with_ours, 4, unknown_X),
        _claim(
            "x1 improves by 60 % or more",
            max(with_printed, with_ours) <= 0.4 * linear,
            f"By {100 - 100 * with_printed / linear:.0f} % with the printed X, "
            f"and {100 - 100 * with_ours / linear:.0f} % with ours.",
        ),
    ], trajectories


def _experiment(plant: tuple[Array, Array]) -> list[Row]:
    exact_D = 0.05 * plant[1]
    design = upgrade_gain(plant, printed.EXPERIMENT_GAIN, mu=printed.MU, D=exact_D)
    rounded = upgrade_gain(plant, printed.EXPERIMENT_GAIN, mu=printed.MU, D=printed.EXPERIMENT_D)
    has_dilation = disturbance_generator(design.G0, printed.EXPERIMENT_D, np.eye(1)) is not None
    not_least = "The paper gives no beta, and its X is a little larger than the least."
    return [
        _numeric("experiment: D, as 0.05 B", printed.EXPERIMENT_D.T, exact_D.T, 2),
        _claim(
            "experiment: printed D has a dilation",
            has_dilation,
            "Rounding breaks G0 D = D G0_omega. D = 0.05 B has G0_omega = 0.",
        ),
        _numeric("experiment: X", printed.EXPERIMENT_X, rounded.X, 5, not_least),
        _numeric(
            "experiment: trace of X",
            printed.EXPERIMENT_X.trace(),
            rounded.X.trace(),
            5,
            f"Ours is at beta = {rounded.beta:.3f}.",
        ),
        _admissible("experiment: mu = -0.7 is admissible", design),
        Row(
            "experiment: Tables II and III",
            "measured",
            "-",
            "needs a Qube",
            "qube-homog compare --paper runs that experiment.",
        ),
    ]


def reproduce() -> tuple[dict[str, Any], Trajectories]:
    plant = qube_model(shipped("calibration") / "paper.toml")
    rows, trajectories = _simulation(plant)
    listed = [row._asdict() for row in rows + _experiment(plant)]
    return {"format": "qube-homog reproduction", "version": 1, "rows": listed}, trajectories
