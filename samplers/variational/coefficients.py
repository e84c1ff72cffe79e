"""The factor of the coefficients: one Gaussian for all of them, from the samplers' own sums."""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm, strmm
from scipy.linalg.lapack import dtrtri

from cosreg.models.arrays import Array
from cosreg.models.terms.base import LOWEST_LOG_SD
from cosreg.samplers.kernels.coefficients import integrate_diagonal
from cosreg.samplers.kernels.problem import BLOCK, Cells
from cosreg.samplers.kernels.sums import SPARE_ROWS, Sums, fill_basis


class CoefficientFactor:
    """N(A^-1 (f X'Wz + P m), A^-1), where A = f X'WX + P and P = diag(exp(log_precision)).

    As in the samplers, the diagonal block is integrated out and the rest is scaled by the prior.
    """

    def __init__(self, sums: Sums, factor: float, log_precision: Array, prior_mean: Array) -> None:
        dense = sums.gram.shape[1]
        self.log_precision, self.prior_mean = log_precision, prior_mean
        self.sd = np.exp(np.maximum(-log_precision / 2, LOWEST_LOG_SD))
        sd, level_sd = self.sd[:dense], self.sd[dense:]
        gram, moment = np.zeros((dense, dense)), np.empty(dense)
        integrate_diagonal(sums, float(factor), self.sd, gram, moment)
        lower = np.linalg.cholesky(np.eye(dense) + sd[:, None] * gram * sd)
        self.inverse: Array = dtrtri(lower, lower=1)[0] if dense else lower
        """L^-1, where L L' is the dense coefficients' precision in units of their prior sds."""
        centre = prior_mean[:dense] / sd
        right = self.inverse @ (sd * moment + centre)
        mean = sd * (right @ self.inverse)

        level_pivot = 1 + factor * sums.diagonal * level_sd**2
        self.level_variance = level_sd**2 / level_pivot
        self.level_slope = factor * self.level_variance[:, None] * sums.gram[dense:]
        """Given the dense c, the levels' mean falls by level_slope @ c."""
        level_moment = factor * sums.moment[dense:]
        self.mean = np.concatenate(
            [mean, self.level_variance * level_moment - self.level_slope @ mean]
        )
        self.log_determinant = 2 * np.log(np.diag(lower)).sum() + np.log(level_pivot).sum()
        explained = right @ right - centre @ centre + self.level_variance @ level_moment**2
        self.evidence = float(explained - self.log_determinant) / 2
        """The working regression's log marginal likelihood, up to a constant."""

    @cached_property
    def root(self) -> Array:
        """R, where R'R is the dense coefficients' covariance."""
        return self.inverse * self.sd[: len(self.inverse)]

    @cached_property
    def white_variance(self) -> Array:
        """Each coefficient's variance over its prior's."""
        levels = self.level_variance + np.sum((self.level_slope @ self.root.T) ** 2, axis=1)
        return np.concatenate(
            [np.sum(self.inverse**2, axis=0), levels / self.sd[len(self.root) :] ** 2]
        )

    def white_square(self, mean: Array) -> Array:
        """E (c - prior mean)^2 over the prior variance, with this factor moved to `mean`."""
        return ((mean - self.prior_mean) / self.sd) ** 2 + self.white_variance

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
        variance = np.zeros((len(cells.columns), BLOCK))
        room = np.zeros((cells.dense + SPARE_ROWS, BLOCK))
        basis, upper, multiply = room[: cells.dense], np.asfortranarray(self.root.T), dtrmm
        if single:  # numbers near underflow are slow
            upper, multiply = (upper * (np.abs(upper) > 1e-25)).astype(np.float32), strmm
        for block, levels in enumerate(cells.levels):
            fill_basis(cells, block, room)
            if len(levels):
                basis[cells.series[-1] :] = 0
                basis[levels[:-1], np.arange(BLOCK)] = 1
                basis -= self.level_slope[levels[-1] - cells.dense].T
                variance[block] = self.level_variance[levels[-1] - cells.dense]
            if cells.dense:
                spread = multiply(1.0, upper, basis.T, side=1, overwrite_b=True)
                variance[block] += np.einsum("ij,ij->i", spread, spread)
        return variance.ravel()

    def deviations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws, less their mean."""
        dense = rng.standard_normal((*shape, len(self.root))) @ self.root
        levels = rng.standard_normal((*shape, len(self.level_variance))) * np.sqrt(
            self.level_variance
        )
        return np.concatenate([dense, levels - dense @ self.level_slope.T], axis=-1)
