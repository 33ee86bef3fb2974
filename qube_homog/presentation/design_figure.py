"""A design: the level sets of its norm, and its poles at each of them."""

import numpy as np
from scipy.linalg import expm

from qube_homog.design.claim import Claim
from qube_homog.homogeneity.law import Controller
from qube_homog.presentation import figures


def draw_design(claim: Claim, controller: Controller) -> figures.Sheet:
    norms = sorted({claim.norm_floor or 0.5, 1.0, claim.norm_ceiling or 2.0})
    with figures.figure(2.8, f"Design with μ = {claim.mu:g}") as sheet:
        shapes, poles = sheet.subplots(1, 2)
        for norm, colour, marker in zip(
            norms, (figures.BLUE, "black", figures.ORANGE), "ox+", strict=False
        ):
            dilation = expm(np.log(norm) * claim.G_d)
            outline = figures.ellipse(np.pad(dilation @ claim.X @ dilation.T, (0, 1)))
            shapes.plot(*outline, color=colour, linestyle="-" if norm == 1 else "--")
            values = np.linalg.eigvals(claim.A + claim.B @ controller.frozen_gain(norm))
            poles.plot(
                values.real,
                values.imag,
                marker,
                color=colour,
                fillstyle="none",
                label=f"r = {norm:.3g}",
            )
        shapes.set(title="level sets, projected", xlabel="x₁", ylabel="x₂")
        poles.set(title="poles, frozen at r", xlabel="real part (1/s)", ylabel="imaginary part")
        sheet.legend(loc="outside lower center", ncols=3)
    return sheet
