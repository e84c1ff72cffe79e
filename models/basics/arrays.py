"""The array types."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Draws: TypeAlias = dict[str, Array]
"""Values of the model's variables by name, with leading axes for the draws."""
Tensor: TypeAlias = Any
"""A PyTensor expression. PyTensor is imported only where a graph is built."""
Flags: TypeAlias = NDArray[np.bool_]
