"""The covariance of one standardised score over the rows, from a few numbers that data can tell.

A free estimate would have the rank of the number of clusters. Here it is a sum of shares: an
observation's own, and those common to twins (rows of a unit with the same predictors), to a unit
(a cluster at one time), to a cluster and to a time. Each series of units is an autoregression.

Scores and bases come multiplied by the root of each row's weight, which counts observations.
"""

from typing import TypeGuard

import numpy as np
from scipy import sparse
from scipy.linalg import solve_toeplitz

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group

_MOST_LAGS, _NO_PAIRS = 24, 0.01
_MOST_SHARED = 0.98  # of what a finer grouping shares


class ScoreCovariance:
    def __init__(self, regression: Regression) -> None:
        """Each grouping is a sparse matrix that takes the groups' totals."""
        assert regression.dependence
        cluster, time = regression.dependence.cluster, regression.dependence.serial
        sampling = regression.dependence.sampling_weights
        # Weights that are all below 1 count no observations, and only their ratios matter.
        weights, rows = regression.weights, len(regression.y)
        least = min(regression.counts.max(), 1)
        self.ones = np.sqrt(weights / least)
        self.own = np.minimum(regression.counts / least, 1) * (1 if sampling is None else sampling)
        """The weight of one of a row's observations."""
        keys = (0 if cluster is None else cluster * rows) + (0 if time is None else time)
        keys, unit = np.unique(keys, return_inverse=True)
        twins = np.unique(unit * rows + regression.covariates.cell_of_row, return_inverse=True)[1]
        self.alone = sparse.diags_array(np.sqrt(self.own)).tocsr()
        self.twins, self.units = self.totals(twins), self.totals(unit)
        self.series = keys // rows
        self.longest = int(np.bincount(self.series).max())
        self.marked = [self.totals(c) for c in (cluster, time) if c is not None]
        self.clustered, self.serial = cluster is not None, time is not None
        self.is_panel = self.clustered and self.serial
        self.blocks: Indices = (
            unit * int(2 * len(keys) ** 0.5) // len(keys) if cluster is None else cluster
        )
        """Rows that are about independent of the rest: a cluster, or a stretch of the series."""

        self._inputs = regression.covariates.inputs
        self.nested = [t for t in regression.terms if _within(t, regression, cluster)]
        """The groupings whose groups each lie in one cluster."""
        same = [t for t in self.nested if len(t.orders) == self.blocks.max() + 1 and not t.slope]
        self.modelled = [any(t in same for t in own.terms) for own in regression.predictors]
        """By predictor: whether (1 | cluster) takes what a cluster shares. Data cannot split it."""

    def totals(self, codes: Indices) -> sparse.csr_array:
        return sparse.csr_array((self.ones, (codes, np.arange(len(codes)))))

    def cluster_of(self, term: Group) -> Indices:
        """For each group of a nested term."""
        found = np.zeros(len(term.groups), np.intp)
        found[term.levels(self._inputs)] = self.blocks
        return found

    def project(self, scores: Array, basis: Array, modelled: bool) -> Array:
        """basis' Cov(score) basis. Further columns of `scores` hold what the fit took from it."""
        by_cluster, by_time = self._panel_shares(scores) if self.is_panel else (0.0, 0.0)
        nested = self._nested_shares(scores, by_cluster + by_time)
        shares = [*nested, (self.marked[0], by_cluster)]
        if modelled:  # leave out whichever grouping is that of the clusters
            shares[1:] = [pair for pair in shares[1:] if pair[0].shape != self.marked[0].shape]
        shares.append((self.marked[-1], by_time))
        meat = sum(share * (part := by @ basis).T @ part for by, share in shares if share)
        if self.longest == 1:
            return np.asarray(meat)

        # A series is one of the units' standardised totals, on which the rows are regressed.
        with_total = sum(share * (by.T @ (by @ self.ones)) for by, share in nested)
        totals, sizes = self.units @ scores, self.units @ self.ones
        sd = np.sqrt(self.units @ with_total)
        # Many lags of a short series would only mimic the mean that the fit has taken from it.
        lags = range(1, min(_MOST_LAGS, max(self.longest // 8, 1), len(sd) // 10) + 1)
        correlations = [
            (self._lagged(totals, k) - by_cluster * self._lagged(sizes, k)) / self._lagged(sd, k)
            for k in lags
        ]
        loadings = self.units @ (basis * (with_total / self.ones)[:, None]) / sd[:, None]
        return np.asarray(meat + self._across_times(loadings, np.array([1, *correlations])))

    def _panel_shares(self, scores: Array) -> Array:
        """A cluster's and a time's. The first is what remains between times that are far apart."""
        clusters, times = (
            self._sums(by, scores) - self._sums(self.units, scores) for by in self.marked
        )
        totals = self.units @ scores, self.units @ self.ones
        for lag in range(1, min((self.longest + 1) // 2, _MOST_LAGS)):
            clusters -= [2 * self._lagged(values, lag) for values in totals]
        shares = np.array([_mean_product(clusters), _mean_product(times)])
        most = _MOST_SHARED * _mean_product(self._sums(self.alone, scores))
        return np.asarray(shares * min(most / (shares.sum() or 1), 1))

    def _nested_shares(self, scores: Array, wider: float) -> list[tuple[sparse.csr_array, float]]:
        """Each grouping's covariance is that of the pairs which no finer one holds."""
        groupings = self.alone, self.twins, self.units
        added = np.diff([self._sums(by, scores) for by in groupings], axis=0, prepend=0)
        kept = np.flatnonzero(added[:, 1] > _NO_PAIRS)
        shared = np.maximum([_mean_product(added[k]) - wider for k in kept], 0)
        for k in range(1, len(shared)):
            shared[k] = min(shared[k:].max(), _MOST_SHARED * shared[k - 1])
        return list(zip((groupings[k] for k in kept), -np.diff(shared, append=0), strict=True))

    def _sums(self, by: sparse.csr_array, scores: Array) -> Array:
        """Over the pairs of observations in a group: their products' sum, and their number."""
        return np.array([np.sum((by @ values) ** 2) for values in (scores, self.ones)])

    def _lagged(self, values: Array, lag: int) -> float:
        """The sum of the products of units that are this far apart in a series."""
        stop, values = len(values) - lag, values.reshape(len(values), -1)
        same = self.series[lag:] == self.series[:stop]
        return float(np.einsum("ij,ij->i", values[lag:], values[:stop]) @ same)

    def _across_times(self, loadings: Array, correlations: Array) -> Array:
        from scipy.signal import fftconvolve  # which is slow to import

        later = autoregression(correlations, len(loadings), self.longest)[1:]
        # Gaps as long as the correlation reaches keep the series apart.
        place, window = np.arange(len(loadings)) + len(later) * self.series, np.r_[0, later]
        spaced, half = np.zeros(place[-1] + 1), []
        for column in loadings.T:
            spaced[place] = column
            half.append(fftconvolve(spaced, window)[place] @ loadings)
        return np.asarray(half + np.transpose(half))


def _within(term: Term, regression: Regression, cluster: Indices | None) -> TypeGuard[Group]:
    if cluster is None or not isinstance(term, Group):
        return False
    pairs = np.unique(cluster * len(cluster) + term.levels(regression.covariates.inputs))
    return len(pairs) == len(term.groups)


def _mean_product(sums: Array) -> float:
    return float(max(sums[0] / sums[1], 0)) if sums[1] > _NO_PAIRS else 0.0


def autoregression(covariances: Array, count: int, length: int) -> Array:
    """The autocovariances of Yule-Walker fits, until they fade.

    The orders are averaged by Akaike's weights, since a choice would flip with Monte Carlo error.
    """
    from scipy.signal import lfilter, lfiltic

    fits, criteria = [np.zeros(0)], [count * np.log(covariances[0])]
    for order in range(1, len(covariances)):
        trial = solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        left = covariances[0] - trial @ covariances[1 : order + 1]
        if left < 1e-3 * covariances[0]:  # beyond this order they are no autocovariances
            break
        fits.append(trial)
        criteria.append(count * np.log(left) + 2 * order + 2)
    if len(fits) == 1 < len(covariances) and covariances[1] > 0.99 * covariances[0]:
        return np.asarray(covariances[0] * 0.999 ** np.arange(length))
    shares, whole = np.exp((min(criteria) - np.array(criteria)) / 2), np.zeros(length)
    for share, weights in zip(shares / shares.sum(), fits, strict=True):
        known, denominator = covariances[: len(weights) + 1], np.r_[1, -weights]
        if share > 1e-3 and len(weights):
            start = lfiltic([1], denominator, known[:0:-1])
            known = np.r_[known, lfilter([1], denominator, np.zeros(length), zi=start)[0]][:length]
        else:
            known = known[:1]
        whole[: len(known)] += share * known
    return whole[: np.flatnonzero(np.abs(whole) > 1e-6 * whole[0])[-1] + 1]
