"""Calls between kernels that are compiled apart.

numba copies a callee into each of its callers and optimises it there again, which takes most of
the time of a first fit. Here the caller only names a symbol, which stands for one kernel's code
with one list of types. That kernel must be loaded before its callers are.
"""

import re
from importlib import import_module
from typing import Any, NamedTuple

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from cosreg.models.compiled.fingerprint import fingerprint


class Callee(NamedTuple):
    module: str
    name: str
    types: tuple[Any, ...]

    def load(self) -> None:
        kernel: Any = import_module(self.module)
        for name in self.name.split("."):
            kernel = getattr(kernel, name)
        _define(kernel.inner, self.types)


_CALLEES: dict[str, Callee] = {}
_SYMBOLS: dict[tuple[Any, ...], str] = {}


def compile_for(dispatcher: Any, types: tuple[Any, ...]) -> tuple[int, Any]:
    """The code's address in this process, and the type that it returns."""
    dispatcher.compile(types)
    compiled = dispatcher.overloads[types]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return int(address), compiled.signature.return_type


def _define(dispatcher: Any, types: tuple[Any, ...]) -> str:
    if (dispatcher, types) not in _SYMBOLS:
        symbol, function = f"cosreg_{fingerprint(dispatcher, types, None)}", dispatcher.py_func
        binding.add_symbol(symbol, compile_for(dispatcher, types)[0])
        _CALLEES[symbol] = Callee(function.__module__, function.__qualname__, types)
        _SYMBOLS[dispatcher, types] = symbol
    return _SYMBOLS[dispatcher, types]


def callees(compiled: Any) -> list[Callee]:
    symbols = re.findall(r"^declare .*@(cosreg_\w+)", compiled.library.get_llvm_str(), re.M)
    return [_CALLEES[symbol] for symbol in symbols]


def emit_call(
    context: Any, builder: Any, function: Any, returned: Any, types: Any, values: Any
) -> Any:
    status, result = context.call_conv.call_function(builder, function, returned, types, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def by_symbol(dispatcher: Any) -> Any:
    """The numba type of a function that calls `dispatcher` by its symbol."""

    def resolve(_: Any, *given: Any) -> Any:
        types = tuple(map(numba.types.unliteral, given))
        symbol, returned = _define(dispatcher, types), compile_for(dispatcher, types)[1]

        def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(returned, types)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            arguments = cgutils.unpack_tuple(builder, values[0])
            return emit_call(context, builder, function, returned, types, arguments)

        return returned(numba.types.StarArgTuple.from_types(types)), emit

    call, context = intrinsic(resolve), cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(call)
