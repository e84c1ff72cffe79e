"""A regression cut into blocks. Each is a regression of its own, with the rest as an offset.

The blocks share the linear coefficients b. A block has u = Q b, for orthonormal directions Q: its
terms' own constant and lines, or all of b for a grouping. As b's prior is spherical, u's is too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.data.covariates import Covariates
from cosreg.models.priors import StandardisedBeta
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.samplers.kernels.problem import BLOCK, Cells
from cosreg.samplers.target.layout import Layout, is_grouping, lay_out, regression_prior
from cosreg.samplers.target.quadratic import cell_predictors

_IN_SPAN = 1e-8  # the share of a column's square that the linear columns may miss


class Place(NamedTuple):
    """Where a block lies in the whole."""

    directions: Array
    coefficients: Indices
    terms: Indices
    rows: Indices

    def take(self, coefficients: Array) -> Array:
        b = coefficients[: self.directions.shape[1]]
        return np.concatenate([self.directions @ b, coefficients[self.coefficients]])

    def add(self, change: Array, coefficients: Array) -> None:
        count, linear = self.directions.shape
        coefficients[:linear] += change[:count] @ self.directions
        coefficients[self.coefficients] += change[count:]


@dataclass(frozen=True)
class BlockedLayout(Layout):
    """All rows and priors, but no columns. A chain keeps its whole fit in `rows.known`."""

    blocks: tuple[tuple[Layout, Place], ...] = ()

    def fitted(self, coefficients: Array) -> Array:
        """X c, by predictor and row."""
        regression = self.regression
        beta, linear = regression.beta_prior.root @ coefficients[self.span(-1)], self.linear
        eta = np.array([linear[:, own.span] @ beta[own.span] for own in regression.predictors])
        eta = eta[:, self.origin]
        for block, place in self.blocks:
            terms = place.take(coefficients)
            terms[block.span(-1)] = 0
            eta[:, place.rows] += cell_predictors(block, terms)[:, block.rows.cell]
        return eta

    @property
    def linear(self) -> Array:
        return self.regression.covariates.linear


@dataclass(frozen=True)
class _Covariates(Covariates):
    """With the whole's cells, which need not be found again."""

    cells: Indices

    @property
    def cell_of_row(self) -> Indices:
        return self.cells


def lay_out_blocks(regression: Regression, partition: Sequence[Sequence[Term]]) -> BlockedLayout:
    """If no block holds a grouping, a first one has the linear coefficients alone."""
    bare = tuple(replace(predictor, terms=()) for predictor in regression.predictors)
    plain = lay_out(replace(regression, predictors=bare))
    terms = tuple(sorted(chain(*partition), key=lambda term: is_grouping(term, regression)))
    prior = regression_prior(regression, terms)
    size, none = int(prior.bounds[-1]), np.zeros(0, dtype=np.intp)
    cells = Cells(
        np.zeros((1, 0, BLOCK)),
        np.zeros((1, 0, BLOCK), dtype=np.intp),
        np.zeros(1, dtype=np.intp),
        none > 0,
        dense=0,
        size=size,
        predictor=np.zeros(size, dtype=np.intp),
        ancestors=np.zeros((size, 0), dtype=np.intp),
    )
    rows = plain.rows._replace(cell=0 * plain.rows.cell)
    whole = BlockedLayout(cells, rows, prior, regression, terms, plain.order, plain.origin)

    columns = regression.covariates.linear @ regression.beta_prior.root
    spans = [predictor.span for predictor in regression.predictors]
    solvers = [np.linalg.pinv(columns[:, span].T @ columns[:, span]) for span in spans]
    everything = [np.eye(len(solver)) for solver in solvers]
    blocks, confined = [], [everything[0][:0]]
    for block in partition:
        if any(is_grouping(term, regression) for term in block):
            blocks.append(_block(whole, columns, block, everything, True))
            continue
        directions = [
            _orthonormal(_in_span(columns[:, span], solver, _lines(regression, block, k)))
            for k, (span, solver) in enumerate(zip(spans, solvers, strict=True))
        ]
        blocks.append(_block(whole, columns, block, directions, len(rows.known) > 1))
        confined += directions[:1] * (len(blocks[-1][1].rows) < len(rows.y))
    if not any(is_grouping(term, regression) for term in terms):
        # A level's own constant and line are moved well enough with its curve.
        taken = _orthonormal(np.vstack(confined))
        directions = [_orthonormal(everything[0] - taken.T @ taken), *everything[1:]]
        if any(map(len, directions)):
            blocks.insert(0, _block(whole, columns, [], directions, True))
    return replace(whole, blocks=tuple(blocks))


def _lines(regression: Regression, block: Sequence[Term], predictor: int) -> Array:
    """The columns that these terms can mimic. Another predictor has just its constant."""
    inputs, lines = regression.covariates.inputs, []
    for term in block:
        if regression.predictor_of(term) is regression.predictors[predictor]:
            lines += [term.multiplier(inputs), *term.lines(inputs).values()]
    return np.array(lines or [np.ones(len(regression.y))])


def _in_span(columns: Array, solver: Array, lines: Array) -> Array:
    """The coefficients, at length 1, that give those lines which the columns can give."""
    solutions = lines @ columns @ solver
    missed = np.sum((solutions @ columns.T - lines) ** 2, axis=1)
    found = solutions[missed < _IN_SPAN * np.sum(lines**2, axis=1)]
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))


def _orthonormal(vectors: Array) -> Array:
    _, lengths, basis = np.linalg.svd(vectors, full_matrices=False)
    return basis[lengths > 1e-10]


def _block(
    whole: BlockedLayout,
    columns: Array,
    terms: Sequence[Term],
    by_predictor: list[Array],
    all_rows: bool,
) -> tuple[Layout, Place]:
    """Unless it is to have `all_rows`, it leaves out those where its columns are zero."""
    regression, predictors, first = whole.regression, [], 0
    directions = np.zeros((sum(map(len, by_predictor)), columns.shape[1]))
    for predictor, own in zip(regression.predictors, by_predictor, strict=True):
        directions[first : first + len(own), predictor.span] = own
        labels = tuple(map(str, range(len(own))))
        chosen = tuple(term for term in terms if regression.predictor_of(term) is predictor)
        predictors.append(replace(predictor, labels=labels, terms=chosen, first=first, offsets=()))
        first += len(own)
    covariates, linear, count = regression.covariates, columns @ directions.T, len(regression.y)
    used = all_rows | (np.abs(linear) > 1e-11 * np.abs(linear).max(axis=0)).any(axis=1)
    for term in terms:
        used |= term.multiplier(covariates.inputs) != 0
    kept = np.flatnonzero(used)
    rows = slice(None) if len(kept) == count else kept
    cells = np.unique(covariates.cell_of_row[rows], return_inverse=True)[1]
    beta, taken = regression.beta_prior, regression.take(rows)
    part = replace(
        taken,
        covariates=_Covariates(linear[rows], taken.covariates.inputs, cells),
        predictors=tuple(predictors),
        beta_prior=StandardisedBeta(
            np.zeros(first), np.eye(first), directions @ beta.mean, beta.scaled
        ),
    )
    layout = lay_out(part)
    indices = [next(i for i, t in enumerate(whole.terms) if t is term) for term in layout.terms]
    coefficients = [j for i in indices for j in range(whole.cells.size)[whole.span(i)]]
    position = np.empty_like(whole.order)
    position[whole.order] = np.arange(len(position))
    in_whole = position[layout.order // len(kept) * count + kept[layout.origin]]
    return layout, Place(
        directions, np.array(coefficients, np.intp), np.array(indices, np.intp), in_whole
    )
