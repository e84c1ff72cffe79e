"""A regression and a chain's state, as the plain arrays that kernels take.

The coefficients form one vector: b (beta, standardised), the terms with dense columns, the series,
then the indicator terms. The last of these are nested in one another, and form the block of levels,
which is sparse in X'WX. The coefficients before it are called dense.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosreg.models.arrays import Array, Indices

BLOCK = 128
"""Cells handled at a time: 30 basis functions for this many fit the first-level cache."""


class Cells(NamedTuple):
    """The distinct rows of covariates, in blocks. The last block is padded with zeros."""

    columns: Array
    """Block, column, cell: the stored columns, then each series' multiplier, v_0 and v_1.

    The multiplier of each indicator term comes last.
    """
    levels: Indices
    """Block, indicator term, cell: the position of the cell's coefficient."""
    series: Indices
    """Where each series starts among the coefficients, and where the last one ends."""
    cosine: NDArray[np.bool_]
    dense: int
    size: int
    predictor: Indices = np.zeros(0, dtype=np.intp)
    """For each coefficient, which of the family's predictors it enters."""
    ancestors: Indices = np.zeros((0, 0), dtype=np.intp)
    """For each level, the one that it lies in of each earlier term, nearest first; then -1."""


class Rows(NamedTuple):
    """The terms of the log-likelihood, sorted by cell."""

    y: Array
    weight: Array
    """The row's weight; for a normal mixture, over its row scale."""
    known: Array
    """By the family's input and row: each predictor's offset, then the inputs that are data."""
    cell: Indices

    @property
    def offset(self) -> Array:
        """A row's eta is this plus X c."""
        return np.asarray(self.known[0])

    def take(self, index: Any) -> "Rows":
        known = np.ascontiguousarray(self.known[:, index])
        return Rows(self.y[index], self.weight[index], known, self.cell[index])


class Likelihood(NamedTuple):
    loss: int
    slopes: int
    """The addresses of the family's kernels."""
    constant: float
    total_weight: float
    scaled: bool
    """Whether the scale divides each row's precision."""
    outside: int = 0
    """A C function that stands for all of these: it takes c and room for the gradient."""


class Hyperparameters(NamedTuple):
    mean: Array
    """Each coefficient's prior mean."""
    order: Array
    """By gamma and coefficient: the frequency that the gamma is multiplied by."""
    free: Indices
    """By term: how many of its smoothness numbers are in use."""
    phis: Indices
    """By term: how many of those are phis, which stand where gammas would."""
    bounds: Indices
    """Where each term starts, and where the last one ends."""
    smoothness: Array
    """By term: tau2's shape and rate, and the rate of each gamma."""
    scaled: NDArray[np.bool_]
    beta_scaled: bool
    scale_shape: float
    """Zero if the scale is fixed."""
    scale_rate: float


class Problem(NamedTuple):
    cells: Cells
    rows: Rows
    likelihood: Likelihood
    prior: Hyperparameters


class State(NamedTuple):
    """Where a chain is. Stored draws have the same fields, with leading axes."""

    coefficients: Array
    smoothness: Array
    """By term: log tau2, then the log of each gamma or else each phi, then unused room."""
    scale: Array
    """One element, so that kernels can change it."""

    def at(self, index: Any) -> "State":
        """One or several of the stored draws."""
        return State(*(field[index] for field in self))
