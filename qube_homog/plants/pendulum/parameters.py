"""The pendulum's parameters, and the calibration file that holds them."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Protocol, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from qube_homog._base.arrays import Array
from qube_homog._base.documents import Number, Schema, read_table, validate
from qube_homog._base.errors import InputError
from qube_homog._base.files import shipped
from qube_homog.core.plant import Channel
from qube_homog.core.qube import LARGEST_DEAD_BAND, LONGEST_DELAY, Board

ARM_STOP = math.radians(137)
# Without homing the limit counts from where the arm started, so it leaves 0.8 rad to spare.
ARM_LIMIT, HOMED_ARM_LIMIT = 1.6, 2.0
# The arm brakes, and the pendulum is given up, once it would stop this near to its limit.
GIVE_UP_MARGIN = 0.15
REACTION_TIME = 0.012  # s until it brakes
LARGEST_REFERENCE = 1.0
CHANNELS = (
    Channel("theta", "θ", "arm", 0, fastest=40.0),  # rad/s; the motor reaches 25 between the stops
    Channel("alpha", "α", "pendulum", 1, fastest=80.0, stands_up=True),  # a fall reaches 30
)
VENDOR_GAIN = (2.0, -35.0, 1.5, -3.0)
DISC_FORMAT: Final = "qube-homog disc calibration"


# The ranges are far wider than Qubes differ. They catch a wrong unit or a lost exponent.
_Inertia = Annotated[Number, Field(ge=1e-5, le=1e-2)]
_Loss = Annotated[Number, Field(ge=0, le=0.05)]


class Parameters(Schema):
    """Coefficients of the equations of motion. `docs/calibration.md` defines each."""

    arm_inertia: _Inertia
    pendulum_inertia: _Inertia
    coupling: _Inertia
    gravity_torque: Annotated[Number, Field(ge=1e-3, le=1)]
    torque_per_volt: Annotated[Number, Field(ge=1e-4, le=0.1)]
    arm_damping: _Loss
    arm_friction: _Loss
    cable_stiffness: _Loss
    pendulum_damping: _Loss
    pendulum_friction: _Loss
    delay: Annotated[Number, Field(ge=0, le=LONGEST_DELAY)]
    dead_band: Annotated[Number, Field(ge=0, le=LARGEST_DEAD_BAND)] = 0.0
    static_friction: _Loss = 0.0  # of the arm at rest, on top of `arm_friction`

    @model_validator(mode="after")
    def _require_positive_mass(self) -> Self:
        if self.coupling**2 > 0.99 * self.arm_inertia * self.pendulum_inertia:
            raise ValueError(
                "coupling^2 must be below arm_inertia * pendulum_inertia; check these three"
            )
        return self

    @property
    def pendulum_frequency(self) -> float:
        """Small-swing frequency with the arm held, in rad/s."""
        return math.sqrt(self.gravity_torque / self.pendulum_inertia)

    def torque_entry(self) -> Array:
        """Return x′ for a unit of torque at the arm, and at the pivot."""
        mass = [[self.arm_inertia, -self.coupling], [-self.coupling, self.pendulum_inertia]]
        return np.vstack([np.zeros((2, 2)), np.linalg.inv(mass)])

    def linear_model(self) -> tuple[Array, Array]:
        """Return A and B about upright, without dry friction, dead band and delay."""
        mass = [[self.arm_inertia, -self.coupling], [-self.coupling, self.pendulum_inertia]]
        torques = [
            [-self.cable_stiffness, 0, -self.arm_damping, 0, self.torque_per_volt],
            [0, self.gravity_torque, 0, -self.pendulum_damping, 0],
        ]
        model = np.vstack([np.eye(2, 5, 2), np.linalg.solve(mass, torques)])
        return model[:, :4], model[:, 4:]


class Calibration(Schema):
    """The content of a calibration file."""

    format: Literal["qube-homog calibration"] = "qube-homog calibration"
    # Version 1 lacks two parameters, which are then 0.
    version: Annotated[Literal[1, 2], AfterValidator(lambda _: 2)] = 2
    source: str = ""
    board: Board | None = None
    parameters: Parameters
    uncertainty: dict[str, Number] = Field(default_factory=dict)


def _of_the_disc(what: object) -> InputError:
    return InputError(
        f"{what} describes the disc, and the module is the pendulum. For the disc, add --module "
        "disc to run, compare, calibrate or design. Other commands are for the pendulum only."
    )


def load_calibration(path: Path | None = None) -> Calibration:
    """Read a calibration file, by default the shipped one of a Qube-Servo 2."""
    table = read_table(path := path or shipped("calibration") / "qube_servo2.toml")
    if table.get("format") == DISC_FORMAT:
        raise _of_the_disc(path)
    return validate(Calibration, table, path)


class HasCalibration(Protocol):
    """The result of `calibrate`."""

    @property
    def calibration(self) -> Any: ...


CalibrationLike = str | os.PathLike[str] | Schema | HasCalibration | Mapping[str, float] | None


def as_calibration(given: CalibrationLike, base: Calibration | None = None) -> Calibration:
    """Take a calibration in any form. A mapping changes some of the parameters of `base`."""
    if given is None:
        return base or load_calibration()
    if isinstance(given, str | os.PathLike):
        return load_calibration(Path(given))
    if isinstance(given, Parameters):
        return Calibration(parameters=given)
    if isinstance(given, Mapping):
        values = (base or load_calibration()).parameters.model_dump() | dict(given)
        return Calibration(parameters=validate(Parameters, values, "The parameters"))
    found = getattr(given, "calibration", given)
    if getattr(found, "format", None) == DISC_FORMAT:
        raise _of_the_disc("This calibration")
    if not isinstance(found, Calibration):
        raise InputError(
            "A calibration must be a file, the result of calibrate, or a dict of parameters to "
            f"change. It is a {type(given).__name__}."
        )
    return found
