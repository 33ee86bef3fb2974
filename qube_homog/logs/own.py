"""Our own run folders."""

from pathlib import Path

from qube_homog._base.errors import InputError
from qube_homog._base.files import require_file
from qube_homog.logs.log import MOST_BYTES
from qube_homog.logs.text_table import read_text_table
from qube_homog.runtime import folder
from qube_homog.runtime.data import Columns, RunData
from qube_homog.runtime.loop import COLUMNS

_ALWAYS = list(COLUMNS)[:8]


def run_folder(path: Path) -> Path:
    """Return the folder of a run, given it or one of its files."""
    run = path.parent if path.name in (folder.RECORD, folder.SAMPLES) else path
    if (run / "compare.json").exists():
        trial = min((each.parent for each in run.glob(f"*/{folder.RECORD}")), default=run / "TRIAL")
        raise InputError(
            f"{run} holds a comparison, not one run. Name one of its trials, such as {trial}."
        )
    if not (run / folder.SAMPLES).exists():
        cause = "is not a qube-homog run" if run.exists() else "does not exist"
        raise InputError(f"{run} {cause}. Give a folder that holds {folder.SAMPLES}.")
    return run


def read_columns(run: Path) -> Columns:
    return read_samples(run / folder.SAMPLES)


def read_samples(path: Path) -> Columns:
    run = path.parent if path.name == folder.SAMPLES else path
    require_file(path, MOST_BYTES)
    with path.open("rb") as stream:
        head = stream.read(4096)
    if head.count(b"\n") < 2:
        raise InputError(f"{run} ended or was killed before it logged a sample. Run again.")
    table = read_text_table(path)
    if table.names[: len(_ALWAYS)] != _ALWAYS:
        raise InputError(f"{run} is not a qube-homog run. For other logs, use qube-homog analyze.")
    return dict(zip(table.names, table.load(list(range(len(table.names)))).T, strict=True))


def read_run(path: Path) -> RunData:
    run = run_folder(path)
    record, columns = folder.read_record(run), read_columns(run)
    return RunData(record, run, lambda: columns)
