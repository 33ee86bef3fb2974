"""The columns of a run's log, with their decimals."""

import re
from collections.abc import Sequence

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


def signal_columns(names: Sequence[str]) -> dict[str, str]:
    """Return the column for each of a controller's signals: its name, where that is a safe one."""
    columns: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        taken = {*COLUMNS, *map(str.lower, columns.values())}
        is_plain = re.fullmatch(r"(?!signal_\d)[a-z]\w{0,31}", name, re.ASCII | re.IGNORECASE)
        columns[name] = name if is_plain and name.lower() not in taken else f"signal_{number}"
    return columns
