"""One look for every figure: 5 in wide with 9 pt type, so that it reads at a column's width."""

import io
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import write_file
from qube_homog.core.plant import Plant
from qube_homog.core.qube import COUNT

# From Okabe and Ito's palette, which survives colour blindness. No figure relies on colour alone.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY, PALE = "#777777", "#E4E4E4"
SIGNAL_COLOURS = {"theta": BLUE, "alpha": RED, "voltage": GREEN, "norm": PURPLE}
SIGNAL_COLOURS |= {"theta_dot": RED, "error": BLUE}
WIDTH = 5.0
_MOST_POINTS = 4000
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 9.5,
    "figure.labelsize": 9,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.01,
    "lines.linewidth": 0.9,
    "text.parse_math": False,  # a file name may hold a dollar sign
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "figure.dpi": 130,
}
_style_lock = threading.RLock()  # matplotlib has one set of settings for all threads


@contextmanager
def styled() -> Iterator[None]:
    with _style_lock, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        yield


class Sheet(Figure):
    """A figure that needs no pyplot, shows itself in a notebook, and saves itself."""

    def rendered(self, kind: str, **options: Any) -> bytes:
        image = io.BytesIO()
        with styled():
            self.savefig(image, format=kind, **options)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.rendered("png", dpi=130)

    def _fix_layout(self) -> None:
        """Lay the figure out once. With an engine, each file would cost a second drawing."""
        if engine := self.get_layout_engine():
            with styled():
                self.set_dpi(_STYLE["savefig.dpi"])
                engine.execute(self)
                self.set_layout_engine(None)

    def saved(self, path: str | os.PathLike[str] | None, also_pdf: bool = False) -> Self:
        if path is not None:
            target, known = Path(path), self.canvas.get_supported_filetypes()
            if target.suffix[1:].lower() not in known:
                raise InputError(f"{target} names no format. End it in .png, .pdf or .svg.")
            if also_pdf:
                self._fix_layout()
            write_file(target, self.rendered(target.suffix[1:].lower()))
            if also_pdf:
                write_file(target.with_suffix(".pdf"), self.rendered("pdf"))
        return self

    def show(self, warn: bool = True) -> None:
        """Open it in a window."""
        from matplotlib import pyplot

        manager: Any = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas.manager
        manager.canvas.figure = self
        self.set_canvas(manager.canvas)
        pyplot.show()


@contextmanager
def figure(height: float, title: str = "") -> Iterator[Sheet]:
    with styled():
        sheet = Sheet(figsize=(WIDTH, height), layout="constrained")
        if title:
            sheet.suptitle(title, wrap=True)
        yield sheet
        sheet.align_ylabels()


def label(axes: Axes, text: str, x: float, y: float, colour: str = "black", **place: Any) -> None:
    """Write on the plot itself, in place of a legend."""
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.8}
    axes.text(x, y, text, color=colour, fontsize=8.5, bbox=backing, **{"va": "center", **place})


def use_log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()


def ellipse(X: Array, centre: tuple[float, float] = (0, 0)) -> Array:
    """Return the outline of the shadow that an ellipsoid casts on its first two axes."""
    turn, (values, axes) = np.linspace(0, 2 * np.pi, 300), np.linalg.eigh(X[:2, :2])
    outline = axes * np.sqrt(values.clip(0)) @ [np.cos(turn), np.sin(turn)]
    return np.asarray(outline + np.array(centre)[:, None])


def thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """Return a long signal as each bin's extremes, which draw the same and much faster."""
    width = len(time) // _MOST_POINTS
    if width < 3:
        return time, values
    bins = values[: len(values) // width * width].reshape(-1, width)
    extremes = np.column_stack([bins.min(axis=1), bins.max(axis=1)])
    return np.repeat(time[: bins.size : width], 2), extremes.ravel()


def broken_at_wraps(angle: Array) -> Array:
    """Return a wrapped angle with gaps in place of its jumps."""
    jumps = np.abs(np.diff(angle, prepend=angle[:1])) > np.pi
    return np.where(jumps, np.nan, angle)


def label_of(plant: Plant, name: str) -> str:
    angles = {c.name: f"{c.part} {c.symbol} (rad)" for c in plant.channels}
    others = {"voltage": "voltage (V)", "error": "|error| (rad)", "norm": "norm"}
    return (angles | others).get(name, "speed (rad/s)")


def trace(plant: Plant, name: str, log: dict[str, Array]) -> tuple[str, Array]:
    """Return the label and the line of one of a plant's `traces`, or of its "error"."""
    if name == "error":  # half a count is as near as the encoder can tell
        values = np.abs(log[plant.angles[0]] - log["reference"]).clip(COUNT / 2)
        return label_of(plant, name), values
    wraps = any(each.stands_up and each.name == name for each in plant.channels)
    return label_of(plant, name), broken_at_wraps(log[name]) if wraps else log[name]
