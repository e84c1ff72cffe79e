"""M, the variance of the likelihood's slope: a model's, widened where the data ask for more.

Arrays have a leading axis for the predictors, whose standardised scores count as uncorrelated.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.dependence import effective_count
from cosreg.samplers.dependent.covariance import ScoreCovariance

_QUIETEST = 0.8  # of the mean variance; rows may look quiet by chance


def estimate_meat(
    covariance: ScoreCovariance, scores: Array, basis: Array, contrasts: Array
) -> tuple[Array, float]:
    """M in an orthonormal basis, and by how much dependence multiplies the variance of a mean.

    The data are searched for what the model lacks only in the leading columns of the basis, in
    which `contrasts` has a row for each linear coefficient.
    """
    counts, leading = covariance.ones**2, contrasts.shape[1]
    meat = np.zeros((basis.shape[2],) * 2)
    for score, columns, modelled in zip(scores, basis, covariance.modelled, strict=True):
        squares = np.einsum("ij,ij->i", score, score) / counts
        local = _local_mean(squares, columns[:, :leading]) / np.average(squares, weights=counts)
        meat += covariance.project(
            score, columns * np.sqrt(np.maximum(local, _QUIETEST))[:, None], modelled
        )

    lower = np.linalg.cholesky(meat)[:, :leading]
    white, blocks = np.linalg.inv(lower[:leading]), covariance.totals(covariance.blocks)
    found = np.zeros((leading, leading))
    for column in np.moveaxis(scores, 2, 0):
        products = np.einsum("ki,kij->ij", column / covariance.ones, basis[..., :leading])
        totals = blocks @ products @ white.T
        found += totals.T @ totals
    clusters = effective_count(covariance.blocks, counts)
    meat += lower @ _excess(found, contrasts @ lower[:leading], clusters) @ lower.T

    alone = np.minimum(counts, 1)
    variance = float(np.sum(scores**2, axis=(0, 2)) @ alone / counts.sum() / len(scores))
    design_effect = max(meat[0, 0] / variance, 1.0)
    # Allow for the error in M, about as Student's t does for the error in a variance. Scores with
    # heavy tails, as those of an outer quantile are, leave fewer degrees of freedom.
    units = counts.sum() ** 2 / (counts @ alone) / (2 * design_effect)
    units = min(units, clusters) if covariance.clustered else units
    squares = scores[..., 0] ** 2
    kurtosis = squares**2 @ (1 / counts) * counts.sum() / squares.sum(axis=1) ** 2
    doubt = np.minimum(np.maximum(kurtosis - 1, 2) / (2 * units), 0.25)
    values, vectors = np.linalg.eigh(meat)
    doubt = doubt @ [np.sum(vectors * (part.T @ part @ vectors), axis=0) for part in basis]
    values += doubt * (values + 3 * np.maximum(values - variance, 0))
    return (vectors * values) @ vectors.T, design_effect


def free_first(meat: Array, linear: int) -> Array:
    """M, widened until its first column is uncorrelated with all after the `linear` ones.

    Otherwise what a prior keeps a smooth from fitting would move the whole fit off its level.
    """
    cross = meat[0, linear:]
    if not (linear and cross.any()):
        return meat
    size = (meat[0, 0] * cross @ np.linalg.solve(meat[linear:, linear:], cross)) ** 0.25
    widening = np.r_[size, np.zeros(linear - 1), -cross / size]
    return np.asarray(meat + np.outer(widening, widening))


def _local_mean(values: Array, columns: Array) -> Array:
    """A smooth, positive stand-in for `values` with about their columns' diag(values) columns."""

    def blurred(by_row: Array) -> Array:
        spread = columns @ ((columns.T * by_row) @ columns)
        return np.asarray(np.einsum("ij,ij->i", spread, columns) + 1e-300)

    target, local = blurred(values), np.ones(len(values))
    for _ in range(3):
        local *= target / blurred(local)
    return local


def _excess(found: Array, contrasts: Array, clusters: float) -> Array:
    """What the whitened totals' covariance has beyond the identity and chance (Johnstone 2001).

    Chance can do much in the worst of many directions, so each coefficient is also tried alone.
    """

    def believed(values: Array, directions: int) -> Array:
        chance = (1 + np.sqrt(directions / clusters)) ** 2
        return np.asarray((values - 1) * np.clip(2 * (values / chance - 0.9), 0, 1))

    values, vectors = np.linalg.eigh(found)
    excess = (vectors * believed(values, len(values))) @ vectors.T
    for contrast in contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True):
        lacking = believed(contrast @ found @ contrast, 1) - contrast @ excess @ contrast
        excess += max(lacking, 0) * np.outer(contrast, contrast)
    return np.asarray(excess)
