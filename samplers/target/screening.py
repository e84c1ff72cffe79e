"""Choosing the rows that are near enough to the fit for their residual to change its sign."""

import copy
from dataclasses import replace

import numpy as np

from cosreg.models.arrays import Array, Flags
from cosreg.samplers.kernels.loss import NearRows, Screen
from cosreg.samplers.kernels.problem import BLOCK
from cosreg.samplers.kernels.sums import new_sums, sum_cells
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.quadratic import row_slopes
from cosreg.samplers.variational.coefficients import CoefficientFactor

_MOST_NEAR = 0.8  # of the rows; with more there is nothing to gain
_LIMIT = 1.35  # times the distance that nine draws in ten stay within


def all_rows(layout: Arrays) -> NearRows:
    return NearRows(layout.cells, layout.rows, np.zeros(layout.cells.size), 0.0)


def no_screen(layout: Arrays) -> Screen:
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return Screen(all_rows(layout), vector, matrix, matrix, vector, 0.0)


def near_rows(layout: Layout, centre: Array, eta: Array, near: Flags) -> NearRows:
    """With the other rows' loss continued linearly from `centre`, where they have this eta."""
    cells, rows = layout.cells, layout.rows
    if near.mean() > _MOST_NEAR:
        return all_rows(layout)
    far = replace(layout, rows=rows._replace(weight=np.where(near, 0.0, rows.weight)))
    sums, eta = new_sums(cells), (eta - rows.offset)[None]
    sums.weighted[:] = np.bincount(rows.cell, row_slopes(far, eta, 1.0)[0], len(sums.weighted))
    sum_cells(cells, sums, False)
    constant = far.rows_loss(eta, 1.0) - sums.moment @ centre
    kept, cell = np.unique(rows.cell[near], return_inverse=True)
    block, place = np.divmod(
        np.resize(kept, -(-len(kept) // BLOCK) * BLOCK).reshape(-1, BLOCK), BLOCK
    )
    columns = np.ascontiguousarray(cells.columns[block, :, place].transpose(0, 2, 1))
    levels = np.ascontiguousarray(cells.levels[block, :, place].transpose(0, 2, 1))
    own = rows.take(near)._replace(cell=cell)
    return NearRows(
        cells._replace(columns=columns, levels=levels), own, sums.moment, float(constant)
    )


def fit_screen(
    layout: Layout, gaussian: CoefficientFactor, draws: Array, eta: Array, reach: Array, sd: Array
) -> Screen:
    """By Cauchy-Schwarz, (x . d)^2 <= x'Ax d'A^-1 d for any A, and d'A^-1 d is the `distance`.

    Where the posterior is standard normal and the data's share of its precision is diagonal, the
    tightest A is one over the root of that share. Each row is linear within its `reach` of eta.
    """
    if np.mean(reach < 5 * sd) > _MOST_NEAR:
        return no_screen(layout)
    centre, dense = draws.mean(axis=0), layout.cells.dense
    inverse = gaussian.inverse
    shares, vectors = np.linalg.eigh(np.eye(dense) - inverse @ inverse.T)
    stretch = np.maximum(shares, 1e-6)[:, None] ** 0.25
    metric = stretch * np.linalg.solve(inverse, vectors).T / gaussian.sd[:dense]
    stretched = copy.copy(gaussian)
    root = vectors.T @ gaussian.root / stretch
    stretched.root = np.linalg.qr(root[:, ::-1], mode="r")[::-1, ::-1]  # lower triangular
    level_slope = np.ascontiguousarray(gaussian.level_slope)
    level_precision = 1 / gaussian.level_variance
    screen = Screen(
        all_rows(layout), centre, np.ascontiguousarray(metric), level_slope, level_precision, 0.0
    )
    limit = _LIMIT * float(np.quantile(distances(screen, draws), 0.9))
    near = reach**2 <= 1.001 * limit * stretched.cell_variance(layout.cells)[layout.rows.cell]
    if near.mean() > _MOST_NEAR:
        return no_screen(layout)
    return screen._replace(near=near_rows(layout, centre, eta, near), limit=limit)


def distances(screen: Screen, draws: Array) -> Array:
    """The kernel `distance`, for several draws."""
    dense, levels = np.split(draws - screen.centre, [len(screen.metric)], axis=1)
    own = screen.level_precision * (levels + dense @ screen.level_slope.T) ** 2
    return np.asarray(np.sum((dense @ screen.metric.T) ** 2, axis=1) + own.max(axis=1, initial=0))
