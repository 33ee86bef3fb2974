import os
from pathlib import Path

import numpy as np
import pytest

from qube_homog.control.task import Task
from qube_homog.mock.device import MockDevice
from qube_homog.runtime.simulation import simulate
from tests.logs.support import HEADER
from tests.support import between


@pytest.fixture(scope="session")
def truth(parameters, homogeneous):
    """A swing-up and a catch at 500 Hz, as the columns t, θ, α, V."""
    run = between(simulate(MockDevice(parameters), homogeneous, Task(duration=5)), 0, 5)
    return np.column_stack([run[name][::2] for name in HEADER.split(",")])


@pytest.fixture(scope="session")
def faulty_logs():
    folder = Path(os.environ.get("QUBE_LOGS", ""))
    if not (folder / "two_streams.csv").exists():
        pytest.skip("QUBE_LOGS does not name the folder of sample logs (docs/logs.md)")
    return folder
