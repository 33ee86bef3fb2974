"""Writing a log as people do, and reading it back."""

from pathlib import Path

import numpy as np
import scipy.io

from qube_homog.logs.log import ReadOptions, wrapped
from qube_homog.logs.reader import read_log

HEADER = "time,theta,alpha,voltage"


def text(rows, header=HEADER, delimiter=",", form=".12g"):
    lines = [delimiter.join(format(value, form) for value in row) for row in rows]
    return "\n".join([header.replace(",", delimiter)] * bool(header) + lines) + "\n"


def read(content, name="log.csv", **options):
    path = Path(name)
    if isinstance(content, dict):
        scipy.io.savemat(path, content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, ReadOptions(**options))


def assert_same(log, truth, mirrored=False, tolerance=1e-6):
    sign = -1 if mirrored else 1
    np.testing.assert_allclose(log.time - log.time[0], truth[:, 0] - truth[0, 0], atol=1e-6)
    np.testing.assert_allclose(sign * log.theta, truth[:, 1], atol=tolerance)
    np.testing.assert_allclose(wrapped(sign * log.alpha - truth[:, 2]), 0, atol=tolerance)
    np.testing.assert_allclose(sign * log.voltage, truth[:, 3], atol=tolerance)
