"""What `analyze` and `calibrate` draw."""

from typing import Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.core.plant import Plant
from qube_homog.core.qube import COUNT
from qube_homog.identification.disc_fit import Speeds
from qube_homog.identification.prediction import Prediction
from qube_homog.presentation import figures

_PANELS = 3


def draw_disc_fit(logs: list[Speeds]) -> figures.Sheet:
    shown = logs[:_PANELS]
    with figures.figure(4.4, "The disc's measured speed (thick), and the model's (thin)") as sheet:
        grid = sheet.subplots(3, len(shown), sharex="col", squeeze=False, height_ratios=(2, 1, 1))
        for (speed, error, volts), each in zip(grid.T, shown, strict=True):
            speed.plot(each.time, each.measured, color="#BBBBBB", linewidth=3)
            speed.plot(each.time, each.simulated, color=figures.BLUE)
            speed.set_title(each.name[-20:] * (len(shown) > 1), fontsize=8)
            error.plot(each.time, each.measured - each.simulated, color=figures.GREY, linewidth=0.6)
            volts.step(each.time, each.voltage, color=figures.GREEN, linewidth=0.7)
            volts.set_xlabel("time (s)")
        labels = ("speed (rad/s)", "residual (rad/s)", "voltage (V)")
        for axes, text in zip(grid[:, 0], labels, strict=True):
            axes.set_ylabel(text)
    return sheet


def draw_analysis(
    name: str, plant: Plant, signals: dict[str, Array], cycle: dict[str, Any] | None
) -> figures.Sheet:
    time, shown = signals["time"], [each for each in plant.signals if each in signals]
    title = f"Balancing stretch of {name}" if cycle else f"The {plant.name} in {name}"
    with figures.figure(4.2, title) as sheet:
        rows: Any = [[signal, "cycle" if cycle else signal] for signal in shown]
        grid = sheet.subplot_mosaic(rows, width_ratios=(2, 1))
        unit, size = ("mrad", 1e3) if cycle else ("rad", 1)
        labels = {each.name: f"{each.part} ({unit})" for each in plant.channels}
        labels[shown[0]] = f"{plant.part} error ({unit})"
        for signal in shown:
            axes, scale = grid[signal], size if signal in labels else 1
            points = figures.thinned(time, scale * signals[signal])
            axes.plot(*points, color=figures.SIGNAL_COLOURS[signal], linewidth=0.7)
            axes.set_ylabel(labels.get(signal, "voltage (V)"))
            axes.tick_params(labelbottom=signal == shown[-1])
            if cycle:
                axes.axvspan(*cycle["window"], color=figures.PALE, zorder=0, linewidth=0)
        grid[shown[-1]].set_xlabel("time (s)")
        if cycle:
            quiet = (time >= cycle["window"][0]) & (time <= cycle["window"][1])
            counts = [signals[angle][quiet] / COUNT for angle in plant.angles]
            grid["cycle"].plot(*counts, ".-", color=figures.BLUE, linewidth=0.4, markersize=3)
            x, y = (text.replace("mrad", "counts") for text in labels.values())
            grid["cycle"].set(title="shaded part", xlabel=x, ylabel=y)
    return sheet


def draw_predictions(predictions: list[Prediction]) -> figures.Sheet:
    """Draw blocks from across the logs, among those that move the most."""
    sizes = [np.ptp(each.measured, axis=0).sum() for each in predictions]
    lively = [each for each, size in zip(predictions, sizes, strict=True) if size > max(sizes) / 10]
    shown = [
        lively[k] for k in np.unique(np.linspace(0, len(lively) - 1, _PANELS).round().astype(int))
    ]
    with figures.figure(
        3.5, "Data that were not fitted (thick), and their prediction (thin)"
    ) as sheet:
        grid = sheet.subplots(2, len(shown), sharex="col", squeeze=False)
        for axes, each in zip(grid.T, shown, strict=True):
            turns = (
                2 * np.pi * np.array([0, round(float(each.measured[:, 1].mean()) / (2 * np.pi))])
            )
            predicted = each.predicted - turns
            predicted[each.horizon - 1 :: each.horizon] = np.nan  # a gap at each restart
            for joint in range(2):
                axes[joint].plot(
                    each.time, each.measured[:, joint] - turns[joint], color="#BBBBBB", linewidth=3
                )
                axes[joint].plot(each.time, predicted[:, joint], color=figures.BLUE)
            if len({one.name for one in predictions}) > 1:
                axes[0].set_title(each.name[-20:], fontsize=8)
            axes[1].set_xlabel("time (s)")
            axes[1].locator_params(axis="x", nbins=2)
        grid[0, 0].set_ylabel("arm θ (rad)")
        grid[1, 0].set_ylabel("pendulum α (rad)")
    return sheet
