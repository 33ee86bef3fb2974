"""Run on the C plant of the tests, which shares no code with the mock: docs/performance.md."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import qube_homog as qh
from qube_homog.experiments.tuning.ensemble import Plants
from qube_homog.plants.pendulum.parameters import Parameters
from qube_homog.plants.pendulum.real_qubes import unit_with

STANDIN = Path(__file__).resolve().parent.parent / "tests/standin"


def plug_in(plant: Parameters, library: Path) -> None:
    values = {
        "ARM": plant.arm_inertia / 2.8e-4,
        "PENDULUM": plant.pendulum_inertia / 1.25e-4,
        "COUPLING": plant.coupling / 1.3e-4,
        "MOTOR": plant.torque_per_volt * 8.4 / 0.037,
        "FRICTION": plant.arm_friction,
        "DEAD_BAND": plant.dead_band,
        "CABLE": plant.cable_stiffness,
        "DELAY": plant.delay,
        "LIBRARY": library,
        "LOG": library.with_suffix(".log"),
    }
    os.environ.update({f"STANDIN_{name}": str(value) for name, value in values.items()})
    for name in [name for name in sys.modules if name.split(".")[0] == "quanser"]:
        del sys.modules[name]


def measures(controller: str, reference: str, plant: Parameters, built: Path) -> list[float]:
    """Return the settling time, the peak voltage, and the arm's RMS at the end in mrad."""
    folder = Path(tempfile.mkdtemp(dir=built.parent))
    plug_in(plant, Path(shutil.copy(built, folder)))  # a copy of the library is a fresh card
    run = qh.run(controller, backend="quanser", reference=reference, out=folder / "run")
    if not run.balanced:
        return [np.inf] * 3
    error, start = run.theta - 0.55, np.argmax(run.reference != 0)
    return [
        run.time[np.abs(error) > 0.02][-1] - run.time[start],
        np.abs(run.voltage[start:]).max(),
        1e3 * np.sqrt(np.mean(error[-4000:] ** 2)),
    ]


if __name__ == "__main__":
    sys.path.insert(0, str(STANDIN))
    with tempfile.TemporaryDirectory() as temporary:
        built = Path(temporary, "libhil.so")
        command = ["cc", "-O2", "-shared", "-fPIC", f"{STANDIN}/hil.c", "-o", str(built), "-lm"]
        subprocess.run(command, check=True)
        for name in ("homogeneous", "tuned-linear", "vendor"):
            for reference in ("step:0.55", "move:0.55"):
                cases = Plants(unit_with()).unseen(16)
                rows = [measures(name, reference, case.plant, built) for case in cases]
                falls = np.isinf(rows).any(axis=1).sum()
                print(name, reference, np.median(rows, axis=0).round(2), f"falls: {falls}")
