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
from qube_homog.qube.estimator import FILTER, loop_delay_margin
from qube_homog.qube.feedback import VENDOR_GAIN, Feedback
from qube_homog.qube.filter_error import knock_threshold
from qube_homog.qube.modules import DISC, PENDULUM, Module
from qube_homog.qube.parameters import (
    ARM_LIMIT,
    HOMED_ARM_LIMIT,
    PERIOD,
    SERVO_2_MOTOR,
    VOLTAGE_LIMIT,
    Motor,
    Parameters,
)
from qube_homog.qube.paths import ArmPath
from qube_homog.runtime.excitation import Excitation

LONGEST_RUN = 7 * 86400.0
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

    def require_within_reach(self, model: Parameters, module: Module) -> None:
        """Refuse a sine for which the motor would be at its limit."""
        s = 2j * math.pi / self.period
        torque = (model.arm_inertia * s + model.arm_damping) * s * self.amplitude
        volts = abs(torque) / model.torque_per_volt
        if self.waveform == Waveform.SINE and module == DISC and volts > module.limits.path_voltage:
            raise InputError(
                f"The disc cannot follow {self}: it needs {volts:.1f} V, and the limit is "
                f"{module.limits.path_voltage:g}. Make it slower or smaller."
            )


def is_a_shape(text: str) -> bool:
    """Tell a number or a shape, even a misspelt one, from the name of a file."""
    if not text or re.fullmatch(r"[-+.\deE\s]+", text):
        return True
    return not (os.path.exists(text) or re.search(r"[/\\]|\.[A-Za-z]\w*$", text))  # noqa: PTH110 (it takes any text)


