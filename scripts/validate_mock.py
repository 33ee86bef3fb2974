"""Put the mock beside the recordings of real Qubes: the table of docs/calibration.md.

python scripts/validate_mock.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.core.qube import COUNT
from qube_homog.identification.analysis import limit_cycle
from qube_homog.identification.fit import fit_logs
from qube_homog.logs.log import Log, wrapped
from qube_homog.logs.reader import read_log
from qube_homog.mock.device import MockDevice
from qube_homog.plants.pendulum.parameters import Parameters, load_calibration
from qube_homog.runtime.measures import rms

Figures = dict[str, float]


def started(parameters: Parameters, seed: int, rate: float, state: list[float]) -> MockDevice:
    device = MockDevice(parameters, seed)
    device.open()
    device.card.task_start(0, 0, rate, 0)
    device.state.x[:], device.state.amplifier_on = state, True
    return device


def swing_figures(time: Array, theta: Array, alpha: Array) -> Figures:
    time, swing = time - time[0], wrapped(alpha - np.pi)
    swing -= np.median(swing[-200:])

    def last(moving: Array) -> float:
        return float(time[moving][-1])

    def period(start: float, end: float) -> float:
        rows = (time > start) & (time < end) & (np.abs(swing) > COUNT / 2)
        rising = time[rows][1:][np.diff(np.sign(swing[rows])) > 0]
        return float(np.mean(np.diff(rising)))

    arm_rests = last(np.abs(theta - theta[-1]) > 1.5 * COUNT)
    pendulum_rests = last(np.abs(swing) > 1.5 * COUNT)
    return {
        **{f"swing last above {size} rad, s": last(np.abs(swing) > size) for size in (1, 0.5, 0.1)},
        "arm at rest from, s": arm_rests,
        "pendulum at rest from, s": pendulum_rests,
        "period with the arm moving, s": period(
            last(np.abs(swing) > 0.35), last(np.abs(swing) > 0.1)
        ),
        "period with the arm stuck, s": period(arm_rests + 0.2, pendulum_rests),
    }


def free_swing(log: Log, parameters: Parameters) -> tuple[Figures, Figures]:
    """Release the mock from the log's first state, with the cable relaxed where the arm ends."""
    fits = [
        np.polyfit(log.time[:12] - log.time[0], angle[:12], 3) for angle in (log.theta, log.alpha)
    ]
    device = started(parameters, 0, 1 / log.step, [fit[k] for k in (3, 2) for fit in fits])
    device.state.cable_rest = log.theta[-1]
    angles = np.array([device.exchange(0.0) for _ in log.time]) * COUNT
    simulated = swing_figures(log.time, -angles[:, 0], angles[:, 1] + np.pi)
    return swing_figures(log.time, log.theta, log.alpha), simulated


def cycle_figures(time: Array, theta: Array, alpha: Array, voltage: Array) -> Figures:
    quiet = (time >= 1.5) & (time < 4)
    cycle = limit_cycle(time[quiet], theta[quiet], wrapped(alpha[quiet]))
    return {
        "arm, counts peak to peak": cycle["theta_peak_to_peak"] / COUNT,
        "period, s": cycle["period"] or np.nan,
        "pendulum, counts peak to peak": cycle["alpha_peak_to_peak"] / COUNT,
        "voltage RMS, V": rms(voltage[quiet]),
    }


def balancing(parameters: Parameters) -> Figures:
    """Return medians over 48 seeds under the PRBS file's controller, in its raw signs at 500 Hz."""
    runs = []
    for seed in range(48):
        device = started(parameters, seed, 500.0, [0, 0.02, 0, 0])
        angles, speeds, volts, rows = np.array([0, 0.02]), np.zeros(2), 0.0, []
        for sample in range(2000):
            before, angles = angles, (device.exchange(volts) + np.array([0, 1024])) * COUNT
            speeds = (speeds + 50 * (angles - before)) / 1.1
            volts = float(np.clip(angles @ [6, 30] + speeds @ [1.8, 2.5], -10, 10))
            rows.append([2e-3 * sample, *angles, volts])
        runs.append(cycle_figures(*np.array(rows).T))
    return {name: float(np.nanmedian([run[name] for run in runs])) for name in runs[0]}


def validate(folder: Path) -> dict[str, tuple[Figures, Figures]]:
    """Return the measured and the simulated figures of each comparison."""
    default = load_calibration().parameters
    prbs = read_log(folder / "servo1_balance_prbs.csv")
    fitted = fit_logs([prbs], default).values
    own = Parameters(**{name: fitted[name] for name in Parameters.model_fields})
    measured = cycle_figures(prbs.time, prbs.theta, prbs.alpha, prbs.series["voltage"])
    return {
        "fall": free_swing(read_log(folder / "servo2_fall_from_upright.csv"), default),
        "decay": free_swing(read_log(folder / "servo2_free_decay.csv"), default),
        "balance, default calibration": (measured, balancing(default)),
        "balance, that file's calibration": (measured, balancing(own)),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for title, (real, mock) in validate(Path(sys.argv[1])).items():
        print(f"{title:38} real    mock")
        for name in real:
            print(f"  {name:33} {real[name]:7.3f} {mock[name]:7.3f}")
