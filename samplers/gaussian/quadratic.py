"""The one quadratic fit to a loss, for the surrogate, variational Bayes, steps and the sandwich.

Each row's slope is regressed on its predictors, over points that are spread as the posterior is.
For normal points the result is the loss's mean slope and curvature, by Stein's identity.

With K predictors and n rows, `eta` is K by n and leaves out the offsets, and `covariance` is n by
K by K. Slopes and curvatures are those of the loss, and carry the rows' weights.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.likelihood.censoring import MARKS
from cosreg.models.likelihood.family import Levers
from cosreg.models.likelihood.supports import Real
from cosreg.samplers.target.cells import chunks, take_cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import BLOCK, Cells, State
from cosreg.samplers.target.sums import ROUNDING, Sums, new_sums, sum_cells

_MANY_NODES, _FEW_NODES = (np.polynomial.hermite_e.hermegauss(count) for count in (9, 3))
_NARROW = 0.25  # an sd on a link's scale, below which the few nodes err by millionths
_MOST_CURVATURE = 10.0  # of a censored row, over Fisher's information
_MANY = 5000  # cells
_HEIGHT = 40  # which makes a chunk about a thousand cells
_SIMULATED = 64  # responses for each row
_SPREAD_DRAWS = 40  # from which each row's covariance is judged
_LEAST_SD = 1e-5  # of a predictor's unit; any less, and the slopes' differences are rounding


class Neighbourhood(NamedTuple):
    """Where a posterior lies."""

    centre: Array
    eta: Array
    covariance: Array
    scale: float

    @classmethod
    def of(cls, layout: Layout, draws: State, covariance: Array | None = None) -> "Neighbourhood":
        """The rows' `covariance` may be known better than the draws tell it."""
        centre = draws.coefficients.mean(axis=0)
        if covariance is None:
            away = spread_draws(draws) - centre
            covariance = row_covariance(layout, away / np.sqrt(len(away)))
        covariance = covariance + 1e-12 * covariance.mean(axis=0)
        return cls(centre, layout.fitted(centre), covariance, float(np.median(draws.scale)))


def spread_draws(draws: State) -> Array:
    """A few of the coefficients' draws."""
    return draws.coefficients[:: max(len(draws.scale) // _SPREAD_DRAWS, 1)]


class RowFit(NamedTuple):
    slope: Array
    """K by n, at the points' mean."""
    curvature: Array
    """K by K by n."""

    def weighted(self, eta: Array) -> Array:
        """Wz, for the regression with the precision W that has this slope at eta."""
        return times(self.curvature, eta) - self.slope


def times(curvature: Array, eta: Array) -> Array:
    """Row by row."""
    return np.asarray(
        curvature[0] * eta if len(eta) == 1 else np.einsum("kli,li->ki", curvature, eta)
    )


def regress_slopes(points: Iterable[tuple[float, Array, Array]]) -> RowFit:
    """From each point's mass, its distance from the points' mean, and the slopes there."""
    slope: Any = 0.0
    cross: Any = 0.0
    square: Any = 0.0
    for mass, away, found in points:
        slope += mass * found
        cross += (mass * away)[:, None] * found
        square += (mass * away)[:, None] * away
    if len(slope) == 1:
        return RowFit(slope, cross / (square + 1e-300))
    curvature = np.linalg.solve(square.transpose(2, 0, 1), cross.transpose(2, 0, 1)).T
    return RowFit(slope, (curvature + curvature.transpose(1, 0, 2)) / 2)


def convex(curvature: Array) -> Array:
    """Outlying rows curve the wrong way. That part is left out, and the rest scaled to make up."""
    totals = np.einsum("kki->k", curvature)
    if len(curvature) == 1:
        kept = np.maximum(curvature, 0)
    else:
        sizes = np.sqrt(np.abs(np.einsum("kki->ki", curvature)).mean(axis=1) + 1e-300)
        sizes[1:] = sizes[1:].clip(1e-4)  # these have no units, and a perfect fit leaves them flat
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature.T) / sizes / sizes[:, None])
        vectors *= sizes[:, None]
        kept = ((vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1)).T
    shares = np.sqrt(np.maximum(totals / (np.einsum("kki->k", kept) + 1e-300), 0.5))
    return np.asarray(kept * np.outer(shares, shares)[..., None])


def _levers(layout: Layout, eta: Array, covariance: Array) -> Levers | None:
    return layout.regression.family.levers(layout.rows.y, layout.inputs(eta), covariance)


def normal_points(layout: Layout, eta: Array, covariance: Array) -> Iterator[tuple[float, Array]]:
    """Masses and distances from eta. Where a row has levers, only those move."""
    if levers := _levers(layout, eta, covariance):
        return ((mass, levers.moved(away)) for mass, away in _nodes(layout, levers.covariance))
    return _nodes(layout, covariance)


