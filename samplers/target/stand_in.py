"""A surrogate that stands in for the rows altogether, and the weights that make up for it.

With u = log(scale / s0) and d = c - centre, the loss is about

    f Q(c) + u (slope + cross . d) + B e^-u,

where Q is quadratic, and f is 1 / scale if that divides the rows' precisions, or else 1. Given the
scale this is a normal regression. It is exact for the gaussian family.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.loss import Room, dot, new_room, predict, rows_loss
from cosreg.samplers.kernels.problem import BLOCK, Cells, Likelihood, Rows, State
from cosreg.samplers.kernels.sums import Sums, new_sums, sum_cells
from cosreg.samplers.kernels.variance import sum_squares
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.quadratic import (
    RowFit,
    cell_predictors,
    normal_points,
    regress_rows,
    row_slopes,
    sum_quadratic,
)

_STEP = 0.02  # in the log scale, for its derivatives
_UNSEEN = 0.05  # standard errors: both losses move alike by a cosine that is this small
_BLOCKS = 16  # of cells, which stay in the cache while all draws visit them


class StandIn(NamedTuple):
    sums: Sums
    """`sum_squares` of these is 2 Q, and includes B where f multiplies both."""
    centre: Array
    cross: Array
    scale: float
    """s0."""
    slope: float = 0.0
    bend: float = 0.0
    """B, which is the information on the log scale; 0 if the loss has no scale to estimate."""


class Totals(NamedTuple):
    """All that a stand-in needs of the rows. Those of several sets of rows add up."""

    sums: Sums
    cross: Array
    losses: Array
    """The mean loss at three values of the scale, if there is one to estimate."""
    trace: float
    """Twice the mean of Q about the centre."""
    rows: int
    convex: bool

    def plus(self, other: "Totals") -> "Totals":
        added = ("gram", "diagonal", "moment", "coupling")
        sums = {name: getattr(self.sums, name) + getattr(other.sums, name) for name in added}
        return Totals(
            self.sums._replace(**sums),
            self.cross + other.cross,
            self.losses + other.losses,
            self.trace + other.trace,
            self.rows + other.rows,
            self.convex and other.convex,
        )


def fit_stand_in(layout: Layout, centre: Array, covariance: Array, scale: float) -> StandIn:
    """Its slopes and curvatures are the loss's own, averaged over a normal for each row's eta.

    So the error has no linear or quadratic part there, and cannot shift a mean at first order.
    """
    eta = cell_predictors(layout, centre)[:, layout.rows.cell]
    return stand_in_of(layout, sum_rows(layout, eta, covariance, scale), centre, scale)


def sum_rows(
    layout: Layout, eta: Array, covariance: Array, scale: float, fit: RowFit | None = None
) -> Totals:
    """The rows' quadratic `fit` may be given, as it must be where the loss has a kink."""
    points = list(normal_points(layout, eta, covariance))
    fit = fit or regress_rows(layout, eta, covariance, scale, np.asarray)
    sums, unit = new_sums(layout.cells), scale if layout.scaled else 1.0
    sum_quadratic(layout, unit * fit.curvature, unit * fit.weighted(eta), sums)
    sums = sums._replace(eta=np.zeros(0), precision=np.zeros(0), weighted=np.zeros(0))  # for memory
    cross, losses = np.zeros(layout.cells.size), []
    if layout.regression.scale_prior and layout.kernels.has_scale:
        scales = scale * np.exp([-_STEP, 0, _STEP])
        losses = [
            sum(m * layout.rows_loss(eta + away, s) for m, away in points) + layout.scale_loss(s)
            for s in scales
        ]
        below, above = (
            row_slopes(layout, eta, s) * (s if layout.scaled else 1) for s in scales[::2]
        )
        cross = _gradient(layout, (above - below) / (2 * _STEP * unit))
    trace = float(np.einsum("kli,ikl->", fit.curvature, covariance))
    convex = len(eta) == 1 and bool(fit.curvature.min() >= 0)
    return Totals(sums, cross, np.array(losses), trace, len(layout.rows.y), convex)


