"""Set up .venv if needed, then run the tests or any qube-homog command.

python scripts/start.py run | test | <any subcommand>
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import runpy
import signal
import subprocess
import sys
import venv
from collections.abc import Callable
from pathlib import Path

from installers import with_pip, with_uv

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
OLDEST_PYTHON = (3, 11)


class SetupError(Exception):
    """The environment could not be prepared."""


def _install(*arguments: str) -> None:
    if not (with_uv(PYTHON, *arguments) or with_pip(PYTHON, *arguments)):
        raise SetupError(
            "pip failed, as it says above. Check the network, then run this again. On Debian or "
            "Ubuntu, pip needs the package python3-venv."
        )


def _once(label: str, fingerprint: bytes, install: Callable[[], None], again: bool = False) -> None:
    """Install, unless that has already succeeded for this fingerprint."""
    stamp, digest = VENV / f"installed-{label}.txt", hashlib.sha256(fingerprint).hexdigest()
    if again or not stamp.exists() or stamp.read_text() != digest:
        print(f"Installing into {VENV} ({label}). This happens once.", file=sys.stderr)
        stamp.unlink(missing_ok=True)
        install()
        stamp.write_text(digest)


def _install_project(extra: str) -> None:
    target = f".[{extra}]" if extra else "."  # uv would misread a path with a # in it
    fingerprint = (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    with contextlib.chdir(ROOT):
        _once(extra or "base", fingerprint, lambda: _install("--editable", target))


def _sdk_import_problem() -> str:
    """Return why the vendor's package does not import, or nothing if it does."""
    # An OSError comes from the SDK's libraries, which pip cannot mend. The command explains it.
    script = "try:\n import quanser.hardware\nexcept OSError:\n pass"
    result = subprocess.run(
        [PYTHON, "-c", script], capture_output=True, text=True, errors="replace", check=False
    )
    return (result.stderr.strip() or "it crashed").splitlines()[-1] if result.returncode else ""


def _install_sdk(needed: bool) -> None:
    sdk = runpy.run_path(str(ROOT / "qube_homog/devices/sdk.py"))
    wheels = sdk["find_wheels"]()

    def install() -> None:
        with_pip(PYTHON, "cffi")
        # One by one: a wheel for cameras may not suit this Python, and the Qube needs none.
        for name in sdk["package_names"](wheels):
            with_pip(PYTHON, *sdk["pip_options"](wheels), name)
        if problem := _sdk_import_problem():
            raise SetupError(
                f"quanser.hardware does not import from the wheels in {wheels[0].parent} "
                f"({problem}). Update or reinstall the SDK, then run this again."
            )

    if wheels:
        fingerprint = b"".join(bytes(each) + b"%d" % each.stat().st_size for each in wheels)
        try:
            _once("quanser", fingerprint, install, again=needed and bool(_sdk_import_problem()))
        except SetupError as error:
            print(f"Note: {error} Until then only the mock works.", file=sys.stderr)


def prepare(arguments: list[str]) -> None:
    if sys.version_info[:2] < OLDEST_PYTHON or sys.maxsize < 2**32:
        raise SetupError(
            "qube-homog needs a 64-bit Python, 3.11 or newer. Install one, and use it."
        )
    if not (PYTHON.exists() and any(VENV.glob("installed-*.txt"))):
        venv.create(VENV, symlinks=sys.platform != "win32")
    _install_project("")
    if arguments[:1] == ["test"]:
        _install_project("test")
    elif arguments[:1] == ["scope"] or "--scope" in arguments:
        _install_project("scope")
    _install_sdk(needed=arguments[:1] == ["check"] or any("quanser" in each for each in arguments))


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
        # Ctrl-C and Ctrl-Break reach the child too, which must be left to switch the motor off.
        for number in (signal.SIGINT, signal.SIGBREAK):
            signal.signal(number, lambda *_: None)
        return subprocess.call(command)
    return os.execv(PYTHON, command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
