"""The distribution over a cell's rows together: the chance of exceeding a value, and quantiles."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.new_rows import NewRows
from cosreg.questions.averaging import Averager, Block
from cosreg.questions.distributions import ByFamily, ByLevels
from cosreg.results.centiles import check_levels
from cosreg.results.predictions import distinct_rows, reached

Distribution: TypeAlias = ByFamily | ByLevels
_HALVINGS, _GRID = 16, 25
_LEAST = 1e-12  # chance


class _OfDistribution(Averager):
    """Its totals have a second axis, for its `values`."""

    values: list[Any]

    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution.posterior)
        self.distribution, self.units, self.of_trials = distribution, distribution.units, False

    def row_scale(self, data: Any) -> Array | None:
        return self.distribution.row_scale(data)


class Exceedance(_OfDistribution):
    def __init__(self, distribution: Distribution, above: Any) -> None:
        super().__init__(distribution)
        self.values, self._limits = distribution.limits(above)
        self.count = len(self.values)

    @property
    def subject(self) -> str:
        value = self.values[0] if self.count == 1 else "each value"
        return f"chance that {self.units.name} exceeds {value}"

    def summed(self, distinct: NewRows, weights: Any, row_scale: Array | None = None) -> Array:
        limits = np.broadcast_to(self._limits, (len(distinct.complete), self.count))
        found = self.distribution.exceeding(distinct, row_scale, limits, weights)
        return weights.sum(axis=1)[:, None, None] - found if self.units.reversed else found


class Marginal(_OfDistribution):
    """Quantiles of the mixture (Chernozhukov, Fernandez-Val and Melly 2013).

    Each is found in a sketch of the mixture. A draw then moves the sketch, on the scale of log
    odds, by as much as it differs from it there.
    """

    additive = False

    def __init__(self, distribution: Distribution, levels: Any) -> None:
        super().__init__(distribution)
        if np.asarray(levels).dtype == bool:
            raise InputError("marginal takes the levels, such as [0.1, 0.5, 0.9].")
        self.values = check_levels(levels, "marginal")
        self.count = len(self.values)

    @property
    def subject(self) -> str:
        return f"marginal quantiles of {self.units.ranked_name}"

    def total(self, block: Block, extrapolate: str, change: dict[str, Any]) -> Array:
        """Times each cell's weight, as if they were totals."""
        rows, row_scale = self.rows_of(block, extrapolate, change)
        sizes = np.bincount(block.cell, block.weights)
        # Equal rows are merged only within a cell, as each cell has quantiles of its own.
        copy_of = distinct_rows(rows, row_scale)[1] * len(sizes) + block.cell
        _, first, copy_of = np.unique(copy_of, return_index=True, return_inverse=True)
        rows = NewRows(rows.index, first, rows.covariates.take(first))
        weights = sparse.csc_array((block.weights / sizes[block.cell], (block.cell, copy_of)))
        discrete = self.posterior.regression.family.support.discrete
        sketch = _Sketch(self.distribution.sketch(rows, row_scale), weights, discrete)
        levels = [1 - level if self.units.reversed else level for level in self.values]
        near = np.column_stack([sketch.bracket(np.full(len(sizes), p))[1] for p in levels])
        drawn = 1 - self.distribution.exceeding(rows, row_scale, near[block.cell[first]], weights)
        for k, level in enumerate(levels):
            below = sketch.cdf(near[:, k])[:, None]
            if isinstance(self.distribution, ByLevels):  # to first order, they may pass 0 or 1
                shift = (below - drawn[:, k]) / (level * (1 - level))
            else:
                shift = _odds(below) - _odds(drawn[:, k])
            drawn[:, k] = sketch.ppf(expit(logit(level) + shift).clip(_LEAST, 1 - _LEAST))
        drawn = reached(self.posterior.regression.family, drawn)
        return np.asarray(np.sort(self.units.in_own_units(drawn), axis=1) * sizes[:, None, None])


class _Sketch:
    """In each cell, the mixture of its rows' distributions. Arrays are by cell."""

    def __init__(self, noise: Any, weights: Any, discrete: bool) -> None:
        self.noise, self.weights, self.discrete = noise, weights, discrete
        self.cell = weights.argmax(axis=0)

    def cdf(self, y: Array) -> Array:
        return np.asarray(self.weights @ self.noise.cdf(y[self.cell, None]).mean(axis=1))

    def bracket(self, level: Array) -> tuple[Array, Array]:
        """Two near values around the quantile, which lies among those of the rows."""
        low, high = np.full((2, len(level)), [[np.inf], [-np.inf]])
        np.minimum.at(low, self.cell, self.noise.ppf(level[self.cell, None]).min(axis=1))
        np.maximum.at(high, self.cell, self.noise.ppf(level[self.cell, None]).max(axis=1))
        high = np.where(self.cdf(low) >= level, low, high)  # as at a mass of zeros
        for _ in range(_HALVINGS):
            middle = self._possible((low + high) / 2)
            enough = self.cdf(middle) >= level
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return low, high

    def ppf(self, levels: Array) -> Array:
        """For many levels in each cell, from a grid that spans them."""
        low, high = self.bracket(levels.min(axis=1))[0], self.bracket(levels.max(axis=1))[1]
        grids = self._possible(np.linspace(low, high, _GRID))
        each = zip(levels, np.transpose(list(map(self.cdf, grids))), grids.T, strict=True)
        found = np.array([np.interp(_odds(p), _odds(below), y) for p, below, y in each])
        return np.ceil(found - 1e-9) + 0.0 if self.discrete else found

    def _possible(self, y: Array) -> Array:
        return np.floor(y) if self.discrete else y


def _odds(chances: Array) -> Array:
    return np.asarray(logit(np.clip(chances, _LEAST, 1 - _LEAST)))
