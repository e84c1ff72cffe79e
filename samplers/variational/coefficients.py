"""The factor of the coefficients: one Gaussian for all of them, from the samplers' own sums."""

import contextlib
import math
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm, strmm
from scipy.linalg.lapack import dtrtri

from cosreg.models.arrays import Array, Indices
from cosreg.models.terms.base import LOWEST_LOG_SD
from cosreg.samplers.kernels.levels import factor_levels, integrate_levels, new_level_factor
from cosreg.samplers.kernels.problem import BLOCK, Cells
from cosreg.samplers.kernels.sums import SPARE_ROWS, Sums, fill_basis
from cosreg.samplers.target.quadratic import chunks


def _factor(matrix: Array) -> Array:
    """Where the data outweighs the prior beyond rounding, a slight ridge keeps it positive."""
    for ridge in 0, 1e-14, 1e-12:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(
                matrix + np.diag(ridge * np.diag(matrix)) if ridge else matrix
            ).astype(float)
    return np.linalg.cholesky(matrix + np.diag(1e-9 * np.diag(matrix))).astype(float)


class CoefficientFactor:
    """N(A^-1 (f X'Wz + P m), A^-1), where A = f X'WX + P and P = diag(exp(log_precision)).

    As in the samplers, the block of levels is integrated out and the rest is scaled by the prior.
    `phi` is by level and ancestor. P is then that of the levels less their prior means, averaged
    over `phi_variance`.
    """

    def __init__(
        self,
        sums: Sums,
        factor: float,
        log_precision: Array,
        prior_mean: Array,
        phi: Array | None = None,
        phi_variance: Array | None = None,
    ) -> None:
        dense, count = sums.gram.shape[1], len(sums.diagonal)
        self.factor, self.log_precision, self.prior_mean = factor, log_precision, prior_mean
        self.sd = np.exp(np.maximum(-log_precision / 2, LOWEST_LOG_SD))
        sd, level_sd = self.sd[:dense], self.sd[dense:]
        depth = sums.ancestors.shape[1]
        f = new_level_factor(count, sums.ancestors)
        f.phi[:] = 0 if phi is None else phi
        self.ancestors = sums.ancestors.reshape(count, depth)
        self.phi, self.upper = f.phi, f.upper
        self.phi_variance = 0 * f.phi if phi_variance is None else phi_variance
        doubt = (self.phi_variance / level_sd[:, None] ** 2).ravel()
        extra = np.bincount(np.maximum(self.ancestors, 0).ravel(), doubt, count).astype(float)
        self._phi_doubt = np.concatenate([np.zeros(dense), np.sqrt(extra)])
        if count:
            factor_levels(sums, float(factor), level_sd, extra, f)
        gram, moment = np.zeros((dense, dense)), np.empty(dense)
        cross = np.empty((count if depth else 0, dense))
        integrate_levels(sums, float(factor), f, cross, gram, moment)
        lower = _factor(np.eye(dense) + sd[:, None] * gram * sd)
        self.inverse: Array = dtrtri(lower, lower=1)[0] if dense else lower
        """L^-1, where L L' is the dense coefficients' precision in units of their prior sds."""
        centre = prior_mean[:dense] / sd
        right = self.inverse @ (sd * moment + centre)
        mean = sd * (right @ self.inverse)

        self.level_variance = f.variance
        """Given the dense coefficients and the level's ancestors."""
        cross = cross if depth else sums.gram[dense:]
        self.level_slope = self._substitute(factor * self.level_variance[:, None] * cross)
        """Given the dense c, the levels' mean falls by level_slope @ c."""
        level_moment = factor * f.work
        levels = self._substitute(self.level_variance * level_moment) - self.level_slope @ mean
        self.mean = np.concatenate([mean, levels])
        level_pivot = level_sd**2 / self.level_variance
        self.log_determinant = 2 * np.log(np.diag(lower)).sum() + np.log(level_pivot).sum()
        explained = right @ right - centre @ centre + self.level_variance @ level_moment**2
        self.evidence = float(explained - self.log_determinant) / 2
        """The working regression's log marginal likelihood, up to a constant."""

    @cached_property
    def root(self) -> Array:
        """R, where R'R is the dense coefficients' covariance."""
        return self.inverse * self.sd[: len(self.inverse)]

    @cached_property
    def _inverse_upper(self) -> Array:
        """By level, its row of U^-1 at itself and at its ancestors."""
        depth = self.ancestors.shape[1]
        rows = np.zeros((len(self.ancestors), 1 + depth))
        rows[:, 0] = 1
        for k in range(1, 1 + depth):
            for j in range(k):
                rows[:, k] -= self.upper[:, j] * rows[self.ancestors[:, j], k - j - 1]
        return rows

    def _substitute(self, values: Array) -> Array:
        """U^-1 times values whose first axis is the levels."""
        for_ancestors = zip(self._inverse_upper.T[1:], self.ancestors.T, strict=True)
        return sum(((share * values[own].T).T for share, own in for_ancestors), values)

    def _own_loadings(self, levels: Indices, weights: Array) -> Array:
        """Of weighted sums of each level and its ancestors, on those levels' standard normals."""
        path, loadings = np.column_stack([levels, self.ancestors[levels]]), np.zeros(weights.shape)
        for k in range(path.shape[1]):
            loadings[:, k:] += (
                weights[:, [k]] * self._inverse_upper[path[:, k], : path.shape[1] - k]
            )
        return np.asarray(loadings * np.sqrt(self.level_variance[path]) * (path >= 0))

    @cached_property
    def _dense_loadings(self) -> Array:
        return np.asarray(self.level_slope @ self.root.T)

    def loadings(self, levels: Indices, weights: Array) -> Array:
        """The same on all standard normals, so that a product of two rows is a covariance."""
        path = np.column_stack([levels, self.ancestors[levels]])
        dense = sum(
            w[:, None] * self._dense_loadings[own] for w, own in zip(weights.T, path.T, strict=True)
        )
        return np.column_stack([self._own_loadings(levels, weights), dense])

    def _level_variance_of(self, ancestors: Array) -> Array:
        """That of each level plus these multiples of its ancestors."""
        weights = np.column_stack([np.ones(len(ancestors)), ancestors])
        return np.asarray(np.sum(self.loadings(np.arange(len(weights)), weights) ** 2, axis=1))

    @cached_property
    def white_variance(self) -> Array:
        """The variance of each coefficient less its prior mean, over its prior's."""
        dense = np.sum(self.inverse**2, axis=0)
        if not len(self.phi):
            return np.asarray(dense)
        return np.concatenate(
            [dense, self._level_variance_of(-self.phi) / self.sd[len(dense) :] ** 2]
        )

    def white_mean(self, mean: Array) -> Array:
        levels, departure = mean[len(self.root) :], mean - self.prior_mean
        departure[len(self.root) :] -= np.sum(self.phi * levels[self.ancestors], axis=1)
        return np.asarray(departure / self.sd)

    def penalised(self, mean: Array) -> Array:
        """The values whose sum of squares is the prior's penalty on this mean."""
        return np.array([self.white_mean(mean), self._phi_doubt * mean])

    def white_square(self, mean: Array) -> Array:
        """E (c - prior mean)^2 over the prior variance, with this factor moved to `mean`."""
        square, dense = self.white_mean(mean) ** 2 + self.white_variance, len(self.root)
        if self.phi_variance.any():
            levels = mean[dense:] ** 2 + self._level_variance_of(0 * self.phi)
            doubt = np.sum(self.phi_variance * levels[self.ancestors], axis=1)
            square[dense:] += doubt / self.sd[dense:] ** 2
        return np.asarray(square)

    def cell_variance(self, cells: Cells, *, rough: bool = False) -> Array:
        """Var(eta) in each cell. If `rough`, in single precision where that gives two digits."""
        if rough and cells.dense:
            with np.errstate(all="ignore"):
                variance = self._cell_variance(cells, single=True)
                # The parts that add up to eta may be far larger than it, and cancel.
                room = np.zeros((cells.dense + SPARE_ROWS, BLOCK))
                fill_basis(cells, 0, room)
                sizes = np.abs(room[: cells.dense]).max(axis=1)
                sizes[cells.series[-1] :] = 1
                least = max(1e-9 * np.sum((self.root * sizes) ** 2), 1e-24)
            in_range = np.isfinite(variance).all() and variance.any() and sizes.max() < 1e8
            if in_range and variance[variance > 0].min() > least:
                return variance
        return self._cell_variance(cells, single=False)

    def _cell_variance(self, cells: Cells, *, single: bool) -> Array:
        upper, multiply, found = np.asfortranarray(self.root.T), dtrmm, []
        if single:  # numbers near underflow are slow
            upper, multiply = (upper * (np.abs(upper) > 1e-25)).astype(np.float32), strmm
        nested = 1 + self.ancestors.shape[1] if len(self.level_variance) else 0
        for stored, levels, multipliers in chunks(cells, cells.dense + 3):
            count, first = stored.shape[1], len(levels) - nested
            basis, variance = np.zeros((cells.dense, count)), np.zeros(count)
            basis[: len(stored)] = stored
            if first:
                basis[levels[:first], np.arange(count)] = multipliers[:first]
            if nested:
                levels, multipliers = levels[first:] - cells.dense, multipliers[first:]
                for level, multiplier in zip(levels, multipliers, strict=True):
                    basis -= multiplier * self.level_slope.take(level, axis=0).T
                if nested == 1:
                    variance += multipliers[0] ** 2 * self.level_variance[levels[0]]
                else:
                    variance += np.sum(self._own_loadings(levels[-1], multipliers[::-1].T) ** 2, 1)
            if cells.dense:
                spread = multiply(1.0, upper, basis.T, side=1, overwrite_b=True)
                variance += np.einsum("ij,ij->i", spread, spread)
            found.append(variance)
        return np.concatenate(found)

    def deviations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws, less their mean."""
        dense = rng.standard_normal((math.prod(shape), len(self.root)))
        if dense.size:
            dense = dtrmm(1.0, self.root.T, dense.T, overwrite_b=True).T
        levels = rng.standard_normal((len(dense), len(self.level_variance)))
        levels *= np.sqrt(self.level_variance)
        levels = self._substitute(levels.T).T
        levels -= dense @ self.level_slope.T
        return np.hstack([dense, levels]).reshape(*shape, len(self.mean))
