"""The results of the commands that can drive the motor, as text."""

from collections.abc import Iterator

from qube_homog.core.qube import COUNT
from qube_homog.plants.choosing import as_module
from qube_homog.presentation.text import Result, conditions, files, spread_text, table

_PARAMETER_UNITS = {
    "pendulum_frequency": "rad/s",
    "arm_inertia": "kg m^2",
    "pendulum_inertia": "kg m^2",
    "coupling": "kg m^2",
    "gravity_torque": "N m",
    "torque_per_volt": "N m/V",
    "arm_damping": "N m s",
    "arm_friction": "N m",
    "cable_stiffness": "N m/rad",
    "pendulum_damping": "N m s",
    "pendulum_friction": "N m",
    "delay": "s",
    "dead_band": "V",
    "static_friction": "N m",
}
_DISC_UNITS = {
    "gain": "rad/s per V",
    "time_constant": "s",
    "friction": "V",
    "dead_band": "V",
    "delay": "s",
}
_ESTIMATORS = {
    "kalman": "kalman, which also cancels disturbance and friction",
    "filter": "filter, the speeds from 50s/(s + 50)",
    "observer": "the design's observer",
}
_WHY_KEPT = {
    "gravity_torque": "assumed",
    "dead_band": "data agree with it; kept",
    "static_friction": "not fitted; kept",
}


def _sizes_text(bounds: Result) -> str:
    from qube_homog._base.arrays import rounded_text

    arm, pendulum, volts = (
        rounded_text(scale * bounds[name], True, 3 + (scale * bounds[name] > 999))
        for name, scale in (("theta", 1e3), ("alpha", 1e3), ("voltage", 1))
    )
    return f"arm {arm} mrad, pendulum {pendulum} mrad, {volts} V"


def _bounds_rows(bounds: Result) -> Iterator[tuple[str, str]]:
    if bounds["reason"]:
        yield "Proven bounds", f"none: {bounds['reason']}"
    else:
        yield "Proven bounds", f"on the model: {_sizes_text(bounds)}"
    if (wide := bounds.get("real_qubes")) and not wide["reason"]:
        yield "", f"on the range of real Qubes: {_sizes_text(wide)}"
    if bounds["reason"]:
        return
    if bounds["inside"] is None:
        yield "This run", f"was not checked against them, because {bounds['not_judged']}"
    else:
        verdict = "stayed inside" if bounds["inside"] else "LEFT"
        yield "This run", f"{verdict} the model's bounds, which apply from {bounds['since']:.1f} s"
        peaks = _sizes_text(bounds["peaks"])
        yield "", f"its largest errors since then: {peaks}"
        if abs(zero := bounds["zero"]) > COUNT:
            yield "", f"if the pendulum is upright where its encoder reads {1e3 * zero:+.0f} mrad"


def _response_text(response: Result) -> str:
    time, band = response["settling_time"], f"{1e3 * response['band']:g} mrad"
    settled = f"not settled within {band}" if time is None else f"within {band} after {time:.2f} s"
    return (
        f"{settled}, overshoot {100 * response['overshoot']:.1f} %, "
        f"peak {response['peak_voltage']:.2f} V"
    )


def _own_timing_text(own: Result) -> str:
    text = f"{1 / own['period']:.4g} Hz"
    if own["added_delay"]:
        text += f", which adds {1e3 * own['added_delay']:.1f} ms of delay on average"
    if own["mean_time"] is not None:
        text += f"; a call takes {1e3 * own['mean_time']:.3g} ms"
        text += f", at worst {1e3 * own['worst_time']:.3g} ms"
    return text


