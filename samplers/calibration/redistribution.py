"""Quantiles of censored responses, by redistributing their mass (Portnoy 2003).

If a row is censored from the right at its own level c, the share (p - c) / (1 - c) of it lies below
the p quantile. That share stays at the limit, and the rest moves far above. A row that entered at
the level e stands beside e / (1 - e) unseen ones, which lie far below. The rows' levels come from
rough fits of the same formula at a ladder of quantiles, each of which needs only the earlier ones.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.errors import InputError
from cosreg.models.families.quantile import Quantile
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.estimand import judge_scales
from cosreg.samplers.calibration.groups import borrowing
from cosreg.samplers.calibration.noise import Noise
from cosreg.samplers.calibration.scale import plain_factor, tempered
from cosreg.samplers.sandwich.pilot import pilot_fit, with_free_terms
from cosreg.samplers.target.selection import as_terms

_RUNGS = 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97
_LEAST_SHARE = 1e-6  # as every copy must have a weight
_MOST_SMALL = 0.3  # of the rows, by how far they would borrow
_NARROWEST, _WIDEST = 0.2, 5.0  # times the typical row's spread


def check_groups(regression: Regression) -> None:
    """A small group may be censored whole, and its moved mass would then carry it far off."""
    if not regression.is_redistributed:
        return
    share = borrowing(replace(regression, family=Quantile(0.5)))  # so that all levels agree
    if share is not None and np.average(share, weights=regression.weights) > _MOST_SMALL:
        raise InputError(
            "A few censored or late rows cannot show their group's own quantile, and many rows "
            "are in small groups. For the quantile of all groups together, leave the term out and "
            'give cluster= (or serial=, for a series). For each group\'s, use family="weibull" or '
            '"shash", and predict(quantile=...).'
        )


class Ladder:
    """It is climbed from the end that censoring spares, and only as far as a level needs."""

    def __init__(self, regression: Regression, noise: Noise) -> None:
        self.regression, self.noise = regression, noise
        self.spread = robust.median(noise.spread, regression.weights)
        self.sides = regression.open_sides
        rising = regression.entry is not None or regression.weights @ self.sides >= 0
        self.way = 1 if rising else -1
        self.rungs = _RUNGS[:: self.way]
        self._curves: dict[float, Array] = {}

    def curves(self, level: float) -> dict[float, Array]:
        """Up to the first rung that is clear of this level, and at least to the median."""
        way = self.way
        count = max(1 + np.sum(way * (np.array(self.rungs) - level) < 0.049), 6)
        order = [*self.rungs[:count]]
        if (way * self.sides < 0).any():  # those rows need the far end, which needs the near one
            order = [*self.rungs, *self.rungs[-2::-1]]
        for rung in order if self._curves.keys() < set(order) else []:
            if rung not in self._curves or len(order) > len(self.rungs):
                for _ in range(1 + (self.regression.entry is not None)):
                    self._curves[rung] = self._fit(rung)
        return {rung: self._curves[rung] for rung in sorted(set(order))}

    def doubt(self, level: float) -> float:
        """Greenwood's variance over the one that the rows near this quantile alone would give.

        With G for the share of the rows that can be seen at a level, it is G here times the mean
        of 1 / G on the way. Limits may hide some rows at all levels, so a gain counts by its root.
        """
        regression, way, curves = self.regression, self.way, self.curves(level)
        entry = -np.inf if regression.entry is None else regression.entry
        left = {0.5 + way * (0.5 - rung): curves[rung] for rung in list(curves)[::-way]}
        seen = [
            regression.weights @ ((entry < q) & (way * (regression.y - q) > 0))
            for q in left.values()
        ]
        path = 1 / np.linspace(1 / (0.5 + way * (0.5 - level)), 1, 20)
        shares = np.interp(path, list(left), (1 + np.array(seen)) / list(left))
        ratio = float(shares[0] * np.mean(1 / shares))
        return min(max(ratio, ratio**0.5), _WIDEST)

    def _fit(self, level: float) -> Array:
        scale = np.full(len(self.sides), plain_factor(self.noise, level) * self.spread)
        given = replace(self.regression, family=Quantile(level), row_scale=scale, scale_prior=None)
        with one_blas_thread():
            free = with_free_terms(as_terms(self.redistributed(given, self._curves)))
            mean = {k: v.mean(axis=0, keepdims=True) for k, v in pilot_fit(free).items()}
        return free.linear_predictor(free.covariates, mean)[:, 0]

    def _levels(self, limits: Array, curves: dict[float, Array], level: float) -> Array:
        """Each row's, by normal scores between the curves, and at a typical pace beyond them."""
        if not curves:
            return np.full(len(limits), level - self.way * _RUNGS[0] / 2)
        z, values = ndtri(sorted(curves)), np.sort(list(curves.values()), axis=0)
        paces = np.diff(values, axis=0) / np.diff(z)[:, None]
        ends = np.median(paces[[0, -1]], axis=1) if len(paces) else np.full(2, self.spread)
        ends = np.maximum(ends, 0.05 * self.spread)
        within = ((limits - values[:-1]) / (paces + 1e-300)).clip(0, np.diff(z)[:, None]).sum(0)
        below, above = np.minimum(limits - values[0], 0), np.maximum(limits - values[-1], 0)
        scores = z[0] + within + below / ends[0] + above / ends[1]
        return np.asarray(ndtr(scores)).clip(1e-9, 1 - 1e-9)

    def redistributed(self, regression: Regression, curves: dict[float, Array]) -> Regression:
        """With a far copy of each row, which pulls as all of its moved and unseen mass does."""
        y, p, sides = regression.y, regression.family.constant, self.sides
        own = self._levels(y, curves, p)
        above = (sides > 0) * np.minimum((1 - p) / (1 - own), 1)
        below = (sides < 0) * np.minimum(p / own, 1)
        pull = p * above - (1 - p) * below
        if regression.entry is not None:
            late = np.isfinite(regression.entry)
            entered = late * np.minimum(
                self._levels(np.where(late, regression.entry, y), curves, p), p
            )
            below = (sides < 0) * np.minimum((p - entered) / np.maximum(own - entered, 1e-9), 1)
            pull = p * above - (1 - p) * (below + entered / (1 - entered))
        far = np.where(pull > 0, y.max() + 2 * np.ptp(y), y.min() - 2 * np.ptp(y))
        shares = np.array([1 - above - below, np.maximum(pull / p, -pull / (1 - p))])
        return replace(regression, shifts=(y - far)[None], shares=shares.clip(_LEAST_SHARE))


