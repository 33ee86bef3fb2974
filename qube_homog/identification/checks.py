"""What a fit must pass before it is believed. Each failure is a warning."""

from qube_homog._base.errors import QubeHomogError
from qube_homog.control.task import Task
from qube_homog.core.modes import Mode
from qube_homog.identification.fit import LOSSES, Fit
from qube_homog.mock.device import MockDevice
from qube_homog.parts.guards.chatter import ChatterGuard
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.parameters import Calibration, Parameters, load_calibration
from qube_homog.plants.pendulum.real_qubes import RANGE, with_values
from qube_homog.runtime.simulation import simulate

_USUAL_RESIDUAL = 0.15
# By what factor a value may lie below and above the range of real Qubes.
_ROOM = {
    "arm_inertia": (1.08, 1.08),
    "pendulum_inertia": (1.04, 1.04),
    "coupling": (1.05, 1.05),
    "torque_per_volt": (1.1, 1.1),
    "arm_damping": (2.0, 1.7),
    "arm_friction": (4.0, 2.5),
    "cable_stiffness": (1e9, 1.7),
    "dead_band": (1e9, 2.0),
}
_TRIALS, _TRIAL = 3, Task(duration=10.0)


def doubts(fit: Fit, prior: Parameters) -> list[str]:
    """Name a large residual, each loss at 0, and each value that neither Qubes nor `prior` have."""
    found = []
    if max(fit.residuals.values()) > _USUAL_RESIDUAL:
        found.append(
            "The residual is large, so the values may be further off than their deviations say. "
            "Check that the voltage is the one that reached the motor."
        )
    if none := [name for name in LOSSES if name in fit.uncertainty and not fit.values[name]]:
        found.append(
            f"The fit puts {' and '.join(none)} at the bound of 0. A real Qube loses energy, so "
            "this can hide a voltage that is missing or late."
        )
    low, high = (
        dict(with_values(prior, {name: ends[k] for name, ends in RANGE.items()})) for k in range(2)
    )
    for name, (below, above) in _ROOM.items():
        value, given = fit.values[name], dict(prior)[name]
        is_usual = (
            min(low[name], given or low[name]) / below <= value <= max(high[name], given) * above
        )
        # A loss that is known well needs less room. A feedback that was not logged looks like this.
        if name in ("arm_damping", "cable_stiffness"):
            is_usual &= value - 4 * fit.uncertainty.get(name, 0.0) < 1.1 * max(high[name], given)
        if name in fit.uncertainty and value and not is_usual:
            found.append(
                f"{name} is {value:.3g}, far outside the range of real Qubes ({low[name]:.3g} to "
                f"{high[name]:.3g}). Unless this Qube is special, check the log's rate, units "
                "and voltage."
            )
    return found


def trial_runs(calibration: Calibration) -> list[str]:
    """Simulate the default that is designed from a calibration, and name where it fails."""
    try:
        controller = make_controller(calibration=calibration)
    except QubeHomogError as error:
        return [f"The default could not be designed from this calibration, nor tried. {error}"]
    found = []
    for plant, where in (
        (calibration, "this model itself. Do not use the calibration"),
        (load_calibration(), "the shipped model. Use the calibration only if your Qube is special"),
    ):
        runs = [
            simulate(MockDevice(plant.parameters, seed), controller, _TRIAL, log=False)
            for seed in range(_TRIALS)
        ]
        good = sum(
            run.stayed_up
            and run.bus.mode == Mode.BALANCE
            and not run.step[ChatterGuard].was_endured
            for run in runs
        )
        if good < _TRIALS:
            found.append(
                f"In simulation, the default designed from this calibration balanced without "
                f"chatter in only {good} of {_TRIALS} trials on {where}."
            )
    return found
