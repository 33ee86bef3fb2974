"""Set up .venv if needed, then run the tests or any qube-homog command.

python scripts/start.py run | test | <any subcommand>
"""

from __future__ import annotations

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
OLDEST_PYTHON = (3, 11)


class SetupError(Exception):
    """The environment could not be prepared."""


def _call(command: list[str | Path], failure: str) -> None:
    # Standard output is kept for the command's own result.
    if subprocess.call(command, stdout=sys.stderr):
        raise SetupError(failure)


def _install(label: str, fingerprint: bytes, *requirements: list[str]) -> None:
    """Run pip, unless it has already succeeded for this fingerprint."""
    stamp, digest = VENV / f"installed-{label}.txt", hashlib.sha256(fingerprint).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {VENV} ({label}). This happens once.", file=sys.stderr)
    for arguments in requirements:
        _call(
            [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments],
            "pip failed, as it says above. Check the network, then run this again.",
        )
    stamp.write_text(digest)


def find_vendor_wheel() -> Path | None:
    """Return the newest quanser-api wheel of an installed SDK."""
    roots = [*filter(None, map(os.environ.get, ("QSDK_DIR", "QUARC_DIR"))), "/opt/quanser"]
    for root in roots:
        if wheels := sorted((Path(root.strip('"')) / "python").glob("quanser_api-*.whl")):
            return max(wheels, key=lambda wheel: wheel.stat().st_mtime)
    return None


def prepare(arguments: list[str]) -> None:
    if sys.version_info[:2] < OLDEST_PYTHON or sys.maxsize < 2**32:
        raise SetupError(
            "qube-homog needs a 64-bit Python, 3.11 or newer. Install one, and use it."
        )
    if not (PYTHON.exists() and any(VENV.glob("installed-*.txt"))):
        _call(
            [sys.executable, "-m", "venv", VENV],
            f"Could not create {VENV}. On Debian or Ubuntu, install python3-venv.",
        )
    project = (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    _install("base", project, ["--editable", str(ROOT)])
    wants_scope = arguments[:1] == ["scope"] or "--scope" in arguments
    if extra := "test" if arguments[:1] == ["test"] else "scope" if wants_scope else None:
        _install(extra, project, ["--editable", f"{ROOT}[{extra}]"])
    if wheel := find_vendor_wheel():
        # By its path and with no index: anyone could publish a package under that name.
        try:
            _install("quanser", bytes(wheel), ["cffi"], ["--no-index", "--no-deps", str(wheel)])
        except SetupError:
            print(f"Could not install {wheel}; only the mock will work.", file=sys.stderr)


def main(arguments: list[str]) -> int:
    try:
        prepare(arguments)
    except (SetupError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    command = [str(PYTHON), "-m", "qube_homog", *arguments]
    if arguments[:1] == ["test"]:
        os.chdir(ROOT)
        command[2:4] = ["pytest"]
    if sys.platform == "win32":
        # Ctrl-C reaches the child too, which must be left to switch the motor off.
        signal.signal(signal.SIGINT, lambda *_: None)
        return subprocess.call(command)
    return os.execv(PYTHON, command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
