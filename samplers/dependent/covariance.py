"""The covariance of the rows' standardised scores, from a few numbers that the data can tell.

It has a share that is common to a cluster, one that is common to a time across clusters, and an
autoregression within each series. A free estimate would have the rank of the number of clusters.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_toeplitz
from scipy.signal import fftconvolve, lfilter, lfiltic

from cosreg.models.arrays import Array, Indices
from cosreg.models.dependence import Dependence, effective_count

_MOST_LAGS = 24
_MOST_SHARED = 0.98  # of the variance


def _totals(codes: Indices) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _shared(scores: Array, codes: Indices, apart_from: Indices) -> float:
    """The mean product of the scores of two rows that agree in `codes` but not in `apart_from`."""
    products = np.sum((_totals(codes) @ scores) ** 2) - np.sum((_totals(apart_from) @ scores) ** 2)
    pairs = np.sum(np.bincount(codes) ** 2) - np.sum(np.bincount(apart_from) ** 2)
    return float(max(products / pairs, 0)) if pairs else 0.0


class ScoreCovariance:
    def __init__(self, dependence: Dependence, rows: int) -> None:
        self.cluster, self.serial = dependence.cluster, dependence.serial
        cluster = np.zeros(rows, np.intp) if self.cluster is None else self.cluster
        time = np.arange(rows) if self.serial is None else self.serial
        keys, self.unit = np.unique(cluster * rows + time, return_inverse=True)
        """Rows at one time in one cluster form a unit. Units are in the order of their series."""
        self.series, self.sizes = keys // rows, np.bincount(self.unit)
        self.longest = int(np.bincount(self.series).max())
        self.to_units = sparse.diags_array(self.sizes**-0.5) @ _totals(self.unit)

    def project(self, scores: Array, basis: Array, leading: int) -> Array:
        """basis' Cov(scores) basis. Further columns of `scores` hold what the fit took from them.

        Clusters may differ in more than their level. The first `leading` columns of the basis,
        which is orthonormal, are searched for that.
        """
        variance, meat = float(np.sum(scores**2)) / len(scores), np.zeros((basis.shape[1],) * 2)
        units, common = self.to_units @ scores, 0.0
        if self.cluster is not None:
            common = min(self._common(scores, units), _MOST_SHARED * variance)
            parts = [(self.cluster, common)]
            if self.serial is not None:
                parts.append(
                    (
                        self.serial,
                        min(
                            _shared(scores, self.serial, self.unit),
                            _MOST_SHARED * variance - common,
                        ),
                    )
                )
            for codes, share in parts:
                totals = _totals(codes) @ basis
                meat, variance = meat + share * totals.T @ totals, variance - share
        if self.serial is None:
            meat += variance * np.eye(len(meat))
        else:
            meat += self._serial_part(scores, units, basis, common, variance)
        return meat if self.cluster is None else self._with_spikes(meat, scores, basis, leading)

    def _lagged(self, units: Array, lag: int) -> tuple[float, float]:
        """The sum of products at this lag, and what a common covariance of 1 would give."""
        same, stop = self.series[lag:] == self.series[: len(units) - lag], len(units) - lag
        products = np.einsum("ij,ij->i", units[lag:], units[:stop])
        return float(products @ same), float(np.sqrt(self.sizes[lag:] * self.sizes[:stop]) @ same)

    def _common(self, scores: Array, units: Array) -> float:
        """In a panel, it is the covariance that remains between rows that are far apart."""
        assert self.cluster is not None
        near = 1 if self.serial is None else min((self.longest + 1) // 2, _MOST_LAGS)
        products = float(np.sum((_totals(self.cluster) @ scores) ** 2))
        pairs = float(np.sum(np.bincount(self.cluster) ** 2))
        for lag in range(near):
            weighted = self._lagged(units * np.sqrt(self.sizes)[:, None], lag)[0]
            counted = self._lagged(self.sizes[:, None].astype(float), lag)[0]
            products = products - (2 if lag else 1) * weighted
            pairs = pairs - (2 if lag else 1) * counted
        return max(products / pairs, 0.0) if pairs > 0 else 0.0

    def _serial_part(
        self, scores: Array, units: Array, basis: Array, common: float, variance: float
    ) -> Array:
        count = min(_MOST_LAGS, self.longest - 1, len(units) // 10)
        products, pairs = np.array([self._lagged(units, lag) for lag in range(count + 1)]).T
        covariances = (products - common * pairs) / np.maximum(pairs, 1e-9) * self.sizes.mean()
        within = max(np.sum(scores**2) - products[0], 0) / max(len(scores) - len(units), 1)
        covariances[0] = max(covariances[0], 0.02 * variance) if within else variance
        own = autoregression(covariances, len(units), self.longest)

        # Gaps as long as the covariance reaches keep the series apart.
        on_units, place = self.to_units @ basis, np.arange(len(units)) + len(own) * self.series
        spaced = np.zeros((place[-1] + 1, basis.shape[1]))
        spaced[place] = on_units
        smeared = fftconvolve(spaced, np.r_[own[:0:-1], own][:, None], "same", axes=0)[place]
        within = max(within, 0.02 * variance)
        return np.asarray(
            on_units.T @ smeared + within * (np.eye(basis.shape[1]) - on_units.T @ on_units)
        )

    def _with_spikes(self, meat: Array, scores: Array, basis: Array, leading: int) -> Array:
        """Widen it wherever the clusters' totals vary more than chance allows (Johnstone 2001)."""
        assert self.cluster is not None
        lower = np.linalg.cholesky(meat)
        white = np.linalg.solve(lower[:leading, :leading], basis[:, :leading].T).T
        by_cluster, found = _totals(self.cluster), np.zeros((leading, leading))
        for column in scores.T:
            totals = by_cluster @ (white * column[:, None])
            found += totals.T @ totals
        values, vectors = np.linalg.eigh(found)
        chance = (1 + np.sqrt(leading / effective_count(self.cluster))) ** 2
        excess = (values - 1) * np.clip(2 * (values / chance - 0.9), 0, 1)
        directions = lower[:, :leading] @ vectors
        return np.asarray(meat + (directions * excess) @ directions.T)


def autoregression(covariances: Array, count: int, length: int) -> Array:
    """The autocovariances of the Yule-Walker fit whose order has the least AIC, until they fade."""
    best, weights = count * np.log(covariances[0]), np.zeros(0)
    for order in range(1, len(covariances)):
        trial = solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        left = covariances[0] - trial @ covariances[1 : order + 1]
        if left < 1e-3 * covariances[0]:  # beyond this order they are no autocovariances
            break
        if (score := count * np.log(left) + 2 * order + 2) < best:
            best, weights = score, trial
    if len(covariances) > 1 and not len(weights) and covariances[1] > 0.99 * covariances[0]:
        weights, covariances = np.array([0.999]), covariances[0] * np.array([1, 0.999])
    known, denominator = covariances[: len(weights) + 1], np.r_[1, -weights]
    if not len(weights):
        return known
    start = lfiltic([1], denominator, known[:0:-1])
    whole = np.r_[known, lfilter([1], denominator, np.zeros(length), zi=start)[0]][:length]
    return np.asarray(whole[: np.flatnonzero(np.abs(whole) > 1e-6 * whole[0])[-1] + 1])
