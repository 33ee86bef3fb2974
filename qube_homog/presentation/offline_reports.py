"""The results of the commands that touch no device, as text."""

from collections.abc import Callable, Iterator
from typing import Any

from qube_homog.presentation.text import Result, files, spread_text, table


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


def design(result: Result) -> Iterator[str]:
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
    yield table(None, rows)
    checks = [
        (c["name"], "margin" if c["is_margin"] else "residual", f"{c['value']:.2g}")
        for c in certificate["checks"]
    ]
    yield table(None, checks, "Rechecked in exact arithmetic, all passed:")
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
        yield table(None, found, title)
    for note in certificate["notes"]:
        yield (f"Note: {note}")
    yield from files(result)


def tuning(result: Result) -> Iterator[str]:
    ratio, unseen = result["over_linear"]["mean"], result["unseen"]
    yield (
        f"The homogeneous controller's geometric mean is {ratio['ratio']:.2f} times the linear "
        f"rival's (95 % interval {ratio['ratio_low']:.2f} to {ratio['ratio_high']:.2f})."
    )
    yield (
        f"Gain {_numbers(result['gain'], '.4g')}, mu {result['mu']:g}, disturbance bound "
        f"{result['disturbance_bound']:.3g} V, "
        f"clamp {result['norm_floor']:g} to {result['norm_ceiling']:g}"
    )
    lines: dict[str, Callable[[Result], str]] = {
        "Arm at rest, RMS": lambda s: f"{1e3 * s['medians']['theta']:.2f} mrad",
        **{
            f"Settled after the {name}": lambda s, name=name: f"{s['medians'][name]:.2f} s"
            for name in ("step", "pulse", "tap")
        },
        "Geometric mean of these": lambda s: f"{s['medians']['mean']:.3f}",
        "Peak of the step": lambda s: f"{s['medians']['step_peak']:.2f} V",
        "Pendulum, over the vendor's": lambda s: f"{s['alpha']['median_ratio']:.2f}",
        "Voltage, over the vendor's": lambda s: f"{s['voltage']['median_ratio']:.2f}",
        "Delay margin": lambda s: f"{1e3 * s['delay_margin']:.1f} ms",
        "Falls": lambda s: str(s["falls"]),
    }
    rows = [[label, *map(text, unseen.values())] for label, text in lines.items()]
    searches = result["search"].values()
    rows += [
        ["Cost on the search's plants", *(f"{each['cost']:.3f}" for each in searches)],
        [
            "Its fall in the last quarter",
            *(f"{100 * each['late_gain']:.1f} %" for each in searches),
        ],
    ]
    title = (
        f"Medians on {unseen['homogeneous']['plants']} simulated plants that the search never saw:"
    )
    yield table(("", *unseen), rows, title)
    if result["unseen"]["homogeneous"]["voltage"]["median_ratio"] > 1.1 * result["voltage_budget"]:
        yield (
            "Note: the search did not get within the voltage budget. Raise it, or --generations."
        )
    yield from files(result)


def analysis(result: Result) -> Iterator[str]:
    from qube_homog.qube.parameters import COUNT

    yield ("\n  ".join([f"Read {result['log']}", *result["inferred"]]))
    if "window" not in result:
        yield (f"Note: {result['note']}")
        yield from files(result)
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
    yield table(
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
    yield ""
    yield table(None, facts)
    yield from files(result)


def reproduction(result: Result) -> Iterator[str]:
    verdicts = [row["verdict"] for row in result["rows"]]
    yield ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts)) + "."
    rows, details = [], list[str]()
    for row in result["rows"]:
        is_matrix = not isinstance(row["printed"], str | float | int) and row["printed"] is not None
        cells = [_numbers(row["printed"]), _numbers(row["computed"], ".4g" if is_matrix else ".5g")]
        if row["reason"] or is_matrix:
            details.append(f"\n({len(details) + 1}) {row['quantity']}. {row['reason']}".rstrip())
        if is_matrix:
            details[-1] += "\n" + table(
                None, zip(("    printed", "    computed"), cells, strict=True)
            )
            cells = ["below", "below"]
        mark = f" ({len(details)})" if row["reason"] or is_matrix else ""
        rows.append((row["quantity"], *cells, row["verdict"] + mark))
    yield ""
    yield table(("quantity", "printed", "computed", "verdict"), rows)
    yield from details
    yield from files(result)


def benchmark(result: Result) -> Iterator[str]:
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
    yield table(None, rows)
    yield table(
        ("lateness, us", "median", "p99", "worst"),
        [
            (name.replace("_", " "), *(f"{value:.1f}" for value in spread.values()))
            for name, spread in result["lateness_us"].items()
        ],
        f"{result['seconds']:g} s each beside a thread that churns garbage, "
        f"priority {result['priority']}:",
    )
    yield (
        f"The control loop's p99 is {result['p99_over_empty_loop']:.2f} times the "
        f"empty loop's; it missed {result['missed_samples']} samples."
    )
