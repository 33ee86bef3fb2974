"""One look for every figure."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qube_homog._base.arrays import Array
from qube_homog._base.files import write_file

# Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#777777",
)
_MOST_POINTS = 20000
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "figure.titlesize": 10.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.01,
    "lines.linewidth": 1.0,
    "text.parse_math": False,  # a file name may hold a dollar sign
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


@contextmanager
def figure(path: Path, size: tuple[float, float], also_pdf: bool = False) -> Iterator[Figure]:
    """Yield an empty figure, and save it as PNG afterwards."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        canvas = Figure(figsize=size, layout="constrained")
        yield canvas
        canvas.align_ylabels()
        for target in [path, path.with_suffix(".pdf")][: 1 + also_pdf]:
            image = io.BytesIO()
            canvas.savefig(image, format=target.suffix[1:])
            write_file(target, image.getvalue())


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


def beside(result: Path) -> Path:
    """Return the name of the plot that goes with a result file."""
    return result.with_suffix(".png.png" if result.suffix == ".png" else ".png")
