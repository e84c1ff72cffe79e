"""A regression laid out for the kernels, and their draws turned back into named variables.

The coefficients form one vector: b (beta, standardised), the series, then the indicator terms
with the largest last. That last term is the tail; its block of X'WX is diagonal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosreg.models.arrays import Array, Draws, Indices
from cosreg.models.regression import LatentRows, Regression
from cosreg.models.terms.base import Term

BLOCK = 128
"""Cells handled at a time: 30 basis functions for this many fit the first-level cache."""


class Cells(NamedTuple):
    """The distinct rows of predictors, in blocks. The last block is padded with zeros."""

    columns: Array
    """Block, column, cell: the linear columns, then each series' multiplier, v_0 and v_1."""
    levels: Indices
    """Block, indicator term, cell: the position of the cell's coefficient."""
    series: Indices
    """Where each series starts among the coefficients, and where the last one ends."""
    cosine: NDArray[np.bool_]
    dense: int
    """The number of coefficients before the tail."""
    size: int


class Rows(NamedTuple):
    """The rows that carry latents, sorted by cell."""

    y: Array
    """The response, less the part of the fit that the prior's shift accounts for."""
    weight: Array
    """The row's weight over its row scale."""
    cell: Indices


class Likelihood(NamedTuple):
    """A family, as the kernels see it. `Family` explains the fields."""

    code: int
    parameter: float
    total_weight: float
    has_latents: bool
    has_scale: bool
    scale_from_loss: bool
    fixed_precisions: bool
    overrelaxation: float


class Prior(NamedTuple):
    mean: Array
    order: Array
    """Each coefficient's prior mean and frequency."""
    bounds: Indices
    """Where each term starts, and where the last one ends."""
    smoothness: Array
    """By term: tau2's shape and rate, and gamma's rate. A term without gamma has an idle one."""
    scaled: NDArray[np.bool_]
    beta_scaled: bool
    scale_shape: float
    """Zero if the scale is fixed."""
    scale_rate: float


class State(NamedTuple):
    """Where a chain is. Stored draws have the same fields, with leading axes."""

    coefficients: Array
    smoothness: Array
    """By term: log tau2 and log gamma."""
    scale: Array
    """One element, so that kernels can change it."""


@dataclass(frozen=True)
class Layout:
    regression: Regression
    terms: tuple[Term, ...]
    cells: Cells
    rows: Rows
    likelihood: Likelihood
    prior: Prior
    order: Indices
    """For each of `rows`, its position among the latent rows."""
    origin: Indices
    """For each of `rows`, the row of the data that it comes from."""

    def new_state(self, *leading: int) -> State:
        shapes = (self.cells.size,), (len(self.terms), 2), (1,)
        state = State(*(np.zeros((*leading, *shape)) for shape in shapes))
        state.scale[:] = 1
        return state

    def span(self, index: int) -> slice:
        """A term's coefficients; index -1 gives b."""
        bounds = self.prior.bounds
        return slice(bounds[index] if index >= 0 else 0, bounds[index + 1])

    def name(self, state: State) -> Draws:
        """The model's variables, in the data's units."""
        regression = self.regression
        draws = {"beta": regression.beta_prior.to_beta(state.coefficients[..., self.span(-1)])}
        for index, term in enumerate(self.terms):
            draws[term.coefficient_name] = state.coefficients[..., self.span(index)]
            draws[term.tau2_name] = np.exp(state.smoothness[..., index, 0])
            draws[term.gamma_name] = np.exp(state.smoothness[..., index, 1])
        draws[regression.family.scale_name] = state.scale[..., 0]
        return {name: draws[name] for name in regression.variables}


