"""Finite-time control of x'' = u, with a settling time that is known in advance."""

import numpy as np
from scipy.integrate import solve_ivp

import qube_homog

A = np.array([[0.0, 1.0], [0.0, 0.0]])
B = np.array([[0.0], [1.0]])
design = qube_homog.direct_design((A, B), mu=-0.5, rho=1.0)

start = np.array([1.0, 0.0])
bound = design.settling_time(start)
path = solve_ivp(
    lambda _, x: A @ x + B @ design.controller(x), (0, 0.999 * bound), start, rtol=1e-9, atol=1e-12
)

print(f"settles within {bound:.3f} s")
print(f"distance from the origin by then: {np.linalg.norm(path.y[:, -1]):.0e}")
