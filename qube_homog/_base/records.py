"""Records: C structs that compiled code and Python share, declared as classes that mypy can check.

    class Filter(Record):
        gain: float           # without a default, it is a constant
        speed: Pair = ZEROS   # with one, it is state, and starts there

An instance is really one element of a NumPy structured array.
"""

import functools
import inspect
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Self,
    TypeVar,
    dataclass_transform,
    get_args,
)

import numba
import numpy as np
from numba.extending import typeof_impl

from qube_homog._base.arrays import Array

# An array's annotation gives its shape, and any type but float64. That of a named tuple or a
# schema gives the dtype which holds its fields.
Pair = Annotated[Array, 2]
Counts = Annotated[Array, 2, "i8"]
Shared = Annotated[Array, 1, "i8"]  # for `load_shared` and `store_shared`
ZEROS: Any = 0
"""The default of an array or of a nested record."""

AnyRecord = TypeVar("AnyRecord", bound="Record")
_SCALARS = {float: "f8", int: "i8", bool: "?"}


def struct(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def _storage(annotation: Any) -> Any:
    if not (arguments := get_args(annotation)[1:]):
        return _SCALARS.get(annotation) or annotation.dtype
    if isinstance(arguments[0], int | tuple):
        return (*arguments[1:], "f8")[0], np.atleast_1d(arguments[0]).tolist()
    return arguments[0]


class _RecordType(type):
    """Lets compiled code take the class itself as a layout."""

    dtype: np.dtype[np.void]


@dataclass_transform(kw_only_default=True)
class Record(metaclass=_RecordType):
    """The base of every record."""

    dtype: ClassVar[np.dtype[np.void]]
    state_offset: ClassVar[int]  # the constants lie before it
    _start: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls, eval_str=True)
        if hidden := [name for name in fields if hasattr(np.record, name)]:
            raise TypeError(f"NumPy would hide {cls.__name__}.{hidden[0]}. Rename it.")
        state = [name for name in fields if name in vars(cls)]
        ordered = [name for name in fields if name not in state] + state
        cls.dtype = struct(**{name: _storage(fields[name]) for name in ordered})
        cls.state_offset = cls.dtype.fields[state[0]][1] if state else cls.dtype.itemsize  # type: ignore[index]
        cls._start = {name: vars(cls)[name] for name in state if vars(cls)[name]}

    def __new__(cls, **values: Any) -> Self:
        record = cls.within(np.zeros(cls.dtype.itemsize, np.uint8))
        for name, value in (cls._start | values).items():
            if (names := cls.dtype[name].names) and not isinstance(value, np.void):
                value = tuple(getattr(value, each) for each in names)
            record[name] = value
        return record

    @classmethod
    def blank(cls) -> Self:
        """Return a record whose constants are all 0."""
        return cls()

    @classmethod
    def within(cls, memory: Any, offset: int = 0) -> Self:
        """Return the record that lies at an offset in a buffer."""
        return np.frombuffer(memory, _with_attributes(cls), 1, offset)[0]  # type: ignore[no-any-return]

    if TYPE_CHECKING:  # which is several times faster than an attribute

        def __getitem__(self, name: str) -> Any: ...

        def __setitem__(self, name: str, value: Any) -> None: ...


@functools.cache
def _with_attributes(layout: type[Record]) -> np.dtype[np.void]:
    return np.dtype((np.record, layout.dtype))


def bytes_of(record: Record) -> Array:
    return np.asarray(record).reshape(1).view(np.uint8)


def address_of(record: Record) -> int:
    return int(bytes_of(record).ctypes.data)


numba_type = functools.cache(numba.from_dtype)  # which takes milliseconds
typeof_impl.register(_RecordType)(lambda layout, _: numba.types.DType(numba_type(layout.dtype)))
