"""The surrogate: a quadratic fit to the loss, which may stand in for the rows altogether.

With u = log(scale / s0) and d = c - centre, the loss is about

    f Q(c) + u (slope + cross . d) + B e^-u,

where Q is quadratic, and f is 1 / scale if that divides the rows' precisions, or else 1. Given the
scale this is a normal regression. It is exact for the gaussian family.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.primitives import dot
from cosreg.samplers.gaussian.quadratic import (
    Neighbourhood,
    RowFit,
    normal_points,
    regress_rows,
    row_slopes,
    sum_moment,
    sum_quadratic,
)
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.sums import Sums, add_sums, sum_squares

_STEP = 0.02  # in the log scale, for its derivatives


class Surrogate(NamedTuple):
    sums: Sums
    """`sum_squares` of these is 2 Q, and includes B where f multiplies both."""
    centre: Array = np.zeros(0)
    cross: Array = np.zeros(0)
    scale: float = 1.0
    """s0."""
    slope: float = 0.0
    bend: float = 0.0
    """B, which is the information on the log scale; 0 if the loss has no scale to estimate."""
    tilt: float = 0.0
    """The power of scale / s0 that multiplies Q, where it steers a chain whose scale ranges far."""


def unseen(layout: Arrays, surrogate: Surrogate, errors: float) -> Array:
    """The size at which each cosine moves the fit by so many standard errors; 0 for the rest."""
    sizes, series = np.zeros(layout.cells.size), slice(*layout.cells.series[[0, -1]])
    if isinstance(layout, Layout) and len(surrogate.sums.moment) and surrogate.scale:
        information = np.abs(np.diag(surrogate.sums.gram)[series]) * layout.factor(surrogate.scale)
        sizes[series] = errors / np.sqrt(np.where(information > 0, information, np.inf))
    return sizes


def tilt_of(layout: Layout, near: Neighbourhood) -> float:
    """The slope of the log of the rows' total curvature in the log scale."""
    step = np.sqrt(near.covariance[:, 0, 0]) * (np.arange(len(near.eta)) == 0)[:, None]
    low, high = (
        np.sum(
            step * (row_slopes(layout, near.eta + step, s) - row_slopes(layout, near.eta - step, s))
        )
        for s in near.scale * np.exp([-_STEP, _STEP])
    )
    return float(np.log(high / low) / (2 * _STEP)) if min(low, high) > 0 else 0.0


class Totals(NamedTuple):
    """All that a surrogate needs of the rows. Those of several sets of rows add up."""

    sums: Sums
    cross: Array
    losses: Array
    """The mean loss at three values of the scale, if there is one to estimate."""
    trace: float
    """Twice the mean of Q about the centre."""
    rows: int
    convex: bool

    def plus(self, other: "Totals") -> "Totals":
        return Totals(
            add_sums(self.sums, other.sums),
            self.cross + other.cross,
            self.losses + other.losses,
            self.trace + other.trace,
            self.rows + other.rows,
            self.convex and other.convex,
        )


def fit_surrogate(layout: Layout, near: Neighbourhood, fit: RowFit | None = None) -> Surrogate:
    return surrogate_of(layout, total_rows(layout, near, fit), near.centre, near.scale)


def total_rows(layout: Layout, near: Neighbourhood, fit: RowFit | None = None) -> Totals:
    """A convex `fit` of the rows may be given, as it must be where the loss has a kink.

    Otherwise the slopes and curvatures are the loss's own, averaged over each row's normal. The
    error then has no linear or quadratic part there, and cannot shift a mean at first order.
    """
    (_, eta, covariance, scale), convex = near, fit is not None
    fit = fit or regress_rows(layout, eta, covariance, scale, np.asarray)
    unit = 1 / layout.factor(scale)
    sums = sum_quadratic(layout, unit * fit.curvature, unit * fit.weighted(eta))
    cross, losses = np.zeros(layout.cells.size), []
    if layout.regression.scale_prior and layout.kernels.has_scale:
        scales = scale * np.exp([-_STEP, 0, _STEP])
        points = list(normal_points(layout, eta, covariance))
        losses = [
            sum(m * layout.rows_loss(eta + away, s) for m, away in points) + layout.scale_loss(s)
            for s in scales
        ]
        below, above = (row_slopes(layout, eta, s) / layout.factor(s) for s in scales[::2])
        cross = sum_moment(layout, (above - below) / (2 * _STEP * unit))
    trace = float(np.einsum("kli,ikl->", fit.curvature, covariance))
    convex |= len(eta) == 1 and bool(fit.curvature.min() >= 0)
    return Totals(sums, cross, np.array(losses), trace, len(layout.rows.y), convex)


def surrogate_of(layout: Layout, totals: Totals, centre: Array, scale: float) -> Surrogate:
    """`layout` need hold only some of the rows."""
    sums, unit = totals.sums, 1 / layout.factor(scale)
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
    return Surrogate(sums, centre, totals.cross, scale, float(slope), float(bend))


def _make_positive(sums: Sums, centre: Array) -> None:
    """Outlying rows curve the wrong way, which no normal regression can. The slope is kept."""
    gram = sums.gram[: sums.gram.shape[1]]
    sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-150
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / sizes / sizes[:, None]))
    vectors *= sizes[:, None]
    lift = (vectors * np.maximum(-values, 0)) @ vectors.T
    gram += np.tril(lift)
    sums.moment[: len(gram)] += lift @ centre[: len(gram)]


@kernel
def scale_terms(surrogate: Surrogate, scaled: bool, coefficients: Array) -> tuple[float, float]:
    """What the surrogate multiplies the log scale by, and what it divides by the scale."""
    sums, centre, cross, scale, slope, bend, _ = surrogate
    slope += dot(cross, coefficients) - dot(cross, centre)
    return slope, sum_squares(sums, coefficients) / 2 if scaled else bend * scale
