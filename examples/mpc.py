"""A small MPC at 100 Hz that tracks a path and logs its cost, compared fairly with the default."""

import numpy as np
from scipy.linalg import block_diag, cholesky, expm, solve_discrete_are
from scipy.optimize import lsq_linear

import qube_homog as qh

RATE = 100  # Hz


def path(t: float) -> float:
    """Return the arm's reference, t seconds after the swing-up began."""
    return float(0.3 * np.sin(1.5 * t) + 0.1 * np.sin(5 * t))


class Mpc:
    """Minimises the predicted cost of 20 steps, with each correction within 6 V.

    Its x is the state's distance from the planned motion, whose own voltage the loop adds.
    """

    signal_names = ("cost", "active limits")

    def __init__(self, steps: int = 20, limit: float = 6.0) -> None:
        A, B = qh.qube_model()
        F, G = np.hsplit(expm(np.block([[A, B], [np.zeros((1, 5))]]) / RATE)[:4], [4])
        Q, R = np.diag([40, 10, 0.3, 0.1]), np.eye(1)
        weights = block_diag(*[Q] * (steps - 1), solve_discrete_are(F, G, Q, R), np.eye(steps))
        # The predicted states, and then the inputs, are from_state @ x + from_inputs @ u.
        powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
        effects = [[powers[k - j] @ G * (j <= k) for j in range(steps)] for k in range(steps)]
        root, self.limit = cholesky(weights), limit
        self.from_state = root @ np.vstack([*powers[1:], np.zeros((steps, 4))])
        self.from_inputs = root @ np.vstack([np.block(effects), np.eye(steps)])

    def __call__(self, x: np.ndarray, signals: np.ndarray) -> float:
        limits = -self.limit, self.limit
        plan = lsq_linear(self.from_inputs, -self.from_state @ x, limits, method="bvls")
        signals[:] = 2 * plan.cost, np.count_nonzero(plan.active_mask)
        return float(plan.x[0])


if __name__ == "__main__":
    run = qh.run(Mpc, controller_rate=RATE, reference=path, plant="real_qubes")
    print(run)
    print(f"The cost at the end is {run.signals['cost'][-1]:.3g}.")
    run.plot("mpc.png")

    # Both get the same plants, the same path, the same estimator and the same rate.
    result = qh.compare(
        {"default": "homogeneous", "mpc": Mpc},
        reference=path,
        estimator="kalman",
        controller_rate=RATE,
        plant="real_qubes",
    )
    print(result)
    result.plot("mpc_compared.png")
