"""The specification file of `qube-homog design`."""

import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from qube_homog._base.arrays import as_matrix
from qube_homog._base.documents import Number, Positive, Rows, Schema, read_document
from qube_homog._base.errors import InputError
from qube_homog.core.qube import PERIOD
from qube_homog.design.finding import observers, synthesis, variations
from qube_homog.design.proving.additions import Sampling
from qube_homog.design.result import Design, with_disc, with_parts
from qube_homog.parts.estimators.kalman import EstimatorSettings
from qube_homog.plants.choosing import default_design
from qube_homog.plants.disc.defaults import gain_and_weights, settings_for
from qube_homog.plants.disc.parameters import DiscCalibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.module import Module
from qube_homog.plants.pendulum.defaults import (
    default_rival,
    disturbance_bound,
    gain_for,
    shipped_design,
    with_a_plan,
)
from qube_homog.plants.pendulum.parameters import Calibration
from qube_homog.plants.pendulum.plant import PENDULUM
from qube_homog.plants.pendulum.setup import GENERAL, QubeSetup

# What the Qube gets with a gain of the user's own. It suits gains near the vendor's.
_CAUTIOUS = {"mu": -0.7, "input_bound": 0.5, "norm_floor": 0.6, "norm_ceiling": 1.0}

# The tuned default relies on its Kalman filter, so an observer without offsets gets a gentler law.
_BEHIND_AN_OBSERVER = {"mu": -0.9, "input_bound": 2.4, "norm_floor": 0.637}
_GENTLER_GAIN = [[2.93, -37.9, 1.35, -3.08]]


class _Plant(Schema):
    A: Rows
    B: Rows | None = None


class _Output(Schema):
    C: Rows | None = None
    E: Rows | None = None


class _Disturbance(Schema):
    D: Rows | None = None
    Q: Rows | None = None
    input_bound: Positive | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.input_bound and (self.D or self.Q):
            raise ValueError("give either input_bound or D and Q")
        return self


class _Gain(Schema):
    linear: Rows | None = None
    max_pole_radius: Positive | None = None
    rho: Positive | None = None
    max_input: Positive | None = None
    globally_bounded: bool = False
    state_weights: list[Positive] | None = None
    integral: Rows | None = None
    integral_rate: Positive | None = None
    surface: Rows | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_one_row(cls, table: Any) -> Any:
        for name in ("linear", "integral", "surface") if isinstance(table, dict) else ():
            if isinstance(row := table.get(name), list) and row and not isinstance(row[0], list):
                table = {**table, name: [row]}
        return table

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(each is not None for each in (self.linear, self.max_pole_radius, self.rho)) > 1:
            raise ValueError("give exactly one of linear, max_pole_radius and rho")
        if self.max_input and (self.linear is not None or self.rho):
            raise ValueError("max_input needs a gain that is free: leave out linear and rho")
        if self.globally_bounded and not (self.max_input and self.max_pole_radius):
            raise ValueError("globally_bounded needs max_input and max_pole_radius")
        if self.integral is not None and self.linear is None:
            raise ValueError("integral needs linear; with rho, give integral_rate")
        if (self.integral_rate or self.surface is not None) and not self.rho:
            raise ValueError("integral_rate and surface need rho")
        if self.rho and self.state_weights:
            raise ValueError("rho optimises nothing, so leave out state_weights")
        return self


class _Observer(Schema):
    C: Rows
    nu: Number | None = None
    gain: Rows | None = None
    rho: Positive | None = None
    nu_outside: Number | None = None
    floor: Number | None = None
    ceiling: Number | None = None
    noise: Number = 0.0
    input_offsets: bool = False
    output_offsets: tuple[int, ...] = ()


class _Settle(Schema):
    time: Positive
    x0: list[Number] | None = None


class Specification(Schema):
    """What to design. `docs/design.md` describes each key."""

    version: Literal[1, 2] = 2
    mu: Number | None = None
    mu_outside: Number | None = None
    norm_floor: Number | None = None
    norm_ceiling: Annotated[float, Field(allow_inf_nan=True)] | None = None
    sample_period: Positive | None = None
    sampling: str | None = None
    plant: _Plant | None = None
    disturbance: _Disturbance = _Disturbance()
    output: _Output = _Output()
    gain: _Gain | None = None
    observer: _Observer | None = None
    settle: _Settle | None = None
    estimator: EstimatorSettings | None = None


