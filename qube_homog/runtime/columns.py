"""The columns of a run's log, with their decimals."""

from qube_homog._base.arrays import Array

Columns = dict[str, Array]
COLUMNS = {
    "time": 3,
    "theta": 9,
    "alpha": 9,
    "voltage": 6,
    "reference": 6,
    "norm": 5,
    "mode": 0,
    "controller": 0,
    "host_time": 7,
    "compute_time": 9,
    "theta_estimate": 6,
    "alpha_estimate": 6,
    "theta_dot": 4,
    "alpha_dot": 4,
    "true_theta": 6,
    "true_alpha": 6,
    "true_theta_dot": 4,
    "true_alpha_dot": 4,
}
TIMING, ESTIMATE, TRUTH = (
    list(COLUMNS)[first:last] for first, last in ((8, 10), (10, 14), (14, 18))
)
