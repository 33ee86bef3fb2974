"""Fit simulated logs whose voltage is wrong in some way, and count the results that mislead.

    python scripts/check_calibrations.py [LOGS_OF_EACH_KIND]

A result misleads if it has no warning, and a value is over three deviations from the truth.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.qube import COUNT
from qube_homog.identification.calibrate import doubts
from qube_homog.identification.fit import fit_logs
from qube_homog.logs.reader import read_log
from qube_homog.mock.device import MockDevice
from qube_homog.plants.pendulum.parameters import Parameters, load_calibration
from qube_homog.plants.pendulum.real_qubes import drawn

JUDGED = (
    "arm_inertia",
    "pendulum_inertia",
    "coupling",
    "torque_per_volt",
    "arm_damping",
    "arm_friction",
    "cable_stiffness",
)
Random = np.random.Generator
# From the voltage that was meant: the one that reaches the motor, and the one that is logged.
KINDS: dict[str, Callable[[Array, Random], tuple[Array, Array | None]]] = {
    "right": lambda v, _: (v, v),
    "missing": lambda v, _: (v, None),
    "logged as 0": lambda v, _: (v, 0 * v),
    "scaled": lambda v, random: (v, v * random.choice([1 / 50, 1 / 24, 0.1, 0.2, 0.5, 2, 41.67])),
    "delayed": lambda v, random: (np.roll(v, random.integers(1, 8)), v),
    "saturated": lambda v, random: (
        v.clip(*np.abs(v).max() * random.uniform(0.5, 0.9) * np.array([-1, 1])),
        v,
    ),
}


def _voltage(time: Array, random: Random) -> Array:
    size, rate = random.uniform(0.6, 2.0), random.uniform(6, 16)
    shapes = (
        np.sin(4 * time + random.uniform(0.3, 1.5) * time**2),
        0.7 * np.sign(np.sin(rate * time)),
        0.5 * (np.sin(rate * time) + np.sin(random.uniform(18, 35) * time)),
        np.sin(rate * time) * np.exp(-time / 6),
        random.choice([-0.7, 0.7], 200)[(time / 0.08).astype(int)],
    )
    return np.asarray(size * shapes[random.integers(len(shapes))])


def write_log(kind: str, seed: int, path: Path) -> Parameters:
    random = np.random.default_rng(seed)
    plant, step = drawn(random).plant, random.choice([2e-3, 4e-3])
    time = np.arange(0, random.uniform(8, 15), step)
    applied, logged = KINDS[kind](_voltage(time, random), random)
    device = MockDevice(plant, seed)
    device.open(step)
    device.start()
    device.card.watchdog_stop()
    counts = np.array([device.exchange(0.0), *map(device.exchange, applied[:-1])])
    columns = [time, COUNT * counts, *([] if logged is None else [logged])]
    header = "time,theta,alpha" + ",u" * (logged is not None)
    np.savetxt(path, np.column_stack(columns), "%.9g", ",", header=header, comments="")
    return plant


def outcome(kind: str, seed: int) -> str:
    prior = load_calibration().parameters
    with tempfile.TemporaryDirectory() as folder:
        truth = dict(write_log(kind, seed, path := Path(folder, "log.csv")))
        try:
            log = read_log(path, command="calibrate")
            fit = fit_logs([log], prior)
        except InputError:
            return "refused"
    if log.warnings or doubts(fit, prior):
        return "warned"
    told = [name for name in JUDGED if name in fit.uncertainty]
    if wrong := [n for n in told if abs(fit.values[n] - truth[n]) > 3 * fit.uncertainty[n]]:
        return f"MISLEADS in {wrong[0]}"
    return "right" if "arm_inertia" in told else "right, without the arm's inertia"


if __name__ == "__main__":
    for each in KINDS:
        found = Counter(outcome(each, seed) for seed in range(int(([*sys.argv[1:], "50"])[0])))
        print(f"{each}: {dict(found)}")