def redistribute(regression: Regression, ladder: Ladder, scale: float | None) -> Regression:
    """With this scale, or else one that is calibrated by the spacing of the curves."""
    p, weights = regression.family.constant, regression.weights
    found = ladder.redistributed(regression, curves := ladder.curves(p))
    if scale is not None:
        return replace(found, scale_prior=None, row_scale=np.full(len(weights), scale))
    levels, values = np.array(list(curves)), np.sort(list(curves.values()), axis=0)
    high = int(np.clip(np.searchsorted(levels, p + 0.049), 1, len(levels) - 1))
    low = int(np.clip(np.searchsorted(levels, p - 0.049) - 1, 0, high - 1))
    spread = values[max(high, len(levels) - 2)] - values[min(low, 1)]
    typical = max(robust.median(spread, weights), 0.1 * ladder.spread)
    spread = spread.clip(_NARROWEST * typical, _WIDEST * typical)
    pace = max(robust.median((values[high] - values[low]) / spread, weights), 0.01)
    pace /= ndtri(levels[high]) - ndtri(levels[low])
    sparsity = pace * spread * np.sqrt(2 * np.pi) * np.exp(ndtri(p) ** 2 / 2)
    found = replace(found, scale_prior=None, row_scale=p * (1 - p) * ladder.doubt(p) * sparsity)
    # With the shares held as they are, a sandwich is a little too wide, so it is kept for misfits.
    return found if (power := judge_scales(found).power) == 1 else tempered(found, power)[0]
