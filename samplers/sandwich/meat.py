"""M, the variance of the likelihood's slope along some directions.

`basis` is by row, standardised score and direction. A row's standardised scores count as
uncorrelated. `scores` has those scores and then, on its last axis, what the fit took from them.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.dependence import effective_count
from cosreg.models.regression import Regression
from cosreg.samplers.sandwich.covariance import ScoreCovariance
from cosreg.samplers.sandwich.scores import local_share

_QUIETEST = 0.8  # of the mean variance; rows may look quiet by chance


def cross(one: Array, other: Array) -> Array:
    """The sum over the rows and their scores."""
    return np.asarray(sum(one[:, k].T @ other[:, k] for k in range(one.shape[1])))


def independent_meat(regression: Regression, score: Array, basis: Array, leverage: Array) -> Array:
    """Where few rows decide the fit, their own squares lean to the pooled variance."""
    weights = regression.weights
    squares = np.mean(score**2, axis=1) / weights
    kurtosis = weights.sum() * (weights @ squares**2) / ((weights @ squares) ** 2 + 1e-300)
    own = local_share(leverage, 3 / max(float(kurtosis), 3))
    return _mixed(regression, score, basis, own, (1 - own + own * leverage) / (1 - leverage.mean()))


def row_meat(regression: Regression, score: Array, basis: Array, leverage: Array) -> Array:
    """White's, allowing for leverage. A row that the fit passes through shows nothing."""
    return _mixed(regression, score, basis, 1 + leverage, leverage**3)


def _mixed(regression: Regression, score: Array, basis: Array, own: Array, pooled: Array) -> Array:
    """Each row adds so much of its own square, and so much of the pooled variance."""
    weights, counts = regression.weights, regression.counts
    products = np.einsum("ik,ikj->ij", score * np.sqrt(own / counts)[:, None], basis)
    variance = np.outer(
        regression.sampling_weights * pooled, np.sum(score**2, axis=0) / weights.sum()
    )
    return np.asarray(products.T @ products + cross(basis * variance[..., None], basis))


def modelled_meat(covariance: ScoreCovariance, scores: Array, basis: Array, leading: int) -> Array:
    """By a model of the scores' correlation. Their variance follows the `leading` directions."""
    counts, meat = covariance.ones**2, np.zeros((basis.shape[2],) * 2)
    for k, modelled in enumerate(covariance.modelled):
        score, columns = scores[:, k], basis[:, k]
        squares = np.einsum("ij,ij->i", score, score) / counts
        local = _local_mean(squares, columns[:, :leading]) / np.average(squares, weights=counts)
        sd = np.sqrt(np.maximum(local, _QUIETEST))
        meat += covariance.project(score, columns * sd[:, None], modelled)
    return meat


def block_meat(rows: list[tuple[Indices, Array, Array]]) -> Array:
    """From blocks' totals. Each set of rows has blocks, scores and basis."""
    count, meat = rows[0][0].max() + 1, np.zeros((rows[0][2].shape[2],) * 2)
    sums = [sparse.eye_array(count, format="csc")[:, blocks] for blocks, _, _ in rows]
    for column in range(rows[0][1].shape[2]):
        totals: Any = sum(
            by @ np.einsum("ik,ikj->ij", scores[..., column], basis)
            for by, (_, scores, basis) in zip(sums, rows, strict=True)
        )
        meat += totals.T @ totals
    return meat


def doubt(covariance: ScoreCovariance, scores: Array, design_effect: float) -> float:
    """The relative variance of the modelled M, over 2.

    Scores with heavy tails, as those of an outer quantile are, leave fewer degrees of freedom.
    """
    counts = covariance.ones**2
    units = counts.sum() ** 2 / (counts @ covariance.own) / (2 * max(design_effect, 1))
    if covariance.clustered:
        units = min(units, effective_count(covariance.blocks, counts))
    squares = scores[:, 0, 0] ** 2
    kurtosis = squares**2 @ (1 / counts) * counts.sum() / (squares.sum() ** 2 + 1e-300)
    return float(min(max(kurtosis - 1, 2) / (2 * units), 0.25))


def _local_mean(values: Array, columns: Array) -> Array:
    """A smooth, positive stand-in for `values` with about their columns' diag(values) columns."""

    def blurred(by_row: Array) -> Array:
        spread = columns @ ((columns.T * by_row) @ columns)
        return np.asarray(np.einsum("ij,ij->i", spread, columns) + 1e-300)

    columns = np.linalg.qr(columns[:, columns.any(axis=0)])[0]
    target, local = blurred(values), np.ones(len(values))
    for _ in range(3):
        local *= target / blurred(local)
    return local


def excess(found: Array, contrasts: Array, clusters: float) -> Array:
    """What the whitened totals' covariance has beyond the identity and chance (Johnstone 2001).

    Chance can do much in the worst of many directions, so each coefficient is also tried alone.
    """

    def believed(values: Array, directions: int) -> Array:
        chance = (1 + np.sqrt(directions / clusters)) ** 2
        return np.asarray((values - 1) * np.clip(2 * (values / chance - 0.9), 0, 1))

    values, vectors = np.linalg.eigh(found)
    more = (vectors * believed(values, len(values))) @ vectors.T
    for contrast in contrasts / (np.linalg.norm(contrasts, axis=1, keepdims=True) + 1e-300):
        lacking = believed(contrast @ found @ contrast, 1) - contrast @ more @ contrast
        more += max(lacking, 0) * np.outer(contrast, contrast)
    return np.asarray(more)
