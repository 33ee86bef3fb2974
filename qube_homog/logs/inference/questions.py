"""What the data do not settle is asked once, with a command line to paste."""

import re
from collections.abc import Sequence
from pathlib import Path

from qube_homog._base.errors import InputError
from qube_homog.logs.log import ReadOptions


def _quoted(word: object) -> str:
    """Quote in the one way that cmd, PowerShell and POSIX shells share."""
    return str(word) if re.fullmatch(r"[\w./:=+-]+", str(word)) else f'"{word}"'


class Questions:
    """Each open question has a best guess, with which inference goes on to find the others."""

    def __init__(self) -> None:
        self.reasons: list[str] = []
        self.guesses: dict[str, str] = {}

    def ask(self, reason: str, option: str, guess: str) -> None:
        self.reasons.append(reason)
        earlier = self.guesses.get(option) if option in ("columns", "units") else None
        self.guesses[option] = f"{earlier},{guess}" if earlier else guess

    def raise_any(self, command: str, paths: Sequence[Path], given: ReadOptions) -> None:
        if not self.reasons:
            return
        options = {
            name: f"{value:g}" if isinstance(value, float) else value
            for name, value in given._asdict().items()
            if value is not None
        }
        for name, guess in self.guesses.items():
            is_added = name in options and (name == "units" or "=" in str(options[name]))
            options[name] = f"{options[name]},{guess}" if is_added else guess
        words = [
            *paths,
            *(w for name, value in options.items() for w in (f"--{name}".replace("_", "-"), value)),
        ]
        raise InputError(
            "the data do not settle everything:\n"
            + "".join(f"  - {reason}\n" for reason in self.reasons)
            + "These are the best guesses. Check them, then run:\n"
            + f"  qube-homog {command} {' '.join(map(_quoted, words))}"
        )
