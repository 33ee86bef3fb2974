"""The results of the commands that touch no device, as text."""

from collections.abc import Callable, Iterator

from qube_homog.presentation.text import Result, files, numbers, spread_text, table


def tuning(result: Result) -> Iterator[str]:
    ratio, unseen = result["over_linear"]["mean"], result["unseen"]
    yield (
        f"The homogeneous controller's geometric mean is {ratio['ratio']:.2f} times the linear "
        f"rival's (95 % interval {ratio['ratio_low']:.2f} to {ratio['ratio_high']:.2f})."
    )
    yield (
        f"Gain {numbers(result['gain'], '.4g')}, mu {result['mu']:g}, disturbance bound "
        f"{result['disturbance_bound']:.3g} V, "
        f"floor and ceiling {result['norm_floor']:g} to {result['norm_ceiling']:g}"
    )
    lines: dict[str, Callable[[Result], str]] = {
        "Arm at rest, RMS": lambda s: f"{1e3 * s['medians']['theta']:.2f} mrad",
        **{
            f"Settled after the {name}": lambda s, name=name: f"{s['medians'][name]:.2f} s"
            for name in ("step", "pulse", "tap")
        },
        "Geometric mean of these": lambda s: f"{s['medians']['mean']:.3f}",
        "Peak of the step": lambda s: f"{s['medians']['step_peak']:.2f} V",
        "A planned move, and its peak": lambda s: "{move:.2f} s, {move_peak:.2f} V".format(
            **s["medians"]
        ),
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
            "Decrease in the last quarter",
            *(f"{100 * each['late_gain']:.1f} %" for each in searches),
        ],
    ]
    title = (
        f"Medians on {unseen['homogeneous']['plants']} simulated plants that the search did not "
        f"use, {result['plants']}:"
    )
    yield table(("", *unseen), rows, title)
    if result["unseen"]["homogeneous"]["voltage"]["median_ratio"] > 1.1 * result["voltage_budget"]:
        yield (
            "Note: the search did not get within the voltage budget. Raise it, or --generations."
        )
    yield from files(result)


def _pendulum_facts(result: Result) -> dict[str, str]:
    from qube_homog.core.qube import COUNT

    cycle = result["limit_cycle"]
    period = f"period {cycle['period']:.2f} s" if cycle["period"] else "no clear period"
    arm, pendulum = (cycle[f"{name}_peak_to_peak"] / COUNT for name in ("theta", "alpha"))
    zero = f"{result['alpha_offset']:+.4f} rad, {result['alpha_offset_counts']:+.1f} counts"
    return {
        "Pendulum's zero error": zero,
        "Limit cycle": f"arm {arm:.0f} and pendulum {pendulum:.0f} counts peak to peak, {period} "
        f"({cycle['window'][0]:.1f} s to {cycle['window'][1]:.1f} s)",
    }


def analysis(result: Result) -> Iterator[str]:
    yield "\n  ".join([f"Read {result['log']}", *result["inferred"]])
    if "window" not in result:
        yield f"Note: {result['note']}"
        yield from files(result)
        return
    has_pendulum = "limit_cycle" in result
    rows = [
        (label, *(numbers(result[f"{name}_{kind}"], ".4g") for kind in ("peak", "l2", "rms")))
        for name, label in (
            ("theta", "arm error, rad" if has_pendulum else "angle minus any reference, rad"),
            ("alpha", "pendulum, rad"),
            ("voltage", "voltage, V"),
        )
        if f"{name}_peak" in result
    ]
    start, end = result["window"]
    yield table(
        ("", "peak", "L2", "RMS"),
        rows,
        f"{'Balancing' if has_pendulum else 'The disc'} from {start:.2f} s to {end:.2f} s, at "
        f"{result['rate']:.0f} Hz:",
    )
    facts = _pendulum_facts(result) if has_pendulum else {}
    if chatter := result["chatter"]:
        step, variation = chatter["step_rms"], chatter["variation_per_second"]
        facts["Voltage chatter"] = (
            f"{step:.3f} V RMS between samples, {variation:.0f} V/s of total variation"
        )
    facts["Period"] = "not logged"
    if timing := result["timing"]:
        missed = timing["missed_samples"]
        facts["Period"] = f"{spread_text(timing['period_us'])}; samples missed: {missed}"
    if timing and timing["compute_us"]:
        facts["Computing time"] = spread_text(timing["compute_us"])
    yield ""
    yield table(None, facts.items())
    yield from files(result)


def reproduction(result: Result) -> Iterator[str]:
    verdicts = [row["verdict"] for row in result["rows"]]
    yield ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts)) + "."
    rows, details = [], list[str]()
    for row in result["rows"]:
        is_matrix = not isinstance(row["printed"], str | float | int) and row["printed"] is not None
        cells = [numbers(row["printed"]), numbers(row["computed"], ".4g" if is_matrix else ".5g")]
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
    rows = {
        "Law": "{law_ns:.0f} ns",
        "Law in C at -O2": "{c_law_ns:.0f} ns; ours takes {law_over_c:.2f} times that",
        "Law with SciPy": "{scipy_law_us:.0f} us; ours is {scipy_over_law:.0f} times faster",
        "Whole control step": "{tick_ns:.0f} ns, with {tick_allocations} allocations",
        "With the norm for the log": "{logged_step_ns:.0f} ns",
        "Control step after a sleep": spread_text(result["real_time_compute_us"]),
        "Mock without logging": "{mock_times_real_time:.0f} times real time",
    }
    if not result["c_law_ns"]:
        rows["Law in C at -O2"] = "skipped: no C compiler"
    if (memory := result["peak_memory_mb"]) and all(memory.values()):
        rows["Peak memory"] = "{minute:.0f} MB for a minute, {hour:.0f} MB for an hour".format(
            **memory
        )
    values = result | {"scipy_law_us": result["scipy_law_ns"] / 1e3}
    yield table(None, [(name, text.format(**values)) for name, text in rows.items()])
    yield table(
        ("lateness, us", "median", "p99", "worst"),
        [
            (name.replace("_", " "), *(f"{value:.1f}" for value in spread.values()))
            for name, spread in result["lateness_us"].items()
        ],
        f"{result['seconds']:g} s each beside a thread that keeps the garbage collector busy, "
        f"priority {result['priority']}:",
    )
    yield (
        f"The control loop's p99 is {result['p99_over_empty_loop']:.2f} times the "
        f"empty loop's; it missed {result['missed_samples']} samples."
    )
