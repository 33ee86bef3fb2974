"""What kernels need and numba lacks: raw addresses, C calls and counters shared by threads."""

from collections.abc import Callable
from typing import Any, Protocol, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qube_homog._base.arrays import Array
from qube_homog._base.jit import inlined
from qube_homog._base.records import AnyRecord

_WORD = ir.IntType(64)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


@_intrinsic
def call(_: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers and arrays; return its int32.

    Arrays pass as pointers. Every 64-bit calling convention gives a narrower integer parameter
    a whole word, so one signature serves all the functions that the loop calls.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = []
        for index, kind in enumerate(signature.args[1]):
            value = builder.extract_value(values[1], index)
            if isinstance(kind, types.Array):
                words.append(builder.ptrtoint(_data(context, builder, kind, value), _WORD))
            else:
                words.append(context.cast(builder, value, kind, types.int64))
        prototype = ir.FunctionType(ir.IntType(32), [_WORD] * len(words))
        return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), words)

    return types.int32(types.int64, arguments), generate


def _record_at(_: Any, address: Any, layout: Any) -> Any:
    """Return the memory at an address as a record of the given class."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(layout.dtype))

    return layout.dtype(types.int64, layout), generate


class _RecordAt(Protocol):
    def __call__(self, address: int, layout: type[AnyRecord], /) -> AnyRecord: ...


record_at: _RecordAt = _intrinsic(_record_at)


@_intrinsic
def pointer_to(_: Any, record: Any) -> Any:
    """Return the address of a record."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], _WORD)

    return types.int64(record), generate


@_intrinsic
def symbol_address(_: Any, name: Any) -> Any:
    """Return the address that llvmlite knows by this constant name."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        symbol = builder.module.globals.get(name.literal_value) or ir.GlobalVariable(
            builder.module, _WORD, name.literal_value
        )
        return builder.ptrtoint(symbol, _WORD)

    return types.int64(name), generate


@_intrinsic
def load_shared(_: Any, cell: Any) -> Any:
    """Read a one-element int64 array that another thread writes, with acquire ordering."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_data(context, builder, cell, values[0]), "acquire", 8)

    return types.int64(cell), generate


@_intrinsic
def store_shared(_: Any, cell: Any, value: Any) -> Any:
    """Write a one-element int64 array that another thread reads, with release ordering."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[1], _data(context, builder, cell, values[0]), "release", 8)
        return context.get_dummy_value()

    return types.void(cell, types.int64), generate


@_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with one rounding."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), generate


@inlined
def solve_in_place(rows: Array) -> None:
    """Replace the last column of [M b] by M⁻¹b, by Gauss-Jordan with the largest pivot."""
    n = len(rows)
    for column in range(n):
        pivot = column
        for i in range(column + 1, n):
            pivot = i if abs(rows[i, column]) > abs(rows[pivot, column]) else pivot
        for j in range(n, column - 1, -1):
            scaled = rows[pivot, j] / rows[pivot, column]
            rows[pivot, j] = rows[column, j]
            rows[column, j] = scaled
        for i in range(n):
            for j in range(n if i != column else -1, column - 1, -1):
                rows[i, j] -= rows[i, column] * rows[column, j]
