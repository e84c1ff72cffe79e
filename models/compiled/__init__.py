"""The decorators that compile a function of arrays with numba."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba

from cosreg.models.compiled.cache import KernelCache
from cosreg.models.compiled.linking import by_symbol

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Kernel:
    """A function that is compiled on first use, kept on disk, and run without the GIL.

    Most kernels are only called by others. They get no entry from Python, which would take longer
    to compile than they do.
    """

    def __init__(self, function: Callable[..., Any], flags: set[str], **options: bool) -> None:
        update_wrapper(self, function)
        self.targetoptions = {"fastmath": flags, "_nrt": False, "error_model": "numpy", **options}
        self._outer = self._dispatcher(function, nogil=True, _nrt=True)
        self.inner = self._dispatcher(function, no_cpython_wrapper=True)

    @cached_property
    def _numba_type_(self) -> Any:
        """What numba makes of this object where another kernel calls it."""
        inlined = self.targetoptions.get("forceinline")
        return numba.typeof(self.inner) if inlined else by_symbol(self.inner)

    def __call__(self, *arguments: Any) -> Any:
        return self._outer(*arguments)

    def _dispatcher(self, function: Callable[..., Any], **options: bool) -> Any:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **self.targetoptions | options)(function)
        dispatcher._cache = KernelCache(dispatcher)  # noqa: SLF001 (numba has no public hook)
        return dispatcher


def kernel(function: _Function) -> _Function:
    """A kernel that makes no arrays. It needs no reference counts, so it compiles sooner."""
    return cast(_Function, Kernel(function, {"contract"}))


def allocating_kernel(function: _Function) -> _Function:
    return cast(_Function, Kernel(function, {"contract"}, _nrt=True))


def inline_kernel(function: _Function) -> _Function:
    """A small function that is copied into its callers, so that their loops vectorise."""
    return cast(_Function, Kernel(function, {"contract"}, forceinline=True))


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose arithmetic may all be reordered. For one sum among other work, use `plus`."""
    return cast(_Function, Kernel(function, {"contract", "reassoc"}))