def regress_rows(
    layout: Layout, eta: Array, covariance: Array, scale: float, mend: Callable[[Array], Array]
) -> RowFit:
    """Over those points. `mend` is applied to the curvature while that is still small."""
    if found := layout.expected(eta, covariance):
        return RowFit(found.slope, found.curvature)
    if not (levers := _levers(layout, eta, covariance)):
        slope, curvature = regress_slopes(
            (mass, away, row_slopes(layout, eta + away, scale))
            for mass, away in _nodes(layout, covariance)
        )
        return RowFit(slope, mend(curvature))
    slope, curvature = regress_slopes(
        (mass, away, levers.of(row_slopes(layout, eta + levers.moved(away), scale)))
        for mass, away in _nodes(layout, levers.covariance)
    )
    curvature[1, 1] -= slope[1]  # Gauss-Newton: what the logs add is zero in total at the peak
    half = np.einsum("rsi,sli->rli", mend(curvature), gearing := levers.gearing)
    return RowFit(np.einsum("rki,ri->ki", gearing, slope), np.einsum("rki,rli->kli", gearing, half))


def _nodes(layout: Layout, covariance: Array) -> Iterator[tuple[float, Array]]:
    """Gauss-Hermite nodes, or 2K points where those would be too dear."""
    count = covariance.shape[-1]
    least = (_LEAST_SD * np.r_[layout.regression.unit, np.ones(count - 1)]) ** 2
    if count == 1:
        root = np.sqrt(covariance.T + least[0])
    else:
        # Cholesky's steps for all rows at once; LAPACK is slow on so many tiny matrices.
        root = np.ascontiguousarray((covariance + np.eye(count) * (1e-9 * covariance + least)).T)
        for k in range(count):
            root[k, :k] = 0
            root[k] /= np.sqrt(root[k, k])
            root[k + 1 :] -= root[k, k + 1 :, None] * root[k]
    if count == 1 and not layout.regression.marks:
        narrow = layout.regression.family.support.discrete and root.max() < _NARROW
        nodes, masses = _FEW_NODES if narrow else _MANY_NODES
        return ((mass / masses.sum(), z * root[0]) for z, mass in zip(nodes, masses, strict=True))
    return ((0.5 / count, side * np.sqrt(count) * away) for away in root for side in (-1, 1))


def row_slopes(layout: Layout, eta: Array, scale: float) -> Array:
    return layout.slopes(layout.rows.y, layout.inputs(eta), layout.rows.weight, scale)


def fit_rows(layout: Layout, eta: Array, covariance: Array, scale: float) -> RowFit:
    """Over a normal for each row's predictors."""
    rows, mixture = layout.rows, layout.regression.mixture
    if mixture and mixture.kinked:  # a few points would miss the kink
        sd = np.sqrt(covariance[:, 0, 0]) + 1e-300
        slope, curvature = mixture.smoothed_derivatives(rows.y, rows.offset + eta[0], sd)
        weight = rows.weight / scale
        return RowFit((weight * slope)[None], (weight * curvature)[None, None])
    if not takes_information(layout):
        return regress_rows(layout, eta, covariance, scale, convex)
    points = [
        (mass, away, row_slopes(layout, eta + away, scale))
        for mass, away in normal_points(layout, eta, covariance)
    ]
    information = fisher_information(layout, eta, scale)
    marked = [own[layout.origin] != MARKS[k] for k, own in layout.regression.marks.items()]
    if len(at := np.flatnonzero(np.any(marked, axis=0))):
        secant = regress_slopes((mass, away[:, at], found[:, at]) for mass, away, found in points)
        curvature = convex(secant.curvature)
        # A wide normal for the log spread reaches slopes that are steeper by many orders.
        excess = np.einsum("kki->ki", curvature) / np.einsum("kki->ki", information)[:, at]
        information[..., at] = curvature / np.maximum(excess.max(axis=0) / _MOST_CURVATURE, 1)
    return RowFit(np.sum([mass * found for mass, _, found in points], axis=0), information)


def takes_information(layout: Layout) -> bool:
    """Whether Fisher's information stands for a row's own curvature, which is often indefinite."""
    regression, family = layout.regression, layout.regression.family
    if regression.mixture or not isinstance(family.support, Real):  # whose quantiles are cheap
        return False
    return len(regression.predictors) > 1 or family.scale.power > 0


def fisher_information(layout: Layout, eta: Array, scale: float) -> Array:
    """E[s s'] over the response, for the slopes s of a row that is not censored."""
    inputs, family = layout.unmarked(layout.rows.y).inputs(eta), layout.regression.family
    at = dict(zip(layout.input_names, inputs, strict=True))
    total, ones = np.zeros((len(eta), *eta.shape)), np.ones(eta.shape[1])
    if isinstance(family.support, Real):
        levels, masses = family.quadrature()
        responses = family.ppf(cast(float, levels[:, None]), at | {"scale": scale})
    else:  # a few quantiles would miss the steps
        masses, size = np.full(_SIMULATED, 1 / _SIMULATED), (_SIMULATED, len(ones))
        responses = 1.0 * family.simulate(np.random.default_rng(0), at | {"scale": scale}, size)
    for y, mass in zip(responses, masses, strict=True):
        slope = layout.slopes(y, inputs, ones, scale)
        total += mass * slope * slope[:, None]
    return total * layout.rows.weight


