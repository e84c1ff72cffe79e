"""Random numbers of the package's own, apart from any stream that a user's seed gives.

A table simulated from default_rng(0) would otherwise decide which of its own rows are sampled.
"""

import zlib

import numpy as np

from cosreg.models.basics.arrays import Array, Indices


def stream_for(purpose: str, seed: int | None = 0) -> np.random.Generator:
    """The same in every call, unless `seed` is None."""
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


def representative_rows(weights: Array, count: int) -> tuple[Indices, Array]:
    """At most `count` rows with their weights: one from each equal part of the total weight."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    total = np.cumsum(weights)
    shares = (np.arange(count) + stream_for("representative rows").random(count)) / count
    rows, copies = np.unique(np.searchsorted(total, shares * total[-1]), return_counts=True)
    return rows, copies * total[-1] / count
