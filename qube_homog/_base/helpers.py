"""Second processes that only save time. Whatever one fails to do, the first does itself."""

import os
import subprocess
import sys
from pathlib import Path


def start_helper(module: str) -> "subprocess.Popen[bytes] | None":
    """Run a module with no output and out of the reach of Ctrl-C. Its input is a pipe."""
    if not Path(sys.executable).name.lower().startswith("python"):  # as inside MATLAB
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError:
        return None
