"""The decorators that compile a function of arrays with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from cosreg.models.compiled.cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, flags: set[str]) -> _Function:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(fastmath=flags, **options)(function)
    dispatcher._cache = KernelCache(dispatcher)  # noqa: SLF001 (numba has no public hook)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    return _compile(function, {"contract"})


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorise.

    Keep this to plain dot products. The compiler may reorder other arithmetic differently in
    fresh and in cached code, and one seed would then give two sets of draws.
    """
    return _compile(function, {"contract", "reassoc"})