def _law(spec: Specification, plant: tuple[Any, Any], gain: _Gain, defaults: Any) -> Design:
    given = {
        **defaults,
        **spec.model_dump(exclude_none=True),
        **spec.disturbance.model_dump(exclude_none=True),
    }
    if "D" not in given and "input_bound" in given:
        if plant[1] is None:
            raise InputError("input_bound needs B. Give the disturbance a D of its own.")
        given["D"] = given["input_bound"] * as_matrix("B", plant[1])
    ceiling = given.get("norm_ceiling")
    common: dict[str, Any] = {
        "D": given.get("D"),
        "Q": given.get("Q"),
        "norm_floor": given.get("norm_floor") or None,
    }
    limits: dict[str, Any] = gain.model_dump(
        include={"max_pole_radius", "max_input", "state_weights"}
    )
    output = spec.output.model_dump(exclude_none=True)
    if output and (gain.rho or gain.globally_bounded):
        raise InputError("[output] goes with neither rho nor globally_bounded. Leave one out.")
    if gain.globally_bounded:
        has_ceiling = spec.norm_ceiling not in (None, math.inf)
        if spec.mu not in (None, -1) or spec.mu_outside or has_ceiling:
            raise InputError("globally_bounded needs mu = -1 and no norm_ceiling.")
        return synthesis.bounded_design(plant, **limits, **common)
    common["norm_ceiling"] = None if ceiling == math.inf else ceiling
    if gain.surface is not None:
        if spec.mu_outside is not None:
            raise InputError("A sliding surface has one degree. Leave out mu_outside.")
        common |= {"mu": spec.mu, "rho": gain.rho or 0, "integral_rate": gain.integral_rate}
        return variations.sliding_mode_design(plant, gain.surface, **common)
    if plant[1] is None:
        given.setdefault("mu", 0.0)
    if "mu" not in given:
        raise InputError("the key 'mu' is missing. Add it above the first table, as in mu = -0.5.")
    common |= {"mu": given["mu"], "mu_outside": spec.mu_outside}
    if gain.linear is not None:
        common |= {"state_weights": gain.state_weights, "integral_gain": gain.integral}
        return synthesis.upgrade_gain(plant, gain.linear, **common, **output)
    if gain.rho:
        return synthesis.direct_design(
            plant, rho=gain.rho, integral_rate=gain.integral_rate, **common
        )
    return synthesis.least_trace_design(plant, **limits, **common, **output)


def _solve(spec: Specification, plant: tuple[Any, Any], gain: _Gain, defaults: Any) -> Design:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # each is a note too, and is printed as that
        design = _law(spec, plant, gain, defaults)
        if spec.settle:
            design = variations.prescribed_time(design, **dict(spec.settle))
    if spec.observer:
        design = observers.with_observer(design, **dict(spec.observer))
    if spec.sampling:
        if not (spec.sample_period or spec.plant is None):
            raise InputError("sampling needs a sample_period. Add it.")
        design = with_parts(design, sampling=Sampling(spec.sampling, spec.sample_period or PERIOD))
    return design


def _for_qube(spec: Specification, calibration: Calibration) -> Design:
    gain, defaults, rival = spec.gain, dict[str, Any](_CAUTIOUS), None
    if gain is None and spec.observer and not spec.observer.input_offsets:
        poles = np.poly((model := shipped_design()[0]).A + model.B @ _GENTLER_GAIN)
        gain = _Gain(linear=gain_for(calibration.parameters, poles).tolist())
        defaults |= _BEHIND_AN_OBSERVER
    elif gain is None:
        tuned = default_design(calibration)
        gain = _Gain(linear=tuned.linear_gain.tolist())
        rival = default_rival(calibration.parameters)
        defaults |= {name: getattr(tuned, name) for name in ("mu", "norm_floor", "norm_ceiling")}
        defaults["input_bound"] = disturbance_bound(tuned)
    if spec.observer and spec.estimator:
        raise InputError("[observer] takes the place of [estimator]. Leave one out.")
    changes = spec.estimator.model_dump(exclude_unset=True) if spec.estimator else {}
    changes |= {"kind": "filter"} if spec.observer else {}
    if changes.get("kind") == "filter" and len(changes) > 1:
        raise InputError("kind = 'filter' has no other settings. Leave them out of [estimator].")
    estimator = (GENERAL if spec.gain else shipped_design()[1].estimator).model_copy(update=changes)
    design = _solve(spec, calibration.parameters.linear_model(), gain, defaults)
    rate = round(1 / (spec.sample_period or PERIOD), 9)
    setup = QubeSetup(
        calibration=calibration, estimator=estimator, tuned_linear=rival, loop_rate=rate
    )
    return with_a_plan(design, setup)


def _for_disc(spec: Specification, calibration: DiscCalibration) -> Design:
    if spec.plant or spec.estimator:
        raise InputError("The disc brings its own [plant] and [estimator]. Leave them out.")
    if spec.sample_period not in (None, PERIOD):
        raise InputError("The disc's design is for 1 kHz. Leave out sample_period.")
    defaults = settings_for(calibration.parameters)
    defaults["input_bound"] = defaults.pop("disturbance_bound")
    model, gain = calibration.parameters, spec.gain
    if gain is None:
        row, weights = gain_and_weights(model)
        gain = _Gain(linear=[list(row)], state_weights=None if spec.output.C else weights)
    return with_disc(_solve(spec, model.linear_model(), gain, defaults), calibration)


def design_from_file(
    path: Path | None, calibration: Path | None, module: Module = PENDULUM
) -> tuple[Design, float | None]:
    """Return the design that a specification asks for, and its sample period if it has one."""
    spec = read_document(Specification, path) if path else Specification()
    measured = None if spec.plant and module != DISC else module.calibration(calibration)
    try:
        if isinstance(measured, DiscCalibration):
            return _for_disc(spec, measured), PERIOD
        if measured:
            return _for_qube(spec, measured), spec.sample_period
        if calibration or spec.estimator:
            raise InputError(
                "--calibration and [estimator] are for the Qube. Remove [plant], or them."
            )
        if spec.plant is None or (spec.plant.B and not (spec.gain or spec.output.E)):
            raise InputError("[gain] is missing. Add it, with linear, max_pole_radius or rho.")
        plant = spec.plant.A, spec.plant.B
        return _solve(spec, plant, spec.gain or _Gain(), {}), spec.sample_period
    except InputError as error:
        raise type(error)(f"{path}: {error}" if path else str(error)) from None
