"""A digest of all that a kernel's machine code depends on."""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

_CONVENTIONS = 5  # raise it with any change to how kernels are stored or call each other
# The other settings of numba that reach the machine code, with their usual values.
_SETTINGS = {
    "OPT": 3,
    "LOOP_VECTORIZE": 1,
    "SLP_VECTORIZE": 0,
    "USING_SVML": 0,
    "LLVM_REFPRUNE_PASS": 1,
    "LLVM_REFPRUNE_FLAGS": "all",
    "DEBUGINFO_DEFAULT": 0,
    "EXTEND_VARIABLE_LIFETIMES": 0,
    "ENABLE_PROFILING": 0,
    "DEBUG_JIT": 0,
    "DEBUG_NRT": 0,
    "JIT_COVERAGE": 0,
}


def fingerprint(dispatcher: Any, arguments: Any, processor: object) -> str:
    """Covers the kernel, every kernel and constant that it reaches, and its arguments' types.

    It reads the code that is loaded, since a file on disk may have been replaced meanwhile.
    """
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    parts = [_CONVENTIONS, *versions, processor, numba.config.BOUNDSCHECK, *_types(arguments)]
    parts += [*_unusual_settings(), *_value(dispatcher, set())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _unusual_settings() -> Iterator[object]:
    for name, usual in _SETTINGS.items():
        if (value := getattr(numba.config, name, usual)) != usual:
            yield name, value
    if getattr(numba.config.OPT, "is_opt_max", False):  # which equals 3
        yield "OPT", "max"


def _types(kinds: Any) -> Iterator[object]:
    for kind in kinds:
        yield str(kind)
        if isinstance(kind, numba.types.BaseNamedTuple):  # whose text lacks the fields' names
            yield kind.instance_class.__module__, kind.fields
            yield from _types(kind.types)


def _value(value: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[object]:
    if isinstance(value, ModuleType):
        if value.__name__.startswith("cosreg."):
            for name in names:
                yield from _value(vars(value).get(name), seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value.__module__, value.__qualname__, getattr(value, "_fields", ())
    elif not callable(value):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        options = getattr(value, "targetoptions", {})
        yield sorted((k, sorted(v) if isinstance(v, set) else v) for k, v in options.items())
        function = getattr(value, "__wrapped__", value)
        yield getattr(function, "__module__", None), getattr(function, "__name__", None)
        if isinstance(function, FunctionType):
            yield function.__defaults__, str(function.__annotations__.get("return", ""))
            yield from _code(function.__code__, function.__globals__, seen)
            for cell in function.__closure__ or ():
                yield from _value(cell.cell_contents, seen)


def _code(code: CodeType, scope: dict[str, Any], seen: set[int]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        yield from _code(constant, scope, seen) if isinstance(constant, CodeType) else [constant]
    for name in code.co_names:
        if name in scope:
            yield from _value(scope[name], seen, code.co_names)
