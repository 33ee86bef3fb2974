"""A run: the whole of it beside its end."""

import textwrap
from typing import Any

import numpy as np

from qube_homog.core.modes import Mode
from qube_homog.plants.choosing import as_module
from qube_homog.presentation import figures
from qube_homog.presentation.disc_figure import draw_disc_run
from qube_homog.runtime.columns import Columns
from qube_homog.runtime.data import RunData

_CLOSE_UP = 4.0  # s
_SUBTITLE: dict[str, Any] = {"loc": "right", "fontsize": 8.5, "pad": 1}


def title_of(run: RunData) -> str:
    settings, board = run.record["settings"], run.record["board"]["type"]
    where = board
    if settings["backend"] == "mock":
        where = f"simulated {as_module(run.module).words.simulated}"
    elif run.record.get("simulated"):
        where = f"virtual twin of a {board}"
    name = run.controller + " (backed off)" * bool(run.events.get("backed_off"))
    rate = settings.get("controller_rate")
    name += f" at {rate:g} Hz" if rate else ""
    outcome = ": it did not balance" * bool(run.events.get("did_not_balance"))
    tasks = {
        "balance": f"Controller {name}, estimator {run.estimator}",
        "excite": "Calibration experiment",
        "open_loop": f"Open loop, voltage {settings.get('voltage')}",
    }
    return f"{tasks.get(settings['task'], 'Check')}, {where}{outcome}"


def _has_ellipsoid(run: RunData) -> bool:
    """Tell whether the logged norm is the controller's own. Older records tell only by name."""
    settings = run.record["settings"]
    is_ours = settings["controller"].startswith(("homogeneous", "paper", "linear"))
    return bool(settings.get("has_ellipsoid", is_ours))


def _draw_sets(sheet: Any, run: RunData, whole: Columns, last: Columns) -> None:
    """Draw the way from the last catch in the ellipsoid's shadow, and the end in the proven set."""
    design, bounds = run.record["design"], run.record.get("loop_bounds") or {}
    wide, close = sheet.subplots(1, 2)
    first = np.flatnonzero(whole["mode"] != Mode.BALANCE).max(initial=-1) + 1
    if (zero := bounds.get("zero")) is None:
        zero = run.events.get("estimated_zero_error", 0.0)
    title = "from the catch"
    is_its_law = _has_ellipsoid(run) and not run.events.get("backed_off")
    if is_its_law and not (design.get("surface") or design.get("integral_weight")):
        wide.plot(*figures.ellipse(np.array(design["X"])), "k:")
        title += "; dotted: ellipsoid"
    wide.plot(
        (whole["theta"] - whole["reference"])[first:],
        whole["alpha"][first:] - zero,
        color=figures.BLUE,
        linewidth=0.6,
    )
    wide.set(title=title, xlabel="arm's error (rad)", ylabel="α (rad)")
    judged = last["time"] >= (bounds.get("since") or 0.0)
    close.plot(
        1e3 * (last["theta"] - last["reference"])[judged],
        1e3 * (last["alpha"] - zero)[judged],
        color=figures.BLUE,
        linewidth=0.6,
    )
    title = f"last {_CLOSE_UP:g} s"
    if bounds.get("outline"):
        for axes, scale in ((wide, 1), (close, 1e3)):
            corners = scale * np.array(bounds["outline"]).T
            axes.fill(*corners, facecolor=figures.PALE, edgecolor="black", linewidth=0.6)
        verdicts = {True: "inside the proven bounds", False: "outside the proven bounds"}
        title = verdicts.get(bounds["inside"], f"{title}; grey: proven set")
    close.set(title=title, xlabel="arm's error (mrad)", ylabel="α (mrad)")


def draw_run(run: RunData) -> figures.Sheet:
    own = {"norm": "norm"} if _has_ellipsoid(run) else {}
    own |= {column: name for name, column in run.record["settings"].get("signals", {}).items()}
    if as_module(run.module).sticks:
        return draw_disc_run(run, title_of(run), own)
    whole, tail = run._overview
    recent = tail["time"] > tail["time"].max(initial=0) - _CLOSE_UP
    last = {name: column[recent] for name, column in tail.items()}
    # Milliradians suit only a pendulum that is balancing.
    is_steady = recent.any() and bool((last["mode"] == Mode.BALANCE).all())
    has_plane = is_steady and bool(run.record.get("design"))
    height = 0.8 + 1.1 * (3 + len(own))
    with figures.figure(height + 1.9 * has_plane, title_of(run)) as sheet:
        top: Any = sheet
        if has_plane:
            top, bottom = sheet.subfigures(2, 1, squeeze=False, height_ratios=(height, 2.1))[:, 0]
            _draw_sets(bottom, run, whole, last)
        grid = top.subplots(3 + len(own), 2, sharex="col", width_ratios=(3, 2))
        for axes, data, scale in (
            (grid[:, 0], whole, 1),
            (grid[:, 1], last, 1e3 if is_steady else 1),
        ):
            time, unit = data["time"], "rad" if scale == 1 else "mrad"
            balancing = np.where(data["mode"] == Mode.BALANCE, 1.0, np.nan)
            lines = {
                "theta": (f"arm θ ({unit})", scale * data["theta"]),
                "alpha": (f"pendulum α ({unit})", scale * figures.broken_at_wraps(data["alpha"])),
                "voltage": ("voltage (V)", data["voltage"]),
            }
            if run.record["settings"]["task"] == "open_loop":
                swing = figures.broken_at_wraps(data["alpha"] % (2 * np.pi) - np.pi)
                lines["alpha"] = "pendulum from\nhanging (rad)", swing
            for column, text in own.items():  # each is 0 while the controller is not in charge
                shown = np.where(data[column] == 0, 0 * balancing, data[column])
                lines[column] = textwrap.fill(text, 14, max_lines=2), shown
            for each, (name, (text, values)) in zip(axes, lines.items(), strict=True):
                colour = figures.SIGNAL_COLOURS.get(name, figures.GREY)
                each.plot(time, values, color=colour, linewidth=0.7)
                each.set_ylabel(text if data is whole else "mrad" * text.endswith("(mrad)"))
            axes[0].plot(time, scale * balancing * data["reference"], "k--", linewidth=0.6)
            axes[-1].set_xlabel("time (s)")
        has_target = (whole["mode"] == Mode.BALANCE).any()
        grid[0, 0].set_title("whole run" + "; dashed: reference" * bool(has_target), loc="left")
        grid[0, 1].set_title(f"last {_CLOSE_UP:g} s", loc="left")
        if np.isfinite(upright := run.events.get("upright_at") or np.nan):
            grid[1, 0].axvline(upright, color=figures.GREY, linestyle=":")
            place = {"transform": grid[1, 0].get_xaxis_transform()}
            figures.label(grid[1, 0], f" upright at {upright:.2f} s", upright, 0.85, **place)
        for each in run.events.get("backed_off", []):
            grid[2, 0].axvline(each["time"], color=figures.GREY, linestyle=":")
            grid[2, 0].set_title("dotted: backed off from chatter", **_SUBTITLE)
        if "norm" in own:
            grid[3, 0].axhline(1, color=figures.GREY, linestyle=":")
            grid[3, 0].set_title("dotted: the invariant ellipsoid", **_SUBTITLE)
            for each in grid[3]:
                each.set_ylim(bottom=0)
    return sheet
