"""Whole weights, as the rows that they repeat."""

import numpy as np

from cosreg.models.basics.arrays import Array, Indices


def are_counts(weights: Array) -> bool:
    return bool(weights.max() > 1 and not (weights % 1).any())


def repeats(weights: Array, most: int) -> tuple[Indices, Array]:
    """Each observation's row and weight. Past `most` in all, a copy stands for several."""
    if not are_counts(weights):
        return np.arange(len(weights)), weights
    copies = np.ceil(weights * min(most / weights.sum(), 1)).astype(int)
    rows = np.repeat(np.arange(len(weights)), copies)
    return rows, (weights / np.maximum(copies, 1))[rows]
