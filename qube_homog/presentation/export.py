"""Handing a design or a log to another program."""

import io
import math
from pathlib import Path
from typing import Any

import scipy.io

from qube_homog._base.files import write_file
from qube_homog.design.result import Design
from qube_homog.logs.log import Log, wrapped
from qube_homog.parts.estimators.kalman import kalman_matrices
from qube_homog.plants.choosing import MODULES
from qube_homog.plants.design_file import design_document
from qube_homog.presentation.c_export import c_file

VERSION = 2
_MATRICES = "A B D Q X P K K0 G0 G_d Y0 linear_gain mu beta"


def _write_mat(path: Path, kind: str, variables: dict[str, Any]) -> None:
    content = io.BytesIO()
    labelled = {"format": f"qube-homog {kind}", "format_version": float(VERSION), **variables}
    scipy.io.savemat(content, labelled, oned_as="column")
    write_file(path, content.getvalue())


def _additions(design: Design) -> dict[str, Any]:
    """Return a variable for each part that the design has beside its static law."""
    document = design_document(design).model_dump(exclude_none=True)
    names = ("C", "E", "mu_outside", "integral_weight", "surface", "observer", "sampling")
    variables = {name: document[name] for name in names if name in document}
    for module in MODULES.values():
        if (setup := module.setup(design)) and setup.remembers_its_delay:
            period, model, noises = 1 / setup.loop_rate, setup.calibration.parameters, setup.noises
            kind = "filter" if design.observer else noises.kind
            variables |= {"sample_period": period, "estimator": kind}
            if kind == "kalman":
                kalman = kalman_matrices(module.channels, model, period, noises)._asdict()
                variables |= {f"kalman_{name}": matrix for name, matrix in kalman.items()}
                friction = module.friction_voltage(model)
                variables["friction_voltage"] = noises.friction_share * friction
    return variables


def export_design(design: Design, file_format: str, path: Path) -> None:
    if file_format == "c":
        write_file(path, c_file(design))
    else:
        # As 0 and Inf, an absent clamp needs no special case in max(floor, min(ceiling, r)).
        clamps = {
            "norm_floor": design.norm_floor or 0.0,
            "norm_ceiling": design.norm_ceiling or math.inf,
        }
        _write_mat(
            path,
            "design",
            {name: getattr(design, name) for name in _MATRICES.split()}
            | clamps
            | _additions(design),
        )


def export_log(log: Log, path: Path) -> None:
    series = log.series | {"alpha": wrapped(log.alpha)}
    absent = {"theta", "alpha"} - set(log.module.angles)
    _write_mat(path, "log", {name: each for name, each in series.items() if name not in absent})
