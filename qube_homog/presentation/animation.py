"""Runs as a film: for each, the Qube beside its traces."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image, ImageDraw

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import write_file
from qube_homog.plants.choosing import as_module
from qube_homog.presentation import figures, geometry
from qube_homog.presentation.run_figure import title_of
from qube_homog.runtime.data import RunData

_SMOOTHING = 2


def picture(angles: Sequence[float], size: tuple[int, int]) -> Image.Image:
    image = Image.new("RGB", (_SMOOTHING * size[0], _SMOOTHING * size[1]), "white")
    (left, right), (bottom, top) = geometry.EXTENT
    scale = min(image.width / (right - left), image.height / (top - bottom))
    centre, pen = np.array([left + right, bottom + top]) / 2, ImageDraw.Draw(image)
    for corners, colour in geometry.polygons(*angles):
        points = (corners - centre) * [scale, -scale] + np.array(image.size) / 2
        pen.polygon(points.ravel().tolist(), colour)
    return image.reduce(_SMOOTHING)


FRAME_RATE = 25
MOST_RUNS, LONGEST_FILM = 4, 60.0
_DPI = 100


class _Stage:
    """The traces are drawn pale and in colour, and each frame uncovers more of the colour."""

    def __init__(self, runs: Sequence[RunData], start: float, end: float) -> None:
        self._runs, self._span, self._plant = runs, (start, end), as_module(runs[0].module)
        traces = self._plant.traces
        with figures.styled():
            is_alone = len(runs) == 1
            size = (7.2, 3.2) if is_alone else (3.4 * len(runs), 5.6)
            sheet = figures.Sheet(figsize=size, dpi=_DPI, layout="constrained")
            self._canvas = FigureCanvasAgg(sheet)
            rows: Any = [["qube0", f"{name}0"] for name in traces]
            if not is_alone:
                rows = [[f"{name}{k}" for k in range(len(runs))] for name in ("qube", *traces)]
            ratios: Any = {"width_ratios": (4, 5)} if is_alone else {"height_ratios": (4, 1, 1, 1)}
            self._axes = sheet.subplot_mosaic(rows, **ratios)
            lines = [line for k in range(len(runs)) for line in self._draw(k)]
            self._coloured = self._picture()
            sheet.set_layout_engine("none")
            for line in lines:
                line.set_color(figures.PALE)
            self._pale = self._picture()

    def _draw(self, k: int) -> Iterator[Any]:
        run = self._runs[k]
        self._axes[f"qube{k}"].set_title(title_of(run).replace(", ", ",\n")[:90])
        self._axes[f"qube{k}"].set_axis_off()
        rows = (run.time >= self._span[0]) & (run.time <= self._span[1])
        for name in self._plant.traces:
            axes, colour = self._axes[f"{name}{k}"], figures.SIGNAL_COLOURS[name]
            text, values = figures.trace(self._plant, name, run.columns)
            yield from axes.plot(run.time[rows], values[rows], color=colour)
            axes.set(xlim=self._span, ylabel="\n".join(text.rsplit(" ", 2)[-2:]))
            axes.tick_params(labelbottom=name == "voltage")
            if k:
                axes.sharey(self._axes[f"{name}0"])
        axes.set_xlabel("time (s)")

    def _picture(self) -> Image.Image:
        self._canvas.draw()  # type: ignore[no-untyped-call]
        return Image.fromarray(np.array(self._canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]

    def _box(self, name: str, share: float = 1.0) -> tuple[int, int, int, int]:
        left, bottom, right, top = self._axes[name].bbox.extents
        height = self._pale.height
        return (
            round(left),
            round(height - top),
            round(left + share * (right - left)),
            round(height - bottom),
        )

    def frame(self, time: float) -> Image.Image:
        image, share = self._pale.copy(), (time - self._span[0]) / (self._span[1] - self._span[0])
        for k, run in enumerate(self._runs):
            for name in self._plant.traces:
                box = self._box(f"{name}{k}", share)
                image.paste(self._coloured.crop(box), box)
            left, top, right, bottom = self._box(f"qube{k}")
            row = min(int(np.searchsorted(run.time, time)), len(run.time) - 1)
            angles = [run.columns[name][row] for name in self._plant.angles]
            image.paste(picture(angles, (right - left, bottom - top)), (left, top))
        return image


def _gif(stage: _Stage, times: Array) -> bytes:
    # One palette for all frames lets each store only what has changed.
    samples = np.vstack([np.array(stage.frame(t)) for t in times[:: len(times) // 4 + 1]][::-1])
    palette = Image.fromarray(samples).quantize(128, Image.Quantize.MAXCOVERAGE)
    palette.putpalette([255, 255, 255, *(palette.getpalette() or [])[:765]])
    frames = (stage.frame(t).quantize(palette=palette, dither=Image.Dither.NONE) for t in times)
    content = io.BytesIO()
    options: Any = {"save_all": True, "append_images": frames, "duration": 1000 // FRAME_RATE}
    next(frames).save(content, "GIF", loop=0, **options)
    return content.getvalue()


def _mp4(stage: _Stage, times: Array, ffmpeg: str) -> bytes:
    width, height = stage.frame(times[0]).size
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder) / "film.mp4"
        options = f"-v error -f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {FRAME_RATE} -i -"
        command = [ffmpeg, *options.split(), "-pix_fmt", "yuv420p", str(film)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as process:
            try:
                for time in times:
                    process.stdin.write(stage.frame(time).tobytes())  # type: ignore[union-attr]
            except OSError:  # it has failed, and has said why
                pass
        if process.returncode or not film.exists():
            raise InputError(
                "ffmpeg failed, as it says above. Give --out a name that ends in .gif."
            )
        return film.read_bytes()


def animate(
    runs: Sequence[RunData], path: Path, start: float | None, end: float | None, speed: float
) -> None:
    kind, ffmpeg = path.suffix.lower(), shutil.which("ffmpeg")
    if kind not in (".gif", ".mp4"):
        raise InputError(f"{path} names no film. End it in .gif, or in .mp4.")
    if kind == ".mp4" and not ffmpeg:
        raise InputError("An MP4 needs ffmpeg on the PATH. Install it, or end the name in .gif.")
    if len(runs) > MOST_RUNS:
        raise InputError(f"That is {len(runs)} runs, and {MOST_RUNS} fit side by side. Give fewer.")
    if len({run.module for run in runs}) > 1:
        raise InputError("These runs are of different modules. Make a film of each kind.")
    longest = max(float(run.time[-1]) for run in runs)
    first = min(run.events.get("swing_up_start") or 0.0 for run in runs) if start is None else start
    last = min(longest, first + 15 * speed if end is None else end)
    if not 0 <= first < last:
        raise InputError(f"Nothing lies between --start and --end. The runs last {longest:g} s.")
    if (last - first) / speed > LONGEST_FILM:
        raise InputError(
            f"A film may last {LONGEST_FILM:g} s. Give an earlier --end, or more --speed."
        )
    stage, times = _Stage(runs, first, last), np.arange(first, last, speed / FRAME_RATE)
    write_file(
        path, _mp4(stage, times, ffmpeg) if kind == ".mp4" and ffmpeg else _gif(stage, times)
    )
