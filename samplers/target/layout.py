"""A regression laid out for the kernels, and their draws turned back into named variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Draws, Indices
from cosreg.models.compiled.indirect import address_of
from cosreg.models.errors import InputError
from cosreg.models.likelihood.generator import Kernels, generate
from cosreg.models.likelihood.mixture import WeightedRows
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Series, Term
from cosreg.models.terms.nesting import nested_terms
from cosreg.samplers.kernels.loss import new_room, predict, rows_loss
from cosreg.samplers.kernels.problem import (
    BLOCK,
    Cells,
    Hyperparameters,
    Likelihood,
    Problem,
    Rows,
    State,
)

_BLOCKS = 256  # of cells at a time, so that the work stays in the cache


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
        prior = self.prior._replace(
            order=self.prior.order.copy()
        )  # a chain's local scales go there
        return Problem(self.cells, self.rows, likelihood or self.likelihood(), prior)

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
        return bool(self.regression.mixture and self.regression.family.scale.power)

    @property
    def scale_in_loss(self) -> bool:
        """Whether the loss depends on the scale in some other way."""
        return self.kernels.has_scale and not self.scaled

    @property
    def weights(self) -> Array:
        """The rows' own, which count observations."""
        if not self.regression.mixture:
            return self.rows.weight
        return self.rows.weight * self.regression.row_scale[self.origin]

    @property
    def local(self) -> Indices:
        """The coefficients that have local scales."""
        sparse = [False, *(term.sparse for term in self.terms)]
        return np.flatnonzero(np.repeat(sparse, np.diff([0, *self.prior.bounds])))

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        regression = self.regression
        return (*(predictor.parameter for predictor in regression.predictors), *_data(regression))

    @property
    def kernels(self) -> Kernels:
        count = len(self.regression.predictors)
        return generate(self.regression.family, self.input_names[:count], self.input_names[count:])

    def likelihood(self) -> Likelihood:
        kernels, regression = self.kernels, self.regression
        addresses = loss_address(kernels.loss), loss_address(kernels.slopes, np.zeros((0, 0)))
        total = float(regression.weights.sum())
        return Likelihood(*addresses, regression.family.constant, total, self.scaled)

    def loss(self, coefficients: Array, scale: float) -> float:
        room = new_room(self.cells, self.rows)
        predict(self.cells, coefficients, room)
        return rows_loss(self.rows, self.likelihood(), room, float(scale))

    def inputs(self, eta: Array) -> Array:
        """The family's, for these predictors, which leave out their offsets."""
        inputs = self.rows.known.copy()
        inputs[: len(eta)] += eta
        return inputs

    def rows_loss(self, eta: Array, scale: float) -> float:
        given = self.rows.y, self.inputs(eta), self.rows.weight, scale
        return float(self.kernels.loss(*given, self.regression.family.constant))

    def slopes(self, y: Array, inputs: Array, weight: Array, scale: float) -> Array:
        """Of the loss, by predictor and row."""
        found = np.empty((len(self.regression.predictors), len(y)))
        self.kernels.slopes(y, inputs, weight, float(scale), self.regression.family.constant, found)
        return found

    def scale_loss(self, scale: float) -> float:
        """What else of the log-likelihood the scale changes."""
        if not self.kernels.has_scale:
            return 0.0
        y, weights = self.distinct_responses
        given = y, self.rows.known, weights, scale, self.regression.family.constant
        return float(self.kernels.scale_loss(*given))

    @cached_property
    def distinct_responses(self) -> tuple[Array, Array]:
        """As far as `scale_loss` tells them apart, with their total weights."""
        if not self.kernels.scale_loss_has_y:
            return np.zeros(1), self.weights.sum(keepdims=True)
        y, index = np.unique(self.rows.y, return_inverse=True)
        return y, np.bincount(index, self.weights).astype(float)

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


def loss_address(kernel: Any, *more: Array) -> int:
    """Of one of a family's generated kernels."""
    return address_of(kernel, np.zeros(0), np.zeros((0, 0)), np.zeros(0), 1.0, 1.0, *more)


