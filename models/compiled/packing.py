"""Lists of tuples for kernels. numba would compile a kernel again for each length of a tuple, and
its own lists are compiled in every process. So each tuple is packed, into a row of one array.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from cosreg.models.basics.arrays import Indices
from cosreg.models.compiled import allocating_kernel


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value, with arrays that count no references."""
    if isinstance(kind, numba.types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()  # noqa: SLF001 (numba has no public way)
    for place, part in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
        field = _borrowed(context, builder, part, builder.extract_value(value, place))
        value = builder.insert_value(value, field, place)
    return value


def _store(_: Any, value: Any, like: Any, address: Any) -> Any:
    """Gives the size in bytes. At the address 0 it stores nothing."""
    if value != like:  # checked here, as a call finds its types far faster than `numba.typeof`
        raise numba.TypingError("Tuples that are packed together must have one type.")

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        given, _, place = values
        with builder.if_then(builder.icmp_signed("!=", place, place.type(0))):
            pointer = builder.inttoptr(place, given.type.as_pointer())
            builder.store(_borrowed(context, builder, value, given), pointer)
        return place.type(context.get_abi_sizeof(given.type))

    return numba.intp(value, like, numba.intp), emit


def _unpack(_: Any, rows: Any, index: Any, like: Any) -> Any:
    """The tuple in one of the rows, which has the type of `like`."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        array = context.make_array(rows)(context, builder, values[0])
        row = cgutils.get_item_pointer(
            context, builder, rows, array, [values[1], values[1].type(0)]
        )
        return builder.load(builder.bitcast(row, values[2].type.as_pointer()))

    return like(rows, numba.intp, like), emit


store: Any = intrinsic(_store)
unpack: Any = intrinsic(_unpack)


@allocating_kernel
def _pack(value: Any, like: Any, address: int) -> int:
    return int(store(value, like, address))


def pack(values: Sequence[Any]) -> Indices:
    """A row for each. The caller must keep the values alive while the rows are in use."""
    first = values[0]
    rows = np.zeros((len(values), _pack(first, first, 0) // 8 + 1), dtype=np.intp)
    for value, row in zip(values, rows, strict=True):
        _pack(value, first, row.ctypes.data)
    return rows
