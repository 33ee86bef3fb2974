"""However a run ends, its figure shows what was logged."""

import numpy as np
import pytest

import qube_homog as qh
from qube_homog.mock.faults import FAULT_NAMES, OF_THE_PENDULUM
from tests.support import STOPS

FAULTS = sorted(STOPS.keys() - {"read-blocks"})
CASES = [
    {"module": "disc"},
    {"fault": "motor-dead"},
    {"voltage": "sine:0.5:1"},
    {"module": "disc", "voltage": "step:2"},
    {"module": "disc", "reference": "sine:1:1", "controller": "vendor"},
    {"reference": "move:0.5", "controller": lambda x: np.dot([2, -35, 1.5, -3], x)},
    {"plant": {"arm_inertia": 1.9e-4}, "loop_rate": 500},
    {"duration": 0.001},
    *({"fault": name} for name in FAULTS),
    *({"fault": n, "module": "disc"} for n in FAULTS if FAULT_NAMES[n] not in OF_THE_PENDULUM),
]


@pytest.mark.mostly_slow(quick=4)
@pytest.mark.parametrize("options", CASES, ids=lambda each: " ".join(map(str, each.values()))[:30])
def test_the_first_angle_and_the_voltage_are_drawn(options):
    run = qh.run(**options)
    drawn = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in run.plot().axes[::-1]}
    part = "disc" if run.module == "disc" else "arm"
    np.testing.assert_array_equal(drawn[f"{part} θ (rad)"], run.theta)
    np.testing.assert_array_equal(drawn["voltage (V)"], run.voltage)
