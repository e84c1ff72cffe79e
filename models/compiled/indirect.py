"""Calling one kernel from another by its address.

A direct call ties the caller to one callee, so it would be compiled again for each.
By address, a sweep, each of its moves and each family are compiled once, and only if a fit uses
them. A kernel that is called so returns a float. Addresses hold in one process only.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from cosreg.models.compiled.linking import compile_for, emit_call

_ADDRESSES: dict[object, int] = {}


def address_of(kernel: Any, *examples: object) -> int:
    """Compile `kernel` for arguments like these. All its callers must pass the very same types."""
    if kernel not in _ADDRESSES:
        address, returned = compile_for(kernel.inner, tuple(map(numba.typeof, examples)))
        if returned != numba.float64:
            raise TypeError(f"The kernel {kernel.__name__} must return a float.")
        _ADDRESSES[kernel] = address
    return _ADDRESSES[kernel]


def _emit_call(context: Any, builder: Any, address: Any, types: Any, values: Any) -> Any:
    kind = context.call_conv.get_function_type(numba.float64, types)
    function = builder.inttoptr(address, kind.as_pointer())
    return emit_call(context, builder, function, numba.float64, types, values)


def _call(_: Any, address: Any, arguments: Any) -> Any:
    """kernel(*arguments)"""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        return _emit_call(context, builder, values[0], list(arguments), given)

    return numba.float64(numba.intp, arguments), emit


def _call_with(_: Any, address: Any, arguments: Any, choices: Any, index: Any) -> Any:
    """kernel(*arguments, choices[index]), where the choices may differ in type."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        result = cgutils.alloca_once_value(builder, context.get_constant(numba.float64, 0))
        given = cgutils.unpack_tuple(builder, values[1])
        for position, choice in enumerate(cgutils.unpack_tuple(builder, values[2])):
            with builder.if_then(builder.icmp_signed("==", values[3], values[3].type(position))):
                types = [*arguments, choices[position]]
                found = _emit_call(context, builder, values[0], types, [*given, choice])
                builder.store(found, result)
        return builder.load(result)

    return numba.float64(numba.intp, arguments, choices, numba.intp), emit


def _call_outside(_: Any, address: Any, one: Any, other: Any) -> Any:
    """A C function, double(double*, double*), on two contiguous vectors."""

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        data = [context.make_array(one)(context, builder, value).data for value in values[1:]]
        kind = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), data)

    return numba.float64(numba.intp, one, other), emit


call_outside: Any = intrinsic(_call_outside)
call: Any = intrinsic(_call)
call_with: Any = intrinsic(_call_with)
