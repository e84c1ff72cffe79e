"""Why rows are not independent observations: `cluster=`, `serial=` and `sampling_weights=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, warn

_FEW_CLUSTERS, _FEW_TIMES = 20, 50


@dataclass(frozen=True)
class Dependence:
    """Each row's cluster and its place in time, both counted from 0."""

    cluster: Indices | None = None
    serial: Indices | None = None
    sampling_weights: Array | None = None
    """The factor of each row's weight that counts no observations."""

    @property
    def patches(self) -> Indices | None:
        """Rows that may be much alike: a cluster's, or else those of ten consecutive times."""
        return (
            self.serial // 10 if self.cluster is None and self.serial is not None else self.cluster
        )

    @property
    def options(self) -> str:
        return " and ".join(self.given(slice(0)))

    @classmethod
    def of(cls, numbers: dict[str, Array]) -> "Dependence | None":
        links = [option for option in ("cluster", "serial") if option in numbers]
        codes = {option: np.unique(numbers[option], return_inverse=True)[1] for option in links}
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
        sampling = numbers.get("sampling_weights")
        if not codes and sampling is None:
            return None
        return cls(codes.get("cluster"), codes.get("serial"), sampling)

    def given(self, rows: Any) -> dict[str, Any]:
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


OPTIONS = "cluster", "serial", "sampling_weights"


def effective_count(cluster: Indices, weights: Array) -> float:
    sizes = np.bincount(cluster, weights)
    return float(sizes.sum() ** 2 / (sizes @ sizes))
