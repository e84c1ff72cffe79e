"""A regression and a chain's state, as the plain arrays that kernels take.

The coefficients form one vector: b (beta, standardised), the terms with dense columns, the series,
then the indicator terms. The last of these form the block of levels, which is sparse in X'WX and in
the prior. The coefficients before it are called dense.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Indices

BLOCK = 128
"""Cells handled at a time: 30 basis functions for this many fit the first-level cache."""


class Cells(NamedTuple):
    """The distinct rows of covariates, in blocks. The last block is padded with zeros."""

    columns: Array
    """Block, column, cell: the stored columns, then each series' multiplier, v_0 and v_1.

    The multiplier of each slot comes last.
    """
    levels: Indices
    """Block, slot, cell: the position of a coefficient that the cell has. A grouping is a slot."""
    series: Indices
    """Where each series starts among the coefficients, and where the last one ends."""
    cosine: NDArray[np.bool_]
    dense: int
    size: int
    predictor: Indices
    """For each coefficient, which of the family's predictors it enters."""


class Pattern(NamedTuple):
    """The entries below the diagonal of a matrix of levels, sorted by row and then by column."""

    starts: Indices
    """Where each level's entries start, and where the last one's end."""
    later: NDArray[np.uint32]
    earlier: NDArray[np.uint32]
    """Unsigned, which spares kernels the check for a negative index."""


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
    tilt: float = 0.0
    pivot: float = 1.0
    """Unless it is `scaled`, a surrogate's curvature is multiplied by (scale / pivot)^tilt."""


class PriorTable(NamedTuple):
    """The terms' `Prior`s, end to end."""

    mean: Array
    """Each coefficient's."""
    bounds: Indices
    """Where each term starts, and where the last one ends."""
    free: Indices
    gammas: Indices
    """By term: how many hyperparameters it has, and how many of them are gammas."""
    constants: Array
    """By term and hyperparameter: the numbers of its `Tau2`, `Gamma` or `Phi`."""
    order: Array
    """By gamma and coefficient."""
    spread: Array
    """By coefficient: the root of its `variance`, where that has no phi."""
    variance: Array
    weight: Array
    """By coefficient and by link, a `Power`: its constant, factor, phi's place and exponent."""
    links: Pattern
    scaled: NDArray[np.bool_]
    beta_scaled: bool
    scale_shape: float
    """Zero if the scale is fixed."""
    scale_rate: float


class Problem(NamedTuple):
    cells: Cells
    rows: Rows
    likelihood: Likelihood
    prior: PriorTable


class State(NamedTuple):
    """Where a chain is. Stored draws have the same fields, with leading axes."""

    coefficients: Array
    hyper: Array
    """By term: its hyperparameters on the whole line, such as log tau2; then unused room."""
    scale: Array
    """One element, so that kernels can change it."""

    def at(self, index: Any) -> "State":
        """One or several of the stored draws."""
        return State(*(field[index] for field in self))

    def pooled(self) -> "State":
        """The draws of all chains, end to end."""
        return State(*(np.concatenate(field) for field in self))
