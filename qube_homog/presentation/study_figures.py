"""The figures of `reproduce`, `tune`, `frequency-response` and `sweep`."""

import itertools
import textwrap
from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.experiments.reproduction import Trajectories
from qube_homog.experiments.tuning.search import Found
from qube_homog.presentation import figures
from qube_homog.presentation.comparison_tables import module_of, terms
from qube_homog.presentation.text import conditions

_COLOURS = (figures.BLUE, figures.ORANGE, figures.GREEN, figures.PURPLE)
_STYLES = ((figures.GREY, "-"), (figures.ORANGE, "--"), (figures.BLUE, "-"))
_LABELS = ("x₁ = θ (rad)", "x₂ = α (rad)")


def _against_time(result: Trajectories, index: int) -> figures.Sheet:
    with figures.figure(3.6) as sheet:
        panels = sheet.subplots(len(result.paths), sharex=True, sharey=True)
        for axes, (name, states), (colour, _) in zip(
            panels, result.paths.items(), _STYLES, strict=True
        ):
            axes.plot(result.time, states[:, index], color=colour)
            axes.set_title(name, loc="right", pad=2)
        panels[1].set_ylabel(_LABELS[index])
        panels[-1].set_xlabel("time (s)")
    return sheet


def _phase_plane(result: Trajectories) -> figures.Sheet:
    with figures.figure(3.3) as sheet:
        axes = sheet.subplots()
        for (name, states), (colour, line) in zip(result.paths.items(), _STYLES, strict=True):
            axes.plot(states[:, 0], states[:, 1], line, color=colour, label=name)
        figures.label(axes, "start", *states[0, :2], ha="right", va="bottom")
        axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1])
        sheet.legend(loc="outside lower center", ncols=2)
    return sheet


def _ellipsoid(result: Trajectories) -> figures.Sheet:
    """Only the law that the ellipsoid belongs to, which starts outside it in four dimensions."""
    name, states = list(result.paths.items())[-1]
    entry = int(np.searchsorted(result.time, result.entered[name]))
    with figures.figure(
        3.4, f"{name.capitalize().replace(' x', ' X')}, and its ellipsoid's projection"
    ) as sheet:
        axes = sheet.subplots()
        axes.fill(
            *figures.ellipse(result.X), facecolor=figures.PALE, edgecolor="black", linewidth=0.8
        )
        axes.plot(
            *states[: entry + 1, :2].T,
            ":",
            color=figures.RED,
            linewidth=1.4,
            label="outside the ellipsoid in 4 dimensions",
        )
        axes.plot(
            *states[entry:, :2].T,
            color=figures.BLUE,
            label=f"inside, from {result.time[entry]:.2f} s on",
        )
        axes.plot(*states[0, :2], "o", color=figures.RED, markersize=4)
        figures.label(axes, " start", *states[0, :2], va="bottom")
        axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1])
        sheet.legend(loc="outside lower center", ncols=2)
    return sheet


def draw_all(result: Trajectories) -> dict[str, figures.Sheet]:
    return {
        "x1": _against_time(result, 0),
        "x2": _against_time(result, 1),
        "phase_plane": _phase_plane(result),
        "ellipsoid": _ellipsoid(result),
    }


def draw_searches(found: dict[str, Found], budget: float) -> figures.Sheet:
    with figures.figure(3.0, "Candidates of each search, simulated") as sheet:
        panels = sheet.subplots(1, len(found), sharex=True, sharey=True)
        least = min(each.best.mean for each in found.values())
        for axes, (name, result), colour in zip(
            panels, found.items(), (figures.BLUE, figures.ORANGE), strict=True
        ):
            points = np.array([(each.voltage, each.mean) for each in result.history])
            axes.plot(*points.T, ".", color=colour, alpha=0.3, markersize=2.5)
            chosen = result.best.voltage, result.best.mean
            axes.plot(*chosen, "*", color="white", markersize=12, markeredgecolor="black")
            axes.axvline(budget, color=figures.GREY, linestyle=":")
            figures.label(axes, " budget", budget, 0.95, transform=axes.get_xaxis_transform())
            axes.set(
                title=f"{name}; star: chosen, {chosen[1]:.2f}",
                xlim=(0.5 * budget, 1.5 * budget),
                ylim=(0.7 * least, 2.6 * least),
            )
        panels[0].set_ylabel("geometric mean of the aims")
        sheet.supxlabel("voltage at rest, relative to the vendor's")
    return sheet


