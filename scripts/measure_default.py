"""Measure the default design against the vendor's: the figures of docs/performance.md."""

import numpy as np

from qube_homog._base.documents import to_json
from qube_homog.control.state import Feedback
from qube_homog.experiments.rig import contender
from qube_homog.experiments.tuning.ensemble import largest_upset, trial
from qube_homog.experiments.tuning.evaluation import against_vendor, unseen_cases
from qube_homog.mock.device import MockDevice
from qube_homog.qube.defaults import runnable_design
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.simulation import simulate

design, setup = runnable_design(None, None)
ours = contender("homogeneous", design, setup)
nominal = setup.calibration.parameters
cases = unseen_cases(nominal, 200)
report: dict[str, object] = {
    name: against_vendor(contender(name, design, setup), cases)
    for name in ("homogeneous", "linear", "tuned-linear", "vendor-kalman")
}
report["homogeneous, spread 25 %"] = against_vendor(ours, unseen_cases(nominal, 200, 0.25))

offsets = [
    trial(
        case._replace(zero_error=6 * (-1) ** case.seed), ours.constants, ours.feedback
    ).theta_offset
    for case in cases
]
report["arm offset under a 6-count zero error"] = {
    "median": np.median(offsets),
    "worst": max(offsets),
}

for kind in ("tap", "pulse"):
    units = [case._replace(**{kind: (-1) ** case.seed}) for case in cases]
    own, vendors = (
        np.array([largest_upset(case, ours.constants, feedback) for case in units])
        for feedback in (ours.feedback, Feedback.VENDOR)
    )
    report[f"largest {kind} survived"] = {
        "median": np.median(own),
        "vendor_median": np.median(vendors),
        "worst_ratio": (own / vendors).min(),
        "plants_below_vendor": (own < vendors).sum(),
    }

devices = [MockDevice(case.plant, case.seed) for case in cases]
runs = [simulate(device, ours.constants, Settings(duration=30), log=False) for device in devices]
times = [run.memory.first_catch - run.memory.task_start for run in runs]
report["swing-up"] = {
    "stayed_up": sum(run.stayed_up for run in runs),
    "median_time": np.median(times),
    "longest_time": max(times),
    "widest_arm": max(device.state.widest_arm for device in devices),
}
print(to_json(report))
