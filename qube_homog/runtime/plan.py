"""What a run is to do, and a controller, turned into the tick's records."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.errors import InputError, suggest, warn_of_no_effect
from qube_homog._base.jit import Record, new_record
from qube_homog.control.estimation import sampling_record
from qube_homog.control.modes import Activity, Waveform
from qube_homog.control.state import CONSTANTS, SETTINGS
from qube_homog.control.stepping import compile_steps
from qube_homog.qube import stepped
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.dynamics import model_record
from qube_homog.qube.estimator import FILTER, kalman_filter, loop_delay_margin
from qube_homog.qube.feedback import VENDOR_GAIN, Feedback
from qube_homog.qube.filter_error import knock_threshold
from qube_homog.qube.moves import plan_moves
from qube_homog.qube.parameters import (
    ARM_LIMIT,
    HOMED_ARM_LIMIT,
    LARGEST_REFERENCE,
    PERIOD,
    SERVO_2_MOTOR,
    VOLTAGE_LIMIT,
    Motor,
)
from qube_homog.qube.paths import ArmPath

LONGEST_RUN = 7 * 86400.0
LARGEST_JUMP, CATCH_UP_SPEED = 0.6, 1.5
_FASTEST_REFERENCE = 3.0  # rad/s
_LEAST_FALLBACK_MARGIN = 3e-3  # s of delay


class Reference(NamedTuple):
    """The arm's reference. All but a constant wait for `start`, counted from the swing-up."""

    waveform: Waveform = Waveform.CONSTANT
    amplitude: float = 0.0
    period: float = 6.0
    start: float = 5.0
    path: ArmPath | None = None

    def __str__(self) -> str:
        if self.path:
            return f"path:{self.path.name}"
        period = f":{self.period:g}" * (self.waveform != Waveform.MOVE)
        return f"{self.waveform.name.lower()}:{self.amplitude:g}{period}"


def is_a_shape(text: str) -> bool:
    """Tell a number or a shape, even a misspelt one, from the name of a file."""
    if not text or re.fullmatch(r"[-+.\deE\s]+", text):
        return True
    return not (os.path.exists(text) or re.search(r"[/\\]|\.[A-Za-z]\w*$", text))  # noqa: PTH110 (it takes any text)


def parse_reference(given: str | float) -> Reference:
    """Read ANGLE, or SHAPE[:ANGLE[:PERIOD]]."""
    text = str(given)
    shapes = {waveform.name.lower(): waveform for waveform in Waveform}
    del shapes["path"]
    shape, *numbers = text.lower().split(":") if text[:1].isalpha() else ("constant", text)
    if shape not in shapes:
        raise InputError(f"There is no reference '{shape}'. {suggest(shape, shapes)}")
    try:
        values = zip(("amplitude", "period"), map(float, numbers or ["0.3"]), strict=False)
        reference = Reference(shapes[shape], **dict[str, Any](values))
    except ValueError:
        reference = None
    if reference is None or len(numbers) > 2:
        raise InputError(
            f"Cannot read the reference '{text}'. Write SHAPE:RADIANS[:SECONDS], as in sine:0.3:4."
        )
    if reference.waveform == Waveform.MOVE and len(numbers) > 1:
        raise InputError(f"A move plans its own time. Write move:{numbers[0]}.")
    is_periodic = reference.waveform in (Waveform.SQUARE, Waveform.SINE)
    if not is_periodic and reference.period != Reference().period:
        warn_of_no_effect(f"The period in {text}", f"a {shape} has none")
        reference = reference._replace(period=Reference().period)
    if not abs(reference.amplitude) <= LARGEST_REFERENCE:
        raise InputError(
            f"Keep the reference within {LARGEST_REFERENCE:g} rad, clear of the stops."
        )
    shortest = max(1.0, 2 * math.pi * abs(reference.amplitude) / _FASTEST_REFERENCE)
    if not shortest <= reference.period < math.inf:
        raise InputError(f"The arm cannot follow that. Give a period of at least {shortest:.2f} s.")
    return reference


