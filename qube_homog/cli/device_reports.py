"""The results of the commands that can drive the motor, as text."""

from qube_homog.cli.output import Result, files, say, spread_text, table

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
}
_MEASURE_HEADS = ("peak theta", "peak alpha", "L2 theta", "L2 alpha", "L2 voltage")


def run(result: Result) -> None:
    events, steady, timing = result["events"], result["steady"], result["timing"]
    where = (
        "the mock (simulated)"
        if result["backend"] == "mock"
        else f"the {result['backend']} backend"
    )
    upright = events["upright_after"]
    rows = [
        ("Run", f"{result['controller']} controller on {where}"),
        ("Ended", result["ended"]["cause"].replace("_", " ")),
        (
            "Upright",
            "never" if upright is None else f"after {upright:.2f} s, falls: {events['falls']}",
        ),
    ]
    if steady:
        rows.append(
            (
                f"RMS, last {steady['window'][1] - steady['window'][0]:.1f} s",
                f"arm {1e3 * steady['theta_rms']:.2f} mrad, "
                f"pendulum {1e3 * steady['alpha_rms']:.2f} mrad, "
                f"voltage {steady['voltage_rms']:.3f} V",
            )
        )
    if timing["ticks"]:
        rows.append(("Tick", spread_text(timing["compute_us"])))
    if timing["real_time"] and timing["ticks"] > 1:
        rows.append(("Period", spread_text(timing["period_us"])))
        rows.append(
            ("Priority", f"{timing['priority']}; samples missed: {timing['missed_samples']}")
        )
    table(None, rows)
    files(result)


def check(result: Result) -> None:
    table(
        None, [(each["name"], each["status"].upper(), each["detail"]) for each in result["checks"]]
    )
    if result["calls_us"]:
        rows = [
            (name, *(f"{value:.0f}" for value in spread.values()))
            for name, spread in result["calls_us"].items()
        ]
        table(
            ("call", "median", "p99", "worst"), rows, "Time that each call to the card takes, us:"
        )
    if "file" in result:
        say(f"\nWrote {result['file']}. Attach it to any bug report.")
    if result["checks"][0]["status"] == "fail":
        say("To try this without a Qube, add --backend mock.")


def calibration(result: Result) -> None:
    for name, inferred in result["inferred"].items():
        say("\n  ".join([f"Read {name}", *inferred]))
    rows = [
        (
            name,
            f"{result['kept'][name]:.4g}",
            "assumed" if name == "gravity_torque" else "data cannot tell; kept",
            unit,
        )
        if result[name] is None
        else (name, f"{result[name]:.4g}", f"{result['uncertainty'][name]:.1g}", unit)
        for name, unit in _PARAMETER_UNITS.items()
    ]
    say()
    table(("parameter", "value", "one sigma", "unit"), rows)
    periods, residual = result["small_swing_periods"], result["residual"]
    say(
        f"\nSmall-swing period: {periods['arm_free']:.3f} s with the arm free, "
        f"{periods['arm_stuck']:.3f} s with it stuck"
    )
    say(
        f"Residual: {100 * residual['pendulum']:.1f} % for the pendulum, "
        f"{100 * residual['arm']:.1f} % for the arm"
    )
    if errors := result["prediction_rms"]:
        say(
            f"RMS error on data not fitted: arm {1e3 * errors['theta']:.1f} mrad, "
            f"pendulum {1e3 * errors['alpha']:.1f} mrad"
        )
    for note in result["notes"]:
        say(f"Note: {note}")
    files(result)


def comparison(result: Result) -> None:
    from qube_homog.experiments.comparison.report import controller_rows, with_interval
    from qube_homog.runtime.measures import PAPER_MEASURES

    def change(entry: Result) -> str:
        return with_interval(entry["change"], entry["change_interval"], "+.1f", " +/-")

    start, end = result["window"]
    origin = "Simulated" if result["simulated"] else "Measured"
    say(
        f"{origin}, from {start:g} s to {end:g} s after the "
        "swing-up began. SI units, 95 % intervals."
    )
    for scenario, content in result["scenarios"].items():
        for name in ("vendor", "homogeneous"):
            table(
                ("", *_MEASURE_HEADS),
                controller_rows(result, scenario, name, " +/-"),
                f"{scenario}: {name}",
            )
        rows = [
            (name, *(change(entry[measure]) for measure in PAPER_MEASURES), str(entry["falls"]))
            for name, entry in content["controllers"].items()
            if name != "vendor"
        ]
        table(("", *_MEASURE_HEADS, "falls"), rows, f"{scenario}: change from vendor, %")
        rows = [
            (
                step,
                *(
                    f"{change(effect[m])} ({effect[m]['verdict']})"
                    for m in ("theta_l2", "voltage_l2")
                ),
            )
            for step, effect in content["effects"].items()
        ]
        table(("", "L2 theta", "L2 voltage"), rows, f"{scenario}: what each step changes, %")
    files(result)
