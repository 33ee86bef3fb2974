"""The inertia disc as a plant, with its built-in controllers. x = (θ, θ′)."""

import functools
import math
from typing import Any

import numpy as np

from qube_homog.control.controller import OF_ANY_DESIGN, BuiltIn
from qube_homog.control.task import Reference, Task
from qube_homog.core.modes import Activity, Cause, Feedback, Waveform
from qube_homog.core.part import Part, SwingUp
from qube_homog.core.plant import Channel, Limits
from qube_homog.design.result import Design
from qube_homog.parts.estimators.kalman import EstimatorSettings
from qube_homog.parts.excitation import Excitation, parse_excitation, pulse
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.references.path import Signal
from qube_homog.parts.startup import LONGEST_WAIT
from qube_homog.plants.disc.defaults import default_disc_design, rival_of
from qube_homog.plants.disc.parameters import (
    DiscCalibration,
    DiscParameters,
    as_disc_calibration,
    load_disc_calibration,
)
from qube_homog.plants.disc.startup import DiscGuard, DiscStartUp
from qube_homog.plants.module import EXPERIMENTS_DELAY, Module, Scenarios, Setup, Words, three_waves
from qube_homog.plants.pendulum.parameters import CalibrationLike
from qube_homog.plants.pendulum.real_qubes import drawn, varied_delay

_NOISES = EstimatorSettings(input_noise=0.02, disturbance_drift=0.7)  # fixed, for saved designs
_VENDOR_GAIN = (-4.0, -0.175)  # the PD law of Quanser's Python example
# That law reads a tachometer, so here it gets the Kalman filter like the others.
_BUILT_IN = OF_ANY_DESIGN | {
    "tuned-linear": BuiltIn(lambda own: Gain(rival_of(own.norm, own.calibration.parameters))),
    "vendor": BuiltIn(lambda _: Gain(_VENDOR_GAIN, Feedback.VENDOR)),
}

# Steps of several sizes give the gain and the time constant. Friction slows a disc that coasts at
# 0 V, and the dead band does not, which tells the two apart. Quick reversals show the delay.
_STEPS = [(volts, 0.7) for size in (0.5, 1, 2, 4) for volts in (size, 0, -size, 0)]
_REVERSALS = [(volts, 0.06) for size in (1, 3) for volts in (size, -size) * 10]
_VOLTS, _LENGTHS = np.array([(0, 0.3), *_STEPS, *_REVERSALS, (0, 0.7)]).T
_EXPERIMENT = Signal(
    "calibration experiment",
    lambda time: _VOLTS[np.searchsorted(np.cumsum(_LENGTHS)[:-1], time + 1e-9)],
)

_EVENT = 1.0  # s
_task = functools.partial(Task, 4.0)
_PATH = Signal("three waves", lambda time: 4 * three_waves(5 + 3 * (time - _EVENT)))
_SCENARIOS = Scenarios(
    {
        "rest": _task(),
        "step": _task(reference=Reference(Waveform.STEP, 1.0, start=_EVENT)),
        "square": _task(reference=Reference(Waveform.SQUARE, 0.5, 1.6, _EVENT)),
        "trajectory": _task(reference=Reference(Waveform.PATH, start=0.0, path=_PATH)),
        "disturbance": _task(disturbances=(parse_excitation("sine:0.5:1", start=0.0),)),
        "upset": _task(disturbances=(pulse(2.0, 0.08, _EVENT),)),
    },
    window=(0.9, 4.0),
    event=_EVENT,
)

_ENDINGS = {  # an empty text is the usual one
    Cause.NEVER_STILL: (
        f"The Qube did not come to rest within {LONGEST_WAIT:.0f} s",
        "Check that the disc is fitted, and do not touch it.",
    ),
    Cause.WRONG_MODULE: (
        "The test pulses show that the disc is not fitted",
        "Fit the disc alone, or leave out --module disc.",
    ),
    Cause.NO_MOTION: (
        "The disc did not answer the test pulses",
        "Check the Qube's power, and that the disc turns freely.",
    ),
    Cause.MOTOR_SIGN: (
        "The motor's sign is wrong: two test pulses turned the disc backwards",
        "Correct signs.motor in a board profile, and pass it with --board.",
    ),
    Cause.ENCODERS_SWAPPED: (
        "The encoders are swapped: the disc turns on the pendulum's channel",
        "Exchange channels.encoders in a board profile, and pass it with --board.",
    ),
    Cause.STALL: ("", "Free the disc, then run again."),
    Cause.SATURATION: (
        "",
        "Check that nothing holds the disc. Else lower the gain, or ask for a slower motion.",
    ),
    Cause.OVERHEATING: ("", "Let it cool. Then lower the gain, or ask for a gentler motion."),
    Cause.RUNAWAY: ("", "Check the Qube's cables."),
    Cause.FROZEN_COUNTS: (
        "The encoder's count does not change while the motor is driven",
        "Check that nothing holds the disc, and the Qube's power and cables.",
    ),
}


class Disc(Module):
    """θ is 0 where the task begins."""

    name, start, default_reference = "disc", "the control", "step:1"
    channels = (Channel("theta", "θ", "disc", 0, fastest=400.0),)  # 10 V give 240 rad/s
    limits = Limits(1e5, 150.0, 0.05, 4 * math.pi, 100.0, 190.0, 9.0, 200.0)
    usual_gain, built_ins, endings = _VENDOR_GAIN, _BUILT_IN, _ENDINGS
    sticks, usual_sines = True, (1.0, 700.0)
    compared = ("vendor", "tuned-linear", "homogeneous", "linear")
    scenarios, usual_scenario = _SCENARIOS, "step"  # a disc at rest does nothing
    words = Words(
        "control",
        "disc",
        "stand",
        "stops",
        "stopped",
        "Was stopped in every",
        "the linear gain of equal peak",
    )
    experiment = Task(
        float(_LENGTHS.sum()),
        Activity.OPEN_LOOP,
        voltage=Excitation(_EXPERIMENT.name, Waveform.PATH, own=_EXPERIMENT),
        allowed_delay=EXPERIMENTS_DELAY,
    )

    def lineup(
        self, task: Task, of_the_task: list[Part[Any]], swing_up: SwingUp[Any] | None
    ) -> list[Part[Any]]:
        return [
            DiscGuard(task.duration),
            DiscStartUp(task.activity == Activity.BALANCE),
            *of_the_task,
        ]

    def calibration(self, given: CalibrationLike = None, base: Any = None) -> DiscCalibration:
        return as_disc_calibration(given, base)

    def default_design(self, calibration: DiscCalibration, **changes: float | None) -> Design:
        return default_disc_design(calibration.model_dump_json(), **changes)

    def setup(self, design: Design) -> Setup | None:
        return Setup(design.disc, _NOISES) if design.disc else None

    def plain_setup(self) -> Setup:
        return Setup(load_disc_calibration(), _NOISES)

    def on_a_real_qube(self, random: np.random.Generator) -> tuple[DiscParameters, float]:
        return DiscParameters(**DiscParameters.values_on_the_motor_of(drawn(random).plant)), 0.0

    def perturbed(
        self, model: DiscParameters, random: np.random.Generator, spread: float
    ) -> DiscParameters:
        """Scale the gain and the time constant by up to `spread`, and vary friction and delay."""
        values = {
            name: getattr(model, name) * random.uniform(1 - spread, 1 + spread)
            for name in ("gain", "time_constant")
        }
        values["friction"] = model.friction * random.uniform(0.4, 2.0)
        values["delay"] = varied_delay(model.delay, random)
        return model.model_copy(update=values)


DISC = Disc()
