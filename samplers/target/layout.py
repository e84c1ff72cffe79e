"""A regression laid out for the kernels, and their draws turned back into named variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws, Flags, Indices
from cosreg.models.compiled.indirect import address_of
from cosreg.models.likelihood.censoring import MARKS
from cosreg.models.likelihood.family import Expected
from cosreg.models.likelihood.generator import Kernels, generate
from cosreg.models.likelihood.mixture import WeightedRows
from cosreg.models.priors.prior import Phi
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Term
from cosreg.models.terms.nesting import nests, sparse_terms
from cosreg.samplers.target.cells import cells_of, take_cells
from cosreg.samplers.target.joined import joined
from cosreg.samplers.target.loss import new_room, predict, rows_loss
from cosreg.samplers.target.passes import predict_cells
from cosreg.samplers.target.pattern import filled, sharing_rows
from cosreg.samplers.target.priors import prior_table
from cosreg.samplers.target.problem import (
    BLOCK,
    Cells,
    Likelihood,
    Pattern,
    PriorTable,
    Problem,
    Rows,
    State,
)


@dataclass(frozen=True)
class Arrays(ABC):
    """What a chain needs to know of its posterior."""

    cells: Cells
    rows: Rows
    prior: PriorTable

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The result holds in this process only."""

    @cached_property
    def pattern(self) -> Pattern:
        """That of the levels' factor. A model that is cut into blocks never needs the whole's."""
        return filled(sharing_rows(self.cells), self.prior.links)

    def problem(self, likelihood: Likelihood | None = None) -> Problem:
        prior = self.prior._replace(spread=self.prior.spread.copy())  # for local scales
        return Problem(self.cells, self.rows, likelihood or self.likelihood(), prior)

    def new_state(self, *leading: int) -> State:
        shapes = (self.cells.size,), self.prior.constants.shape[:2], (1,)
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

    def factor(self, scale: float) -> float:
        """What multiplies the rows' precisions at this scale."""
        return 1 / scale if self.scaled else 1.0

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
        return np.flatnonzero(self.mask([term for term in self.terms if term.prior.local]))

    @property
    def spans(self) -> list[tuple[Term, slice]]:
        """Each of the regression's terms, with its coefficients."""
        return [
            (part, slice(start + own.start, start + own.stop, own.step))
            for term, start in zip(self.terms, self.prior.bounds, strict=False)
            for part, own in term.parts
        ]

    def mask(self, chosen: Sequence[Term]) -> Array:
        """1 for the coefficients of these terms."""
        found = np.zeros(self.prior.bounds[-1])
        parts = [part for term in chosen for part, _ in term.parts]
        for part, span in self.spans:
            found[span] = any(part is own for own in parts)
        return found

    def fitted(self, coefficients: Array, cell: Indices | None = None) -> Array:
        """X c without the offsets, by predictor and row; or else at these cells."""
        cells = self.cells
        fitted = np.empty((len(self.regression.predictors), len(cells.columns) * BLOCK))
        for k, values in enumerate(fitted):
            predict_cells(cells, coefficients * (cells.predictor == k), values)
        return fitted.take(self.rows.cell if cell is None else cell, axis=1)

    def keep_cells(self, kept: Flags) -> "Layout":
        chosen = np.flatnonzero(kept[self.rows.cell])
        rows, cells = self.rows.take(chosen), take_cells(self.cells, np.flatnonzero(kept))
        rows = rows._replace(cell=np.cumsum(kept)[rows.cell] - 1)
        order, origin = self.order[chosen], self.origin[chosen]
        return replace(self, cells=cells, rows=rows, order=order, origin=origin)

    @cached_property
    def positions(self) -> Indices:
        return np.arange(len(self.order))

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

    def unmarked(self, y: Array) -> "Layout":
        """With these responses in its rows, none of them censored or late."""
        regression, known = self.regression, self.rows.known.copy()
        for name in regression.marks:
            known[self.input_names.index(name)] = MARKS[name]
        return replace(self, rows=self.rows._replace(y=y, known=known))

    def rows_loss(self, eta: Array, scale: float) -> float:
        given = self.rows.y, self.inputs(eta), self.rows.weight, scale
        return float(self.kernels.loss(*given, self.regression.family.constant))

    def expected(self, eta: Array, covariance: Array) -> Expected | None:
        """With the rows' weights, if the family has formulas for it."""
        family, rows = self.regression.family, self.rows
        return family.expected(rows.y, self.inputs(eta), rows.weight, covariance)

    def slopes(self, y: Array, inputs: Array, weight: Array, scale: float) -> Array:
        """Of the loss, by predictor and row."""
        found = np.empty((len(self.regression.predictors), len(y)))
        self.kernels.slopes(y, inputs, weight, float(scale), self.regression.family.constant, found)
        return found

    def scale_loss(self, *scales: float) -> Any:
        """What else of the log-likelihood the scale changes; for several scales, an array."""
        if not (kernels := self.kernels).has_scale:
            return 0.0
        (y, weights), constant = self.distinct_responses, self.regression.family.constant
        found = [kernels.scale_loss(y, self.rows.known, weights, s, constant) for s in scales]
        return np.array(found) if scales[1:] else found[0]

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
        for part, span in self.spans:
            draws[part.coefficient_name] = state.coefficients[..., span]
        for index, term in enumerate(self.terms):
            for place, own in enumerate(term.prior.hyperparameters):
                free = state.hyper[..., index, place]
                draws[own.name] = own.bounded(free) if isinstance(own, Phi) else np.exp(free)
        draws[regression.family.scale.name] = state.scale[..., 0]
        return {name: draws[name] for name in regression.variables}


def loss_address(kernel: Any, *more: Array) -> int:
    """Of one of a family's generated kernels."""
    return address_of(kernel, np.zeros(0), np.zeros((0, 0)), np.zeros(0), 1.0, 1.0, *more)


def _data(regression: Regression) -> dict[str, Array]:
    """The family's inputs that are known. A normal mixture takes its row scale as a weight."""
    plain = regression.mixture or (regression.row_scale == 1).all()
    known = regression.family.known(regression.y, regression.marks)
    return ({} if plain else {"row_scale": regression.row_scale}) | known


def lay_out(
    regression: Regression, weighted: WeightedRows | None = None, cells: Cells | None = None
) -> Layout:
    """`cells` may be given, if they are known already."""
    covariates, weighted = regression.covariates, weighted or regression.likelihood_rows()
    terms, levels = arrange(joined(regression.terms), regression)
    cells = cells or cells_of(regression, terms, levels)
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
    prior = prior_of(regression, regression.beta_prior.mean, terms, levels)
    return Layout(cells, rows, prior, regression, terms, order, origin)


def arrange(terms: Sequence[Term], regression: Regression) -> tuple[tuple[Term, ...], int]:
    """In the order of their coefficients; and how many of those are in the block of levels."""
    covariates = regression.covariates

    def place(term: Term) -> tuple[int, int]:
        columns = term.columns(covariates.take(slice(1)).inputs)
        if isinstance(columns, Indicators):
            return 2, term.prior.size
        return int(isinstance(columns, list)), 0

    last = sparse_terms(nests(terms, covariates.inputs))
    others = (term for term in terms if all(term is not own for own in last))
    return (*sorted(others, key=place), *last), sum(term.prior.size for term in last)


def prior_of(regression: Regression, mean: Array, terms: Sequence[Term], levels: int) -> PriorTable:
    priors = {term.coefficient_name: term.prior for term in terms}
    return prior_table(mean, priors, levels, regression.beta_prior.scaled, regression.scale_prior)
