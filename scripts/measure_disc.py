"""Print the figures of docs/disc.md: python scripts/measure_disc.py [REAL_LOG.mat].

With --write, first solve the default design again and store it in calibration/.
"""

import math
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.signal import cont2discrete, lfilter

import qube_homog as qh
from qube_homog._base.arrays import Array
from qube_homog.control.task import Task, parse_reference
from qube_homog.core.qube import COUNT
from qube_homog.mock.device import MockDevice
from qube_homog.plants.disc.defaults import FILE, solved
from qube_homog.plants.disc.parameters import DiscParameters, load_disc_calibration
from qube_homog.plants.disc.plant import DISC
from qube_homog.plants.factory import make_controller
from qube_homog.plants.pendulum import real_qubes
from qube_homog.runtime.simulation import simulate

STEP = Task(4.0, reference=parse_reference("step:1", DISC))
FILTER = [np.ravel(each) for each in cont2discrete(([100, 0], [1, 100]), 2e-3, "bilinear")[:2]]
OTHERS = {
    "a sticky motor": {"friction": 0.155, "static_friction": 0.07, "dead_band": 0.1},
    "a delay of 4 ms": {"delay": 4e-3},
    "gain 16.3, time constant 0.098 s": {"gain": 16.3, "time_constant": 0.098},
    "a Servo 3, compensated by 0.3 V": {"time_constant": 0.093, "dead_band": -0.145},
    "a Servo 3, compensated by 0.65 V": {"time_constant": 0.093, "dead_band": -0.495},
}


def drawn(count: int, seed: int) -> list[DiscParameters]:
    random = np.random.default_rng(seed)
    return [
        DiscParameters(**DiscParameters.values_on_the_motor_of(real_qubes.drawn(random).plant))
        for _ in range(count)
    ]


def steps(given: Any, plants: list[DiscParameters], limit: float = 10.0) -> dict[str, Array]:
    """Return the figures of a step of 1 rad on each plant, with the voltage clipped at `limit`."""
    controller = make_controller(given, module=DISC)
    rows = []
    for seed, plant in enumerate(plants):
        run = simulate(MockDevice(plant, seed), controller, replace(STEP, voltage_limit=limit))
        time = run.columns["time"][:-1] - run.bus.task_start - STEP.reference.start
        error, volts = np.abs(run.columns["theta"][:-1] - 1), run.columns["voltage"][:-1]
        outside = [time[error > band].max() for band in (0.02, 2 * COUNT)]
        times = [each if each < 2 else math.inf for each in outside]
        ends = error[time > 2].max() / COUNT, np.abs(volts[time > 0]).max(), volts[time > 2].std()
        rows.append([*times, *ends, error[time > 0].sum() / 1000])
    names = (
        "s to 20 mrad",
        "s to 2 counts",
        "final counts",
        "peak V",
        "V RMS about its mean",
        "IAE",
    )
    return dict(zip(names, np.array(rows).T, strict=True))


def show(name: str, found: dict[str, Array]) -> None:
    cells = [f"{key} {np.median(each):.3g} ({each.max():.3g})" for key, each in found.items()]
    share = np.mean(found["final counts"] <= 2)
    print(f"{name}: {'; '.join(cells)}; within two counts {share:.0%}")


def best_linear_gain() -> tuple[float, float]:
    """Return the gain with the least integral of the absolute error, of those that keep to 4 V."""
    plants, costs = drawn(40, 1), {}
    for position in (3.0, 3.5, 4.0):
        for speed in np.arange(0.1, 0.26, 0.005).round(3).tolist():
            found = steps([-position, -speed], plants)
            if found["peak V"].max() <= 4.0 + 1e-9:
                costs[-position, -speed] = found["IAE"].mean()
    return min(costs, key=costs.__getitem__)


def replay(reference: Array, law: Callable[[float, float], float]) -> Array:
    """Run a Simulink lab's loop at 500 Hz, on the mock's Servo 3 with the disc."""
    (b0, b1), (_, a1) = FILTER
    with warnings.catch_warnings(action="ignore"), qh.mock_hil(disc=True, step=2e-3):
        from quanser.hardware import HIL

        card, channel = HIL("qube_servo3_usb", "0"), np.zeros(1, np.uint32)
        card.set_card_specific_options(options := "deadband_compensation=0.65", len(options))
        card.write_digital(channel, 1, np.ones(1, np.int8))
        counts, angles, speed = np.zeros(1, np.int32), [0.0], 0.0
        for target in reference:
            card.read_encoder(channel, 1, counts)
            angles.append(float(counts[0]) * COUNT)
            speed = b0 * angles[-1] + b1 * angles[-2] - a1 * speed
            card.write_analog(channel, 1, np.clip([law(target - angles[-1], speed)], -10, 10))
        card.close()
    return np.array(angles[1:])


def against_a_real_log(path: Path) -> None:
    time, reference, real = scipy.io.loadmat(path)["data"]
    mock = replay(reference, lambda error, speed: 5.2 * error - 0.12 * speed)
    edges = np.flatnonzero(np.diff(reference))[:-1] + 1
    for name, angle in (("real", real), ("mock", mock)):
        rises = [0.5 + angle[k : k + 150] * np.sign(reference[k]) for k in edges]
        mean = np.mean(rises, axis=0)
        times = [round(1e3 * float(np.interp(s, mean[:30], time[:30])), 1) for s in (0.1, 0.5, 0.9)]
        print(f"{name}: 10, 50 and 90 % after {times} ms, overshoot {100 * (mean.max() - 1):.1f} %")
    (b0, b1), (_, a1) = FILTER
    volts = (5.2 * (reference - real) - 0.12 * lfilter([b0, b1], [1, a1], real)).clip(-10, 10)
    with tempfile.TemporaryDirectory() as folder:
        rows, log = np.column_stack([time, real, volts]), Path(folder) / "real.csv"
        np.savetxt(log, rows, delimiter=",", header="time,theta,voltage", comments="")
        print(qh.calibrate(log, module="disc"))
    print(f"Greatest difference {np.abs(mock - real).max():.3f} rad")


def main() -> None:
    model = load_disc_calibration()
    if "--write" in sys.argv:
        folder = Path(__file__).resolve().parent.parent / "calibration"
        qh.save_design(solved(model), folder / FILE)
    print("The best linear gain is", best_linear_gain())
    print("On 500 plants, as the median (worst):")
    for name in ("vendor", "tuned-linear", "homogeneous"):
        show(name, steps(name, drawn(500, 0)))
    show("linear, clipped at 4 V", steps("linear", drawn(500, 0), 4.0))
    for name, changes in OTHERS.items():
        show(name, steps("homogeneous", [model.parameters.model_copy(update=changes)] * 20))
    for path in (each for each in sys.argv[1:] if each != "--write"):
        against_a_real_log(Path(path))


if __name__ == "__main__":
    main()
