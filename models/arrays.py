"""The array types, and the decorator that compiles a function of them."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Draws: TypeAlias = dict[str, Array]
"""Values of the model's variables by name, with leading axes for the draws."""
Tensor: TypeAlias = Any
"""A PyTensor expression. PyTensor is imported only where a graph is built."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    compiler = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH, no_cfunc_wrapper=True
    )
    return cast(_Function, compiler(function))
