"""Cutting a block out of a layout: some terms, as a regression with the rest for an offset.

The blocks share the linear coefficients b. A block has u = Q b, for orthonormal directions Q. As
b's prior is spherical, u's is too.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.samplers.target.layout import Layout, arrange, prior_of
from cosreg.samplers.target.problem import Cells


class Place(NamedTuple):
    """Where a block lies in the whole."""

    directions: Array
    coefficients: Indices
    """Those of its terms."""
    terms: Indices
    rows: Indices


class Block(NamedTuple):
    layout: Layout
    place: Place


def cut(
    whole: Layout, names: Collection[str], directions: Array | None = None, confined: bool = False
) -> Block:
    """By default with all of b. If it is `confined`, it has no rows where its columns are zero."""
    cells, linear = whole.cells, whole.prior.bounds[0]
    directions = np.eye(linear) if directions is None else np.ascontiguousarray(directions)
    terms, levels = arrange([term for term in whole.terms if term.name in names], whole.regression)
    numbers = {term.name: number for number, term in enumerate(whole.terms)}
    chosen = np.array([numbers[term.name] for term in terms], np.intp)
    index = np.r_[(slice(0), *map(whole.span, chosen))].astype(np.intp)
    place = np.full(cells.size, -1)
    place[index] = len(directions) + np.arange(len(index))

    stored, series = index[index < cells.series[0]], np.flatnonzero(place[cells.series[:-1]] >= 0)
    slots = np.flatnonzero(place[cells.levels[0, :, 0]] >= 0)
    triples = cells.series[0] + 3 * series[:, None] + np.arange(3)
    own = cells.columns.take(np.r_[stored, triples.ravel(), slots - cells.levels.shape[1]], axis=1)
    size, leading = len(directions) + len(index), [np.abs(row).argmax() for row in directions]
    part = Cells(
        columns=np.concatenate([directions @ cells.columns[:, :linear], own], axis=1),
        levels=place[cells.levels.take(slots, axis=1)],
        series=np.cumsum([len(directions) + len(stored), *np.diff(cells.series)[series]]),
        cosine=cells.cosine[series],
        dense=size - levels,
        size=size,
        predictor=cells.predictor[[*leading, *index]],
    )
    prior = prior_of(whole.regression, directions @ whole.prior.mean[:linear], terms, levels)
    layout, rows = replace(whole, cells=part, prior=prior, terms=terms), whole.positions
    if confined:
        sizes = np.abs(np.delete(part.columns, part.series[0] + 3 * np.arange(len(series)), axis=1))
        kept = (sizes > 1e-11 * sizes.max(axis=(0, 2), keepdims=True)).any(axis=1).ravel()
        if not (reached := kept[whole.rows.cell]).all():
            layout, rows = layout.keep_cells(kept), rows[reached]
    return Block(layout, Place(directions, index, chosen, rows))
