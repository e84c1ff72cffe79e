"""The proposal that the evidence estimators share: an ellipsoid fitted to posterior draws."""

import numpy as np

from cosreg.models.basics.arrays import Array

_SHRINKAGES = (1e-10, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)


class Ellipsoid:
    """x = mean + root z, from the points' moments with their correlations shrunk."""

    def __init__(self, points: Array, shrinkage: float) -> None:
        self.mean, sd = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-100)
        standard = (points - self.mean) / sd
        correlation = (1 - shrinkage) * (standard.T @ standard) / len(points)
        self.root = sd[:, None] * np.linalg.cholesky(correlation + shrinkage * np.eye(len(sd)))
        self.log_volume = np.log(np.diag(self.root)).sum()

    def standardise(self, points: Array) -> Array:
        return np.asarray((points - self.mean) @ np.linalg.inv(self.root).T)


def fitted_ellipsoid(points: Array) -> Ellipsoid:
    """With as much shrinkage as held-out points favour."""
    first, second = np.array_split(points, 2)
    fits = [Ellipsoid(first, amount) for amount in _SHRINKAGES]
    scores = [log_normal(fit.standardise(second)).mean() - fit.log_volume for fit in fits]
    return Ellipsoid(points, _SHRINKAGES[np.argmax(scores)] / 2)  # twice the points need half


def log_normal(z: Array) -> Array:
    return np.asarray(-np.sum(z**2 + np.log(2 * np.pi), axis=-1) / 2)
