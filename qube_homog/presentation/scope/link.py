"""The run's side of the scope. It only listens, so a frozen scope has nothing to block."""

import importlib.util
import math
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

from qube_homog._base.errors import InputError, MissingDependencyError, install_command, optional
from qube_homog.core.modes import Cause, Feedback
from qube_homog.runtime.session import Session, Watcher

_QT_BINDINGS = ("PySide6", "PyQt6", "PyQt5")


def missing_libraries() -> list[str]:
    """Return what Qt's plug-in for this screen cannot load. Qt itself blames xcb-cursor for any."""
    binding = next(filter(None, map(importlib.util.find_spec, _QT_BINDINGS)), None)
    if sys.platform != "linux" or not (binding and binding.origin and shutil.which("ldd")):
        return []
    platform = os.environ.get("QT_QPA_PLATFORM") or (
        "xcb" if os.environ.get("DISPLAY") else "wayland"
    )
    name = re.split("[:;]", platform)[0]
    plugins = list(Path(binding.origin).parent.glob(f"Qt*/plugins/platforms/libq{name}.so"))
    listing = subprocess.run(["ldd", *plugins], capture_output=True, text=True, check=False).stdout
    return sorted(set(re.findall(r"(\S+) => not found", listing)))


def require_scope() -> None:
    if not (
        importlib.util.find_spec("pyqtgraph") and any(map(importlib.util.find_spec, _QT_BINDINGS))
    ):
        raise MissingDependencyError(
            "The scope needs pyqtgraph and Qt. Install them with: "
            + install_command("pyqtgraph PySide6-Essentials")
        )
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise InputError(
            "The scope needs a screen, and DISPLAY is not set. Start it from a desktop."
        )
    if missing := missing_libraries():
        raise MissingDependencyError(
            f"Qt needs system libraries that are not installed: {', '.join(missing)}. Install the "
            "packages that hold them; on Debian or Ubuntu, apt-file search NAME tells which."
        )


def obey(session: Session, line: str) -> None:
    """Carry out one line from the scope. Anything unknown is ignored."""
    match line.split():
        case ["stop"]:
            session.request_stop(Cause.STOP_BUTTON)
        case ["controller", name] if name.upper() in Feedback.__members__:
            session.switch_to(Feedback[name.upper()])
        case ["reference", text]:
            try:
                angle = float(text)
            except ValueError:
                angle = math.nan
            if abs(angle) <= session.plant.limits.angle:
                session.bus.shift = angle


def scope_watcher(folder: Path) -> Watcher:
    require_scope()

    def watch(session: Session) -> None:
        def listen() -> None:
            with optional("The scope", session.notices):
                for line in process.stdout or ():
                    obey(session, line)
            if not session.done.is_set():
                session.notices.append("The scope closed; the run carries on.")

        command = [sys.executable, "-m", f"{__package__}.window", str(folder.resolve())]
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                errors="replace",
                start_new_session=True,
            )
        except OSError as error:
            session.notices.append(f"The scope did not start ({error}); the run carries on.")
            return
        threading.Thread(target=listen, name="scope", daemon=True).start()
        session.done.wait()
        process.kill()
        process.wait()

    return watch
