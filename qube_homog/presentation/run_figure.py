"""A run: the whole of it beside its end."""

import numpy as np

from qube_homog.control.state import Mode
from qube_homog.presentation import figures
from qube_homog.runtime.data import RunData

_CLOSE_UP = 4.0  # s


def title_of(run: RunData) -> str:
    settings, board = run.record["settings"], run.record["board"]["type"]
    where = board
    if settings["backend"] == "mock":
        where = "simulated Qube"
    elif run.record.get("simulated"):
        where = f"virtual twin of a {board}"
    tasks = {"balance": f"Controller {run.controller}", "excite": "Calibration experiment"}
    return f"{tasks.get(settings['task'], 'Check')}, {where}"


def draw_run(run: RunData) -> figures.Sheet:
    whole, tail = run._overview()
    recent = tail["time"] > tail["time"].max(initial=0) - _CLOSE_UP
    last = {name: column[recent] for name, column in tail.items()}
    # Milliradians suit only a pendulum that is balancing.
    is_steady = recent.any() and bool((last["mode"] == Mode.BALANCE).all())
    with figures.figure(5.4, title_of(run)) as sheet:
        grid = sheet.subplots(4, 2, sharex="col", width_ratios=(3, 2))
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
                "norm": ("norm", balancing * data["norm"]),
            }
            for each, (name, (text, values)) in zip(axes, lines.items(), strict=True):
                each.plot(time, values, color=figures.SIGNAL_COLOURS[name], linewidth=0.7)
                each.set_ylabel(text if data is whole or "mrad" not in text else "mrad")
                if data is last and "mrad" not in text:
                    each.set_ylabel("")
            axes[0].plot(time, scale * balancing * data["reference"], "k--", linewidth=0.6)
            axes[3].set(xlabel="time (s)", ylim=(0, None))
        grid[0, 0].set_title("whole run; dashed: reference", loc="left")
        grid[0, 1].set_title(f"last {_CLOSE_UP:g} s", loc="left")
        if np.isfinite(upright := run.events.get("upright_at") or np.nan):
            grid[1, 0].axvline(upright, color=figures.GREY, linestyle=":")
            place = {"transform": grid[1, 0].get_xaxis_transform()}
            figures.label(grid[1, 0], f" upright at {upright:.2f} s", upright, 0.85, **place)
        grid[3, 0].axhline(1, color=figures.GREY, linestyle=":")
        grid[3, 0].set_title("dotted: the invariant ellipsoid", loc="right", fontsize=8.5, pad=1)
    return sheet
