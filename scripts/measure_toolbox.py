"""Run each design of examples/toolbox on the mock: the table of docs/toolbox.md."""

from pathlib import Path

import numpy as np

import qube_homog as qh
from qube_homog.plants.spec import design_from_file

STEP, STEP_START = 0.55, 6.2
SPECIFICATIONS = sorted(
    (Path(__file__).resolve().parent.parent / "examples/toolbox").glob("*.toml")
)


def measures(design: qh.Design, seed: int) -> list[float]:
    run = qh.run(design, duration=12, reference=f"step:{STEP}", plant="real_qubes", seed=seed)
    if not run.balanced:
        return [np.inf] * 4
    late, after = run.time > run.time[-1] - 3, run.time > STEP_START
    error = run.theta - run.reference
    return [
        1e3 * np.sqrt(np.mean(error[late] ** 2)),
        np.sqrt(np.mean(run.voltage[late] ** 2)),
        run.time[np.abs(error) > 0.05][-1] - STEP_START,
        np.abs(run.voltage[after]).max(),
    ]


print(
    "| Design | Arm at rest, mrad | Voltage at rest, V | Step to 50 mrad, s | Its peak, V | Falls |"
)
print("| --- " * 6 + "|")
for path in (None, *SPECIFICATIONS):
    made = design_from_file(path, None)[0]
    rows = np.array([measures(made, seed) for seed in range(100, 200)])
    worst = np.where(np.isfinite(rows), rows, 0).max(axis=0)
    pairs = zip(np.median(rows, axis=0), worst, strict=True)
    cells = " | ".join(f"{median:.2g} ({most:.2g})" for median, most in pairs)
    print(f"| {path.stem if path else 'default'} | {cells} | {np.isinf(rows[:, 0]).sum()} |")
