"""A run: the whole of it beside its end."""

import textwrap
from typing import Any

import numpy as np

from qube_homog.core.modes import Mode
from qube_homog.core.qube import COUNT, VOLTAGE_LIMIT
from qube_homog.plants.choosing import as_module
from qube_homog.plants.module import Module
from qube_homog.presentation import figures
from qube_homog.runtime.columns import Columns
from qube_homog.runtime.data import RunData

_CLOSE_UP, _BEFORE_A_STEP, _AFTER_A_STEP = 4.0, 0.05, 0.45  # s
_LEVELS = {"error": (2 * COUNT, "two counts"), "norm": (1.0, "the invariant ellipsoid")}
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
    if (swing_up := settings.get("swing_up")) and swing_up != as_module(run.module).swing_ups[
        0
    ].name:
        where = f"swing-up {swing_up}, {where}"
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
    settings = run.record["settings"]
    is_plain = not (settings.get("disturbance") or settings.get("noise"))
    if bounds.get("outline") and is_plain and settings.get("voltage_limit", 10) >= VOLTAGE_LIMIT:
        for axes, scale in ((wide, 1), (close, 1e3)):
            corners = scale * np.array(bounds["outline"]).T
            axes.fill(*corners, facecolor=figures.PALE, edgecolor="black", linewidth=0.6)
        verdicts = {True: "inside the proven bounds", False: "outside the proven bounds"}
        title = verdicts.get(bounds["inside"], f"{title}; grey: proven set")
    close.set(title=title, xlabel="arm's error (mrad)", ylabel="α (mrad)")


def _close_up(run: RunData, module: Module) -> tuple[Columns, str]:
    """Return the last rows, or those about a step, if the plant only sticks after that."""
    (whole, tail), settings = run._overview, run.record["settings"]
    shape = (settings.get("voltage") or settings["reference"]).partition(":")[0]
    start = run.events.get("swing_up_start")
    if module.sticks and start and shape in ("step", "square", "move"):
        since = whole["time"] - start - module.reference_start
        rows = (since > -_BEFORE_A_STEP) & (since < _AFTER_A_STEP * (1 + (shape == "move")))
        if rows.sum() > 0.9 * _AFTER_A_STEP * settings["loop_rate"]:
            return {name: column[rows] for name, column in whole.items()}, f"the {shape} begins"
    rows = tail["time"] > tail["time"].max(initial=0) - _CLOSE_UP
    return {name: column[rows] for name, column in tail.items()}, f"last {_CLOSE_UP:g} s"


def _lines(run: RunData, module: Module, data: Columns) -> dict[str, tuple[str, Any]]:
    """Return the label and the values of each row of the figure."""
    settings, in_charge = run.record["settings"], np.where(data["mode"] == Mode.BALANCE, 1, np.nan)
    lines = {name: figures.trace(module, name, data) for name in module.traces}
    for each in module.channels if settings["task"] == "open_loop" else ():
        if each.stands_up:
            swing = figures.broken_at_wraps(data[each.name] % (2 * np.pi) - np.pi)
            lines[each.name] = f"{each.part} from\nhanging (rad)", swing
    if module.sticks and settings["task"] == "balance":
        text, error = figures.trace(module, "error", data)
        lines["error"] = text, in_charge * error
    if settings.get("disturbance"):
        lines["disturbance"] = "disturbance (V)", data["disturbance"]
    for each in module.channels if settings.get("noise") else ():
        lines[f"{each.name}_noise"] = (
            f"noise on {each.symbol}\n(mrad)",
            1e3 * data[f"{each.name}_noise"],
        )
    own = {"norm": "norm"} if _has_ellipsoid(run) else {}
    own |= {column: name for name, column in settings.get("signals", {}).items()}
    for column, text in own.items():  # each is 0 while the controller is not in charge
        shown = np.where(data[column] == 0, 0 * in_charge, data[column])
        lines[column] = textwrap.fill(text, 14, max_lines=2), shown
    return lines


def _draw_column(axes: Any, run: RunData, module: Module, data: Columns, scale: float) -> None:
    for each, (name, (text, values)) in zip(axes, _lines(run, module, data).items(), strict=True):
        factor = scale if name in module.angles else 1
        if name in _LEVELS and module.sticks:  # it falls by many orders of magnitude
            figures.use_log_scale(each)
            values = values.clip(0.1 * _LEVELS[name][0])
        colour = figures.SIGNAL_COLOURS.get(name, figures.GREY)
        each.plot(data["time"], factor * values, color=colour, linewidth=0.7)
        each.set_ylabel(text if data is run._overview[0] else "mrad" * (factor != 1))
        if name in _LEVELS and (module.sticks or data is run._overview[0]):
            each.axhline(_LEVELS[name][0], color=figures.GREY, linestyle=":")
        if name in _LEVELS and data is run._overview[0]:
            each.set_title(f"dotted: {_LEVELS[name][1]}", **_SUBTITLE)
        if name == "norm" and not module.sticks:
            each.set_ylim(bottom=0)
    target = np.where(data["mode"] == Mode.BALANCE, scale * data["reference"], np.nan)
    axes[0].plot(data["time"], target, "k--", linewidth=0.6)
    axes[-1].set_xlabel("time (s)")


def draw_run(run: RunData) -> figures.Sheet:
    module, whole = as_module(run.module), run._overview[0]
    near, where = _close_up(run, module)
    # Milliradians suit only a pendulum that is balancing.
    is_steady = module.swings_up and set(near["mode"].tolist()) == {Mode.BALANCE}
    has_plane, rows = is_steady and bool(run.record.get("design")), len(_lines(run, module, near))
    height = 0.8 + 1.1 * rows
    with figures.figure(height + 1.9 * has_plane, title_of(run)) as sheet:
        top: Any = sheet
        if has_plane:
            top, bottom = sheet.subfigures(2, 1, squeeze=False, height_ratios=(height, 2.1))[:, 0]
            _draw_sets(bottom, run, whole, near)
        grid = top.subplots(rows, 2, sharex="col", width_ratios=(3, 2))
        _draw_column(grid[:, 0], run, module, whole, 1)
        _draw_column(grid[:, 1], run, module, near, 1e3 if is_steady else 1)
        has_target = (whole["mode"] == Mode.BALANCE).any()
        grid[0, 0].set_title("whole run" + "; dashed: reference" * bool(has_target), loc="left")
        grid[0, 1].set_title(where, loc="left")
        if np.isfinite(upright := run.events.get("upright_at") or np.nan):
            grid[1, 0].axvline(upright, color=figures.GREY, linestyle=":")
            place = {"transform": grid[1, 0].get_xaxis_transform()}
            figures.label(grid[1, 0], f" upright at {upright:.2f} s", upright, 0.85, **place)
        for each in run.events.get("backed_off", []):
            grid[2, 0].axvline(each["time"], color=figures.GREY, linestyle=":")
            grid[2, 0].set_title("dotted: backed off from chatter", **_SUBTITLE)
    return sheet