def run(result: Result) -> Iterator[str]:
    events, steady, timing = result["events"] or {}, result["steady"], result["timing"] or {}
    where = "the mock" if result["backend"] == "mock" else f"the {result['backend']} backend"
    title = f"{result['controller']} on {where}{' (simulated)' * result['simulated']}"
    if events.get("did_not_balance"):
        title = f"did not balance: {title}"
    elif events.get("falls"):
        title = f"fell{', and was swung up again' if steady else ' after it had balanced'}: {title}"
    rows, module = [("Run", title)], as_module(result["module"])
    if module is not as_module():
        rows.append(("Module", module.name))
    if result["voltage"]:
        rows.append(("Voltage", result["voltage"]))
    else:
        name: str = result["estimator"]
        is_plain = name == "kalman" and not module.cancels_disturbance
        rows.append(("Estimator", name if is_plain else _ESTIMATORS.get(name, name)))
    if result["swing_up"] not in (None, *(each.name for each in module.swing_ups[:1])):
        rows.append(("Swing-up", result["swing_up"]))
    rows += conditions(result)
    if result["plant"]:
        rows.append(("Plant", result["plant"]["description"]))
    rows.append(("Ended", result["ended"]["cause"].replace("_", " ")))
    if events.get("upright_after") is not None:
        upright = events["swing_up_start"] + events["upright_after"]
        text = f"at {upright:.2f} s; the swing-up began at {events['swing_up_start']:.2f} s"
        rows.append(("Upright", f"{text}; falls: {events['falls']}"))
    elif not module.swings_up or result["voltage"]:
        if events.get("swing_up_start"):
            rows.append(("Start-up", f"over at {events['swing_up_start']:.2f} s"))
    elif events:
        rows.append(("Upright", "never"))
    if steady:
        start, end = steady["window"]
        has_changed = events.get("switches") or events.get("backed_off")
        whose = f"under {steady['controller']}: " if has_changed else ""
        angles = (f"{c.part} {1e3 * steady[f'{c.name}_rms']:.2f} mrad, " for c in module.channels)
        text = f"{whose}{''.join(angles)}voltage {steady['voltage_rms']:.3f} V"
        rows.append((f"RMS, {start:.1f}-{end:.1f} s", text))
    if result["response"]:
        rows.append(("Response", _response_text(result["response"])))
    if result["response"] and module.sticks:
        error = result["response"]["final_error"]
        rows.append(("Final error", f"{1e3 * error:.1f} mrad, or {error / COUNT:.1f} counts"))
    if steady and result["loop_bounds"]:
        rows += _bounds_rows(result["loop_bounds"])
    if timing.get("controller"):
        rows.append(("Controller", _own_timing_text(timing["controller"])))
    if timing.get("ticks"):
        rows.append(("Computing time", spread_text(timing["compute_us"])))
    if timing.get("real_time") and timing["ticks"] > 1:
        rows.append(("Period", spread_text(timing["period_us"])))
        rows.append(
            ("Priority", f"{timing['priority']}; samples missed: {timing['missed_samples']}")
        )
    yield table(None, rows)
    yield from files(result)


def check(result: Result) -> Iterator[str]:
    yield table(
        None, [(each["name"], each["status"].upper(), each["detail"]) for each in result["checks"]]
    )
    if result["calls_us"]:
        rows = [
            (name, *(f"{value:.0f}" for value in spread.values()))
            for name, spread in result["calls_us"].items()
        ]
        yield table(
            ("call", "median", "p99", "worst"), rows, "Time that each call to the card takes, us:"
        )
    if "file" in result:
        yield f"\nWrote {result['file']}. Attach it to any bug report."
    if result["checks"][0]["status"] == "fail":
        yield "To try this without a Qube, add --backend mock."


def _pendulums_fit(result: Result) -> Iterator[str]:
    periods, residual = result["small_swing_periods"], result["residual"]
    yield (
        f"\nSmall-swing period: {periods['arm_free']:.3f} s with the arm free, "
        f"{periods['arm_stuck']:.3f} s with it stuck"
    )
    arm = f", {100 * residual['arm']:.1f} % for the arm" if residual["arm"] else ""
    yield f"Residual: {100 * residual['pendulum']:.1f} % for the pendulum{arm}"
    if errors := result["prediction_rms"]:
        yield (
            f"RMS error on data not fitted: arm {1e3 * errors['theta']:.1f} mrad, "
            f"pendulum {1e3 * errors['alpha']:.1f} mrad"
        )


def _discs_fit(result: Result) -> Iterator[str]:
    yield f"\nResidual: {100 * result['residual']:.1f} % of the speed"


_CALIBRATIONS = {
    "pendulum": (_PARAMETER_UNITS, _WHY_KEPT, _pendulums_fit),
    "disc": (_DISC_UNITS, {}, _discs_fit),
}


def calibration(result: Result) -> Iterator[str]:
    for name, inferred in result["inferred"].items():
        yield "\n  ".join([f"Read {name}", *inferred])
    if result["plant"]:
        yield f"The experiment was simulated. The plant is {result['plant']}."
    units, why_kept, describe_fit = _CALIBRATIONS[result.get("module", "pendulum")]
    rows = [
        (
            name,
            f"{result['kept'][name]:.4g}",
            why_kept.get(name, "data cannot tell; kept"),
            unit,
        )
        if result[name] is None
        else (name, f"{result[name]:.4g}", f"{result['uncertainty'][name]:.1g}", unit)
        for name, unit in units.items()
    ]
    yield ""
    yield table(("parameter", "value", "one sigma", "unit"), rows)
    yield from describe_fit(result)
    for note in result["notes"]:
        yield note if note.startswith("Warning: ") else f"Note: {note}"
    yield from files(result)
