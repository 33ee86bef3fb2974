"""A series as CSV, LaTeX and overlaid plots."""

import csv
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qube_homog._base.files import write_file
from qube_homog.experiments.comparison.statistics import CONTROLLERS, Trial
from qube_homog.presentation import figures
from qube_homog.runtime.measures import PAPER_MEASURES

VERSION = 1
_LATEX_HEADS = (
    r"$\|\theta\|_{L^\infty}$",
    r"$\|\alpha\|_{L^\infty}$",
    r"$\|\theta\|_{L^2}$",
    r"$\|\alpha\|_{L^2}$",
    r"$\|u\|_{L^2}$",
)
_COLOURS = (figures.GREY, figures.PURPLE, figures.GREEN, figures.BLUE, figures.ORANGE)


def with_interval(value: float, interval: float, form: str, sign: str = " +/- ") -> str:
    if math.isnan(value):
        return "-"
    return format(value, form) + (
        "" if math.isnan(interval) else sign + format(interval, form.lstrip("+"))
    )


def controller_rows(
    result: dict[str, Any], scenario: str, controller: str, sign: str
) -> list[list[str]]:
    """Return one of the paper's tables: each trial, the mean, and the change from the vendor."""
    summary = result["scenarios"][scenario]["controllers"][controller]

    def row(label: str, cell: Callable[[str], str]) -> list[str]:
        return [label, *map(cell, PAPER_MEASURES)]

    rows = [
        [
            f"Test {t['trial']}",
            *(f"{t[m]:.4f}" if t["balanced"] else "fell" for m in PAPER_MEASURES),
        ]
        for t in result["trials"]
        if (t["scenario"], t["controller"]) == (scenario, controller)
    ]
    rows.append(
        row(
            "Mean", lambda m: with_interval(summary[m]["mean"], summary[m]["interval"], ".4f", sign)
        )
    )
    if controller != "vendor":
        rows.append(
            row(
                "Change, %",
                lambda m: with_interval(
                    summary[m]["change"], summary[m]["change_interval"], "+.1f", sign
                ),
            )
        )
    return rows


def _latex(result: dict[str, Any]) -> str:
    lines = [f"% qube-homog comparison, format version {VERSION}"]
    start, end = result["window"]
    for scenario in result["scenarios"]:
        for controller in CONTROLLERS:
            rows = controller_rows(result, scenario, controller, r" \pm ")
            cells = [
                [label.replace("%", r"\%"), *(c if c == "fell" else f"${c}$" for c in rest)]
                for label, *rest in rows
            ]
            body = [" & ".join(row) + r" \\" for row in [[controller, *_LATEX_HEADS], *cells]]
            body.insert(len(body) - (1 if controller == "vendor" else 2), r"\hline")
            lines += [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{Controller {controller}, scenario {scenario}"
                rf"{' (simulated)' if result['simulated'] else ''}, "
                rf"from {start:g}\,s to {end:g}\,s. "
                r"SI units; 95\,\% confidence intervals; "
                r"changes are from the vendor's controller.}",
                r"\begin{tabular}{lccccc}",
                *(r"\hline", body[0], r"\hline", *body[1:], r"\hline"),
                r"\end{tabular}",
                "\\end{table}\n",
            ]
    return "\n".join(lines)


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*rows[0], "version"])
    for row in rows:
        writer.writerow([*("" if value != value else value for value in row.values()), VERSION])
    write_file(path, text.getvalue())


def write_tables(result: dict[str, Any], folder: Path) -> None:
    if not result["trials"]:
        return
    summary = [
        {"scenario": scenario, "controller": controller, "measure": measure, **entry[measure]}
        for scenario, content in result["scenarios"].items()
        for controller, entry in content["controllers"].items()
        for measure in PAPER_MEASURES
    ]
    _write_csv(folder / "trials.csv", result["trials"])
    _write_csv(folder / "summary.csv", summary)
    write_file(folder / "tables.tex", _latex(result))


def _plot_scenario(traces: dict[str, Any], summary: dict[str, Any], title: str, path: Path) -> None:
    signals = (
        ("theta", 1e3, "arm θ (mrad)"),
        ("alpha", 1e3, "pendulum α (mrad)"),
        ("voltage", 1, "voltage (V)"),
    )
    colours = dict(zip(CONTROLLERS, _COLOURS, strict=True))
    with figures.figure(path, (9, 5.6), also_pdf=True) as canvas:
        canvas.suptitle(title)
        grid = canvas.subplots(3, 2, sharex="col", width_ratios=(3, 1))
        for (lines, bars), (signal, scale, label) in zip(grid, signals, strict=True):
            for name in sorted(traces, key=lambda name: (name == "homogeneous", name != "vendor")):
                width = 0.4 if signal == "voltage" else 0.9
                lines.plot(
                    traces[name]["time"],
                    scale * traces[name][signal],
                    color=colours[name],
                    linewidth=width,
                    label=name,
                )
            lines.set_ylabel(label)
            entries = [summary[name][f"{signal}_l2"] for name in CONTROLLERS]
            means, intervals = (
                [scale * entry[key] for entry in entries] for key in ("mean", "interval")
            )
            bars.bar(CONTROLLERS, means, yerr=intervals, color=_COLOURS, capsize=2)
            bars.set(ylabel=f"L² norm ({label[label.index('(') + 1 : -1]} √s)", xticks=[])
        first = next(iter(traces.values()))
        grid[0, 0].plot(
            first["time"], 1e3 * first["reference"], "k--", linewidth=0.6, label="reference"
        )
        grid[0, 0].set_title("first trial")
        grid[0, 1].set_title("mean and 95 % interval")
        grid[2, 0].set_xlabel("time since the swing-up began (s)")
        canvas.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)


def plot_scenarios(trials: list[Trial], result: dict[str, Any], folder: Path) -> None:
    for scenario, content in result["scenarios"].items():
        if traces := {t.controller: t.trace for t in trials if t.scenario == scenario and t.trace}:
            title = f"Scenario: {scenario}" + (" (simulated)" if result["simulated"] else "")
            _plot_scenario(traces, content["controllers"], title, folder / f"{scenario}.png")
