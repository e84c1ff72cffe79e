"""Choosing the rows that are near enough to the fit for their residual to change its sign."""

from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array, Flags
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.prior import prior_sd
from cosreg.samplers.gaussian.quadratic import Neighbourhood, row_slopes, sum_moment
from cosreg.samplers.target.cells import take_cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.loss import NearRows, Screen, no_screen
from cosreg.samplers.target.problem import Cells, Rows, State
from cosreg.samplers.target.sums import Sums

_MOST_NEAR = 0.8  # of the rows; with more there is nothing to gain
_LIMIT = 1.35  # times the distance that nine draws in ten stay within
_LONE = 0.06  # a leverage; if any row has more, those with the most count as lone
_LONE_ROWS, _LONE_SHARE = 256, 0.25
_KICK_REACH = 3.0  # posterior sds, within which a row's kink is felt by the kicks


def fit_screen(layout: Layout, sums: Sums, near: Neighbourhood, draws: State) -> Screen:
    """By Cauchy-Schwarz, (x . d)^2 <= x'Ax d'A^-1 d for any A, and d'A^-1 d is the `distance`.

    Where the posterior is standard normal and the data's share of its precision is diagonal, the
    tightest A is one over the root of that share. Each row is linear within its reach of eta.
    """
    cells, rows = layout.cells, layout.rows
    reach, sd = np.abs(rows.y - rows.offset - near.eta[0]), np.sqrt(near.covariance[:, 0, 0])
    plain = no_screen(cells, rows)
    plain = plain._replace(nearest=rows_within(layout, near, _KICK_REACH) or plain.near)
    # The bound is for levels that are independent.
    if len(sums.coupling) or np.mean(np.bincount(rows.cell, reach < 5 * sd) > 0) > _MOST_NEAR:
        return plain
    gaussian = _widest(layout, sums, near.scale, draws)
    inverse, dense = gaussian.inverse, cells.dense
    shares, vectors = np.linalg.eigh(np.eye(dense) - inverse @ inverse.T)
    stretch = np.maximum(shares, 1e-6)[:, None] ** 0.25
    metric = stretch * np.linalg.solve(inverse, vectors).T / gaussian.sd[:dense]
    screen = plain._replace(
        centre=near.centre,
        metric=np.linalg.qr(metric[:, ::-1], "r")[::-1, ::-1].copy(),
        level_slope=gaussian.level_slope,
        level_precision=1 / gaussian.levels.variance,
    )
    limit = _LIMIT * float(np.quantile(distances(screen, draws.coefficients), 0.9))
    bound = gaussian.cell_variance(cells, root=vectors.T @ gaussian.root / stretch)[rows.cell]
    found = _near_rows(layout, near, reach**2 <= 1.001 * limit * bound)
    return screen._replace(near=found, limit=limit) if found else plain


def distances(screen: Screen, draws: Array) -> Array:
    """The kernel `distance`, for several draws."""
    dense, levels = np.split(draws - screen.centre, [len(screen.metric)], axis=1)
    own = screen.level_precision * (levels + dense @ screen.level_slope.T) ** 2
    return np.asarray(np.sum((dense @ screen.metric.T) ** 2, axis=1) + own.max(axis=1, initial=0))


def _widest(layout: Layout, sums: Sums, scale: float, draws: State) -> Gaussian:
    """Under a prior that allows for the roughest of the draws."""
    extremes = np.union1d(draws.hyper.argmin(axis=0), np.arange(0, len(draws.scale), 20))
    variances = np.mean([prior_sd(layout.prior, draws.at(at)) ** 2 for at in extremes], axis=0)
    # A cosine that these draws have switched off may be less so in later ones.
    information = np.concatenate([np.diag(sums.gram), sums.diagonal]) / scale
    floor = 1e-4 / np.where(information > 0, information, np.inf)
    return Gaussian(layout.prior, sums, layout.factor(scale), np.sqrt(np.maximum(variances, floor)))


def rows_within(layout: Layout, near: Neighbourhood, reach: float) -> NearRows | None:
    """Those whose kink is within so many posterior sds of the fit."""
    residuals = layout.rows.y - layout.rows.offset - near.eta[0]
    return _near_rows(layout, near, residuals**2 < reach**2 * near.covariance[:, 0, 0])


def _near_rows(layout: Layout, near: Neighbourhood, chosen: Flags) -> NearRows | None:
    """With the other rows' loss continued linearly from the centre; None if those are few."""
    if chosen.mean() > _MOST_NEAR:
        return None
    rows = layout.rows
    far = replace(layout, rows=rows._replace(weight=np.where(chosen, 0.0, rows.weight)))
    slope = sum_moment(far, row_slopes(far, near.eta, 1.0))
    constant = far.rows_loss(near.eta, 1.0) - float(slope @ near.centre)
    return NearRows(*_taken(layout, chosen), slope, constant)


def lone_rows(layout: Layout, near: Neighbourhood) -> Flags:
    """Those that decide the fit where they lie, as at a sparse end, and give it a heavy tail."""
    level, origin = layout.regression.family.constant, layout.origin
    slopes = np.bincount(origin, layout.rows.weight)[origin] / near.scale
    leverage = level * (1 - level) * slopes**2 * near.covariance[:, 0, 0]
    least = np.quantile(leverage, 1 - min(_LONE_ROWS / len(layout.regression.y), _LONE_SHARE))
    return np.asarray((leverage > least) & (leverage.max() > _LONE))


def beside_surrogate(layout: Layout, chosen: Flags, rest: Sums) -> Screen:
    """Under which the loss is that of the chosen rows, and this quadratic for the others."""
    own = NearRows(*_taken(layout, chosen), np.zeros(layout.cells.size), 0.0, rest)
    return no_screen(layout.cells, layout.rows)._replace(near=own, nearest=own)


def _taken(layout: Layout, chosen: Flags) -> tuple[Cells, Rows]:
    kept, cell = np.unique(layout.rows.cell[chosen], return_inverse=True)
    return take_cells(layout.cells, kept), layout.rows.take(chosen)._replace(cell=cell)
