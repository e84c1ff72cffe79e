"""Small operations for kernels that numba does not offer."""

from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel


def _plus(_: Any, total: Any, value: Any) -> Any:
    """total + value, for a sum that may be taken in any order and so vectorises."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.fadd(*values, flags=["reassoc"])

    return numba.float64(numba.float64, numba.float64), emit


def _scratch(_: Any, size: Any) -> Any:
    """An unfilled vector on the stack. Its size is a constant, and it ends with its kernel."""
    kind = numba.float64[::1]

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        from numba.np.arrayobj import populate_array

        array, count = context.make_array(kind)(context, builder), size.literal_value
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), count)
        data.align = 32
        shape, width = (context.get_constant(numba.intp, value) for value in (count, 8))
        populate_array(array, data, [shape], [width], width, meminfo=None)
        return array._getvalue()  # noqa: SLF001 (as numba's own extensions do)

    return (kind(size), emit) if isinstance(size, numba.types.IntegerLiteral) else None


plus: Any = intrinsic(_plus)
scratch: Any = intrinsic(prefer_literal=True)(_scratch)


@inline_kernel
def dot(one: Array, other: Array) -> float:
    """Over the length of `one`."""
    total = 0.0
    for j in range(len(one)):
        total = plus(total, one[j] * other[j])
    return total


@inline_kernel
def assign(target: Array, source: Array) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@inline_kernel
def update(kept: Array, values: Array) -> bool:
    """Assign, and say whether that changed any."""
    changed = False
    for j in range(len(kept)):
        changed |= kept[j] != values[j]
        kept[j] = values[j]
    return changed
