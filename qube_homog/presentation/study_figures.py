"""The figures of `reproduce`, which are the paper's, and of `tune`."""

import numpy as np

from qube_homog.experiments.reproduction import Trajectories
from qube_homog.experiments.tuning.search import Found
from qube_homog.presentation import figures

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