def row_covariance(layout: Layout, deviations: Array) -> Array:
    """Of each row's predictors, if the coefficients' covariance is deviations' deviations."""
    cells, count, found = layout.cells, len(layout.regression.predictors), []
    masks = [cells.predictor == k for k in range(count)]
    columns = [np.flatnonzero(mask[: cells.series[-1]]) for mask in masks]
    parts = [deviations[:, index] for index in columns]
    for basis, levels, multipliers in chunks(cells, count * len(deviations)):
        fitted = np.empty((count, basis.shape[1], len(deviations)))
        for values, mask, index, part in zip(fitted, masks, columns, parts, strict=True):
            np.matmul(basis[index].T, part.T, out=values)
            for level, multiplier in zip(levels, multipliers, strict=True):
                if mask[level[0]]:
                    values += multiplier[:, None] * deviations.T[level]
        by_cell = fitted.transpose(1, 0, 2)
        found.append(
            by_cell @ by_cell.mT if count > 2 else np.vecdot(by_cell[:, None], by_cell[:, :, None])
        )
    return np.asarray(np.concatenate(found)[layout.rows.cell])


def sum_rows(cells: Cells, cell: Indices, precision: Array, weighted: Array, sums: Sums) -> Sums:
    """Fill X'Wz, and X'WX if the sums have room for it, for one predictor's W and Wz by row."""
    with_gram, count = len(sums.gram) > 0, len(cells.columns) * BLOCK
    targets = np.bincount(cell, weighted, count).astype(float, copy=False)
    precisions = (
        np.bincount(cell, precision, count).astype(float, copy=False) if with_gram else targets
    )
    if with_gram and count > _MANY and 0 < np.count_nonzero(precisions) < count / 3:
        # Of many rows, few lie near enough to a quantile to have a curvature.
        near = np.flatnonzero(precisions)
        own = np.pad(precisions[near], (0, -len(near) % BLOCK))
        sum_cells(take_cells(cells, near), own, own, sums, True)
        with_gram = False
    sum_cells(cells, precisions, targets, sums, with_gram)
    return sums


def sum_moment(layout: Layout, weighted: Array) -> Array:
    """X'r, for each predictor's r by row."""
    cells, moment = layout.cells, np.zeros(layout.cells.size)
    for k, by_row in enumerate(weighted):
        sums = new_sums()._replace(moment=np.empty(cells.size))
        sum_rows(cells, layout.rows.cell, by_row, by_row, sums)
        np.copyto(moment, sums.moment, where=cells.predictor == k)
    return moment


def sum_quadratic(layout: Layout, precision: Array, weighted: Array) -> Sums:
    """X'WX and X'Wz. With several predictors, two columns' product has the W of their pair."""
    cells, cell, pattern = layout.cells, layout.rows.cell, layout.pattern
    sums = new_sums(cells.dense, pattern)
    if len(weighted) == 1:
        return sum_rows(cells, cell, precision[0, 0], weighted[0], sums)
    width, done = cells.series[-1], 0
    if len(cell) > cell[-1] + 1 or (np.diff(cell) != 1).any():
        precision = np.apply_along_axis(lambda row: np.bincount(cell, row), 2, precision)
    owner, slots = cells.predictor[:width], cells.predictor[cells.levels[0, :, 0]]
    between = sparse.csr_array((cells.size, cells.size))
    for basis, levels, multipliers in chunks(cells, _HEIGHT):
        part = precision[..., done : (done := done + basis.shape[1])]
        real = np.s_[:, : part.shape[2]]  # the last block is padded
        basis, levels, multipliers = basis[real], levels[real], multipliers[real]
        for k in np.unique(cells.predictor):
            scaled, own = basis * part[k, owner], np.flatnonzero(owner == k)
            end = own.max(initial=-1) + 1
            sums.gram[own, :end] += basis[own] @ scaled[:end].T
            if (slots == k).any():
                ones = _indicators(cells, levels[slots == k], multipliers[slots == k])
                sums.gram[:, :width] += ones @ scaled.T
                between += ones @ _indicators(cells, levels, multipliers * part[k, slots]).T
    sums.gram[:, width:] = between[:, width : cells.dense].toarray()
    sums.gram[: cells.dense] = np.tril(sums.gram[: cells.dense])
    sums.gram[range(width), range(width)] *= 1 + ROUNDING * width
    sums.diagonal[:] = between.diagonal()[cells.dense :]
    if len(pattern.later):
        sums.coupling[:] = between[cells.dense + pattern.later, cells.dense + pattern.earlier]
    sums.moment[:] = sum_moment(layout, weighted)
    return sums


def _indicators(cells: Cells, levels: Indices, values: Array) -> Any:
    """Some slots' columns, as a sparse matrix by coefficient and cell."""
    places = levels.ravel(), np.tile(np.arange(levels.shape[1]), len(levels))
    return sparse.csr_array((values.ravel(), places), (cells.size, levels.shape[1]))
