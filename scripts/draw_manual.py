"""Draw the pictures of docs/images, all but the scope's."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

import qube_homog as qh
from qube_homog._base.arrays import Array
from qube_homog.presentation import figures, geometry
from qube_homog.presentation.animation import animate

IMAGES = Path(__file__).resolve().parent.parent / "docs/images"


def angles(theta: float = 1.1, alpha: float = 0.5) -> figures.Sheet:
    with figures.figure(3.6) as sheet:
        axes = sheet.subplots()
        for corners, colour in geometry.polygons(theta, alpha):
            axes.fill(*corners.T, color=np.array(colour) / 255, linewidth=0.2)

        def mark(points: Array, name: str, zero_from: Array, offset: tuple[float, float]) -> None:
            arc = points @ geometry.SCREEN
            axes.plot(
                *np.array([zero_from @ geometry.SCREEN, arc[0]]).T, "--", color=figures.ORANGE
            )
            axes.plot(*arc[:-2].T, color=figures.ORANGE, linewidth=1.5)
            arrow = {"arrowstyle": "-|>", "color": figures.ORANGE, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", tuple(arc[-1]), tuple(arc[-5]), arrowprops=arrow)
            x, y = arc[len(arc) // 2] + offset
            axes.text(x, y, name, fontsize=14, color=figures.ORANGE, ha="center")

        share, up = np.linspace(0, 1, 40), np.eye(3)[2]
        turn = np.column_stack([np.cos(theta * share), np.sin(theta * share), 0 * share])
        pivot, lean = geometry.ARM * turn[-1], alpha * share[:, None]
        mark(geometry.ARM * turn, "θ", np.zeros(3), (0, -0.02))
        sideways = np.cross(up, turn[-1])
        mark(pivot + 0.11 * (np.cos(lean) * up - np.sin(lean) * sideways), "α", pivot, (0, 0.008))
        axes.set(aspect="equal")
        axes.set_axis_off()
    return sheet


def dilation() -> figures.Sheet:
    design = qh.upgrade_gain(([[0, 1], [0, 0]], [0, 1]), [-1, -2], mu=-1)
    with figures.figure(3.6) as sheet:
        axes = sheet.subplots()
        for norm in (0.5, 1, 1.5):
            stretch = expm(np.log(norm) * design.G_d)
            outline = figures.ellipse(stretch @ design.X @ stretch.T)
            axes.plot(
                *outline, color="black" if norm == 1 else figures.GREY, linewidth=1 + (norm == 1)
            )
            x, y = outline[:, outline[1].argmin()]
            figures.label(axes, f"r = {norm:g}", x, y, ha="center")
        on_ellipse = figures.ellipse(design.X)
        z = on_ellipse[:, np.argmax(on_ellipse[0] + 1.6 * on_ellipse[1])]
        path = np.array([expm(np.log(r) * design.G_d) @ z for r in np.linspace(1e-3, 1.5, 99)])
        axes.plot(*path.T, color=figures.BLUE, linewidth=1.5)
        for (x, y), text in ((z, "z"), (path[-1], "x = d(ln 1.5) z")):
            axes.plot(x, y, "o", color=figures.BLUE)
            figures.label(axes, text, x + 0.1, y - 0.03, figures.BLUE, va="top")
        axes.set(xlabel="position x₁", ylabel="speed x₂")
    return sheet


if __name__ == "__main__":
    run = qh.run()
    run.plot(IMAGES / "run.png")
    animate([run], IMAGES / "swing_up.gif", None, 6.5, 1.0)
    angles().saved(IMAGES / "angles.png")
    dilation().saved(IMAGES / "dilation.png")