def draw_bode(result: dict[str, Any], curve: tuple[Array, Array] | None) -> figures.Sheet:
    w, loop, S = result["frequency"], result["loop"], result["sensitivity"]
    title = f"Loop of {result['controller']} ({result['estimator']}) at the motor's input"
    with figures.figure(5.4, title + ", simulated" * result["simulated"]) as sheet:
        gain, phase, closed = sheet.subplots(3, sharex=True)
        degrees = np.degrees(np.unwrap(np.angle(loop)))
        degrees -= 360 * round((degrees[np.abs(np.log(np.abs(loop))).argmin()] + 135) / 360)
        spread, of_S = 2 * result["loop_uncertainty"], 2 * result["sensitivity_uncertainty"]
        marks: dict[str, Any] = {"markersize": 3, "elinewidth": 0.7, "color": figures.BLUE}
        gain.errorbar(w, np.abs(loop), spread, fmt="o", label="measured, ±2σ", **marks)
        phase.errorbar(
            w, degrees, np.degrees(spread / np.abs(loop)).clip(max=180), fmt="o", **marks
        )
        closed.errorbar(w, np.abs(S), of_S, fmt="o", label="|S|", **marks)
        closed.errorbar(
            w, np.abs(1 - S), of_S, fmt="s", label="|T|", **marks | {"color": figures.ORANGE}
        )
        if curve:
            shown = (curve[0] > w[0] / 1.3) & (curve[0] < w[-1] * 1.3)
            fine, model = curve[0][shown], curve[1][shown]
            own = np.degrees(np.unwrap(np.angle(model)))
            own += 360 * round(np.median(degrees - np.interp(w, fine, own)) / 360)
            gain.plot(fine, np.abs(model), color="black", label="model")
            phase.plot(fine, own, color="black")
            closed.plot(
                fine, np.abs(1 / (1 + model)), "k", fine, np.abs(model / (1 + model)), "k--"
            )
        for axes, level in ((gain, 1), (phase, -180), (closed, 1)):
            axes.axhline(level, color=figures.GREY, linestyle=":")
        for axes in (gain, closed):
            figures.use_log_scale(axes)
            axes.legend(loc="best")
        gain.set(ylabel="|L|", xscale="log")
        phase.set_ylabel("phase of L (degrees)")
        closed.set(ylabel="closed loop", xlabel="frequency (rad/s)")
        closed.xaxis.set_major_formatter("{x:g}")
    return sheet


def _draw_errors(axes: Any, points: list[dict[str, Any]], shapes: list[str]) -> None:
    volts = [each["size"] for each in points]
    axes.plot(volts, [1e3 * each["certified"] for each in points], "k_-", label="certified")
    worst = [1e3 * each["linear_worst_case"] for each in points]
    axes.plot(volts, worst, "k_:", label="linear loop's worst case")
    for shape, colour, marker in zip(shapes, itertools.cycle(_COLOURS), itertools.cycle("os^vD")):
        own = [each for each in points if each["disturbance"] == shape]
        sizes, style = [each["size"] for each in own], {"color": colour, "markersize": 3.5}
        axes.plot(
            sizes,
            [1e3 * p["largest"] for p in own],
            f"{marker}-",
            label=f"{shape}: largest",
            **style,
        )
        rms = [1e3 * each["rms"] for each in own]
        axes.plot(sizes, rms, f"{marker}--", fillstyle="none", label=f"{shape}: RMS", **style)
        if lost := [each["size"] for each in own if each["lost"]]:
            place = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(lost, [0.97] * len(lost), "x", color=colour, label=f"{shape}: lost", **place)


def draw_sweep(result: dict[str, Any]) -> figures.Sheet:
    own, part = result["controllers"], module_of(result).part
    rows, columns = (len(own) + 1) // 2, min(len(own), 2)
    title = f"The {part}'s error under a disturbance" + ", simulated" * result["simulated"]
    title += "".join(f"\n{what}: {text}" for what, text in conditions(result))
    with figures.figure(1.3 + 1.9 * rows, title) as sheet:
        grid = sheet.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        legend: dict[str, Any] = {}
        for axes, (name, content) in zip(grid, own.items(), strict=False):
            _draw_errors(axes, content["points"], result["disturbances"])
            has_backed_off = any(each["backed_off"] for each in content["points"])
            axes.set_title(
                textwrap.fill(
                    f"{name} ({terms(result, name)}){', backed off' * has_backed_off}", 30
                )
            )
            legend |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        for axes in grid[len(own) :]:
            axes.set_visible(False)
        if any(p["largest"] > 0 for each in own.values() for p in each["points"]):
            figures.use_log_scale(grid[0])
        grid[0].set_xlim(0, 1.05 * grid[0].get_xlim()[1])
        sheet.supylabel("error (mrad)")
        for axes in grid[: len(own)][-columns:]:
            axes.set_xlabel("size of the disturbance (V)")
            axes.tick_params(labelbottom=True)
        sheet.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=2)
    return sheet
