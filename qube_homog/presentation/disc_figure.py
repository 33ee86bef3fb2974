"""A run of the disc: the whole of it, beside its step or its end."""

import textwrap

import numpy as np

from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT
from qube_homog.plants.disc.plant import DISC
from qube_homog.presentation import figures
from qube_homog.runtime.columns import Columns
from qube_homog.runtime.data import RunData

_BEFORE, _AFTER, _END = 0.05, 0.45, 2.0  # s


def _close_up(run: RunData) -> tuple[Columns, str]:
    """Return the rows about a step, if they are known in full, and else the last ones."""
    (whole, tail), settings = run._overview, run.record["settings"]
    shape = (settings["voltage"] or settings["reference"]).partition(":")[0]
    if shape in ("step", "square", "move") and (start := run.events.get("swing_up_start")):
        since = whole["time"] - start - DISC.reference_start
        rows = (since > -_BEFORE) & (since < _AFTER * (2 if shape == "move" else 1))
        if rows.sum() > 0.9 * _AFTER * settings["loop_rate"]:
            return {name: column[rows] for name, column in whole.items()}, f"the {shape} begins"
    rows = tail["time"] > tail["time"].max(initial=0) - _END
    return {name: column[rows] for name, column in tail.items()}, f"last {_END:g} s"


def _lines(data: Columns, own: dict[str, str], has_target: bool) -> Columns:
    in_charge = np.where(data["mode"] == Mode.BALANCE, 1.0, np.nan)
    lines = {"theta": data["theta"], "theta_dot": data["theta_dot"], "voltage": data["voltage"]}
    if has_target:  # half a count is as near as the encoder can tell
        lines["error"] = in_charge * np.abs(data["theta"] - data["reference"]).clip(COUNT / 2)
    return lines | {column: in_charge * data[column] for column in own}


def draw_disc_run(run: RunData, title: str, own: dict[str, str]) -> figures.Sheet:
    """Draw the run. `own` holds a label for each further column: the norm, or a user's signal."""
    whole, (near, where) = run._overview[0], _close_up(run)
    has_target = run.record["settings"]["task"] == "balance"
    labels = {"theta": "disc θ (rad)", "theta_dot": "speed (rad/s)", "voltage": "voltage (V)"}
    labels |= {"error": "|error| (rad)"} if has_target else {}
    labels |= {column: textwrap.fill(text, 14, max_lines=2) for column, text in own.items()}
    with figures.figure(0.8 + 1.1 * len(labels), title) as sheet:
        grid = sheet.subplots(len(labels), 2, sharex="col", width_ratios=(3, 2))
        for axes, data in ((grid[:, 0], whole), (grid[:, 1], near)):
            for each, (name, values) in zip(
                axes, _lines(data, own, has_target).items(), strict=True
            ):
                colour = figures.SIGNAL_COLOURS.get(name, figures.GREY)
                level = {"error": 2 * COUNT, "norm": 1.0}.get(name)
                values = values.clip(0.1) if name == "norm" else values
                each.plot(data["time"], values, color=colour, linewidth=0.7)
                each.set_ylabel(labels[name] if data is whole else "")
                if level:
                    each.axhline(level, color=figures.GREY, linestyle=":")
                    figures.use_log_scale(each)
                if level and data is whole:
                    text = "two counts" if name == "error" else "the invariant ellipsoid"
                    each.set_title(f"dotted: {text}", loc="right", fontsize=8.5, pad=1)
            if has_target:
                target = np.where(data["mode"] == Mode.BALANCE, data["reference"], np.nan)
                axes[0].plot(data["time"], target, "k--", linewidth=0.6)
            axes[-1].set_xlabel("time (s)")
        grid[0, 0].set_title("whole run" + "; dashed: reference" * has_target, loc="left")
        grid[0, 1].set_title(where, loc="left")
    return sheet
