"""Handing a design or a log to C and to MATLAB."""

import io
import math
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import scipy.io

from qube_homog._base.files import write_file
from qube_homog._base.version import __version__
from qube_homog.design.result import Design
from qube_homog.homogeneity import law
from qube_homog.logs.log import Log, wrapped

VERSION = 1
_MATRICES = (
    "A",
    "B",
    "D",
    "Q",
    "X",
    "P",
    "K",
    "K0",
    "G0",
    "G_d",
    "Y0",
    "linear_gain",
    "mu",
    "beta",
)


def _literal(value: Any) -> str:
    if np.ndim(value) == 2:
        return "{\n    " + ",\n    ".join(map(_literal, value)) + "\n}"
    if np.ndim(value) == 1:
        return "{" + ", ".join(map(_literal, value.tolist())) + "}"
    return f"({'-' if value < 0 else ''}HUGE_VAL)" if math.isinf(value) else repr(value)


def c_law(design: Design) -> str:
    constants = {name: _literal(value) for name, value in design.controller.law._asdict().items()}
    return Template(Path(__file__).with_name("law.c.in").read_text("utf-8")).substitute(
        constants,
        release=__version__,
        version=VERSION,
        states=design.B.shape[0],
        inputs=design.B.shape[1],
        most_steps=law.MOST_STEPS,
        step_tolerance=law.STEP_TOLERANCE,
        safe_size=law.SAFE_SIZE,
    )


def _write_mat(path: Path, kind: str, variables: dict[str, Any]) -> None:
    content = io.BytesIO()
    labelled = {"format": f"qube-homog {kind}", "format_version": float(VERSION), **variables}
    scipy.io.savemat(content, labelled, oned_as="column")
    write_file(path, content.getvalue())


def export_design(design: Design, file_format: str, path: Path) -> None:
    if file_format == "c":
        write_file(path, c_law(design))
    else:
        # As 0 and Inf, an absent clamp needs no special case in max(floor, min(ceiling, r)).
        clamps = {
            "norm_floor": design.norm_floor or 0.0,
            "norm_ceiling": design.norm_ceiling or math.inf,
        }
        _write_mat(path, "design", {name: getattr(design, name) for name in _MATRICES} | clamps)


def export_log(log: Log, path: Path) -> None:
    _write_mat(path, "log", {**log.series, "alpha": wrapped(log.alpha)})
