"""Reading text as people save it, and writing files without losing any."""

import codecs
import io
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from qube_homog._base.errors import InputError, WriteError

_PACKAGE = Path(__file__).resolve().parent.parent
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shipped(folder: str) -> Path:
    """Return a folder of default files: inside a wheel, or beside the package in a checkout."""
    installed = _PACKAGE / "_data" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder


def require_file(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Save it again.")
    if size > most_bytes:
        raise InputError(
            f"{path} has {size / 1e6:.0f} MB, and the limit is {most_bytes / 1e6:.0f} MB. "
            "Check that it is the right file, or cut it shorter."
        )


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@contextmanager
def open_text(path: Path, most_bytes: int) -> Iterator[TextIO]:
    """Open a text file in whichever common encoding and line ending it has."""
    try:
        require_file(path, most_bytes)
        with path.open("rb") as stream:
            encoding = _encoding(stream.read(1 << 16))
            stream.seek(0)
            yield io.TextIOWrapper(stream, encoding, errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error for the user."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error)
        refusal = WriteError(f"Cannot write {path}: {reason}. Choose another place with --out.")
        refusal.reason = reason
        raise refusal from None


def write_file(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the old file whole."""
    draft = path.parent / f".{path.name}.{os.getpid()}.tmp"
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def unused(path: Path) -> Path:
    """Return `path`, numbered if something has that name already."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(option for option in itertools.chain([path], numbered) if not option.exists())


def nearby(path: Path) -> Path:
    """Return a full path as the user would write it: from the working folder, if it lies there."""
    with suppress(ValueError, OSError):
        return path.relative_to(Path.cwd())
    return path


def can_write_in(folder: Path) -> bool:
    """Try it. On Windows `os.access` ignores permissions, and `tempfile` retries for hours."""
    trial = folder / f".{os.urandom(8).hex()}.tmp"
    try:
        trial.touch(exist_ok=False)
    except OSError:
        return False
    with suppress(OSError):
        trial.unlink()
    return True


def require_writable(path: Path, *inputs: Path | None) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace an input."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out a file name.")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input of this command. Give --out another name.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not can_write_in(folder):
        raise InputError(f"Cannot write in {folder}. Choose another place with --out.")


def beside(result: Path) -> Path:
    """Return the name of the plot that goes with a result file."""
    return result.with_suffix(".png.png" if result.suffix == ".png" else ".png")
