"""The run folder and its run.json."""

import datetime
import functools
import importlib
import platform
import re
from pathlib import Path
from typing import Any

from qube_homog._base.documents import read_table, to_json
from qube_homog._base.errors import InputError
from qube_homog._base.files import require_writable, unused, write_file, writing
from qube_homog._base.version import __version__
from qube_homog.core.modes import Feedback, Mode

SAMPLES, RECORD, PLOT = "samples.csv", "run.json", "run.png"
FORMAT, VERSION = "qube-homog run", 3  # the version covers samples.csv too
_RESERVED_BYTES = 32768


def choose_folder(out: Path | None, label: str = "run", marker: str = RECORD) -> Path:
    """Return a folder for new results, without creating it."""
    if out is None:
        label = re.sub(r"[^\w-]", "_", label)
        out = unused(Path("runs") / f"{datetime.datetime.now():%Y%m%d-%H%M%S}-{label}")
    elif any((out / name).exists() for name in (marker, SAMPLES, PLOT)):
        raise InputError(f"{out} already holds a run, which is kept. Give --out a new folder.")
    require_writable(out / marker)
    return out


@functools.cache
def describe_platform() -> dict[str, str]:
    libraries = {
        name: importlib.import_module(name).__version__ for name in ("numpy", "scipy", "numba")
    }
    system = f"{platform.system()} {platform.release()} {platform.machine()}"
    return {
        "qube-homog": __version__,
        "python": platform.python_version(),
        **libraries,
        "os": system,
    }


def begin_record(folder: Path | None, content: dict[str, Any]) -> dict[str, Any]:
    """Write run.json as a killed process would leave it, with room to finish it on a full disk."""
    record = {
        "format": FORMAT,
        "version": VERSION,
        "ended": {"cause": "unfinished", "message": "The run is under way, or was killed."},
        "started": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
        **content,
        "codes": {
            "mode": [mode.name.lower() for mode in Mode],
            "controller": [feedback.name.lower() for feedback in Feedback],
        },
        "versions": describe_platform(),
    }
    if folder is None:
        return record
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        stream = (folder / RECORD).open("xb")
        try:
            with stream:
                stream.write(to_json(record).encode() + b" " * _RESERVED_BYTES)
        except OSError:
            (folder / RECORD).unlink()  # half a record is worse than none
            raise
    return record


def finish_record(folder: Path, record: dict[str, Any]) -> None:
    path, text = folder / RECORD, to_json(record).encode()
    try:
        write_file(path, text)
    except InputError:  # the disk is full, so write over the old text, and never past it
        room = path.stat().st_size
        if len(text) > room:
            cut = ["The disk was full, so the notices are left out."]
            text = to_json(record | {"notices": cut}).encode()
        if len(text) > room:
            raise
        with writing(path), path.open("r+b") as stream:
            stream.write(text.ljust(room))


def read_record(folder: Path) -> dict[str, Any]:
    record = read_table(folder / RECORD)
    if record.get("format") != FORMAT or record.get("version") not in range(1, VERSION + 1):
        raise InputError(f"{folder / RECORD} is of an unknown version. Upgrade qube-homog.")
    return record
