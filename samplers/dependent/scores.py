"""The rows' scores, standardised by their curvature, and the columns that they belong to."""

from dataclasses import replace

import numpy as np

from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.likelihood.binomial import Binomial
from cosreg.models.likelihood.supports import Counts
from cosreg.samplers.kernels.problem import BLOCK, Cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.quadratic import (
    fisher_information,
    fit_rows,
    row_slopes,
    takes_information,
)
from cosreg.samplers.variational.approximation import Approximation


def standard_scores(q: Approximation, design_effect: float) -> tuple[Array, Array, Array]:
    """For rows of the data whose curvature is L L': L', the working response, and L^-1 score.

    Each is by standardised score and row. Scores that shared a mean would pass for dependence, so
    the curvature must not move with y.
    """
    layout, regression, rows = q.layout, q.layout.regression, q.layout.rows
    eta, variance, scale = *np.atleast_2d(q.eta, q.variance), 1 / q.scale_moments.precision

    def averaged(variance: Array, layout: Layout = layout) -> tuple[Array, Array]:
        found = fit_rows(layout, eta, variance.T[..., None] * np.eye(len(eta)), scale)
        return by_row(-found.slope), by_row(found.curvature)

    def by_row(values: Array) -> Array:
        return np.apply_along_axis(lambda part: np.bincount(layout.origin, part), -1, values).T

    score = by_row(-row_slopes(layout, eta, scale))
    counted = isinstance(q.family.support, Counts) or isinstance(q.family, Binomial)
    if layout.scaled:  # noise around eta, whose curvature follows from the rows' scales
        width = regression.row_scale ** (1 / q.family.scale.power)
        residuals = (rows.y - rows.offset - eta[0]) / width[layout.origin]
        spread = robust.spread(residuals, regression.weights[layout.origin])
        # A kink shows its curvature only when smoothed, as in a kernel estimate of the density.
        kinked, count = regression.mixture and regression.mixture.kinked, regression.weights.sum()
        spread *= (max(count, len(width)) / design_effect) ** -0.25 if kinked else 0.01
        level = averaged((spread * width[None, layout.origin]) ** 2)[1].ravel() @ width**2 / count
        curvature = (level * regression.weights / width**2)[:, None, None]
        pull, score = averaged(variance)[0], averaged(variance / 100)[0]
    elif len(eta) == 1 and regression.censored is None and counted:
        # The curvature is linear in a count. Averaging through the link would give scores a mean.
        ends = (replace(layout, rows=rows._replace(y=0 * rows.y + y)) for y in (0, 1))
        none, one = (averaged(0 * variance, at)[1] for at in ends)
        mean = q.family.estimate({"eta": by_row(rows.offset + eta[0])}) / regression.row_scale
        pull, curvature = score, none + mean[:, None, None] * (one - none)
    elif regression.censored is None and not takes_information(layout):
        pull, curvature = score, by_row(fisher_information(layout, eta, scale))
        # A rare outcome may be missing from a row's simulated responses.
        curvature += 0.02 * (curvature.mean(axis=0) - curvature)
    else:  # a censored row may have a slope and no curvature
        pull, curvature = averaged(variance)
        censored = 0.0 if regression.censored is None else np.abs(regression.censored)
        doubt = 0.01 * (censored if takes_information(layout) else 1) / regression.weights
        curvature = curvature + np.einsum("i,ik,il->ikl", doubt, score, score)

    lower = np.linalg.cholesky(curvature + np.eye(len(eta)) * 1e-12 * curvature.mean(axis=0))
    pull, score = np.linalg.solve(lower, np.stack([pull, score], axis=2)).T
    if regression.censored is not None:
        ones = np.sqrt(regression.weights)
        score = score - np.outer(score @ ones, ones) / (ones @ ones)
    fitted = by_row(eta) / np.bincount(layout.origin)[:, None]
    return lower.transpose(2, 0, 1), np.einsum("ilk,il->ki", lower, fitted) + pull, score


def stored_cells(layout: Layout, design: Array) -> Cells:
    """A cell for each row of the design, whose columns are all stored and dense."""
    size, padded = design.shape[1], np.pad(design, ((0, -len(design) % BLOCK), (0, 0)))
    return layout.cells._replace(
        columns=np.ascontiguousarray(padded.reshape(-1, BLOCK, size).transpose(0, 2, 1)),
        levels=np.zeros((len(padded) // BLOCK, 0, BLOCK), np.intp),
        series=np.array([size]),
        cosine=np.zeros(0, bool),
        dense=size,
        ancestors=np.zeros((0, 0), np.intp),
    )
