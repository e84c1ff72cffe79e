"""The array types, and the decorator that compiles a function of them."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Draws: TypeAlias = dict[str, Array]
"""Values of the model's variables by name, with leading axes for the draws."""
Tensor: TypeAlias = Any
"""A PyTensor expression. PyTensor is imported only where a graph is built."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel is not found in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("cosreg."):
            self.given = True
            print("cosreg: compiling its kernels; this happens only once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def _compiler(flags: set[str]) -> Any:
    return numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath=flags, no_cfunc_wrapper=True
    )


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    return cast(_Function, _compiler({"contract"})(function))


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorise.

    Keep this to plain dot products. The compiler may reorder other arithmetic differently in
    fresh and in cached code, and one seed would then give two sets of draws.
    """
    return cast(_Function, _compiler({"contract", "reassoc"})(function))
