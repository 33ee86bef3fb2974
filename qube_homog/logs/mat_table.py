"""MAT files: plain vectors, a matrix, or Simulink's structure with time."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import require_file
from qube_homog.logs.log import MOST_BYTES, Table, require_few_rows
from qube_homog.logs.names import parse_name


def _columns(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict) and "signals" in value:
        yield from _columns("time", value.get("time"))
        signals = value["signals"]
        alone = isinstance(signals, dict)
        for signal in [signals] if alone else signals:
            labels = (signal.get("label"), signal.get("title"), name if alone else "")
            texts = [label.strip("<> ") for label in labels if isinstance(label, str) and label]
            known = [text for text in texts if parse_name(text)[0]]
            yield from _columns([*known, *texts, ""][0], signal.get("values"))
    elif isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _columns(name if key.lower() in ("data", "values") else key, item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2 and min(value.shape) <= 100:
            matrix = value if value.shape[0] < value.shape[1] else value.T
            # A scope saves one signal as the two columns time and value.
            is_scope = len(matrix) == 2 and parse_name(name)[0] and (np.diff(matrix[0]) > 0).all()
            yield from zip(("time", name) if is_scope else [""] * len(matrix), matrix, strict=True)


def _listed_names(variables: dict[str, Any], count: int) -> list[str] | None:
    """Return a cell array of text that names each column of a matrix."""
    for value in variables.values():
        is_list = isinstance(value, list | np.ndarray) and len(value) == count
        if is_list and all(isinstance(item, str) for item in value):
            return [str(item).strip() for item in value]
    return None


def read_mat_table(path: Path) -> Table:
    require_file(path, MOST_BYTES)
    try:
        shapes = [shape for _, shape, _ in scipy.io.whosmat(path)]
        require_few_rows(path, max((max(*s, math.prod(s) / 16) for s in shapes), default=0))
        variables = scipy.io.loadmat(path, simplify_cells=True)
        found = list(_columns("", variables))
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 (SciPy raises many kinds for a damaged file)
        cause = "it is a version 7.3 file" if isinstance(error, NotImplementedError) else error
        raise InputError(f"Cannot read {path}: {cause}. In MATLAB, save it with -v7.") from None
    if not found:
        raise InputError(
            f"{path} holds no numeric vectors. Save the signals as arrays or as a structure with "
            "time; timeseries and dataset objects cannot be read outside MATLAB."
        )
    named = [column for name, column in found if parse_name(name)[0]]
    length = Counter(map(len, named or [column for _, column in found])).most_common(1)[0][0]
    times = [column for name, column in found if parse_name(name)[0] == "time"]
    uneven = any(len(column) != length for column in named)
    if uneven or any(not np.allclose(time, times[0], rtol=0, atol=1e-9) for time in times[1:]):
        raise InputError(f"The signals in {path} have different times. Log them on one time base.")
    kept = [
        (name, column)
        for name, column in found
        if len(column) == length and (parse_name(name)[0] != "time" or column is times[0])
    ]
    names = [name for name, _ in kept]
    if not any(names):
        names = _listed_names(variables, len(names)) or names

    def load(columns: list[int]) -> Array:
        return np.column_stack([kept[index][1] for index in columns]).astype(float)

    return Table(names, list(range(len(names))), load, [])
