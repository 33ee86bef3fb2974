"""Channels and buffers as the vendor's wrapper takes them: any contiguous bytes, reinterpreted."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qube_homog.mock.sdk.names import ErrorCode, HILError
from qube_homog.mock.sdk.shared_qube import CURRENT, ENCODERS, STATUS, TACHOMETERS

Remark = Callable[[str], None]


class Group(NamedTuple):
    """One kind of channel: its C type, and what each of its numbers stands for."""

    code: str
    channels: dict[int, int]
    invalid: int


INPUTS = (
    Group("d", {0: CURRENT}, ErrorCode.INVALID_ANALOG_INPUT_CHANNEL),
    Group("i", {0: ENCODERS, 1: ENCODERS + 1}, ErrorCode.INVALID_ENCODER_INPUT_CHANNEL),
    Group("b", {k: STATUS + k for k in range(3)}, ErrorCode.INVALID_DIGITAL_INPUT_CHANNEL),
    Group("d", {14000: TACHOMETERS, 14001: TACHOMETERS + 1}, ErrorCode.INVALID_OTHER_INPUT_CHANNEL),
)
OUTPUTS = (
    Group("d", {0: 0}, ErrorCode.INVALID_ANALOG_OUTPUT_CHANNEL),
    Group("d", {0: 0}, ErrorCode.INVALID_PWM_OUTPUT_CHANNEL),
    Group("b", {0: 0}, ErrorCode.INVALID_DIGITAL_OUTPUT_CHANNEL),
    Group("d", {11000: 0, 11001: 1, 11002: 2}, ErrorCode.INVALID_OTHER_OUTPUT_CHANNEL),
)
_FORMATS = {"d": ("d",), "i": ("i", "I", "l", "L"), "I": ("i", "I", "l", "L")}


def _view(buffer: Any, code: str, count: int, remark: Remark, is_filled: bool) -> memoryview:
    if buffer is None:
        raise HILError(-ErrorCode.INVALID_ARGUMENT, "A buffer is None.")
    view = memoryview(buffer)  # a list fails here with a TypeError, as it does at the vendor's
    if not view.c_contiguous:
        raise ValueError("the buffer is not contiguous")
    size = struct.calcsize(code)
    if view.nbytes < count * size:
        raise ValueError(
            f"the buffer has {view.nbytes} bytes, and {count * size} are needed. "
            "The real SDK would go past its end."
        )
    is_typed = view.itemsize == 1 or (
        view.itemsize == size and view.format[-1] in _FORMATS.get(code, "")
    )
    # One small integer that the card only reads is the same at any width.
    if not is_typed and (
        count > 1 or (is_filled and code == "i") or "d" in (code, view.format[-1])
    ):
        wanted = {"d": "float64", "b": "int8"}.get(code, "32-bit integers")
        is_long = code == "i" and view.format[-1] in "lL"
        remark(
            f"A buffer of type '{view.format}' was read as {wanted}, which gives wrong numbers."
            + " A C long has 32 bits only on Windows, so use 'i' or numpy.int32." * is_long
        )
    return view


def unpack(buffer: Any, code: str, count: int, remark: Remark) -> tuple[Any, ...]:
    if not count:
        return ()
    return struct.unpack_from(f"{count}{code}", _view(buffer, code, count, remark, False))


def pack(buffer: Any, code: str, values: Sequence[float], remark: Remark) -> None:
    if values:
        view = _view(buffer, code, len(values), remark, True)
        struct.pack_into(
            f"{len(values)}{code}", view, 0, *(values if code == "d" else map(int, values))
        )


def places(group: Group, channels: Any, count: int, remark: Remark) -> list[int]:
    try:
        return [group.channels[number] for number in unpack(channels, "I", count, remark)]
    except KeyError as error:
        raise HILError(-group.invalid, f"A Qube has no channel {error}.") from None
