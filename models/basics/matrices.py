"""Factors and powers of matrices."""

import numpy as np

from cosreg.models.basics.arrays import Array

_ROWS = 2048


def unit_triangle(matrix: Array) -> tuple[Array, Array]:
    """R in the QR factors of the matrix with columns of length 1, and the lengths they had.

    The rows go in batches that fit the cache; the batches' factors then have the same R.
    """
    step = max(_ROWS, 8 * matrix.shape[1])
    parts = [np.linalg.qr(matrix[at : at + step], mode="r") for at in range(0, len(matrix), step)]
    triangle = np.linalg.qr(np.vstack(parts), mode="r") if len(parts) > 1 else parts[0]
    sizes = np.linalg.norm(triangle, axis=0)
    return triangle / np.where(sizes > 0, sizes, 1), sizes


def symmetric_power(matrix: Array, power: float) -> Array:
    """Of a covariance, or of each in a stack. It is made positive definite first."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-9)[..., None, :] ** power) @ vectors.mT)
