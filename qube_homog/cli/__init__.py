"""The command line: arguments in, tables out.

Commands import what they need when they run, so that `--help` answers at once.
"""

from qube_homog.cli.app import main

__all__ = ["main"]
