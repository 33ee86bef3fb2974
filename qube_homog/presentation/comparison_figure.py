"""The scenarios of a series. Each has a row of traces for each controller, and the ratios below."""

from typing import Any

import numpy as np

from qube_homog.experiments.statistics import Trial
from qube_homog.presentation import figures
from qube_homog.presentation.comparison_tables import loss_words, marked, module_of, terms
from qube_homog.presentation.text import conditions


def _draw_traces(
    sheet: Any, trials: list[Trial], summary: dict[str, Any], result: dict[str, Any]
) -> None:
    module = module_of(result)
    first_angle = module.angles[0]
    signals = (first_angle, "error", "voltage") if module.sticks else module.traces
    scales = {} if module.sticks else dict.fromkeys(module.angles, 1e3)
    grid = sheet.subplots(len(summary), 3, sharex=True, sharey="col", squeeze=False)
    for row, (name, entry) in zip(grid, summary.items(), strict=True):
        first = next((each for each in trials if each.controller == name), None)
        label = marked(name, entry).replace("-", "-\n").replace("+", "\n+").replace(" ", "\n")
        label += f"\n({terms(result, name)})".replace(" ", "\n", 1)
        row[0].set_ylabel(label, rotation=0, ha="right", va="center")
        if not (first and first.trace and first.measures):
            text = f"{loss_words(result)[1]} in {entry['falls']} of {entry['trials']}"
            text = text if first else "no trial"
            for axes in row:
                figures.label(axes, text, 0.5, 0.5, ha="center", transform=axes.transAxes)
            continue
        time = first.trace["time"]
        for axes, signal in zip(row, signals, strict=True):
            values = scales.get(signal, 1) * figures.trace(module, signal, first.trace)[1]
            if signal == "error":
                figures.use_log_scale(axes)
            axes.plot(
                *figures.thinned(time, values),
                color=figures.SIGNAL_COLOURS[signal],
                linewidth=0.8 if signal == first_angle or module.sticks else 0.35,
            )
        if first.trace["reference"].any():
            target = scales.get(first_angle, 1) * first.trace["reference"]
            row[0].plot(time, target, "k--", linewidth=0.5)
    for axes, signal in zip(grid[0], signals, strict=True):
        text = figures.label_of(module, signal)
        axes.set_title(text.replace("(rad)", "(mrad)") if scales else text)
    if module.sticks and any(each.response for each in trials):  # it is over in a moment
        grid[0, 0].set_xlim(module.reference_start - 0.05, module.reference_start + 0.45)
    grid[-1, 1].set_xlabel(f"first trial: time since {module.start} began (s)")


def _draw_ratios(sheet: Any, summary: dict[str, Any], result: dict[str, Any]) -> None:
    baseline = result["baseline"]
    names = [name for name in summary if name != baseline]
    module, lost = module_of(result), loss_words(result)[1]
    panels = sheet.subplots(1, len(module.signals), sharey=True)
    for axes, signal in zip(panels, module.signals, strict=True):
        text = figures.label_of(module, signal)
        axes.axvline(1, color=figures.GREY, linewidth=0.8)
        for row, name in enumerate(names):
            entry = summary[name][f"{signal}_l2"]
            axes.plot([entry["ratio_low"], entry["ratio_high"]], [row, row], color="black")
            axes.plot(entry["ratio"], row, "o", color=figures.SIGNAL_COLOURS[signal], markersize=4)
            value = f"{entry['ratio']:.2f}" if np.isfinite(entry["ratio"]) else lost
            figures.label(axes, value, 1.03, row, transform=axes.get_yaxis_transform())
        axes.set(title=text.split(" ")[0], xlim=(0, 1.05 * axes.get_xlim()[1]))
    falls = {
        name: f", {summary[name]['falls']} {lost}" if summary[name]["falls"] else ""
        for name in names
    }
    panels[0].set_yticks(
        range(len(names)),
        [f"{marked(n, summary[n])} ({terms(result, n)}){falls[n]}" for n in names],
    )
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    sheet.supxlabel(f"L² norm as a ratio to {baseline}, with its 95 % interval")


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
            added = "; ".join(f"{what}: {text}" for what, text in conditions(result))
            own[0].suptitle(f"{title}; in brackets: the estimator\n{added}".strip())
            _draw_traces(own[0], [t for t in trials if t.scenario == scenario], summary, result)
            if count > 1:
                _draw_ratios(own[1], summary, result)
    return sheet
