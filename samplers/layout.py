"""A regression laid out for the kernels, and their draws turned back into named variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosreg.models.arrays import Array, Draws, Indices
from cosreg.models.compiled.indirect import address_of
from cosreg.models.errors import InputError
from cosreg.models.families.base import SLOTS
from cosreg.models.families.mixture import WeightedRows
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Term
from cosreg.models.terms.nesting import nested_terms
from cosreg.samplers.kernels.problem import (
    BLOCK,
    Cells,
    Hyperparameters,
    Likelihood,
    Problem,
    Rows,
    State,
)
from cosreg.samplers.kernels.stacked import stacked_loss


@dataclass(frozen=True)
class Arrays(ABC):
    """What a chain needs to know of its posterior."""

    cells: Cells
    rows: Rows
    prior: Hyperparameters

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The result holds in this process only."""

    def problem(self, likelihood: Likelihood | None = None) -> Problem:
        return Problem(self.cells, self.rows, likelihood or self.likelihood(), self.prior)

    def new_state(self, *leading: int) -> State:
        shapes = (self.cells.size,), (len(self.prior.scaled), 1 + len(self.prior.order)), (1,)
        state = State(*(np.zeros((*leading, *shape)) for shape in shapes))
        state.scale[:] = 1
        return state

    def span(self, index: int) -> slice:
        """A term's coefficients; index -1 gives b."""
        bounds = self.prior.bounds
        return slice(bounds[index] if index >= 0 else 0, bounds[index + 1])


@dataclass(frozen=True)
class Layout(Arrays):
    regression: Regression
    terms: tuple[Term, ...]
    """In the order of their coefficients."""
    order: Indices
    """For each of `rows`, its position among the weighted rows that were laid out."""
    origin: Indices
    """For each of `rows`, the row of the data that it comes from."""

    @property
    def scaled(self) -> bool:
        """Whether the scale divides each row's precision."""
        return self.regression.family.scale.power > 0 and not self.regression.family.scale.in_loss

    def likelihood(self) -> Likelihood:
        family, row = self.regression.family, np.zeros(0)
        loss = address_of(family.total_loss, row, row, row, 1.0, 1.0)
        slope = address_of(family.loss_slope, row, row, row, 1.0, 1.0, row)
        likelihood = Likelihood(
            loss, slope, float(family.constant), float(self.regression.weights.sum()), self.scaled
        )
        if not family.stacked:
            return likelihood
        likelihood = likelihood._replace(slot=self.slot, known=self.known)
        address = address_of(stacked_loss, self.cells, self.rows, likelihood, row, 1.0, row)
        return likelihood._replace(stacked=address)

    @cached_property
    def slot(self) -> Indices:
        """The predictor that each coefficient belongs to."""
        predictors = self.regression.predictors
        owners = [
            SLOTS.index(own.parameter)
            for own in (*predictors, *map(self.regression.predictor_of, self.terms))
        ]
        return np.repeat(
            owners, [*(len(own.labels) for own in predictors), *np.diff(self.prior.bounds)]
        )

    @cached_property
    def known(self) -> Array:
        """By slot and row: each predictor's offset and prior centre, then the censoring."""
        regression, known = self.regression, np.zeros((len(SLOTS), len(self.origin)))
        covariates, parts = regression.covariates, dict(regression.marks)
        for own in regression.predictors:
            parts[own.parameter] = covariates.linear[:, own.span] @ regression.beta_prior.shift[
                own.span
            ] + own.offset(covariates)
        for name, values in parts.items():
            known[SLOTS.index(name)] = values[self.origin]
        return known

    def name(self, state: State) -> Draws:
        """The model's variables, in the data's units."""
        regression = self.regression
        draws = {"beta": regression.beta_prior.to_beta(state.coefficients[..., self.span(-1)])}
        for index, term in enumerate(self.terms):
            draws[term.coefficient_name] = state.coefficients[..., self.span(index)]
            draws[term.tau2_name] = np.exp(state.smoothness[..., index, 0])
            for place, name in enumerate(term.gamma_names, 1):
                draws[name] = np.exp(state.smoothness[..., index, place])
            for place, name in enumerate(term.phi_names, 1):
                draws[name] = state.smoothness[..., index, place]
        draws[regression.family.scale.name] = state.scale[..., 0]
        return {name: draws[name] for name in regression.variables}


