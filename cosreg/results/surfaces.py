"""A whole surface, with its two smooths, on a grid or at given points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.data.frames import as_frame, as_series
from cosreg.models.data.table import Column, select
from cosreg.models.errors import InputError, warn
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Surface
from cosreg.samplers.posterior import Posterior

_GRID, _CHUNK = 30, 500


def side_columns(posterior: Posterior, term: Surface) -> list[Column]:
    return [posterior.design.column_of(side.input) for side in term.sides]


def surface_points(posterior: Posterior, term: Surface, at: Any) -> tuple[list[Array], pd.Index]:
    """`at` is a table with both predictors, or a pair of lists that span a grid."""
    columns = side_columns(posterior, term)
    if at is None or (isinstance(at, tuple | list) and len(at) == 2):
        axes = [np.linspace(*side.bounds, _GRID) for side in term.sides]
        if at is not None:
            axes = [
                column.numbers(as_series(own, "at"))
                for column, own in zip(columns, at, strict=True)
            ]
        points = [own.ravel() for own in np.meshgrid(*axes, indexing="ij")]
    else:
        table = select(as_frame(at), [column.name for column in columns])
        points = [column.numbers(table[column.name]) for column in columns]
    if not len(points[0]) or not np.isfinite(points).all():
        raise InputError("at must hold at least one point, and none that is missing or infinite.")
    if at is not None and (
        far := term.outside(_inputs(term, points), posterior.regression.covariates.inputs)
    ):
        warn(f"{far}. The surface is continued there, which the data cannot vouch for.")
    values = [column.restore(own) for column, own in zip(columns, points, strict=True)]
    return points, pd.MultiIndex.from_arrays(values, names=[column.name for column in columns])


def _inputs(term: Surface, points: list[Array]) -> dict[str, Array]:
    return replace(term.sides[0], by=term.by).inputs_at(points[0]) | {
        term.sides[1].input: points[1]
    }


def surface_draws(posterior: Posterior, term: Surface, points: list[Array]) -> Iterator[Array]:
    """Points by draws, some points at a time. It averages zero over the data."""
    regression = posterior.regression
    draws = posterior.draws
    sides = [side.input for side in term.sides]
    places = (predictor := regression.predictor_of(term)).positions
    margins = [
        own
        for own in predictor.terms
        if isinstance(own, Smooth) and own.input in sides and own.by == term.by
    ]

    def whole(points: list[Array]) -> Array:
        inputs = _inputs(term, points)
        values = sum(own.evaluate(inputs, draws) for own in margins) + term.evaluate(inputs, draws)
        lines = {label: line for own in margins for label, line in own.lines(inputs).items()}
        for label in lines.keys() & places.keys():
            values += np.outer(lines[label], draws["beta"][:, places[label]])
        return np.asarray(values)

    fitted, centre = regression.covariates.inputs, np.zeros(1)
    if not term.by or term.by.level is not None:  # a varying coefficient has a level of its own
        rows = np.flatnonzero(term.multiplier(fitted))
        rows = np.random.default_rng(0).permutation(rows)[: 4 * _CHUNK]
        centre = np.average(
            whole([fitted[side][rows] for side in sides]), 0, regression.weights[rows]
        )
    for start in range(0, len(points[0]), _CHUNK):
        yield whole([own[start : start + _CHUNK] for own in points]) - centre
