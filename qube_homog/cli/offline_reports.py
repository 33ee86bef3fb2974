"""The results of the commands that touch no device, as text."""

from typing import Any

from qube_homog.cli.output import Result, files, say, spread_text, table


def _numbers(value: Any, form: str = ".5g") -> str:
    """Return a number, a row or a matrix, with rounding noise shown as 0."""
    import numpy as np

    if value is None or isinstance(value, str):
        return value or "none"
    rows = np.atleast_2d(value)
    rows = np.where(np.abs(rows) < 1e-11 * np.abs(rows).max(), 0, rows)
    return "\n".join(" ".join(format(x, form) for x in row) for row in rows)


def _bounds(values: Any, upward: bool = True) -> str:
    import numpy as np

    from qube_homog._base.arrays import rounded_text

    texts = (rounded_text(value, upward) for value in np.atleast_1d(values))
    return " ".join(texts).replace("nan", "none is proved")


def design(result: Result) -> None:
    certificate, margins = result["certificate"], result["delay_margin"]
    poles = [f"{re:.4g}{im:+.4g}j" if im else f"{re:.4g}" for re, im in certificate["poles"]]
    low, high = certificate["norm_range"]
    outputs = []
    if result["output_trace"] is not None:
        outputs = [
            ("Bound on each output", _bounds(certificate["output_bounds"])),
            ("Trace for the output", f"{result['output_trace']:.5g}"),
        ]
    rows = [
        ("mu", f"{result['mu']:g}"),
        (
            "Norm floor, ceiling",
            f"{_numbers(result['norm_floor'])}, {_numbers(result['norm_ceiling'])}",
        ),
        ("Gain K0 + K", _numbers(result["linear_gain"])),
        ("Poles", " ".join(poles)),
        ("Trace of X, beta", f"{result['trace']:.5g}, {result['beta']:.4g}"),
        ("Decay rate rho", _bounds(certificate["decay_rate"], upward=False)),
        ("Proved for norms", f"{_bounds(low)} to {_bounds(high, upward=False)}"),
        ("Bound on each state", _bounds(certificate["state_bounds"])),
        ("Bound on the input", _bounds(certificate["input_bound"])),
        *outputs,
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
    table(None, checks, "Rechecked in exact arithmetic, all passed:")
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
            if name != "sample_period" and value is not None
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


def analysis(result: Result) -> None:
    from qube_homog.qube.parameters import COUNT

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
    cycle = result["limit_cycle"]
    period = f"period {cycle['period']:.2f} s" if cycle["period"] else "no clear period"
    facts = [
        (
            "Pendulum's zero error",
            f"{result['alpha_offset']:+.4f} rad, {result['alpha_offset_counts']:+.1f} counts",
        ),
        (
            "Limit cycle",
            f"arm {cycle['theta_peak_to_peak'] / COUNT:.0f} and pendulum "
            f"{cycle['alpha_peak_to_peak'] / COUNT:.0f} counts "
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
            f"{spread_text(timing['period_us'])}; samples missed: {timing['missed_samples']}"
            if timing
            else "not logged",
        )
    )
    if timing and timing["compute_us"]:
        facts.append(("Tick", spread_text(timing["compute_us"])))
    say()
    table(None, facts)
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
        ("Tick after a sleep", spread_text(result["real_time_compute_us"])),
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
