"""The coefficients' normal posterior under a quadratic: the kernels' factor, and its moments."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from cosreg.models.basics.arrays import Array, Indices
from cosreg.samplers.gaussian import whitening
from cosreg.samplers.gaussian.levels import invert_levels, level_evidence, substitute_rows
from cosreg.samplers.gaussian.prior import add_pull, link_weights, prior_sd
from cosreg.samplers.gaussian.quadratic import row_covariance
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.pattern import as_matrix, level_slots
from cosreg.samplers.target.problem import Cells, PriorTable, State
from cosreg.samplers.target.sums import Sums
from cosreg.samplers.target.variances import dense_variances

ROUGH = 1e-3
"""A cosine whose prior variance times its information is less adds little to a row's variance."""
_LEVEL_DRAWS = 32


class Gaussian:
    """N(A^-1 (factor X'Wz + P m), A^-1), where A = factor X'WX + P.

    The prior's precision P has these sds, and links whose weights follow from `hyper`. The white
    coefficients are those that the prior makes standard normal.
    """

    def __init__(
        self, prior: PriorTable, sums: Sums, factor: float, sd: Array, hyper: Array | None = None
    ) -> None:
        self.prior, self.sums, self.factor, self.sd = prior, sums, float(factor), sd
        self._w = w = whitening.new_whitening(prior, sums.pattern, 1)
        self.dense, self.levels = len(w.moment), w.levels
        w.sd[0], w.levels.weights[:] = sd, 0 if hyper is None else link_weights(prior, hyper)
        w.factor[0], w.least_share[0] = factor, -np.inf
        whitening.take_quadratic(sums, sd, w)
        whitening.factor_dense(prior, w, 0, 0)
        self.mean = self.colour(np.zeros(len(sd)))

    @classmethod
    def at(cls, layout: Layout, sums: Sums, state: State) -> "Gaussian":
        """Given the state's hyperparameters and scale."""
        factor, sd = layout.factor(state.scale[0]), prior_sd(layout.prior, state)
        return cls(layout.prior, sums, factor, sd, state.hyper)

    def whiten(self, coefficients: Array) -> Array:
        """The z that is standard normal under this posterior."""
        z = np.empty(len(coefficients))
        whitening.whiten(self.sums, self._w, 0, coefficients, z)
        return z

    def colour(self, z: Array) -> Array:
        coefficients = np.empty(len(z))
        whitening.colour(self.sums, self._w, 0, z, True, coefficients)
        return coefficients

    @cached_property
    def evidence(self) -> float:
        """The working regression's log marginal likelihood, up to a constant."""
        dense, centre = self.dense, self.prior.mean / self.sd
        total = self._w.evidence[0] - centre @ centre / 2
        if dense < len(self.sd):
            moment = self.factor * self.sums.moment[dense:]
            total += level_evidence(self.levels, self.sd[dense:], moment)
        return float(total)

    @cached_property
    def log_determinant(self) -> float:
        """Of A over P."""
        pivots = np.diag(self._w.upper[0])[: self.dense] * self.sd[: self.dense]
        of_levels = self.sd[self.dense :] ** 2 / self.levels.variance
        return float(2 * np.log(pivots).sum() + np.log(of_levels).sum())

    @cached_property
    def inverse(self) -> Array:
        """L^-1, where L L' is the dense coefficients' precision in units of their prior sds."""
        lower = (np.triu(self._w.upper[0, : self.dense, : self.dense]) * self.sd[: self.dense]).T
        return np.asarray(dtrtri(lower, lower=1, overwrite_c=1)[0] if self.dense else lower)

    @cached_property
    def root(self) -> Array:
        """R, where R'R is the dense coefficients' covariance."""
        return self.inverse * self.sd[: self.dense]

    @cached_property
    def level_slope(self) -> Array:
        """Given the dense c, the levels' mean falls by level_slope @ c."""
        cross = self._w.cross if len(self.levels.upper) else self.sums.gram[self.dense :]
        return self._substituted(self.factor * self.levels.variance[:, None] * cross)

    def with_levels(self, dense: Array) -> Array:
        """Changes of the dense coefficients, with those that they bring to the levels' mean."""
        return np.hstack([dense, -dense @ self.level_slope.T])

    def _substituted(self, values: Array) -> Array:
        if len(self.levels.upper):
            substitute_rows(self.levels, values := np.ascontiguousarray(values))
        return values

    @cached_property
    def _given_dense(self) -> tuple[Array, Array, Array, Array]:
        """The levels' variances and covariances; their innovations' with themselves and parents.

        An innovation is the level's own noise less v'c, where v is its row of U plus its weights.
        """
        f, (entries, product) = self.levels, np.zeros((2, len(self.levels.upper)))
        diagonal, v = f.variance.copy(), f.upper + f.aligned
        if len(v):
            invert_levels(f, diagonal, entries, v, product)
        innovations = f.variance + np.bincount(f.pattern.later, v * product, len(diagonal))
        return diagonal, entries, innovations, -product[f.places]

    def innovations(self, levels: Array) -> Array:
        """Values whose first axis is the levels, less their prior means."""
        links, weights = self.prior.links, self.levels.weights
        return levels - as_matrix(links, weights) @ levels if len(weights) else levels

    @cached_property
    def _loadings(self) -> tuple[Array, Array]:
        """Of the levels and of their innovations, on the dense coefficients' standard normals."""
        loadings = self.level_slope @ self.root.T
        return loadings, self.innovations(loadings)

    @cached_property
    def white_variance(self) -> Array:
        dense = np.einsum("ij,ij->j", self.inverse, self.inverse)
        if self.dense == len(self.sd):
            return np.asarray(dense)
        levels = self._given_dense[2] + np.sum(self._loadings[1] ** 2, axis=1)
        return np.concatenate([dense, levels / self.sd[self.dense :] ** 2])

    def white(self, coefficients: Array) -> Array:
        away = coefficients - self.prior.mean
        away[self.dense :] = self.innovations(away[self.dense :])
        return np.asarray(away / self.sd)

    def white_loadings(self, weights: Array) -> Array:
        """Of a weighted sum of the white coefficients, on z. Products of two are covariances."""
        if self.dense == len(self.sd):
            return np.asarray(self.inverse @ weights)
        loadings = np.zeros(len(weights))
        add_pull(self.prior, self.levels.weights, self.sd, weights, loadings)
        whitening.pull_back(self.sums, self._w, 0, loadings)
        return loadings

    @cached_property
    def link_pulls(self) -> Array:
        """The mean slope of the log prior in each link's weight: E[innovation parent] / sd^2."""
        (_, child, parent), (loadings, innovations) = self.prior.links, self._loadings
        mean, sd = self.mean[self.dense :], self.sd[self.dense :]
        products = self._given_dense[3] + np.sum(innovations[child] * loadings[parent], axis=1)
        return np.asarray(
            (products + self.innovations(mean)[child] * mean[parent]) / sd[child] ** 2
        )

    def row_covariance(self, layout: Layout, least_share: float = 0.0) -> Array:
        """Of each row's predictors. With several, the levels' own part is judged from draws."""
        if len(layout.regression.predictors) == 1:
            return self.cell_variance(layout.cells, least_share)[layout.rows.cell, None, None]
        drawn = self.level_deviations(np.random.default_rng(0), _LEVEL_DRAWS)
        own = drawn[: _LEVEL_DRAWS * drawn.any()] / np.sqrt(_LEVEL_DRAWS)
        root = self.root[self.used(layout.cells, least_share)]
        return row_covariance(layout, np.vstack([self.with_levels(root), own]))

    def used(self, cells: Cells, least_share: float) -> Indices:
        """The dense coefficients, less the cosines with a smaller share, as in `ROUGH`."""
        idle = self.factor * np.diag(self.sums.gram) * self.sd[: self.dense] ** 2 < least_share
        idle[: cells.series[0]] = idle[cells.series[-1] :] = False
        return np.flatnonzero(~idle)

    def cell_variance(
        self, cells: Cells, least_share: float = 0.0, root: Array | None = None
    ) -> Array:
        """Var(eta), without the cosines that have less than this share. `root` replaces its own."""
        dense, used, inner = self.dense, self.used(cells, least_share), level_slots(cells)
        if root is None and len(used) == dense:
            upper, used = self.root[::-1, ::-1], used[::-1]
        else:  # a triangle halves the work
            upper = np.linalg.qr((self.root if root is None else root)[:, used], "r")
        variance = dense_variances(cells, upper, used, self.level_slope)
        diagonal, entries, _, _ = self._given_dense
        between: Any = as_matrix(self.levels.pattern, entries) if inner[1:].size else None
        levels = [cells.levels[:, slot].ravel() - dense for slot in inner]
        multipliers = [cells.columns[:, slot - cells.levels.shape[1]].ravel() for slot in inner]
        for slot, (level, multiplier) in enumerate(zip(levels, multipliers, strict=True)):
            variance += multiplier**2 * diagonal[level]
            for other in range(slot):
                earlier, later = np.sort([level, levels[other]], axis=0)
                variance += 2 * multiplier * multipliers[other] * between[later, earlier]
        return variance

    def level_deviations(self, rng: np.random.Generator, count: int) -> Array:
        """Draws given the dense coefficients, less their mean."""
        drawn = rng.standard_normal((count, len(self.levels.variance)))
        levels = self._substituted((drawn * np.sqrt(self.levels.variance)).T).T
        return np.hstack([np.zeros((count, self.dense)), levels])

    def deviations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws, less their mean."""
        dense = rng.standard_normal((math.prod(shape), self.dense))
        if dense.size:
            dense = dtrmm(1.0, self.root.T, dense.T, overwrite_b=True).T
        if self.dense < len(self.mean):
            dense = self.with_levels(dense) + self.level_deviations(rng, len(dense))
        return dense.reshape(*shape, len(self.mean))
