"""Each command's result as text. It is ASCII, which every Windows console can show."""

import math
from typing import Any

from qube_homog.cli.output import Result, say, table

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


def _numbers(value: Any, form: str = ".5g") -> str:
    """Return a number, a row or a matrix, with rounding noise shown as 0."""
    import numpy as np

    if value is None or isinstance(value, str):
        return value or "none"
    rows = np.atleast_2d(value)
    rows = np.where(np.abs(rows) < 1e-11 * np.abs(rows).max(), 0, rows)
    return "\n".join(" ".join(format(x, form) for x in row) for row in rows)


def _spread(microseconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in microseconds.items()) + " us"


def files(result: Result) -> None:
    say(
        "Wrote "
        f"{', '.join(str(result[key]) for key in ('file', 'plot', 'folder') if result.get(key))}"
    )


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
        rows.append(("Tick", _spread(timing["compute_us"])))
    if timing["real_time"] and timing["ticks"] > 1:
        rows.append(("Period", _spread(timing["period_us"])))
        rows.append(
            ("Priority", f"{timing['priority']}; samples missed: {timing['missed_samples']}")
        )
    table(None, rows)
    files(result)


def check(result: Result) -> None:
    table(
        None, [(each["name"], each["status"].upper(), each["detail"]) for each in result["checks"]]
    )
    if result["checks"][0]["status"] == "fail":
        say("To try this without a Qube, add --backend mock.")


def design(result: Result) -> None:
    certificate, margins = result["certificate"], result["delay_margin"]
    poles = [f"{re:.4g}{im:+.4g}j" if im else f"{re:.4g}" for re, im in certificate["poles"]]
    rows = [
        ("mu", f"{result['mu']:g}"),
        (
            "Norm floor, ceiling",
            f"{_numbers(result['norm_floor'])}, {_numbers(result['norm_ceiling'])}",
        ),
        ("Gain K0 + K", _numbers(result["linear_gain"])),
        ("Poles", " ".join(poles)),
        ("Trace of X, beta", f"{result['trace']:.5g}, {result['beta']:.4g}"),
        ("Decay rate rho", f"{certificate['decay_rate']:.4g}"),
        ("Bound on each state", _numbers(certificate["state_bounds"], ".4g")),
        ("Bound on the input", f"{certificate['input_bound']:.4g}"),
        ("Ellipsoid", "invariant and attractive" if certificate["attractive"] else "invariant"),
        *(
            (f"mu for {name}", str(span))
            for name, span in certificate["degrees"].items()
            if span and name != "disturbance"
        ),
    ]
    table(None, rows)
    checks = [
        (c["name"], "margin" if c["is_margin"] else "residual", f"{c['value']:.2g}")
        for c in certificate["checks"]
    ]
    table(None, checks, "Rechecked without the solver, all passed:")
    if margins:
        title = (
            f"Delay margin at {1 / margins['sample_period']:g} Hz "
            "over the frozen gains (a check, not a proof):"
        )
        found = [
            (
                name.replace("_", " "),
                f"{1e3 * value:.1f} ms" if value else "none: unstable, or no clamp bounds the gain",
            )
            for name, value in margins.items()
            if name != "sample_period"
        ]
        table(None, found, title)
    for note in certificate["notes"]:
        say(f"Note: {note}")
    files(result)


def tuning(result: Result) -> None:
    say(
        f"Gain {_numbers(result['gain'], '.4g')}, mu {result['mu']:g}, disturbance bound "
        f"{result['disturbance_bound']:.3g} V, norm floor {result['norm_floor']:g}"
    )
    rows = [
        (
            name,
            *(
                f"{100 * (s[key]['median_ratio'] - 1):+.0f} %"
                for key in ("theta", "alpha", "voltage")
            ),
            f"{1e3 * s['delay_margin']:.1f} ms",
            str(s["falls"]),
        )
        for name, s in result["unseen"].items()
    ]
    heads = ("best", "arm", "pendulum", "voltage", "delay margin", "falls")
    table(
        heads,
        rows,
        f"Median RMS against the vendor's, on {result['unseen']['homogeneous']['plants']} "
        "simulated plants that the search never saw:",
    )
    if result["unseen"]["homogeneous"]["voltage"]["median_ratio"] > 1.1 * result["voltage_budget"]:
        say("Note: the search did not get within the voltage budget. Raise it, or --generations.")
    files(result)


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


