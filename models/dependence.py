"""Which rows depend on each other: `cluster=` and `serial=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.errors import InputError, warn

_FEW_CLUSTERS, _FEW_TIMES = 20, 50


@dataclass(frozen=True)
class Dependence:
    """Each row's cluster and its place in time, both counted from 0."""

    cluster: Indices | None = None
    serial: Indices | None = None

    @classmethod
    def of(cls, numbers: dict[str, Array]) -> "Dependence | None":
        codes = {k: np.unique(numbers[k], return_inverse=True)[1] for k in OPTIONS if k in numbers}
        for option, own in codes.items():
            if own.max() < 2:
                raise InputError(
                    f"{option} needs at least three distinct values; it has {own.max() + 1}."
                )
        count = (
            effective_count(codes["cluster"], numbers["weights"]) if "cluster" in codes else np.inf
        )
        if count < _FEW_CLUSTERS:
            warn(
                f"There are few clusters: {codes['cluster'].max() + 1}, which count as {count:.0f} "
                f"of equal size. With fewer than {_FEW_CLUSTERS} the bands are often too narrow."
            )
        elif set(codes) == {"serial"} and (times := codes["serial"].max() + 1) < _FEW_TIMES:
            warn(f"The series has only {times} times, too few to measure its dependence well.")
        return cls(**codes) if codes else None

    def given(self, rows: Any) -> dict[str, Indices]:
        """The options that would state it for some of the rows."""
        return {k: own[rows] for k in OPTIONS if (own := getattr(self, k)) is not None}

    def folds(self, count: int, rng: np.random.Generator | None) -> Indices:
        """Whole clusters, dealt in turn or at random; or else stretches of the series."""
        units = self.serial if self.cluster is None else self.cluster
        assert units is not None
        if count > (size := units.max() + 1):
            raise InputError(f"folds must be at most the number of clusters or times, {size}.")
        if self.cluster is None:
            return np.asarray(units * count // size)
        fold = np.arange(size) % count
        return np.asarray((rng.permutation(fold) if rng else fold)[units])


OPTIONS = "cluster", "serial"


def effective_count(cluster: Indices, weights: Array) -> float:
    sizes = np.bincount(cluster, weights)
    return float(sizes.sum() ** 2 / (sizes @ sizes))