def stand_in_of(layout: Layout, totals: Totals, centre: Array, scale: float) -> StandIn:
    """`layout` need hold only some of the rows."""
    sums, unit = totals.sums._replace(ancestors=layout.cells.ancestors), scale**layout.scaled
    if not totals.convex:
        _make_positive(sums, centre)
    slope = bend = 0.0
    if len(totals.losses):
        low, here, high = totals.losses
        bend = (low + high - 2 * here) / (2 * math.cosh(_STEP) - 2)
        slope = ((high - low) / 2 + bend * math.sinh(_STEP)) / _STEP
    # Q at the centre: B less the mean of Q about it, or else any height that keeps Q positive.
    height = bend - totals.trace / 2 if bend and layout.scaled else totals.rows
    sums.square[0] = 2 * abs(centre @ sums.moment) + 2 * unit * totals.rows
    sums.square[0] += 2 * unit * height - sum_squares(sums, centre)
    return StandIn(sums, centre, totals.cross, scale, float(slope), float(bend))


def _make_positive(sums: Sums, centre: Array) -> None:
    """Outlying rows curve the wrong way, which no normal regression can. The slope is kept."""
    gram = sums.gram[: sums.gram.shape[1]]
    sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-150
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / sizes / sizes[:, None]))
    vectors *= sizes[:, None]
    lift = (vectors * np.maximum(-values, 0)) @ vectors.T
    gram += np.tril(lift)
    sums.moment[: len(gram)] += lift @ centre[: len(gram)]


def _gradient(layout: Layout, slopes: Array) -> Array:
    """X'r, for each predictor's slopes r by row."""
    cells, sums = layout.cells, new_sums(layout.cells)
    gradient = np.zeros(cells.size)
    for predictor, by_row in enumerate(slopes):
        sums.weighted[:] = np.bincount(layout.rows.cell, by_row, len(sums.weighted))
        sum_cells(cells, sums, False)
        gradient += sums.moment * (cells.predictor == predictor)
    return gradient


def log_weights(layout: Layout, stand_in: StandIn, draws: State) -> Array:
    """The stand-in less the true loss, for each draw. Each block of rows is read once."""
    cells, rows, likelihood = layout.cells, layout.rows, layout.likelihood()
    draws, series = State(*(field.copy() for field in draws)), slice(*cells.series[[0, -1]])
    information = np.abs(np.diag(stand_in.sums.gram)) / (stand_in.scale if layout.scaled else 1)
    cosines = draws.coefficients[:, series]
    cosines[cosines**2 * information[series] < _UNSEEN**2] = 0  # the passes skip trailing zeros
    found = np.empty(len(draws.scale))
    _fill_stand_in(stand_in, layout.scaled, draws, found)
    if stand_in.bend:
        found -= [layout.scale_loss(scale) for scale in draws.scale[:, 0]]
    for first in range(0, len(cells.columns), _BLOCKS):
        blocks = slice(first, first + _BLOCKS)
        part = cells._replace(columns=cells.columns[blocks], levels=cells.levels[blocks])
        within = rows.take(slice(*rows.cell.searchsorted([first * BLOCK, blocks.stop * BLOCK])))
        within = within._replace(cell=within.cell - first * BLOCK)
        _subtract_losses(part, within, likelihood, new_room(part, within), draws, found)
    return found


@kernel
def scale_terms(stand_in: StandIn, scaled: bool, coefficients: Array) -> tuple[float, float]:
    """What the stand-in multiplies the log scale by, and what it divides by the scale."""
    slope = (
        stand_in.slope + dot(stand_in.cross, coefficients) - dot(stand_in.cross, stand_in.centre)
    )
    if scaled:
        return slope, sum_squares(stand_in.sums, coefficients) / 2
    return slope, stand_in.bend * stand_in.scale


@kernel
def _fill_stand_in(stand_in: StandIn, scaled: bool, draws: State, losses: Array) -> None:
    for draw in range(len(losses)):
        coefficients, scale = draws.coefficients[draw], draws.scale[draw, 0]
        slope, divided = scale_terms(stand_in, scaled, coefficients)
        losses[draw] = slope * math.log(scale / stand_in.scale) + divided / scale
        if not scaled:
            losses[draw] += sum_squares(stand_in.sums, coefficients) / 2


@kernel
def _subtract_losses(
    cells: Cells, rows: Rows, likelihood: Likelihood, room: Room, draws: State, totals: Array
) -> None:
    for draw in range(len(totals)):
        predict(cells, draws.coefficients[draw], room)
        totals[draw] -= rows_loss(rows, likelihood, room, draws.scale[draw, 0])