def parse_reference(given: str | float, module: Module = PENDULUM) -> Reference:
    """Read ANGLE, or SHAPE[:ANGLE[:PERIOD]]."""
    text, limits = str(given), module.limits
    shapes = {waveform.name.lower(): waveform for waveform in Waveform}
    del shapes["path"], shapes["chirp"]
    shape, *numbers = text.lower().split(":") if text[:1].isalpha() else ("constant", text)
    if shape not in shapes:
        raise InputError(f"There is no reference '{shape}'. {suggest(shape, shapes)}")
    try:
        values = zip(("amplitude", "period"), map(float, numbers or ["0.3"]), strict=False)
        reference = Reference(shapes[shape], start=module.reference_start, **dict[str, Any](values))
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
    if not abs(reference.amplitude) <= limits.angle:
        why = ", clear of the stops" * (module == PENDULUM)
        raise InputError(f"Keep the reference within {limits.angle:g} rad{why}.")
    shortest = max(limits.shortest_period, 2 * math.pi * abs(reference.amplitude) / limits.speed)
    if is_periodic and not shortest <= reference.period < math.inf:
        raise InputError(
            f"The {module.part} cannot follow that. Give a period of at least {shortest:.2f} s."
        )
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
    module: Module = PENDULUM
    voltage: Excitation | None = None  # for the activity OPEN_LOOP

    def __post_init__(self) -> None:
        if self.home and self.module == DISC:
            raise InputError("The disc has no end stops to find. Leave out --home.")
        if not 0 < self.duration <= LONGEST_RUN:
            raise InputError(
                f"The duration is {self.duration:g} s. Give more than 0 and at most "
                f"{LONGEST_RUN:.0f} s, which is a week."
            )

    @property
    def arm_limit(self) -> float:
        if self.module == DISC:
            return math.inf
        return HOMED_ARM_LIMIT if self.home else ARM_LIMIT

    def record(
        self, feedback: Feedback = Feedback.HOMOGENEOUS, motor: Motor = SERVO_2_MOTOR
    ) -> Record:
        settings = new_record(
            SETTINGS,
            feedback=feedback,
            voltage_limit=VOLTAGE_LIMIT,
            largest_reference=self.module.limits.angle,
            largest_jump=self.module.limits.largest_jump,
            catch_up_speed=self.module.limits.catch_up_speed,
            arm_limit=self.arm_limit,
            continuous_voltage=motor.resistance * motor.continuous_current,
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
        signal, cure = self.voltage or self.reference, "Raise --duration."
        path = self.voltage.own if self.voltage else self.reference.path
        notices, start = list(path.notes if path else ()), (path and path.begin) or signal.start
        if signal.waveform != Waveform.CONSTANT and start >= self.duration:
            notices.append(
                f"The {signal.waveform.name.lower()} has no effect: it starts after "
                f"{start:g} s, and the run ends after {self.duration:g} s. {cure}"
            )
        elif path and (path.end or 0.0) > self.duration + 1e-6:
            notices.append(
                f"The {'voltage' if self.voltage else 'reference'} goes on until {path.end:g} s, "
                f"but the run ends after {self.duration:g} s. {cure}"
            )
        return notices

    def summary(self) -> dict[str, object]:
        return {
            "voltage_limit": VOLTAGE_LIMIT,
            **{name: value for name, value in vars(self).items() if name != "activity"},
            "task": self.activity.name.lower(),
            "reference": str(self.reference),
            "arm_limit": self.arm_limit,
            "module": self.module.name,
            "voltage": self.voltage and self.voltage.name,
        }


def tick_constants(controller: QubeController, period: float = PERIOD) -> Record:
    parameters, estimator = controller.model.parameters, controller.standby or controller.estimator
    friction = parameters.arm_friction / parameters.torque_per_volt
    module, law = controller.module, controller.tick_law.law
    constants = new_record(
        CONSTANTS,
        module=(
            module == DISC,
            np.resize(module.states, 4),
            module.fade_in,
            module.cancels_disturbance,
        ),
        sampling=sampling_record(period),
        own_swing_up=controller.own_swing_up,
        own_period=1 / controller.rate if controller.rate else 0.0,
        has_kalman=estimator.kind == "kalman",
        friction_voltage=estimator.friction_share * friction,
    )
    for name, value in law._asdict().items():
        constants["law"][name] = value
    for name, value in controller.moves()._asdict().items():
        constants["moves"][name] = value
    for each in (*controller.alternatives(), controller):
        gain = each.gain or controller.law.law.linear_gain[0]
        constants.gains[each.feedback][list(module.states)] = gain
        constants.uses_kalman[each.feedback] = each.estimator.kind == "kalman"
    if controller.is_stepped and controller.design:
        stepped.fill(constants["stepped"], controller.design, module)
        compile_steps(constants["stepped"])
    set_model(constants, controller, period)
    return constants


def set_model(constants: Record, controller: QubeController, period: float) -> None:
    """Set the controller's model, and the Kalman filter that follows from it."""
    model, estimator = controller.model, controller.standby or controller.estimator
    constants["model"] = model_record(model.parameters)
    if constants.has_kalman:
        # The disc's filter is fast enough to follow a knock by itself.
        constants.knock_threshold = (
            math.inf if controller.module == DISC else knock_threshold(model, estimator, period)
        )
        for name, value in controller.kalman(period)._asdict().items():
            constants["kalman"][name] = value


def allow_backing_off(controller: QubeController, constants: Record, settings: Record) -> None:
    """Let a controller that is ours retreat from chatter. Tuning goes without, to see it."""
    is_ours = not controller.is_users and controller.module == PENDULUM
    settings.backs_off = constants.has_kalman and is_ours
    if not settings.backs_off:
        return
    law = controller.law.law
    is_homogeneous = controller.feedback == Feedback.HOMOGENEOUS
    constants.has_floor_to_raise = is_homogeneous and law.mu < 0 and law.log_floor < 0
    gain = np.array(constants.gains[controller.feedback])
    period = float(constants.sampling.period)
    margin = loop_delay_margin([gain], controller.model.parameters, FILTER, period)
    constants.fallback_gain = gain if margin >= _LEAST_FALLBACK_MARGIN else VENDOR_GAIN
