"""Finding the Python wheels that come with Quanser's SDK.

`scripts/start.py` uses this before anything is installed, so it needs the standard library only.
"""

import os
import sys
from pathlib import Path

_ON_WINDOWS = sys.platform == "win32"
INSTALLER = {"win32": "install_quanser_sdk.exe", "darwin": "Quanser's installer"}.get(
    sys.platform, "the package quanser-sdk of Quanser's apt source"
)
_ON_A_MAC = (
    "If Quanser has given you an SDK for macOS, set QSDK_DIR to its folder. Otherwise use a PC "
    "with Windows or Linux, or --backend serial."
)


def _wheels(folder: Path) -> list[Path]:
    return sorted(folder.glob("[qQ]uanser_*.whl"))


def find_wheels() -> list[Path]:
    """Return the wheels of an installed SDK. Older ones have one, and recent ones several."""
    named = [os.environ.get(name, "").strip('" ') for name in ("QSDK_DIR", "QUARC_DIR")]
    usual = [Path("/opt/quanser")]
    if _ON_WINDOWS:
        vendor = Path(os.environ.get("PROGRAMFILES", "C:/Program Files"), "Quanser")
        usual = [vendor / "Quanser SDK", vendor / "QUARC"]
    folders = [Path(str(root), "python") for root in (*filter(None, named), *usual)]
    return next(filter(None, map(_wheels, folders)), [])


def package_names(wheels: list[Path]) -> list[str]:
    """Return each wheel's package once.

    quanser_api goes first: replacing an old one deletes files that the others now own.
    """
    names = {wheel.name.split("-")[0].lower() for wheel in wheels}
    return sorted(names, key=lambda name: (name != "quanser_api", name))


def pip_options(wheels: list[Path]) -> list[str]:
    """Return what keeps pip to these files.

    With an index anyone could supply the vendor's names, and their pins could replace NumPy.
    """
    return ["--no-index", "--no-deps", "--force-reinstall", "--find-links", str(wheels[0].parent)]


def installation_advice() -> str:
    """Return a cure whose commands read the same in cmd, PowerShell and a POSIX shell."""
    wheels = find_wheels()
    if not wheels and sys.platform == "darwin":
        return _ON_A_MAC
    if not wheels:
        return (
            f"Install the SDK with {INSTALLER}, open a new terminal, and run this again. "
            "If it is installed in an unusual place, set QSDK_DIR to that folder."
        )
    *options, folder = pip_options(wheels)
    return (
        "The SDK is here, and scripts/start.py installs it by itself. In an environment of your "
        "own, run:\n  python -m pip install cffi\n"
        f'  python -m pip install {" ".join(options)} "{folder}" {" ".join(package_names(wheels))}'
    )