def lay_out(regression: Regression, latent_rows: LatentRows | None = None) -> Layout:
    family, inputs = regression.family, regression.predictors.inputs
    latent_rows = latent_rows or regression.latent_rows()
    levels = {term.name: term.levels(inputs) for term in regression.terms}
    terms = sorted(regression.terms, key=lambda t: 0 if levels[t.name] is None else len(t.orders))
    bounds = np.cumsum([len(regression.labels), *(len(term.orders) for term in terms)])
    cells, cell_of_row = _cells(regression, terms, bounds)

    order = np.argsort(cell_of_row[latent_rows.origin], kind="stable")
    origin = latent_rows.origin[order]
    offset = regression.predictors.linear @ regression.beta_prior.shift
    rows = Rows(
        y=latent_rows.y[order] - offset[origin],
        weight=latent_rows.weights[order] / regression.row_scale[origin],
        cell=cell_of_row[origin],
    )
    likelihood = Likelihood(
        code=family.code,
        parameter=float(family.parameter),
        total_weight=float(regression.weights.sum()),
        has_latents=family.latent_name is not None,
        has_scale=family.scale_power > 0,
        scale_from_loss=family.scale_from_loss,
        fixed_precisions=family.fixed_precisions,
        overrelaxation=family.overrelaxation,
    )
    scale_shape, scale_rate = regression.scale_prior or (0.0, 0.0)
    prior = Prior(
        mean=np.concatenate([regression.beta_prior.mean, np.zeros(bounds[-1] - bounds[0])]),
        order=np.concatenate([np.zeros(bounds[0]), *(term.orders for term in terms)]),
        bounds=bounds,
        smoothness=np.array([(*t.tau2, t.gamma_rate or 1.0) for t in terms]).reshape(-1, 3),
        scaled=np.array([term.scaled for term in terms], dtype=bool),
        beta_scaled=regression.beta_prior.scaled,
        scale_shape=float(scale_shape),
        scale_rate=float(scale_rate),
    )
    return Layout(regression, tuple(terms), cells, rows, likelihood, prior, order, origin)


def _cells(regression: Regression, terms: list[Term], bounds: Indices) -> tuple[Cells, Indices]:
    keys = [*regression.predictors.linear.T, *regression.predictors.inputs.values()]
    # Sorting by the columns with fewest values first leaves whole blocks that a term can skip.
    cell_of_row = np.zeros(len(regression.y), dtype=np.intp)
    ranks = [np.unique(key, return_inverse=True)[1] for key in keys]
    for rank in sorted(ranks, key=np.max):
        if rank.any() and cell_of_row.max() < len(cell_of_row) - 1:
            cell_of_row = np.unique(cell_of_row * len(rank) + rank, return_inverse=True)[1]
    count = int(cell_of_row.max()) + 1
    example = np.empty(count, dtype=np.intp)
    example[cell_of_row] = np.arange(len(cell_of_row))
    predictors = regression.predictors.take(example)

    series = [part for term in terms for part in term.series(predictors.inputs)]
    columns = [*(predictors.linear @ regression.beta_prior.root).T]
    columns += [column for part in series for column in (part.multiplier, part.zeroth, part.first)]
    levels = [
        start + level
        for term, start in zip(terms, bounds, strict=False)
        if (level := term.levels(predictors.inputs)) is not None
    ]
    blocks = -(-count // BLOCK)
    blocked_columns = np.empty((blocks, len(columns), BLOCK))
    for index, column in enumerate(columns):
        blocked_columns[:, index] = np.pad(column, (0, -count % BLOCK)).reshape(blocks, BLOCK)
    blocked_levels = np.empty((blocks, len(levels), BLOCK), dtype=np.intp)
    for index, level in enumerate(levels):
        blocked_levels[:, index] = np.pad(level, (0, -count % BLOCK), "edge").reshape(blocks, BLOCK)
    cells = Cells(
        columns=blocked_columns,
        levels=blocked_levels,
        series=np.cumsum([bounds[0], *(part.size for part in series)]),
        cosine=np.array([part.cosine for part in series], dtype=bool),
        dense=int(bounds[-2] if levels else bounds[-1]),
        size=int(bounds[-1]),
    )
    return cells, cell_of_row
