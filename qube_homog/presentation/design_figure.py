"""A design: the level sets of its norm with its poles at each, and a simulation of it."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from qube_homog._base.arrays import Array
from qube_homog.design.proving.guarantees import WholeClaim
from qube_homog.homogeneity.law import Controller
from qube_homog.presentation import figures


def draw_design(claim: WholeClaim, controller: Controller) -> figures.Sheet:
    norms = sorted({claim.norm_floor or 0.5, 1.0, claim.norm_ceiling or 2.0})
    with figures.figure(2.8, f"Design with μ = {claim.mu:g}") as sheet:
        shapes, poles = sheet.subplots(1, 2)
        for norm, colour, marker in zip(
            norms, (figures.BLUE, "black", figures.ORANGE), "ox+", strict=False
        ):
            mu = claim.mu_outside if norm > 1 and claim.mu_outside else claim.mu
            dilation = expm(np.log(norm) * (np.eye(len(claim.X)) + mu * claim.G0))
            outline = figures.ellipse(np.pad(dilation @ claim.X @ dilation.T, (0, 1)))
            shapes.plot(*outline, color=colour, linestyle="-" if norm == 1 else "--")
            values = np.linalg.eigvals(
                claim.plant[0] + claim.plant[1] @ controller.frozen_gain(norm)
            )
            style = {"color": colour, "fillstyle": "none", "label": f"r = {norm:.3g}"}
            poles.plot(values.real, values.imag, marker, **style)
        shapes.set(title="level sets, projected", xlabel="x₁", ylabel="x₂")
        poles.set(title="poles, frozen at r", xlabel="real part (1/s)", ylabel="imaginary part")
        sheet.legend(loc="outside lower center", ncols=3)
    return sheet


def _draw_lines(axes: Any, time: Array, values: Array, name: str) -> None:
    for k, column in enumerate(values.T):
        text = f"{name}{k + 1}" if values.shape[1] > 1 else name
        axes.plot(*figures.thinned(time, column), ("-", "--", "-.", ":")[k % 4], label=text)
    if 1 < values.shape[1] <= 4:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.97),
            ncols=4,
            columnspacing=0.7,
            handlelength=1.2,
            handletextpad=0.3,
            borderpad=0,
        )


def draw_simulation(
    claim: WholeClaim,
    method: str,
    time: Array,
    x: Array,
    u: Array,
    norm: Array,
    estimate: Array | None,
) -> figures.Sheet:
    with figures.figure(4.4, f"Linear plant, {method}") as sheet:
        (states, plane), (inputs, norms) = sheet.subplots(2, 2)
        _draw_lines(states, time, x, "x")
        _draw_lines(inputs, time, u, "u")
        states.set(ylabel="state", xlabel="time (s)")
        inputs.set(ylabel="input", xlabel="time (s)")

        norms.semilogy(time, np.where(norm > 0, norm, np.nan), color=figures.PURPLE, label="norm")
        if estimate is not None:
            error = np.linalg.norm(estimate - x, axis=1)
            norms.semilogy(
                time, np.where(error > 0, error, np.nan), "k--", label="observer's error"
            )
            norms.legend(loc="lower left")
        norms.yaxis.set_major_formatter("{x:.0e}")
        norms.minorticks_off()
        norms.axhline(1, color=figures.GREY, linestyle=":")
        norms.set(ylabel="norm; dotted: the ellipsoid", xlabel="time (s)")

        seen, name = (x @ claim.surface.C.T, "σ") if claim.surface else (x, "x")
        if seen.shape[1] > 1:
            plane.fill(
                *figures.ellipse(claim.X), facecolor=figures.PALE, edgecolor="black", linewidth=0.6
            )
            plane.plot(*seen[:, :2].T, color=figures.BLUE)
            plane.plot(*seen[0, :2], "o", color=figures.BLUE, markersize=4)
            plane.set(xlabel=f"{name}1", ylabel=f"{name}2", title="the ellipsoid's shadow")
        else:
            plane.axhspan(-np.sqrt(claim.X[0, 0]), np.sqrt(claim.X[0, 0]), color=figures.PALE)
            plane.plot(time, seen, color=figures.BLUE)
            plane.set(xlabel="time (s)", ylabel=name, title="grey: the ellipsoid")
    return sheet
