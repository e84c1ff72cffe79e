"""Calls between kernels that are compiled apart.

numba copies a callee into each of its callers and optimises it there again, which takes most of
the time of a first fit. Here the caller only names a symbol, which stands for one kernel with one
list of types. That kernel is loaded when it is first reached, so a branch not taken costs nothing.
"""

import ctypes
import re
import threading
import time
from importlib import import_module
from operator import attrgetter
from typing import Any, NamedTuple

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from cosreg.models.basics.errors import InputError
from cosreg.models.compiled.fingerprint import fingerprint


class Callee(NamedTuple):
    symbol: str
    module: str
    name: str
    types: tuple[Any, ...]

    def dispatcher(self) -> Any:
        return attrgetter(self.name)(import_module(self.module)).inner

    def declare(self) -> None:
        if self.symbol not in _SLOTS:
            _Slot(self, self.dispatcher())


class _Slot:
    """Its symbol names two words: the code's address, or zero, and the object that fills it in."""

    def __init__(self, callee: Callee, dispatcher: Any) -> None:
        self.callee, self._dispatcher = callee, dispatcher
        self._words = (ctypes.c_void_p * 2)(None, id(self))
        binding.add_symbol(callee.symbol, ctypes.addressof(self._words))
        _SLOTS[callee.symbol] = self

    def __call__(self) -> None:
        if _THREAD.stopped.is_set():
            raise KeyboardInterrupt
        began = time.thread_time()
        self._words[0] = compile_for(self._dispatcher, self.callee.types)[0]
        _THREAD.loading += time.thread_time() - began


class _Thread(threading.local):
    loading, stopped = 0.0, threading.Event()


_SLOTS: dict[str, _Slot] = {}
_THREAD = _Thread()


def compile_until(stopped: threading.Event) -> None:
    """For a thread that cannot hear Ctrl-C: once this is set, it begins no further kernel."""
    _THREAD.stopped = stopped


def working_time() -> float:
    """This thread's processor time, less what its kernels spent waiting for their code."""
    return time.thread_time() - _THREAD.loading


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but cosreg's kernels cannot run as plain Python. "
            "Unset it, and start Python again."
        )


def compile_for(dispatcher: Any, types: tuple[Any, ...]) -> tuple[int, Any]:
    """The code's address in this process, and the type that it returns."""
    require_compiler()
    declared = _declared(dispatcher)
    dispatcher.compile(numba.core.typing.signature(declared, *types) if declared else types)
    compiled = dispatcher.overloads[types]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return int(address), compiled.signature.return_type


def _declared(dispatcher: Any) -> Any:
    """What it returns, if the annotation settles that. Then its callers need not wait for it."""
    known = {None: numba.types.none, float: numba.float64, bool: numba.boolean, int: numba.intp}
    return known.get(dispatcher.py_func.__annotations__.get("return", Any))


def callees(compiled: Any) -> list[Callee]:
    symbols = re.findall(r"^@(cosreg_\w+) = external", compiled.library.get_llvm_str(), re.M)
    return [_SLOTS[symbol].callee for symbol in symbols]


def emit_call(
    context: Any, builder: Any, function: Any, returned: Any, types: Any, values: Any
) -> Any:
    status, result = context.call_conv.call_function(builder, function, returned, types, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def _emit_address(context: Any, builder: Any, symbol: str) -> Any:
    """What a slot holds, after calling Python to fill it if need be."""
    python, module = context.get_python_api(builder), builder.module
    words = module.globals.get(symbol) or ir.GlobalVariable(
        module, ir.ArrayType(python.pyobj, 2), symbol
    )
    address, filler = (cgutils.gep_inbounds(builder, words, 0, index) for index in (0, 1))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        lock = python.gil_ensure()
        result = python.call_function_objargs(builder.load(filler), [])
        python.decref(result)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
    return builder.load(address)


def by_symbol(dispatcher: Any) -> Any:
    """The numba type of a function that calls `dispatcher` by its symbol."""

    def resolve(_: Any, *given: Any) -> Any:
        types = tuple(map(numba.types.unliteral, given))
        returned = _declared(dispatcher) or compile_for(dispatcher, types)[1]

        def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
            symbol, source = f"cosreg_{fingerprint(dispatcher, types, None)}", dispatcher.py_func
            if symbol not in _SLOTS:
                _Slot(Callee(symbol, source.__module__, source.__qualname__, types), dispatcher)
            kind = context.call_conv.get_function_type(returned, types).as_pointer()
            function = builder.bitcast(_emit_address(context, builder, symbol), kind)
            arguments = cgutils.unpack_tuple(builder, values[0])
            return emit_call(context, builder, function, returned, types, arguments)

        return returned(numba.types.StarArgTuple.from_types(types)), emit

    call, context = intrinsic(resolve), cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(call)