@dataclass(frozen=True)
class Task:
    """What a run is to do. Times count from the start of the swing-up."""

    duration: float = 15.0
    activity: Activity = Activity.BALANCE
    home: bool = False
    reference: Reference = Reference()  # noqa: RUF009 (immutable)
    disturbance_amplitude: float = 0.0
    disturbance_period: float = 2.0
    upset_voltage: float = 0.0
    upset_start: float = 0.0
    upset_length: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.duration <= LONGEST_RUN:
            raise InputError(
                f"The duration is {self.duration:g} s. Give more than 0 and at most "
                f"{LONGEST_RUN:.0f} s, which is a week."
            )

    @property
    def arm_limit(self) -> float:
        return HOMED_ARM_LIMIT if self.home else ARM_LIMIT

    def record(
        self, feedback: Feedback = Feedback.HOMOGENEOUS, motor: Motor = SERVO_2_MOTOR
    ) -> Record:
        settings = new_record(
            SETTINGS,
            feedback=feedback,
            voltage_limit=VOLTAGE_LIMIT,
            largest_jump=LARGEST_JUMP,
            catch_up_speed=CATCH_UP_SPEED,
            arm_limit=self.arm_limit,
            nominal_voltage=motor.resistance * motor.nominal_current,
            waveform=self.reference.waveform,
            reference_amplitude=self.reference.amplitude,
            reference_period=self.reference.period,
            reference_start=self.reference.start,
        )
        for name in vars(self).keys() & set(SETTINGS.names or ()):
            settings[name] = getattr(self, name)
        return settings

    def notices(self) -> list[str]:
        """Return how the reference was read, and what of it lies beyond the run's end."""
        reference, path, cure = self.reference, self.reference.path, "Raise --duration."
        notices, start = list(path.notes if path else ()), (path and path.begin) or reference.start
        if reference.waveform != Waveform.CONSTANT and start >= self.duration:
            notices.append(
                f"The {reference.waveform.name.lower()} has no effect: it starts after "
                f"{start:g} s, and the run ends after {self.duration:g} s. {cure}"
            )
        elif path and (path.end or 0.0) > self.duration + 1e-6:
            notices.append(
                f"The reference goes on until {path.end:g} s, but the run ends after "
                f"{self.duration:g} s. {cure}"
            )
        return notices

    def summary(self) -> dict[str, object]:
        return {
            "voltage_limit": VOLTAGE_LIMIT,
            **{name: value for name, value in vars(self).items() if name != "activity"},
            "task": self.activity.name.lower(),
            "reference": str(self.reference),
            "arm_limit": self.arm_limit,
        }


def tick_constants(controller: QubeController, period: float = PERIOD) -> Record:
    parameters, estimator = controller.model.parameters, controller.standby or controller.estimator
    friction = parameters.arm_friction / parameters.torque_per_volt
    constants = new_record(
        CONSTANTS,
        sampling=sampling_record(period),
        model=model_record(parameters),
        own_swing_up=controller.own_swing_up,
        own_period=1 / controller.rate if controller.rate else 0.0,
        has_kalman=estimator.kind == "kalman",
        friction_voltage=estimator.friction_share * friction,
    )
    for name, value in controller.law.law._asdict().items():
        constants["law"][name] = value
    for name, value in plan_moves(parameters)._asdict().items():
        constants["moves"][name] = value
    for each in (*controller.alternatives(), controller):
        constants.gains[each.feedback] = each.gain or controller.law.law.linear_gain[0]
        constants.uses_kalman[each.feedback] = each.estimator.kind == "kalman"
    if controller.is_stepped and controller.design:
        stepped.fill(constants["stepped"], controller.design)
        compile_steps(constants["stepped"])
    if constants.has_kalman:
        constants.knock_threshold = knock_threshold(controller.model, estimator, period)
        for name, value in kalman_filter(parameters, period, estimator)._asdict().items():
            constants["kalman"][name] = value
    return constants


def allow_backing_off(controller: QubeController, constants: Record, settings: Record) -> None:
    """Let a controller that is ours retreat from chatter. Tuning goes without, to see it."""
    settings.backs_off = constants.has_kalman and not controller.is_users
    if not settings.backs_off:
        return
    law = controller.law.law
    is_homogeneous = controller.feedback == Feedback.HOMOGENEOUS
    constants.has_floor_to_raise = is_homogeneous and law.mu < 0 and law.log_floor < 0
    gain = np.array(constants.gains[controller.feedback])
    period = float(constants.sampling.period)
    margin = loop_delay_margin([gain], controller.model.parameters, FILTER, period)
    constants.fallback_gain = gain if margin >= _LEAST_FALLBACK_MARGIN else VENDOR_GAIN
