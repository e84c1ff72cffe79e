"""Neighbouring numbers of a matrix's row as one value, which stays in the vector registers.

LLVM vectorises only an innermost loop, and pays for its ends each time. No bounds are checked.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

MOST_LANES = 16
LANES = MOST_LANES if "+avx512f" in get_host_cpu_features() else 8
"""Two registers' worth. The results do not depend on it."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(numba.types.Type):  # type: ignore[misc]
    pass


_TYPE, _INDEX = _Lanes(f"lanes{LANES}"), numba.intp
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, values[1:3])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _TYPE(matrix, _INDEX, _INDEX), emit


def _store(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return numba.none(matrix, _INDEX, _INDEX, _TYPE), emit


def _times(_: Any, number: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.fmul(_repeated(builder, values[0]), values[1], flags=["contract"])

    return _TYPE(numba.float64, _TYPE), emit


def _less(_: Any, lanes: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.fsub(*values, flags=["contract"])

    return _TYPE(_TYPE, _TYPE), emit


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
times: Any = intrinsic(_times)
less: Any = intrinsic(_less)
