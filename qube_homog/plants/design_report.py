"""A design and its certificate as plain data."""

from typing import Any

from qube_homog._base.exact import Frame
from qube_homog.core.qube import PERIOD
from qube_homog.design.result import Design
from qube_homog.plants.choosing import MODULES
from qube_homog.plants.design_file import design_document
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum.proofs.attraction import region_of_attraction, settling
from qube_homog.plants.pendulum.proofs.loop_bounds import SIGNALS, Settled, loop_bounds
from qube_homog.plants.pendulum.proofs.wider_bounds import on_real_qubes, over_uncertainty


def _output_trace(design: Design) -> float | None:
    if design.C is None or design.E is None:
        return None
    return float((Frame.of(design.X).rows(design.C + design.E @ design.linear_gain) ** 2).sum())


def _loop_bounds(design: Design, period: float) -> dict[str, Any]:
    if period < PERIOD:
        reason = f"the loop does not run faster than {1 / PERIOD:g} Hz"
        nothing = {**dict.fromkeys(SIGNALS), "reason": reason}
        return nothing | {"real_qubes": nothing}
    controller = make_controller(design)
    bounds = loop_bounds(controller, period)
    bounds["real_qubes"] = on_real_qubes(controller, period)
    if bounds["reason"]:
        return bounds
    way = region_of_attraction(settled := Settled(controller, period))
    bounds["uncertainty"] = over_uncertainty(controller, period, bounds)
    return bounds | {"way_in": way, "settling": settling(settled, way)}


def describe_design(design: Design, sample_period: float | None = None) -> dict[str, Any]:
    certificate, setup = design.certificate, design.qube
    period = sample_period or (1 / setup.loop_rate if setup else None)
    margins: dict[str, float | None] = {}
    if period:
        margins = {"sample_period": period, "exact_state": design.delay_margin(period)}
    for module in MODULES.values():
        if module.setup(design) and period:
            margins["through_estimator"] = None
            if period >= PERIOD:
                controller = make_controller(design, module=module)
                margins["through_estimator"] = controller.delay_margin(period)
    return {
        **design_document(design).model_dump(),
        "linear_gain": design.controller.law.linear_gain,
        "integral_gain": design.integral_gain,
        "remaining_poles": design.surface
        and [[p.real, p.imag] for p in design.surface.remaining_poles],
        "trace": float(design.X.trace()),
        "output_trace": _output_trace(design),
        "certificate": {
            **vars(certificate),
            "observer": certificate.observer and vars(certificate.observer),
            "checks": [check._asdict() for check in certificate.checks],
            "poles": [[pole.real, pole.imag] for pole in certificate.poles],
            "degrees": certificate.degrees._asdict(),
        },
        "delay_margin": margins,
        **({"loop_bounds": _loop_bounds(design, period)} if setup and period else {}),
    }
