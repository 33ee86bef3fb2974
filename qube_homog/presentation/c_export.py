"""A design as one C file: its controller, and for the Qube the whole balancing regulator."""

import math
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog._base.version import __version__
from qube_homog.control import balance
from qube_homog.design.result import Design
from qube_homog.homogeneity import law
from qube_homog.qube import disc_loop, estimator
from qube_homog.qube.disc import DiscParameters
from qube_homog.qube.making import make_controller
from qube_homog.qube.modules import DISC
from qube_homog.qube.parameters import INPUT_HISTORY, PERIOD, VOLTAGE_LIMIT
from qube_homog.qube.stepped import stepping_constants
from qube_homog.runtime import plan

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
    found = stepping_constants(design)
    names = ("has_observer", "has_integrator", "cancels_offset", "is_implicit")
    return {name: int(found.get(name, False)) for name in names}


def _stepping(design: Design) -> str:
    found, (n, m) = stepping_constants(design), design.plant[1].shape
    names = ("A", "B", "C", "gain", "nu", "nu_outside", "floor", "ceiling", "integral_entry")
    parts = found.get("parts", np.zeros((1, 1, 1)))
    return _filled(
        "stepping.c.in",
        {name: found.get(name, 0.0) for name in names} | {"parts": np.concatenate(parts)},
        estimates=len(found["A"]),
        inputs=m,
        outputs=len(design.observer.C) if design.observer else n,
        count=len(parts),
        **_flags(design),
    )


def _regulator(design: Design) -> str:
    controller = make_controller(design)
    period = 1 / controller.loop_rate
    controller = controller.at_period(period)
    constants = plan.tick_constants(controller, period)
    limits = controller.module.limits
    reals = {
        **{name: constants.kalman[name] for name in estimator.Kalman._fields},
        "shock_gains": constants.sampling.shock_gains,
        "plain_keep": constants.sampling.plain_keep,
        "step": period,
        "measured": constants.stepped["measured"],
        "zero_learns_within": estimator.ZERO_LEARNS_WITHIN,
        "usual_innovation": constants.knock_threshold,
        "largest_disturbance": estimator.LARGEST_DISTURBANCE,
        "largest_zero_error": estimator.LARGEST_ZERO_ERROR,
        "largest_reference": limits.angle,
        "largest_jump": limits.largest_jump,
        "catch_up_step": limits.catch_up_speed * period,
        "friction_voltage": constants.friction_voltage,
        "sliding_speed": balance.SLIDING_SPEED,
        "cable_voltage": constants.model.cable_stiffness / constants.model.torque_per_volt,
        "voltage_limit": VOLTAGE_LIMIT,
    }
    return _filled(
        "regulator.c.in",
        reals,
        period=f"{period:g}",
        history=INPUT_HISTORY,
        **_flags(design),
        uses_kalman=int(constants.has_kalman),
        zero_waits=math.floor(estimator.ZERO_LEARNS_AFTER / period) + 1,
    )


def _disc_regulator(model: DiscParameters) -> str:
    reals = {
        **disc_loop.own_matrices(model, PERIOD),
        "largest_disturbance": estimator.LARGEST_DISTURBANCE,
        "largest_jump": DISC.limits.largest_jump,
        "catch_up_step": DISC.limits.catch_up_speed * PERIOD,
        "voltage_limit": VOLTAGE_LIMIT,
    }
    return _filled("disc_regulator.c.in", reals, period=f"{PERIOD:g}", history=INPUT_HISTORY)


def c_file(design: Design) -> str:
    text = c_law(design) + (_stepping(design) if design.observer or design.integrator else "")
    if design.qube and design.qube.remembers_its_delay:
        text += _regulator(design)
    elif design.qube:
        text += "\n/* There is no regulator: the sample period is too short for the delay. */\n"
    elif design.disc and not (design.observer or design.integrator):
        text += _disc_regulator(design.disc.parameters)
    return text + "\n#undef real\n#undef R\n#undef MATH\n"
