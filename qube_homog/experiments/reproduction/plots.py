"""The paper's three figures, and its ellipsoid."""

from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.presentation import figures

_SIZE = (5.2, 3.4)
_STYLES = ((figures.GREY, "-"), (figures.ORANGE, "--"), (figures.BLUE, "-"))
_LABELS = ("x₁ = θ (rad)", "x₂ = α (rad)")


def plot_all(
    time: Array, paths: dict[str, Array], X: Array, printed_X: Array, folder: Path
) -> None:
    curves = list(zip(paths.items(), _STYLES, strict=True))
    for index, label in enumerate(_LABELS):
        with figures.figure(folder / f"x{index + 1}.png", _SIZE, also_pdf=True) as canvas:
            axes = canvas.subplots()
            for (name, states), (colour, line) in curves:
                axes.plot(time, states[:, index], line, color=colour, label=name)
            axes.set(xlabel="time (s)", ylabel=label)
            axes.legend(loc="upper right")

    turn = np.linspace(0, 2 * np.pi, 400)
    circle = np.array([np.cos(turn), np.sin(turn)])
    for file_name in ("phase_plane.png", "ellipsoid.png"):
        with figures.figure(folder / file_name, _SIZE, also_pdf=True) as canvas:
            axes = canvas.subplots()
            for (name, states), (colour, line) in curves:
                axes.plot(states[:, 0], states[:, 1], line, color=colour, label=name)
            if file_name == "ellipsoid.png":
                for name, shape, line in (("least-trace", X, "k-"), ("printed", printed_X, "k:")):
                    shadow = np.linalg.cholesky(shape[:2, :2]) @ circle
                    axes.plot(*shadow, line, label=f"{name} ellipsoid, projected")
            axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1])
            canvas.legend(loc="outside lower center", ncols=2)
