"""The decorators that compile a function of arrays with numba."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba

from cosreg.models.compiled.cache import KernelCache
from cosreg.models.compiled.linking import by_symbol, require_compiler
from cosreg.models.compiled.pipeline import Pipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Kernel:
    """A function that is compiled on first use, kept on disk, and run without the GIL.

    Most kernels are only called by others, so the entry from Python is compiled apart.
    """

    def __init__(self, function: Callable[..., Any], flags: set[str], **options: bool) -> None:
        update_wrapper(self, function)
        self.targetoptions = {"fastmath": flags, "_nrt": False, "error_model": "numpy", **options}
        self.inner = _dispatcher(function, no_cpython_wrapper=True, **self.targetoptions)

    @cached_property
    def _entry(self) -> Any:
        """Its parameters are spelled out, because numba is slow to find the types of *arguments."""
        function = self.inner.py_func
        names = ", ".join(f"a{position}" for position in range(function.__code__.co_argcount))
        entry = eval(f"lambda {names}: kernel({names})", {"kernel": self, "__name__": __name__})
        entry.__name__ = f"enter_{function.__name__}"
        entry.__qualname__ = f"enter.{function.__module__}.{function.__qualname__}"
        return _dispatcher(entry, nogil=True, _nrt=False)

    @cached_property
    def _numba_type_(self) -> Any:
        """What numba makes of this object where another kernel calls it."""
        inlined = self.targetoptions.get("forceinline")
        return numba.typeof(self.inner) if inlined else by_symbol(self.inner)

    def __call__(self, *arguments: Any) -> Any:
        require_compiler()
        return self._entry(*arguments)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(no_cfunc_wrapper=True, pipeline_class=Pipeline, **options)(function)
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
