"""A whole surface, with its two smooths, on a grid or at given points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, warn
from cosreg.models.basics.streams import representative_rows
from cosreg.models.columns.frames import as_frame, as_series
from cosreg.models.columns.table import select
from cosreg.models.terms.base import Term
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Surface
from cosreg.samplers.posterior import Posterior

_GRID, _CHUNK = 30, 500


def with_lines(posterior: Posterior, terms: list[Term], inputs: dict[str, Array]) -> Array:
    """The sum of some terms of one predictor and of their linear columns, rows by draws."""
    draws, places = posterior.draws, posterior.regression.predictor_of(terms[0]).positions
    values = sum(term.evaluate(inputs, draws) for term in terms)
    lines = {label: line for term in terms for label, line in term.lines(inputs).items()}
    for label in filter(places.__contains__, lines):
        values += np.outer(lines[label], draws["beta"][:, places[label]])
    return np.asarray(values)


def surface_points(posterior: Posterior, term: Surface, at: Any) -> tuple[list[Array], pd.Index]:
    """`at` is a table with both predictors, or a pair of lists that span a grid."""
    columns = [posterior.design.column_of(side.input) for side in term.sides]
    if at is None or (isinstance(at, tuple | list) and len(at) == 2):
        axes = [np.linspace(*side.bounds, _GRID) for side in term.sides]
        if at is not None:
            axes = [columns[k].numbers(as_series(at[k], "at")) for k in range(2)]
        points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    else:
        table = select(as_frame(at), [column.name for column in columns])
        points = [column.numbers(table[column.name]) for column in columns]
    if not len(points[0]) or not np.isfinite(points).all():
        raise InputError("at must hold at least one point, and none that is missing or infinite.")
    fitted = posterior.regression.covariates.inputs
    if at is not None and (far := term.outside(_inputs(term, points), fitted)):
        warn(f"{far}. The surface is continued there, which the data cannot vouch for.")
    values = [column.restore(x) for column, x in zip(columns, points, strict=True)]
    return points, pd.MultiIndex.from_arrays(values, names=[column.name for column in columns])


def _inputs(term: Surface, points: list[Array]) -> dict[str, Array]:
    first, second = term.sides
    return replace(first, by=term.by).inputs_at(points[0]) | {second.input: points[1]}


def surface_draws(posterior: Posterior, term: Surface, points: list[Array]) -> Iterator[Array]:
    """Points by draws, some points at a time. It averages zero over the data."""
    regression, sides = posterior.regression, [side.input for side in term.sides]
    margins = [
        smooth
        for smooth in regression.predictor_of(term).terms
        if isinstance(smooth, Smooth) and smooth.input in sides and smooth.by == term.by
    ]

    def whole(points: list[Array]) -> Array:
        return with_lines(posterior, [*margins, term], _inputs(term, points))

    fitted, centre = regression.covariates.inputs, np.zeros(1)
    if not term.by or term.by.level is not None:  # a varying coefficient has a level of its own
        rows = np.flatnonzero(term.multiplier(fitted))
        rows = rows[np.lexsort([fitted[side][rows] for side in sides])]
        chosen, weights = representative_rows(regression.observations[rows], 4 * _CHUNK)
        centre = np.average(whole([fitted[side][rows[chosen]] for side in sides]), 0, weights)
    for start in range(0, len(points[0]), _CHUNK):
        yield whole([x[start : start + _CHUNK] for x in points]) - centre
