"""Python runs this as a child process starts, so the mock is in place before any script."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path

if __name__ == "sitecustomize":
    importlib.import_module("_qube_homog_children").adopt_this_process()
    _others = [each for each in sys.path if Path(each).resolve() != Path(__file__).resolve().parent]
    _hidden = importlib.machinery.PathFinder.find_spec(__name__, _others)
    if _hidden and _hidden.loader:  # the file that this one hides must still run
        _hidden.loader.exec_module(importlib.util.module_from_spec(_hidden))