def _data(regression: Regression) -> dict[str, Array]:
    """The family's inputs that are known. A normal mixture takes its row scale as a weight."""
    plain = regression.mixture or (regression.row_scale == 1).all()
    return ({} if plain else {"row_scale": regression.row_scale}) | regression.marks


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
    shift, weight = regression.beta_prior.shift, weighted.weights[order]
    offsets = (
        covariates.linear[:, predictor.span] @ shift[predictor.span] + predictor.offset(covariates)
        for predictor in regression.predictors
    )
    rows = Rows(
        y=weighted.y[order],
        weight=weight / regression.row_scale[origin] if regression.mixture else weight,
        known=np.array([values[origin] for values in (*offsets, *_data(regression).values())]),
        cell=cell_of_row[origin],
    )
    prior = regression_prior(regression, terms)
    return Layout(cells, rows, prior, regression, tuple(terms), order, origin)


def is_grouping(term: Term, regression: Regression) -> bool:
    return isinstance(term.columns(regression.covariates.take(slice(1)).inputs), Indicators)


def regression_prior(regression: Regression, terms: Sequence[Term]) -> Hyperparameters:
    """For its terms in this order."""
    bounds = np.cumsum([len(regression.labels), *(len(term.orders) for term in terms)])
    scale_shape, scale_rate = regression.scale_prior or (0.0, 0.0)
    return term_priors(terms, bounds)._replace(
        mean=np.concatenate([regression.beta_prior.mean, np.zeros(bounds[-1] - bounds[0])]),
        scaled=np.array([term.scaled for term in terms], dtype=bool),
        beta_scaled=regression.beta_prior.scaled,
        scale_shape=float(scale_shape),
        scale_rate=float(scale_rate),
    )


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


def _columns(
    regression: Regression, terms: list[Term], bounds: Indices, rows: Indices
) -> tuple[list[Array], list[Indices], list[Series]]:
    """For these rows: `Cells.columns` and `Cells.levels`, not yet in blocks; and the series."""
    covariates = regression.covariates.take(rows)
    stored: list[Array] = [*(regression.beta_prior.root.T @ covariates.linear.T)]
    series, levels, multipliers = [], [], []
    for term, start in zip(terms, bounds, strict=False):
        own = term.columns(covariates.inputs)
        if isinstance(own, Indicators):
            levels.append(start + own.levels)
            multipliers.append(own.multiplier * np.ones(len(rows)))
        elif isinstance(own, list):
            series += own
        elif np.shape(own) == (len(rows), len(term.orders)):
            stored += [*own.T]
        else:
            raise TypeError(
                f"The basis of {term.label} must have one column for each of its orders."
            )
    recurrences = [v for part in series for v in (part.multiplier, part.zeroth, part.first)]
    return stored + recurrences + multipliers, levels, series


def _cells(regression: Regression, terms: list[Term], bounds: Indices, nested: int) -> Cells:
    cell_of_row = regression.covariates.cell_of_row
    count, dense = int(cell_of_row.max()) + 1, int(bounds[-1 - nested])
    a_row = np.empty(count, dtype=np.intp)
    a_row[cell_of_row] = np.arange(len(cell_of_row))
    example = np.pad(a_row, (0, -count % BLOCK), "edge").reshape(-1, BLOCK)

    ancestors = np.full((bounds[-1] - dense, max(nested - 1, 0)), -1, dtype=np.intp)
    for start in range(0, len(example), _BLOCKS):
        blocks = slice(start, start + _BLOCKS)
        columns, levels, series = _columns(regression, terms, bounds, example[blocks].ravel())
        if not start:
            blocked_columns = np.empty((len(example), len(columns), BLOCK))
            blocked_levels = np.empty((len(example), len(levels), BLOCK), dtype=np.intp)
        for blocked, found in (blocked_columns, columns), (blocked_levels, levels):
            for index, values in enumerate(found):
                blocked[blocks, index] = values.reshape(-1, BLOCK)
        hierarchy = levels[len(levels) - nested :]
        for index, level in enumerate(hierarchy):
            for back in range(index):
                ancestors[level - dense, back] = hierarchy[index - 1 - back] - dense
    blocked_columns[-1, :, count % BLOCK or BLOCK :] = 0

    predictors = regression.predictors
    names = [predictor.parameter for predictor in predictors]
    owners = [
        *range(len(names)),
        *(names.index(regression.predictor_of(t).parameter) for t in terms),
    ]
    sizes = [*(len(predictor.labels) for predictor in predictors), *np.diff(bounds)]
    stored = len(columns) - 3 * len(series) - len(levels)
    return Cells(
        columns=blocked_columns,
        levels=blocked_levels,
        series=np.cumsum([stored, *(part.size for part in series)]),
        cosine=np.array([part.cosine for part in series], dtype=bool),
        dense=dense,
        size=int(bounds[-1]),
        predictor=np.repeat(owners, sizes),
        ancestors=ancestors,
    )