def analysis(result: Result) -> None:
    say("\n  ".join([f"Read {result['log']}", *result["inferred"]]))
    if "window" not in result:
        say(f"Note: {result['note']}")
        files(result)
        return
    rows = [
        (label, *(_numbers(result[f"{name}_{kind}"], ".4g") for kind in ("peak", "l2", "rms")))
        for name, label in (
            ("theta", "arm error, rad"),
            ("alpha", "pendulum, rad"),
            ("voltage", "voltage, V"),
        )
    ]
    start, end = result["window"]
    table(
        ("", "peak", "L2", "RMS"),
        rows,
        f"Balancing from {start:.2f} s to {end:.2f} s, at {result['rate']:.0f} Hz:",
    )
    cycle, count = result["limit_cycle"], 2 * math.pi / 2048
    period = f"period {cycle['period']:.2f} s" if cycle["period"] else "no clear period"
    facts = [
        (
            "Pendulum's zero error",
            f"{result['alpha_offset']:+.4f} rad, {result['alpha_offset_counts']:+.1f} counts",
        ),
        (
            "Limit cycle",
            f"arm {cycle['theta_peak_to_peak'] / count:.0f} and pendulum "
            f"{cycle['alpha_peak_to_peak'] / count:.0f} counts "
            f"peak to peak, {period} ({cycle['window'][0]:.1f} s to {cycle['window'][1]:.1f} s)",
        ),
    ]
    if chatter := result["chatter"]:
        facts.append(
            (
                "Voltage chatter",
                f"{chatter['step_rms']:.3f} V RMS a step, "
                f"{chatter['variation_per_second']:.0f} V/s in all",
            )
        )
    timing = result["timing"]
    facts.append(
        (
            "Period",
            f"{_spread(timing['period_us'])}; samples missed: {timing['missed_samples']}"
            if timing
            else "not logged",
        )
    )
    if timing and timing["compute_us"]:
        facts.append(("Tick", _spread(timing["compute_us"])))
    say()
    table(None, facts)
    files(result)


def comparison(result: Result) -> None:
    from qube_homog.lab.comparison.report import controller_rows, with_interval
    from qube_homog.lab.measures import PAPER_MEASURES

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


def reproduction(result: Result) -> None:
    rows, reasons = [], list[str]()
    for row in result["rows"]:
        if row["reason"]:
            reasons.append(f"({len(reasons) + 1}) {row['reason']}")
        mark = f" ({len(reasons)})" if row["reason"] else ""
        form = ".5g" if isinstance(row["computed"], float) else ".4g"
        rows.append(
            (
                row["quantity"],
                _numbers(row["printed"]),
                _numbers(row["computed"], form),
                row["verdict"] + mark,
            )
        )
    table(("quantity", "printed", "computed", "verdict"), rows)
    say("\n".join(["", *reasons]))
    files(result)


def benchmark(result: Result) -> None:
    c_law = (
        f"{result['c_law_ns']:.0f} ns; ours takes {result['law_over_c']:.2f} times that"
        if result["c_law_ns"]
        else "skipped: no C compiler"
    )
    rows = [
        ("Law", f"{result['law_ns']:.0f} ns"),
        ("Law in C at -O2", c_law),
        (
            "Law with SciPy",
            f"{result['scipy_law_ns'] / 1e3:.0f} us; "
            f"ours is {result['scipy_over_law']:.0f} times faster",
        ),
        (
            "Whole tick",
            f"{result['tick_ns']:.0f} ns, with {result['tick_allocations']} allocations",
        ),
        ("Tick after a sleep", _spread(result["real_time_compute_us"])),
        ("Mock without logging", f"{result['mock_times_real_time']:.0f} times real time"),
    ]
    memory = result["peak_memory_mb"]
    if memory and all(memory.values()):
        rows.append(
            (
                "Peak memory",
                f"{memory['minute']:.0f} MB for a minute, {memory['hour']:.0f} MB for an hour",
            )
        )
    table(None, rows)
    table(
        ("lateness, us", "median", "p99", "worst"),
        [
            (name.replace("_", " "), *(f"{value:.1f}" for value in spread.values()))
            for name, spread in result["lateness_us"].items()
        ],
        f"{result['seconds']:g} s each beside a thread that churns garbage, "
        f"priority {result['priority']}:",
    )
    say(
        f"The control loop's p99 is {result['p99_over_empty_loop']:.2f} times the "
        f"empty loop's; it missed {result['missed_samples']} samples."
    )
