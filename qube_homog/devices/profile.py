"""Board profiles: a card's name, options, channels and signs."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from qube_homog._base.documents import Schema, read_document
from qube_homog._base.errors import InputError, suggest
from qube_homog._base.files import shipped
from qube_homog.core.qube import Board

_Channel = Annotated[int, Field(ge=0, lt=2**31)]


class Channels(Schema):
    """The card's channel numbers."""

    motor: _Channel = 0
    encoders: tuple[_Channel, _Channel] = (0, 1)
    amplifier_enable: _Channel = 0
    status: tuple[_Channel, _Channel, _Channel] = (0, 1, 2)
    led: tuple[_Channel, _Channel, _Channel] = (11000, 11001, 11002)


class Signs(Schema):
    """Factors between the card's directions and the model's."""

    arm: Literal[-1, 1] = -1
    pendulum: Literal[-1, 1] = 1
    motor: Literal[-1, 1] = -1


class Profile(Schema):
    """The content of a board profile."""

    format: Literal["qube-homog board"] = "qube-homog board"
    version: Literal[1] = 1
    type: str
    identifier: str = "0"
    options: str = ""
    overflow_mode: Literal["overwrite", "synchronized"] = "overwrite"
    channels: Channels = Channels()
    signs: Signs = Signs()

    @property
    def board(self) -> Board:
        return Board(type=self.type, options=self.options)


def load_profile(name_or_path: str | None = None) -> Profile:
    """Read a shipped profile by name, or any profile by path."""
    known = {path.stem: path for path in sorted(shipped("firmware_config").glob("*.toml"))}
    name = name_or_path or "qube_servo2_usb"
    if name not in known and not Path(name).exists():
        raise InputError(f"'{name}' is neither a board profile nor a file. {suggest(name, known)}")
    return read_document(Profile, known.get(name, Path(name)))
