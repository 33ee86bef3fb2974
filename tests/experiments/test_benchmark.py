"""That the benchmark compares like with like. Its times are not asserted."""

import shutil
import time
from contextlib import nullcontext

import numba
import numpy as np
import pytest

from qube_homog.experiments import benchmark, lateness
from qube_homog.experiments.benchmark import count_allocations


@pytest.mark.slow
def test_all_three_laws_agree_and_the_step_allocates_nothing(cli, monkeypatch):
    monkeypatch.setattr(benchmark, "_QUICK_SECONDS", 0.5)
    result = cli("bench", "--json").json
    assert result["tick_allocations"] == 0
    assert result["difference_from_scipy"] < 1e-9
    if shutil.which("cc"):
        assert result["difference_from_c"] < 1e-9
    assert {"law_ns", "c_law_ns", "scipy_law_ns"} <= result.keys()
    assert all(spread["median"] >= 0 for spread in result["lateness_us"].values())


def test_the_allocation_counter_does_count():
    allocate = numba.njit(lambda n: np.ones(n))
    allocate(3)
    assert count_allocations(lambda: [allocate(3) for _ in range(5)]) == 5


def test_garbage_churns_once_the_card_has_started_and_no_step_seems_early(monkeypatch, homogeneous):
    armed, churned = [], []
    monkeypatch.setattr(
        lateness, "_churning_garbage", lambda: nullcontext(churned.append(armed[:]))
    )
    start = lateness.MockDevice.start
    monkeypatch.setattr(
        lateness.MockDevice, "start", lambda self: (start(self), armed.append(True))
    )
    stop = lateness.MockDevice.stop
    monkeypatch.setattr(lateness.MockDevice, "stop", lambda self: (time.sleep(0.3), stop(self)))
    assert lateness._control_loop(homogeneous, 1e-3, 0.1)[0].min() > -1e-6
    assert churned == [[True]]
