"""Calling one kernel from another by its address.

A direct call copies the callee into the caller, which must then be compiled again for each callee.
By address, a sweep, each of its moves and each family are compiled once, and only if a fit uses
them. A kernel that is called so returns a float. Addresses hold in one process only.
"""

from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(kernel: Any, *examples: object) -> int:
    """Compile `kernel` for arguments like these. Its caller must pass the very same types."""
    types = tuple(map(numba.typeof, examples))
    kernel.compile(types)
    compiled = kernel.overloads[types]
    if compiled.signature.return_type != numba.float64:
        raise TypeError(f"The kernel {kernel.__name__} must return a float.")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _emit_call(context: Any, builder: Any, address: Any, types: Any, values: Any) -> Any:
    convention = context.call_conv
    kind = convention.get_function_type(numba.float64, types)
    function = builder.inttoptr(address, kind.as_pointer())
    status, result = convention.call_function(builder, function, numba.float64, types, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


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


call: Any = intrinsic(_call)
call_with: Any = intrinsic(_call_with)
