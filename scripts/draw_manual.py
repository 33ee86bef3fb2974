"""Draw the pictures of docs/images, all but the scope's."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.patches import Circle, Rectangle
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


def blocks() -> figures.Sheet:
    with figures.figure(2.7) as sheet:
        axes = sheet.subplots()
        axes.set(xlim=(0, 100), ylim=(0, 54), aspect="equal")
        axes.set_axis_off()

        def box(text: str, x: float, y: float, width: float, colour: str = figures.PALE) -> None:
            corner = x - width / 2, y - 4.5
            axes.add_patch(Rectangle(corner, width, 9, facecolor=colour, edgecolor="black", lw=0.7))
            axes.text(x, y, text, ha="center", va="center", fontsize=8)

        def circle(sign: str, x: float, y: float) -> None:
            axes.add_patch(Circle((x, y), 2, facecolor="white", edgecolor="black", lw=0.7))
            axes.text(x, y, sign, ha="center", va="center")

        def arrow(*points: tuple[float, float], colour: str = "black") -> None:
            axes.plot(*zip(*points[:-1], strict=True), color=colour, lw=0.7)
            style = {"arrowstyle": "-|>", "color": colour, "lw": 0.7, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", points[-1], points[-2], arrowprops=style)

        box("reference", 9, 48, 16)
        box("feedforward", 54, 48, 20)
        box("your\ncontroller", 35, 33, 18, "#FBD98A")
        box("selector", 71, 33, 14)
        box("guards", 91, 33, 14)
        box("start-up and\nswing-up", 49, 19, 20)
        box("estimator", 9, 5, 16)
        box("Qube", 91, 5, 14, "#BBDDF2")
        circle("", 15, 33)
        circle("+", 54, 33)
        arrow((17, 48), (44, 48))
        arrow((15, 43.5), (15, 35))
        arrow((15, 9.5), (15, 31))
        arrow((17, 33), (26, 33))
        arrow((44, 33), (52, 33))
        arrow((54, 43.5), (54, 35))
        arrow((56, 33), (64, 33))
        arrow((15, 19), (39, 19))
        arrow((59, 19), (71, 19), (71, 28.5))
        arrow((78, 33), (84, 33))
        arrow((91, 28.5), (91, 9.5))
        arrow((84, 2.5), (17, 2.5))
        arrow((91, 12), (23, 12), (23, 7.5), (17, 7.5), colour=figures.BLUE)
        arrow((80, 2.5), (80, 23), (87, 23), (87, 28.5), colour=figures.BLUE)
        arrow((3, 9.5), (3, 40), (48, 40), (48, 43.5), colour=figures.BLUE)
        for text, x, y in (
            ("−", 12.5, 36.5),
            ("+", 12.5, 28.5),
            ("x", 21, 35.5),
            ("u", 47.5, 35.5),
            ("state", 10, 15),
            ("volts", 96, 19),
            ("measured angles θ and α", 50, 5),
            ("estimated disturbance", 31, 42),
        ):
            axes.text(x, y, text, ha="center", va="center", fontsize=8, style="italic")
    return sheet


def timeline() -> figures.Sheet:
    run = qh.run(reference="step:0.5")
    start, catch = run.events["swing_up_start"], run.events["upright_at"]
    with figures.figure(2.6) as sheet:
        axes = sheet.subplots()
        for name, left, right, colour in (
            ("start-\nup", 0, start, figures.GREY),
            ("swing-up", start, catch, figures.ORANGE),
            ("balancing", catch, run.time[-1], figures.GREEN),
        ):
            axes.axvspan(left, right, color=colour, alpha=0.15, linewidth=0)
            axes.text((left + right) / 2, 1.45, name, ha="center", va="top", fontsize=8)
        axes.plot(run.time, run.theta, color=figures.BLUE)
        axes.plot(run.time, run.reference, "--", color="black")
        text = f"the step: 5 s after start-up,\n{start + 5:.1f} s in the log"
        axes.annotate(text, (start + 5, 0), (start + 6.5, -0.8), arrowprops={"arrowstyle": "->"})
        axes.set(xlabel="time in the log and the figure (s)", ylabel="arm θ (rad)")
        axes.set(ylim=(-1.1, 1.5), xlim=(0, run.time[-1]))
        above = axes.secondary_xaxis("top")
        above.set_xticks(start + np.arange(0, 16, 5), ["0", "5", "10", "15"])
        above.set_xlabel("time since start-up, for --duration and --reference (s)")
    return sheet


if __name__ == "__main__":
    run = qh.run()
    run.plot(IMAGES / "run.png")
    animate([run], IMAGES / "swing_up.gif", None, 4.0, 1.0)
    angles().saved(IMAGES / "angles.png")
    dilation().saved(IMAGES / "dilation.png")
    blocks().saved(IMAGES / "blocks.png")
    timeline().saved(IMAGES / "timeline.png")
    qh.frequency_response(plant="real_qubes", seed=1).plot(IMAGES / "bode.png")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "qube_homog", "sweep", "--out", folder], check=True)
        shutil.copy(Path(folder, "sweep.png"), IMAGES)
