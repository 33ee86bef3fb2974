"""The way to the mock for a child that ran no sitecustomize, but was given its parent's path."""

import importlib
import sys

if __name__ == "quanser":
    importlib.import_module("_qube_homog_children").adopt_this_process()
    del sys.modules[__name__]
    importlib.import_module(__name__)