def lay_out(
    regression: Regression, weighted: WeightedRows | None = None, cells: Cells | None = None
) -> Layout:
    """`cells` may be given, if they are known already."""
    covariates, weighted = regression.covariates, weighted or regression.likelihood_rows()

    def place(term: Term) -> tuple[int, int]:
        columns = term.columns(covariates.take(slice(1)).inputs)
        if isinstance(columns, Indicators):
            return 2, len(term.orders)
        return int(isinstance(columns, list)), 0

    nested = nested_terms(regression.terms, covariates.inputs)
    others = (term for term in regression.terms if all(term is not own for own in nested))
    terms = [*sorted(others, key=place), *nested]
    if any(term.phi_names for term in terms[: len(terms) - len(nested)]):
        raise InputError(f"Only NUTS can fit this model: {regression.correlation_obstacle()}.")
    bounds = np.cumsum([len(regression.labels), *(len(term.orders) for term in terms)])
    cells = cells or _cells(regression, terms, bounds, len(nested))
    cell_of_row = covariates.cell_of_row

    # Sorting one key of cell and position is several times faster than a stable argsort.
    count = len(weighted.origin)
    order = np.sort(cell_of_row[weighted.origin] * count + np.arange(count)) % count
    origin = weighted.origin[order]
    offset = covariates.linear @ regression.beta_prior.shift + regression.offset
    rows = Rows(
        y=weighted.y[order],
        weight=weighted.weights[order] / regression.row_scale[origin],
        offset=offset[origin],
        cell=cell_of_row[origin],
    )
    scale_shape, scale_rate = regression.scale_prior or (0.0, 0.0)
    prior = term_priors(terms, bounds)._replace(
        mean=np.concatenate([regression.beta_prior.mean, np.zeros(bounds[-1] - bounds[0])]),
        scaled=np.array([term.scaled for term in terms], dtype=bool),
        beta_scaled=regression.beta_prior.scaled,
        scale_shape=float(scale_shape),
        scale_rate=float(scale_rate),
    )
    return Layout(cells, rows, prior, regression, tuple(terms), order, origin)


def term_priors(terms: Sequence[Term | None], bounds: Indices) -> Hyperparameters:
    """With means of zero and no scale. None stands for standard normals."""
    free = np.array([1 + len(term.gamma_names) if term else 1 for term in terms], dtype=np.intp)
    phis = np.array([len(term.phi_names) if term else 0 for term in terms], dtype=np.intp)
    order = np.zeros(((free + phis).max(initial=2) - 1, bounds[-1]))
    for index, term in enumerate(terms):
        if term:
            order[: free[index] - 1, bounds[index] : bounds[index + 1]] = term.gamma_orders
    constants = [(*term.tau2, term.gamma_rate or 1.0) if term else (1, 1, 1) for term in terms]
    return Hyperparameters(
        mean=np.zeros(bounds[-1]),
        order=order,
        free=free + phis,
        phis=phis,
        bounds=bounds,
        smoothness=np.array(constants, dtype=float).reshape(-1, 3),
        scaled=np.zeros(len(terms), dtype=bool),
        beta_scaled=False,
        scale_shape=0.0,
        scale_rate=0.0,
    )


def _cells(regression: Regression, terms: list[Term], bounds: Indices, nested: int) -> Cells:
    cell_of_row = regression.covariates.cell_of_row
    count = int(cell_of_row.max()) + 1
    example = np.empty(count, dtype=np.intp)
    example[cell_of_row] = np.arange(len(cell_of_row))
    covariates = regression.covariates.take(example)

    stored: list[Array] = [*(covariates.linear @ regression.beta_prior.root).T]
    series, levels, multipliers = [], [], []
    for term, start in zip(terms, bounds, strict=False):
        own = term.columns(covariates.inputs)
        if isinstance(own, Indicators):
            levels.append(start + own.levels)
            multipliers.append(own.multiplier * np.ones(count))
        elif isinstance(own, list):
            series += own
        elif np.shape(own) == (count, len(term.orders)):
            stored += [*own.T]
        else:
            raise TypeError(
                f"The basis of {term.label} must have one column for each of its orders."
            )
    columns = stored + [v for part in series for v in (part.multiplier, part.zeroth, part.first)]
    columns += multipliers

    dense, block = int(bounds[-1 - nested]), levels[len(levels) - nested :]
    ancestors = np.full((bounds[-1] - dense, max(nested - 1, 0)), -1, dtype=np.intp)
    for index, level in enumerate(block):
        for back in range(index):
            ancestors[level - dense, back] = block[index - 1 - back] - dense

    blocks = -(-count // BLOCK)
    blocked_columns = np.empty((blocks, len(columns), BLOCK))
    for index, column in enumerate(columns):
        blocked_columns[:, index] = np.pad(column, (0, -count % BLOCK)).reshape(blocks, BLOCK)
    blocked_levels = np.empty((blocks, len(levels), BLOCK), dtype=np.intp)
    for index, level in enumerate(levels):
        blocked_levels[:, index] = np.pad(level, (0, -count % BLOCK), "edge").reshape(blocks, BLOCK)
    return Cells(
        columns=blocked_columns,
        levels=blocked_levels,
        series=np.cumsum([len(stored), *(part.size for part in series)]),
        cosine=np.array([part.cosine for part in series], dtype=bool),
        dense=dense,
        size=int(bounds[-1]),
        ancestors=ancestors,
    )
