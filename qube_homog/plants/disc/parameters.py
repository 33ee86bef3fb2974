"""The inertia disc: its parameters, its motion, and its calibration file.

τ θ″ + θ′ = K (V less the dead band − friction · sign θ′)
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from qube_homog._base.arrays import Array
from qube_homog._base.documents import Number, Schema, read_table, validate
from qube_homog._base.errors import InputError
from qube_homog._base.files import shipped
from qube_homog._base.jit import inlined
from qube_homog._base.records import struct
from qube_homog.core.bus import clip
from qube_homog.core.qube import LARGEST_DEAD_BAND, LONGEST_DELAY, SERVO_2_MOTOR, Board
from qube_homog.plants.pendulum.dynamics import LONGEST_STEP
from qube_homog.plants.pendulum.parameters import DISC_FORMAT, Calibration, Parameters

INERTIA = 4.0e-6 + 0.6e-6 + 0.053 * 0.0248**2 / 2  # kg m², of the manual's rotor, hub and disc
_Volts = Annotated[Number, Field(ge=0, le=2)]


class DiscParameters(Schema):
    """Coefficients of the disc's equation. `docs/disc.md` defines each."""

    # The ranges are far wider than Qubes differ. They catch a wrong unit or a lost exponent.
    gain: Annotated[Number, Field(ge=5, le=60)]
    time_constant: Annotated[Number, Field(ge=0.01, le=2)]
    friction: _Volts
    # A Servo 3's driver can add more than its amplifier loses, and then this is negative.
    dead_band: Annotated[Number, Field(ge=-1, le=LARGEST_DEAD_BAND)]
    delay: Annotated[Number, Field(ge=0, le=LONGEST_DELAY)]
    static_friction: _Volts = 0.0

    @staticmethod
    def values_on_the_motor_of(
        unit: Parameters, constant: float = SERVO_2_MOTOR.constant
    ) -> dict[str, float]:
        """Return the manual's disc, on the Qube that has these parameters with its pendulum."""
        torque = unit.torque_per_volt
        return {
            "gain": 1 / constant,
            "time_constant": INERTIA / (torque * constant),
            "friction": unit.arm_friction / torque,
            "dead_band": unit.dead_band,
            "delay": unit.delay,
            "static_friction": unit.static_friction / torque,
        }

    def linear_model(self) -> tuple[Array, Array]:
        """Return A and B for x = (θ, θ′), without friction, dead band and delay."""
        rate = 1 / self.time_constant
        return np.array([[0, 1], [0, -rate]]), np.array([[0], [self.gain * rate]])


DiscModel = Annotated[DiscParameters, struct(**dict.fromkeys(DiscParameters.model_fields, "f8"))]
"""The annotation of the parameters in a record."""


@inlined
def _speed_after(model: DiscParameters, speed: float, at: float, volts: float, dt: float) -> float:
    """Friction is the bounded impulse that comes closest to stopping it, so it sticks exactly."""
    speed += dt / model.time_constant * (model.gain * volts - at)
    return speed - clip(speed, dt / model.time_constant * model.gain * model.friction)


@inlined
def turn(model: DiscParameters, x: Array, volts: float, duration: float) -> None:
    """Move the angle x[0] and the speed x[2] on under a constant voltage, by the midpoint rule."""
    steps = math.ceil(duration / LONGEST_STEP - 1e-6)
    for _ in range(steps):
        dt = duration / steps
        speed = _speed_after(model, x[2], _speed_after(model, x[2], x[2], volts, dt / 2), volts, dt)
        x[0], x[2] = x[0] + dt / 2 * (x[2] + speed), speed


class DiscCalibration(Schema):
    """The content of the disc's calibration file."""

    format: Literal["qube-homog disc calibration"] = DISC_FORMAT
    version: Literal[1] = 1
    source: str = ""
    board: Board | None = None
    parameters: DiscParameters
    uncertainty: dict[str, Number] = Field(default_factory=dict)


def _of_the_pendulum(what: object) -> InputError:
    return InputError(
        f"{what} describes the pendulum, and the module is the disc. Give a calibration from "
        "qube-homog calibrate --module disc, or leave it out."
    )


def load_disc_calibration(path: Path | None = None) -> DiscCalibration:
    table = read_table(path := path or shipped("calibration") / "qube_servo2_disc.toml")
    if table.get("format") == Calibration.model_fields["format"].default:
        raise _of_the_pendulum(path)
    return validate(DiscCalibration, table, path)


def as_disc_calibration(given: Any, base: DiscCalibration | None = None) -> DiscCalibration:
    """Take the disc's calibration in any form. A mapping changes some parameters of `base`."""
    if given is None:
        return base or load_disc_calibration()
    if isinstance(given, str | os.PathLike):
        return load_disc_calibration(Path(given))
    if isinstance(given, DiscParameters):
        return DiscCalibration(parameters=given)
    if isinstance(given, Mapping):
        values = (base or load_disc_calibration()).parameters.model_dump() | dict(given)
        return DiscCalibration(parameters=validate(DiscParameters, values, "The disc's parameters"))
    found = getattr(given, "calibration", given)
    if isinstance(found, Calibration | Parameters):
        raise _of_the_pendulum("This calibration")
    if not isinstance(found, DiscCalibration):
        raise InputError(
            "A calibration must be a file, the result of calibrate, or a dict of parameters to "
            f"change. It is a {type(given).__name__}."
        )
    return found
