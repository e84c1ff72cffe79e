"""The proposal that the evidence estimators share: an ellipsoid fitted to posterior draws."""

import math
from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array

_SHRINKAGES = (1e-10, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)


@dataclass(frozen=True)
class Proposal:
    """x = mean + root z."""

    mean: Array
    root: Array

    @classmethod
    def fit(cls, points: Array) -> "Proposal":
        """The points' moments, with correlations shrunk as far as held-out points favour."""
        first, second = np.array_split(points, 2)
        fits = {amount: cls._moments(first, amount) for amount in _SHRINKAGES}
        best = max(fits, key=lambda amount: fits[amount].log_normal(second).sum())
        return cls._moments(points, best / 2)  # twice the points need half the shrinkage

    @classmethod
    def _moments(cls, points: Array, shrinkage: float) -> "Proposal":
        mean, sd = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-100)
        standard = (points - mean) / sd
        correlation = (1 - shrinkage) * (standard.T @ standard) / len(points)
        root = np.linalg.cholesky(correlation + shrinkage * np.eye(len(sd)))
        return cls(mean, sd[:, None] * root)

    def place(self, z: Array) -> Array:
        return self.mean + z @ self.root.T

    def distance(self, points: Array) -> Array:
        """|z|^2."""
        return np.asarray(np.sum(((points - self.mean) @ np.linalg.inv(self.root).T) ** 2, axis=-1))

    def log_normal(self, points: Array) -> Array:
        constant = np.log(np.diag(self.root)).sum() + len(self.mean) * math.log(2 * math.pi) / 2
        return np.asarray(-self.distance(points) / 2 - constant)

    def log_student(self, points: Array, df: float) -> Array:
        size = len(self.mean)
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        constant -= size * math.log(df * math.pi) / 2
        kernel = -(df + size) / 2 * np.log1p(self.distance(points) / df)
        return np.asarray(kernel + constant - np.log(np.diag(self.root)).sum())
