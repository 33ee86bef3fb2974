"""A design as one C file: its controller, and for the Qube the whole balancing regulator."""

import math
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog._base.version import __version__
from qube_homog.core.plant import Plant
from qube_homog.core.qube import INPUT_HISTORY, PERIOD, VOLTAGE_LIMIT
from qube_homog.design.result import Design
from qube_homog.design.running.frozen import integral_entry, is_semi_implicit
from qube_homog.homogeneity import law
from qube_homog.parts.encoders import Encoders
from qube_homog.parts.estimators.kalman import (
    CALM_ANGLE,
    HEAD_START,
    LARGEST_DISTURBANCE,
    LARGEST_ZERO_ERROR,
    LIGHT_TAP,
    SLIDING_SPEED,
    WARY_AFTER,
    ZERO_LEARNS_AFTER,
    ZERO_LEARNS_WITHIN,
    Kalman,
    KalmanMatrices,
    kalman_matrices,
)
from qube_homog.parts.estimators.observer import gain_schedule
from qube_homog.plants.disc.parameters import DiscParameters
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.plant import PENDULUM

VERSION = 2


def _literal(value: Any) -> str:
    if np.ndim(value) == 2:
        return "{\n    " + ",\n    ".join(map(_literal, value)) + "\n}"
    if np.ndim(value) == 1:
        return "{" + ", ".join(map(_literal, value.tolist())) + "}"
    text = f"{'-' if value < 0 else ''}INFINITY" if math.isinf(value) else repr(float(value))
    return f"R({text})"


def _filled(name: str, reals: dict[str, Any], **plain: Any) -> str:
    template = Template(Path(__file__).with_name(name).read_text("utf-8"))
    return template.substitute({key: _literal(value) for key, value in reals.items()}, **plain)


def c_law(design: Design) -> str:
    if design.sampling and design.sampling.method == "consistent":
        raise InputError(
            "The C export does not cover consistent sampling. Leave that out of the "
            "specification, or export the design with --format mat."
        )
    A, B, _ = design.plant
    period = (
        design.sampling.period if design.sampling and design.sampling.method != "explicit" else 0.0
    )
    return _filled(
        "law.c.in",
        design.controller.law._asdict() | {"step_A": period * A, "step_B": period * B},
        release=__version__,
        version=VERSION,
        states=len(A),
        inputs=B.shape[1],
        most_steps=law.MOST_STEPS,
        step_tolerance=law.STEP_TOLERANCE,
        safe_size=law.SAFE_SIZE,
        semi_implicit=int(period > 0),
        fastest_exponent=-math.log(1e-6 * (period or 1.0)),
    )


def _flags(design: Design) -> dict[str, int]:
    return {
        "has_observer": int(bool(design.observer)),
        "has_integrator": int(bool(design.integrator)),
        "cancels_offset": int(bool(design.observer and design.observer.input_offsets)),
        "is_implicit": int(is_semi_implicit(design)),
    }


def _stepping(design: Design) -> str:
    (A, B, _), own = design.plant, design.observer
    reals: dict[str, Any] = dict.fromkeys(
        ("C", "gain", "nu", "nu_outside", "floor", "ceiling"), 0.0
    )
    reals |= {"A": A, "B": B, "parts": np.zeros((1, 1))}
    reals["integral_entry"] = (
        integral_entry(design, design.controller) if design.integrator else 0.0
    )
    if own:
        reals |= own.model(A, B)._asdict() | gain_schedule(own) | {"gain": own.L0 + own.L}
        reals["parts"] = np.concatenate(own.parts)
    sizes = {
        "estimates": len(reals["A"]),
        "inputs": B.shape[1],
        "outputs": len(own.C if own else A),
    }
    return _filled(
        "stepping.c.in", reals, **sizes, count=len(own.parts) if own else 1, **_flags(design)
    )


def _regulator(design: Design) -> str:
    controller = make_controller(design)
    period, limits = 1 / controller.loop_rate, PENDULUM.limits
    setting = controller.at_period(period).setting(period)
    filtered = Kalman(controller.noises).build(setting)
    reals = {
        **{
            name: filtered[name]
            for name in (*KalmanMatrices._fields[:5], "shock_gains", "friction_voltage")
        },
        "plain_keep": Encoders().build(setting).plain_keep,
        "step": period,
        "measured": controller.estimator.build(setting).measured if design.observer else np.eye(2),
        "zero_learns_within": ZERO_LEARNS_WITHIN,
        "usual_innovation": filtered.knock_threshold,
        "early_haste": filtered.early_haste,
        "early_time": filtered.early_time,
        "calm_angle": CALM_ANGLE,
        "wary_after": WARY_AFTER,
        "wary_time": ZERO_LEARNS_AFTER,
        "light_tap": LIGHT_TAP,
        "head_start": HEAD_START,
        "largest_zero_error": LARGEST_ZERO_ERROR,
        "largest_reference": limits.angle,
        "sliding_speed": SLIDING_SPEED,
        "cable_voltage": PENDULUM.holding_voltage(setting.model),
    }
    return _filled(
        "regulator.c.in",
        reals | _limits(PENDULUM, period),
        period=f"{period:g}",
        history=INPUT_HISTORY,
        **_flags(design),
        uses_kalman=int(isinstance(controller.estimator, Kalman)),
        zero_waits=math.floor(ZERO_LEARNS_AFTER / period) + 1,
    )


def _limits(plant: Plant, period: float) -> dict[str, float]:
    return {
        "largest_disturbance": LARGEST_DISTURBANCE,
        "largest_jump": plant.limits.largest_jump,
        "catch_up_step": plant.limits.catch_up_speed * period,
        "voltage_limit": VOLTAGE_LIMIT,
    }


def _disc_regulator(model: DiscParameters) -> str:
    own = kalman_matrices(DISC.channels, model, PERIOD, DISC.plain_setup().noises)
    reals = own._replace(correction=own.correction[:, 0])._asdict() | _limits(DISC, PERIOD)
    return _filled("disc_regulator.c.in", reals, period=f"{PERIOD:g}", history=INPUT_HISTORY)


def c_file(design: Design) -> str:
    text = c_law(design) + (_stepping(design) if design.observer or design.integrator else "")
    if (setup := PENDULUM.setup(design)) and setup.remembers_its_delay:
        text += _regulator(design)
    elif design.qube:
        text += "\n/* There is no regulator: the sample period is too short for the delay. */\n"
    elif design.disc and not (design.observer or design.integrator):
        text += _disc_regulator(design.disc.parameters)
    return text + "\n#undef real\n#undef R\n#undef MATH\n"
