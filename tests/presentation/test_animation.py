import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

import qube_homog as qh
from qube_homog.presentation import geometry


def blue_centre(theta, alpha):
    faces = [
        corners for corners, (red, _, blue) in geometry.polygons(theta, alpha) if blue > 3 * red
    ]
    return np.vstack(faces).mean(axis=0)


def test_the_pendulum_lags_behind_an_arm_that_sets_off():
    moved, leaning = (blue_centre(*angles) - blue_centre(0, 0) for angles in ((0.1, 0), (0, 0.1)))
    assert moved[0] * leaning[0] < 0
    assert blue_centre(0, 0)[1] > 0 > blue_centre(0, np.pi)[1]


def test_runs_play_side_by_side(cli):
    for name in ("homogeneous", "vendor"):
        qh.run(name, duration=4, out=name)
    assert cli("animate", "homogeneous", "vendor", "--speed", 10).code == 0
    with Image.open("animation.gif") as film:
        assert film.n_frames in (10, 11)
        heights = []
        for frame in (0, film.n_frames - 1):
            film.seek(frame)
            red, _, blue = np.array(film.convert("RGB"), float)[:250].transpose(2, 0, 1)
            rows, columns = np.nonzero(blue > 3 * red + 20)
            assert columns.min() < film.width / 2 < columns.max()
            heights.append(rows.mean())
    assert heights[1] < heights[0] - 40
    cli("animate", "vendor", "--out", "film.avi").assert_refused(".gif")
    cli("animate", "vendor", "--start", 99).assert_refused("Nothing lies")


def test_an_mp4_needs_ffmpeg(cli, monkeypatch):
    qh.run(duration=1, out="run")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        cli("animate", "run", "--out", "film.mp4").assert_refused("ffmpeg")
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    assert cli("animate", "run", "--speed", 4, "--out", "film.mp4").code == 0
    subprocess.run(
        ["ffmpeg", "-v", "error", "-xerror", "-i", "film.mp4", "-f", "null", "-"], check=True
    )
