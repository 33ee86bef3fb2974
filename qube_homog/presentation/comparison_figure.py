"""The scenarios of a series. Each has a row of traces for each controller, and the ratios below."""

from typing import Any

import numpy as np

from qube_homog.experiments.comparison.statistics import Trial
from qube_homog.presentation import figures
from qube_homog.presentation.comparison_tables import marked, terms

_SIGNALS = {
    "theta": (1e3, "arm θ (mrad)"),
    "alpha": (1e3, "pendulum α (mrad)"),
    "voltage": (1, "voltage (V)"),
}


def _draw_traces(
    sheet: Any, trials: list[Trial], summary: dict[str, Any], result: dict[str, Any]
) -> None:
    grid = sheet.subplots(len(summary), 3, sharex=True, sharey="col", squeeze=False)
    for row, (name, entry) in zip(grid, summary.items(), strict=True):
        first = next((each for each in trials if each.controller == name), None)
        label = marked(name, entry).replace("-", "-\n").replace(" ", "\n")
        label += f"\n({terms(result, name)})".replace(" ", "\n", 1)
        row[0].set_ylabel(label, rotation=0, ha="right", va="center")
        if not (first and first.trace and first.measures):
            text = f"fell in {entry['falls']} of {entry['trials']}" if first else "no trial"
            for axes in row:
                figures.label(axes, text, 0.5, 0.5, ha="center", transform=axes.transAxes)
            continue
        time = first.trace["time"]
        for axes, (signal, (scale, _)) in zip(row, _SIGNALS.items(), strict=True):
            points = figures.thinned(time, scale * first.trace[signal])
            axes.plot(
                *points,
                color=figures.SIGNAL_COLOURS[signal],
                linewidth=0.8 if signal == "theta" else 0.35,
            )
        if first.trace["reference"].any():
            row[0].plot(time, 1e3 * first.trace["reference"], "k--", linewidth=0.5)
    for axes, (_, text) in zip(grid[0], _SIGNALS.values(), strict=True):
        axes.set_title(text)
    grid[-1, 1].set_xlabel("first trial: time since the swing-up began (s)")


def _draw_ratios(sheet: Any, summary: dict[str, Any], result: dict[str, Any]) -> None:
    baseline = result["baseline"]
    names = [name for name in summary if name != baseline]
    panels = sheet.subplots(1, 3, sharey=True)
    for axes, (signal, (_, text)) in zip(panels, _SIGNALS.items(), strict=True):
        axes.axvline(1, color=figures.GREY, linewidth=0.8)
        for row, name in enumerate(names):
            entry = summary[name][f"{signal}_l2"]
            axes.plot([entry["ratio_low"], entry["ratio_high"]], [row, row], color="black")
            axes.plot(entry["ratio"], row, "o", color=figures.SIGNAL_COLOURS[signal], markersize=4)
            value = f"{entry['ratio']:.2f}" if np.isfinite(entry["ratio"]) else "fell"
            figures.label(axes, value, 1.03, row, transform=axes.get_yaxis_transform())
        axes.set(title=text.split(" ")[0], xlim=(0, 1.05 * axes.get_xlim()[1]))
    falls = {
        name: f", {summary[name]['falls']} fell" if summary[name]["falls"] else "" for name in names
    }
    panels[0].set_yticks(
        range(len(names)),
        [f"{marked(n, summary[n])} ({terms(result, n)}){falls[n]}" for n in names],
    )
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    panels[1].set_xlabel(f"L² norm over that of {baseline}, with 95 % interval")


def draw_scenarios(trials: list[Trial], result: dict[str, Any], names: list[str]) -> figures.Sheet:
    count = len(result["estimators"])
    heights = (0.9 + 0.66 * count, 0.7 + 0.2 * count)[: 1 + (count > 1)]
    with figures.figure(sum(heights) * len(names)) as sheet:
        parts = sheet.subfigures(
            len(heights) * len(names), 1, height_ratios=heights * len(names), squeeze=False
        )
        for scenario, own in zip(names, parts.reshape(len(names), -1), strict=True):
            summary = result["scenarios"][scenario]["controllers"]
            title = f"Scenario {scenario}" + (", simulated" if result["simulated"] else "")
            title += "; * backed off" * any(each["backed_off"] for each in summary.values())
            own[0].suptitle(f"{title}; in brackets: the estimator")
            _draw_traces(own[0], [t for t in trials if t.scenario == scenario], summary, result)
            if count > 1:
                _draw_ratios(own[1], summary, result)
    return sheet
