"""Levant's differentiator against the Kalman filter, under one law and three sizes of noise."""

import matplotlib.pyplot as plt
import numba
import numpy as np

import qube_homog as qh

A, B = qh.qube_model()
SIZES = [1.0, 3.0, 6.0]  # mrad of noise; one count of an encoder is 3.1


@numba.njit  # type: ignore[untyped-decorator]
def levant(angles: np.ndarray, voltage: float, dt: float, memory: np.ndarray) -> np.ndarray:
    x = memory[:4]  # θ, α, θ′, α′
    if abs(angles[1] - x[1]) > 1:  # α has wrapped
        x[1] = angles[1]
    is_up = abs(angles[1]) < 0.3  # only there does the linear model hold
    expected = is_up * ((A[2:] * x).sum(axis=1) + B[2:, 0] * voltage)
    bound, error = 30.0 if is_up else 300.0, x[:2] - angles  # rad/s² that the model may miss
    x[:2] += dt * (x[2:] - 1.5 * np.sqrt(bound * np.abs(error)) * np.sign(error))
    x[2:] += dt * (expected - 1.1 * bound * np.sign(error))
    return x


entries = {"Kalman": qh.Controller(estimator="kalman"), "Levant": qh.Controller(estimator=levant)}
results = [qh.compare(entries, noise=1e-3 * size, spread=0.1, trials=8) for size in SIZES]
print(*results, "Only the Kalman filter also cancels friction and disturbance.", sep="\n\n")
figure, panels = plt.subplots(2, sharex=True, layout="constrained")
for axes, measure in zip(panels, ("theta_l2", "voltage_l2"), strict=True):
    for name in entries:
        trials = np.array([each.values(measure)[name] for each in results])
        axes.errorbar(SIZES, np.nanmean(trials, 1), np.nanstd(trials, 1), fmt="o-", label=name)
panels[0].set(ylabel="arm (rad √s)", title="L² norms: mean and deviation, 8 simulated plants")
panels[1].set(ylabel="voltage (V √s)", xlabel="noise (mrad)")
panels[0].legend()
figure.savefig("levant.png")
