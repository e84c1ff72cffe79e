"""The columns of the distinct rows, in blocks that stay in the cache."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.data.covariates import Covariates
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Series, Term
from cosreg.samplers.target.problem import BLOCK, Cells
from cosreg.samplers.target.sums import SPARE_ROWS, fill_basis

_BLOCKS = 256  # of cells at a time, so that the work stays in the cache
_CACHED = 40_000  # numbers


def cells_of(regression: Regression, terms: Sequence[Term], levels: int) -> Cells:
    """For the terms in this order, of whose coefficients the last `levels` are sparse."""
    covariates, root = regression.covariates, regression.beta_prior.root
    bounds = np.cumsum([len(root), *(term.prior.size for term in terms)])
    count = int(covariates.cell_of_row.max()) + 1
    a_row = np.empty(count, dtype=np.intp)
    a_row[covariates.cell_of_row] = np.arange(len(covariates))
    example = _in_blocks(a_row)
    linked = {t.name: _slots(t, covariates.take(example.ravel())) for t in terms if t.prior.links}

    for first in range(0, len(example), _BLOCKS):
        blocks = slice(first, first + _BLOCKS)
        span = slice(first * BLOCK, (first + _BLOCKS) * BLOCK)
        some = covariates.take(example[blocks].ravel())
        stored: list[Array] = [*(root.T @ some.linear.T)]
        series: list[Series] = []
        places, multipliers = [], []
        for term, start in zip(terms, bounds, strict=False):
            if term.name in linked:
                places += [start + slot.levels[span] for slot in linked[term.name]]
                multipliers += [np.asarray(slot.multiplier)[span] for slot in linked[term.name]]
            elif isinstance(own := term.columns(some.inputs), Indicators):
                places.append(start + own.levels)
                multipliers.append(own.multiplier * np.ones(len(some)))
            elif isinstance(own, list):
                series += own
            else:
                stored += [*own.T]
        recurrences = [v for part in series for v in (part.multiplier, part.zeroth, part.first)]
        columns = stored + recurrences + multipliers
        if not first:
            blocked_columns = np.empty((len(example), len(columns), BLOCK))
            blocked_levels = np.empty((len(example), len(places), BLOCK), dtype=np.intp)
        for blocked, found in (blocked_columns, columns), (blocked_levels, places):
            for index, values in enumerate(found):
                blocked[blocks, index] = values.reshape(-1, BLOCK)
    blocked_columns[-1, :, count % BLOCK or BLOCK :] = 0

    predictors, owner = regression.predictors, np.empty(bounds[-1], np.intp)
    for k, predictor in enumerate(predictors):
        owner[predictor.span] = k
    for term, start in zip(terms, bounds, strict=False):
        for part, span in term.parts:
            owner[start:][span] = predictors.index(regression.predictor_of(part))
    return Cells(
        columns=blocked_columns,
        levels=blocked_levels,
        series=np.cumsum([len(stored), *(part.size for part in series)]),
        cosine=np.array([part.cosine for part in series], dtype=bool),
        dense=int(bounds[-1]) - levels,
        size=int(bounds[-1]),
        predictor=owner,
    )


def _slots(term: Term, covariates: Covariates) -> list[Indicators]:
    """A term with links must be sparse, so it gets a slot for each entry of its fullest row."""
    if (count := len(term.parts)) > 1:
        slots = _slots(term.parts[0][0], covariates)
        return [own._replace(levels=count * own.levels + k) for own in slots for k in range(count)]
    if isinstance(own := term.columns(covariates.take(slice(1)).inputs), Indicators):
        own = term.columns(covariates.inputs)
        assert isinstance(own, Indicators)
        return [Indicators(own.levels, own.multiplier * np.ones(len(covariates)))]
    pieces = np.array_split(np.arange(len(covariates)), 1 + len(covariates) // 4096)
    basis = sparse.vstack([sparse.csr_array(term.basis(covariates.take(i).inputs)) for i in pieces])
    counts, slots = np.diff(basis.indptr), []
    for slot in range(counts.max()):
        at = (basis.indptr[:-1] + slot * (slot < counts)).clip(max=basis.nnz - 1)
        slots.append(
            Indicators(basis.indices[at].astype(np.intp), basis.data[at] * (slot < counts))
        )
    return slots


def plain_cells(stored: Array, levels: Indicators | None = None, count: int = 0) -> Cells:
    """A cell for each row of these columns, and of a grouping with `count` levels."""
    index, dense = _in_blocks(np.arange(len(stored))), stored.shape[1]
    columns = np.column_stack([stored, levels.multiplier]) if levels else stored
    places = dense + levels.levels[:, None] if levels else np.zeros((len(stored), 0), np.intp)
    columns, places = columns[index].swapaxes(1, 2).copy(), places[index].swapaxes(1, 2).copy()
    size, cosine = dense + count, np.zeros(0, bool)
    return Cells(columns, places, np.array([dense]), cosine, dense, size, np.zeros(size, np.intp))


def take_cells(cells: Cells, chosen: Indices) -> Cells:
    block, place = np.divmod(_in_blocks(chosen), BLOCK)
    columns = cells.columns[block, :, place].transpose(0, 2, 1).copy()
    columns[-1:, :, len(chosen) % BLOCK or BLOCK :] = 0
    levels = cells.levels[block, :, place].transpose(0, 2, 1).copy()
    return cells._replace(columns=columns, levels=levels)


def _in_blocks(index: Indices) -> Indices:
    return np.pad(index, (0, -len(index) % BLOCK), "edge").reshape(-1, BLOCK)


class Chunk(NamedTuple):
    """Some consecutive cells, which are the last axis of each array."""

    basis: Array
    """The stored columns and the series."""
    levels: Indices
    multipliers: Array


def chunks(cells: Cells, height: int) -> Iterator[Chunk]:
    """Small enough that `height` values for each cell stay in the cache."""
    width, slots = cells.series[-1], cells.levels.shape[1]
    step = max(_CACHED // (BLOCK * max(height, 1)), 1)
    room = np.zeros((step, width + SPARE_ROWS, BLOCK))
    for start in range(0, len(cells.columns), step):
        columns = basis = cells.columns[start : start + step]
        if len(cells.cosine):
            basis = room[: len(columns)]
            for block, filled in enumerate(basis, start):
                fill_basis(cells, block, filled)
        multipliers = columns[:, columns.shape[1] - slots :]
        levels = cells.levels[start : start + step]
        yield Chunk(_by_cell(basis[:, :width]), _by_cell(levels), _by_cell(multipliers))


def _by_cell(blocks: Any) -> Any:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], len(blocks) * BLOCK)
