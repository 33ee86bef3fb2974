"""Installing packages for start.py: with uv, which is much faster, or else with pip.

It runs before anything is installed, so it needs the standard library only.
"""

from __future__ import annotations

import ast
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

_INSTALL = ["install", "--quiet", "--disable-pip-version-check"]
# uv reads none of pip's settings. These are its variables for them.
_UV_VARIABLES = {
    "index-url": "UV_DEFAULT_INDEX",
    "extra-index-url": "UV_EXTRA_INDEX_URL",
    "find-links": "UV_FIND_LINKS",
    "trusted-host": "UV_INSECURE_HOST",
    "constraint": "UV_CONSTRAINT",
    "cert": "SSL_CERT_FILE",
    "client-cert": "SSL_CLIENT_CERT",
    "proxy": "ALL_PROXY",
}
_LISTS = {"extra-index-url": " ", "find-links": ",", "trusted-host": " ", "constraint": " "}
# These change neither what is installed nor where it comes from.
_HARMLESS = {
    *("timeout", "default-timeout", "retries", "cache-dir", "no-cache-dir", "progress-bar"),
    *("disable-pip-version-check", "root-user-action", "break-system-packages", "quiet"),
    *("no-warn-script-location", "no-color", "no-input", "prefer-binary", "config-file"),
}


def _succeeds(command: list[str | Path], environment: dict[str, str] | None = None) -> bool:
    # Standard output is kept for the command's own result.
    return subprocess.call(command, stdout=sys.stderr, env=environment) == 0


def _quietly(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)


def _is_missing_folder(place: str) -> bool:
    """Tell whether this is a local index that does not exist. pip passes over it, and uv fails."""
    return place.startswith("file:") and not Path(url2pathname(urlsplit(place).path)).exists()


def uv_environment(listing: str) -> dict[str, str] | None:
    """Return what `pip config list` printed as uv's variables, or None if only pip can obey it."""
    entries = [line.partition("=")[::2] for line in listing.splitlines()]
    settings = {
        key.removeprefix(section): str(ast.literal_eval(value))
        for section in ("global.", "install.", ":env:.")  # each overrules the one before
        for key, value in entries
        if key.startswith(section)
    }
    if settings.keys() - _UV_VARIABLES.keys() - _HARMLESS:
        return None
    # As pip does, take the best version of any index, and trust the system's certificates.
    variables = {"UV_INDEX_STRATEGY": "unsafe-best-match", "UV_NO_CONFIG": "1"}
    variables |= {} if "cert" in settings else {"UV_SYSTEM_CERTS": "1"}
    for name in settings.keys() & _UV_VARIABLES.keys():
        places = [each for each in settings[name].split() if not _is_missing_folder(each)]
        if value := _LISTS[name].join(places) if name in _LISTS else settings[name]:
            variables[_UV_VARIABLES[name]] = value
    return variables


def with_pip(python: Path, *arguments: str) -> bool:
    if _quietly(python, "-c", "import pip").returncode:
        _succeeds([python, "-m", "ensurepip", "--default-pip"])
    return _succeeds([python, "-m", "pip", *_INSTALL, *arguments])


def with_uv(python: Path, *arguments: str) -> bool:
    """Install with a uv that pip has fetched into the environment. Return False if that fails."""
    folder = python.parent.parent / "uv"
    # The environment may have no pip yet, and yet a pip configuration of its own.
    pip: list[str | Path] = [sys.executable, "-m", "pip", "--python", python]
    listing = _quietly(*pip, "config", "list")
    variables = None if listing.returncode else uv_environment(listing.stdout)
    if variables is None:
        return False
    if not folder.exists():
        fetch = ["--only-binary", ":all:", "--no-compile", "--retries", "1", "uv>=0.9"]
        _quietly(*pip, *_INSTALL, "--target", folder, *fetch)
    uv = next(folder.glob("*/uv.exe" if sys.platform == "win32" else "bin/uv"), None)
    if uv is None:
        return False
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("UV_") or "CACHE" in name
    }
    # pip goes in too, for whatever the user adds later.
    command: list[str | Path] = [uv, "pip", "install", "--quiet", "--python", python, "pip"]
    if not (is_done := _succeeds([*command, *arguments], inherited | variables)):
        print("uv failed, so pip takes over.", file=sys.stderr)
    return is_done
