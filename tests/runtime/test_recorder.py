import numpy as np

from qube_homog.runtime.recorder import Digest, format_rows


def test_the_compiled_formatter_writes_what_python_would():
    rows = np.random.default_rng(0).normal(size=(3000, 4)) * np.logspace(-8, 5, 3000)[:, None]
    decimals, text = np.array([0, 3, 6, 9]), np.empty(rows.size * 22, np.uint8)
    lines = text[: format_rows(rows, decimals, text)].tobytes().decode().splitlines()
    for line, row in zip(lines, rows, strict=True):
        written = np.array(line.split(","), float)
        assert (np.abs(written - row) <= 0.52 * 10.0**-decimals).all()
    assert lines[0].startswith("0,0.000,0.000000,")


def test_the_digest_stays_small_and_keeps_a_single_spike():
    digest, rows = Digest(1e-3, ["time", "theta"]), np.zeros((9973, 2))
    for block in range(100):
        rows[:, 0] = block * len(rows) + np.arange(len(rows))
        rows[5, 1] = block == 40
        digest.add(rows)
    outline = digest.outline
    assert len(outline["time"]) < 70000
    assert abs(outline["time"][outline["theta"].argmax()] - 40 * len(rows)) < 100
    np.testing.assert_array_equal(digest.tail["time"], np.arange(987300, 997300))
