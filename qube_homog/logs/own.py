"""Our own run folders."""

from pathlib import Path

from qube_homog._base.errors import InputError
from qube_homog.logs.formats.text import read_text
from qube_homog.runtime import folder
from qube_homog.runtime.data import Columns, RunData
from qube_homog.runtime.loop import COLUMNS

KILLED = "the run was killed or is still under way, so its log stops short"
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
        if (run / folder.RECORD).exists():
            raise InputError(f"{run} ended or was killed before it logged anything. Run again.")
        cause = "is not a qube-homog run" if run.exists() else "does not exist"
        raise InputError(f"{run} {cause}. Give a folder that holds {folder.SAMPLES}.")
    return run


def read_columns(run: Path) -> Columns:
    return read_samples(run / folder.SAMPLES)


def require_samples(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as stream:
            if stream.read(4096).count(b"\n") < 3:
                run = path.parent if path.name == folder.SAMPLES else path
                raise InputError(f"{run} ended or was killed before it logged anything. Run again.")


def read_samples(path: Path) -> Columns:
    require_samples(path)
    table = read_text(path)
    if table.names[: len(_ALWAYS)] != _ALWAYS:
        raise InputError(f"{path} is not a qube-homog run. For other logs, use qube-homog analyze.")
    return dict(zip(table.names, table.load(list(range(len(table.names)))), strict=True))


def read_run(path: Path) -> RunData:
    run = run_folder(path)
    record, columns = folder.read_record(run), read_columns(run)
    return RunData(record, run, lambda: columns)
