"""The least invariant ellipsoid of an unstable plant with two inputs and a limit on u."""

import numpy as np

import qube_homog

A = np.array([[0.0, 1.0, 0.0], [2.0, 0.0, 1.0], [0.0, 1.0, -1.0]])
B = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
design = qube_homog.least_trace_design(
    (A, B), mu=-0.5, max_pole_radius=20, max_input=1.0, D=0.5 * B
)

certificate = design.certificate
print("bound on each state:", certificate.state_bounds.round(4))
print(f"bound on the input: {certificate.input_bound:.3f}")
print("attractive for", certificate.degrees.attractivity)
