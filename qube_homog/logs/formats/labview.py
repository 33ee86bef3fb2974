"""LabVIEW's measurement files: .lvm, which is text in segments, and .tdms."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.files import open_text
from qube_homog.logs.formats.text import filled
from qube_homog.logs.table import MOST_BYTES, Signal, Table, require_few_rows, table_of

LVM_MARK = "LabVIEW Measurement"
_CHUNK_LINES = 20000


def _lvm_numbers(path: Path, lines: list[str], separator: str, width: int) -> Array:
    text = "".join(lines)
    text = filled(text if separator == "," else text.replace(",", "."), separator)
    pad = f"{separator}nan" * width
    rows = [line + pad for line in text.splitlines()]
    try:
        return np.loadtxt(rows, delimiter=separator, usecols=range(width), ndmin=2, comments=None)
    except ValueError as error:
        raise InputError(f"{path}: {error!s:.80}. Correct or delete that line.") from None


def _lvm_signals(names: list[str], data: Array, header: dict[str, list[str]]) -> Iterator[Signal]:
    time, channel = None, 0
    for name, column in zip(names, data.T, strict=True):
        if name == "X_Value":
            time = column if np.isfinite(column).any() else None
            continue
        channel += 1
        place = names.index(name) - 1 if names.count(name) == 1 else channel - 1
        unit, step = ([*header.get(key, [])[place:], ""][0] for key in ("Y_Unit_Label", "Delta_X"))
        own = time
        if own is None and step.replace(".", "").replace(",", "").isdigit():
            own = float(step.replace(",", ".")) * np.arange(len(column))
        # "Volts" is what LabVIEW writes when nobody has set a unit.
        has_unit = unit and unit != "Volts" and "(" not in name
        yield Signal(f"{name} [{unit}]" if has_unit else name, column, own)


def read_lvm(path: Path) -> Table:
    header: dict[str, list[str]] = {}
    names, lines, blocks, notes = list[str](), list[str](), list[Array](), list[str]()
    with open_text(path, MOST_BYTES) as stream:
        separator = "," if "," in stream.readline(200) else "\t"
        for line in stream:
            start = line.lstrip(separator)[:1]
            if names and (start.isdigit() or start in "+-." or line.lstrip().startswith("NaN")):
                if line.endswith("\n") or len(line) + 1 >= min(map(len, lines[-20:]), default=0):
                    lines.append(line.rstrip("\n") + "\n")
                else:
                    notes.append("the last line is cut short, and was skipped")
            elif start.strip():
                key, *values = (field.strip() for field in line.split(separator))
                found = [each for each in (key, *values) if each not in ("", "Comment")]
                if key == "X_Value" and names and found != names:
                    raise InputError(f"{path} has segments of different channels. Split it.")
                names = found if key == "X_Value" else names
                header.setdefault(key, values)
            if len(lines) == _CHUNK_LINES:
                blocks.append(_lvm_numbers(path, lines, separator, len(names)))
                require_few_rows(path, len(blocks) * _CHUNK_LINES)
                lines = []
    if lines:
        blocks.append(_lvm_numbers(path, lines, separator, len(names)))
    signals = _lvm_signals(names, np.concatenate(blocks), header) if blocks else ()
    return table_of(path, signals, notes)


def read_tdms(path: Path) -> Table:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)
    signals = []
    with TdmsFile.open(path) as file:
        groups = file.groups()
        for group in groups:
            for channel in group.channels():
                require_few_rows(path, len(channel))
                if channel.dtype.kind in "fiu" and len(channel):
                    unit = channel.properties.get("unit_string")
                    name = f"{group.name}.{channel.name}" if len(groups) > 1 else channel.name
                    # An increment of 1 is what LabVIEW writes for a plain array.
                    step = channel.properties.get("wf_increment", 1)
                    start = channel.properties.get("wf_start_offset", 0.0)
                    time = None if step == 1 else start + step * np.arange(len(channel))
                    signals.append(Signal(f"{name} [{unit}]" if unit else name, channel[:], time))
    return table_of(path, signals, [])
