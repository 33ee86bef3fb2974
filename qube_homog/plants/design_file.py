"""The design file."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np

from qube_homog._base.arrays import as_matrix
from qube_homog._base.documents import Number, Positive, Rows, Schema, plain, read_document, to_json
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.files import write_file
from qube_homog.design.proving.additions import Sampling, Surface
from qube_homog.design.proving.observer import Observer
from qube_homog.design.result import Design
from qube_homog.plants.disc.parameters import DiscCalibration
from qube_homog.plants.pendulum.setup import QubeSetup


class _Surface(Schema):
    A: Rows
    B: Rows
    D: Rows
    C: Rows
    K: Rows


class _Observer(Schema):
    C: Rows
    L: Rows
    L0: Rows
    G0: Rows
    nu: Number
    nu_outside: Number | None = None
    floor: Number | None = None
    ceiling: Number | None = None
    input_offsets: bool = False
    output_offsets: tuple[int, ...] = ()
    noise: Number = 0.0
    F: Rows | None = None
    beta: Number | None = None


class _Sampling(Schema):
    method: str
    period: Positive


_PARTS: dict[str, Any] = {
    "surface": (_Surface, Surface),
    "observer": (_Observer, Observer),
    "sampling": (_Sampling, Sampling),
}


class DesignFile(Schema):
    """The content of design.json."""

    format: Literal["qube-homog design"] = "qube-homog design"
    version: Literal[1, 2, 3, 4] = 4
    mu: Number
    beta: Number
    norm_floor: Number | None
    norm_ceiling: Number | None
    max_pole_radius: Positive | None = None
    max_input: Positive | None = None
    A: Rows
    B: Rows
    D: Rows
    Q: Rows
    X: Rows
    K: Rows
    K0: Rows
    G0: Rows
    G_d: Rows
    C: Rows | None = None
    E: Rows | None = None
    mu_outside: Number | None = None
    integral_weight: Rows | None = None
    surface: _Surface | None = None
    observer: _Observer | None = None
    sampling: _Sampling | None = None
    qube: QubeSetup | None = None
    disc: DiscCalibration | None = None


_CONTENT = [name for name in DesignFile.model_fields if name not in ("format", "version")]


def design_document(design: Design) -> DesignFile:
    values = {name: getattr(design, name) for name in _CONTENT}
    for name, (schema, _) in _PARTS.items():
        if part := values[name]:
            values[name] = plain({key: getattr(part, key) for key in schema.model_fields})
    return DesignFile.model_validate(
        {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in values.items()}
    )


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write `design` to `path` as JSON, with every digit.

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    write_file(Path(path), to_json(design_document(design)))


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read the design file at `path`, and recheck it.

    Raises
    ------
    InputError
        If the file is missing or malformed, or (as DesignError) the design fails a check.
    """
    document = read_document(DesignFile, Path(path))
    try:
        values = {name: getattr(document, name) for name in _CONTENT if name != "G_d"}
        for name, (_, kind) in _PARTS.items():
            values[name] = values[name] and kind(**dict(values[name]))
        design = Design(**values)
        stored = as_matrix("G_d", document.G_d, *design.A.shape)
        if np.abs(stored - design.G_d).max() > 1e-9 * np.abs(design.G_d).max():
            raise DesignError("G_d is not I + mu G0. To change mu, design again.")
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return design
