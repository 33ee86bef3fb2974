"""Upgrade a lab's own LQR gain for the Qube. This one needs python-control."""

import control
import numpy as np

import qube_homog

A, B = qube_homog.qube_model()  # or qube_model("calibration.toml")
plant = control.ss(A, B, np.eye(4), 0)
K, _, _ = control.lqr(plant, np.diag([10.0, 30.0, 0.1, 0.1]), 1.0)

# python-control's gain is for u = -Kx, and ours for u = +Kx.
design = qube_homog.upgrade_gain(plant, -K, mu=-0.7, D=0.5 * B, norm_floor=0.6, norm_ceiling=1)

print(f"delay margin at 1 kHz: {1e3 * design.delay_margin(1e-3):.1f} ms")
qube_homog.save_design(design, "lqr_design.json")
print("try it with: qube-homog run --design lqr_design.json")
