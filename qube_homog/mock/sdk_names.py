"""The names that scripts import from the vendor's package, beside HIL.

`sdk.json` lists them with their numbers and parameters. `scripts/compare_with_sdk.py` writes it.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

TABLE: dict[str, dict[str, Any]] = json.loads(Path(__file__).with_name("sdk.json").read_bytes())
MAX_STRING_LENGTH = 2**31 - 1

_CODES = TABLE["common.enumerations"]["ErrorCode"]
ErrorCode: Any = type("ErrorCode", (), _CODES)  # an error holds the negative of one


def get_error_message(locale: str | None, error_code: int, length: int) -> str:
    name = next((name for name, code in _CODES.items() if code == -error_code), "unknown error")
    return f"{name.replace('_', ' ').capitalize()} (simulated)."


class GenericError(Exception):
    """As the vendor's: its text is only the negative code."""

    def __init__(self, error_code: int, detail: str = "") -> None:
        super().__init__(int(error_code))
        self.error_code, self._detail = int(error_code), detail
        self.add_note(self.get_error_message())

    def get_error_message(self, locale: str | None = None, buffer_size: int = -1) -> str:
        return f"{get_error_message(locale, self.error_code, buffer_size)} {self._detail}".strip()


class HILError(GenericError):
    """What a failed call to the card raises."""


@dataclasses.dataclass
class Version:
    """That of the SDK."""

    size: int
    major: int
    minor: int
    release: int
    build: int
