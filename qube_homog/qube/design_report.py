"""A design and its certificate as plain data."""

from typing import Any

from qube_homog._base.exact import Frame
from qube_homog.design.result import Design
from qube_homog.qube.design_file import design_document
from qube_homog.qube.estimator import loop_delay_margin
from qube_homog.qube.parameters import PERIOD


def _output_trace(design: Design) -> float | None:
    if design.C is None or design.E is None:
        return None
    return float((Frame.of(design.X).rows(design.C + design.E @ design.linear_gain) ** 2).sum())


def describe_design(design: Design, sample_period: float | None = None) -> dict[str, Any]:
    certificate, setup = design.certificate, design.qube
    period = sample_period or (1 / setup.loop_rate if setup else None)
    margins: dict[str, float | None] = {}
    if period:
        margins = {"sample_period": period, "exact_state": design.delay_margin(period)}
    if setup and period:
        margins["through_estimator"] = (
            loop_delay_margin(
                design.frozen_gains(), setup.calibration.parameters, setup.estimator, period
            )
            if period >= PERIOD
            else None
        )
    return {
        **design_document(design).model_dump(),
        "linear_gain": design.linear_gain,
        "trace": float(design.X.trace()),
        "output_trace": _output_trace(design),
        "certificate": {
            **vars(certificate),
            "checks": [check._asdict() for check in certificate.checks],
            "poles": [[pole.real, pole.imag] for pole in certificate.poles],
            "degrees": certificate.degrees._asdict(),
        },
        "delay_margin": margins,
    }
