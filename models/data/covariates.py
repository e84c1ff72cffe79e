"""The numbers that a model works on, for some rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Indices


@dataclass(frozen=True)
class Covariates:
    """The columns that beta multiplies, and the inputs of the other terms by expression."""

    linear: Array
    inputs: dict[str, Array]

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, rows: Any) -> "Covariates":
        # Scattered rows come twice as fast from one whole column after another.
        scattered = isinstance(rows, np.ndarray) and rows.dtype == np.intp
        by_column = scattered and self.linear.flags.f_contiguous
        linear = self.linear.T.take(rows, axis=1).T if by_column else self.linear[rows]
        return Covariates(linear, {key: x[rows] for key, x in self.inputs.items()})

    def unmerged(self) -> "Covariates":
        """With a cell for each row, where sorting them would cost more than it saves."""
        copy = Covariates(self.linear, self.inputs)
        vars(copy)["cell_of_row"] = np.arange(len(self))
        return copy

    @cached_property
    def cell_of_row(self) -> Indices:
        """Each row's rank among the distinct rows.

        Sorting by the columns with fewest values first puts the rows of a level together.
        """
        keys = [*self.linear.T, *self.inputs.values()]
        counts = [len(np.unique(key)) for key in keys]
        cell, bound = np.zeros(len(self), dtype=np.intp), 1
        for index in np.argsort(counts, kind="stable"):
            key, count = keys[index], counts[index]
            rank = key > key.min() if count == 2 else np.unique(key, return_inverse=True)[1]
            cell, bound = cell * count + rank, bound * count
            if bound >= len(self):
                distinct, cell = np.unique(cell, return_inverse=True)
                if (bound := len(distinct)) == len(self):
                    return cell
        return np.asarray(np.cumsum(np.bincount(cell) > 0)[cell] - 1)
