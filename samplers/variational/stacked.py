"""The approximation for a family with several predictors, or with censoring.

There is one Gaussian for all coefficients. A row's eta is a vector, and its precision a matrix.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.families.base import Expectation, Moments
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import BLOCK
from cosreg.samplers.kernels.sums import Sums, new_sums, sum_rows_given
from cosreg.samplers.layout import Layout
from cosreg.samplers.variational.approximation import Approximation

_LEVEL_DRAWS = 32


def cell_predictors(layout: Layout, coefficients: Array) -> Array:
    """By predictor and cell, without what is known."""
    fitted = np.empty((len(layout.regression.predictors), len(layout.cells.columns) * BLOCK))
    for slot, own in enumerate(fitted):
        predict_cells(layout.cells, coefficients * (layout.slot == slot), own)
    return fitted


def row_covariance(layout: Layout, deviations: Array) -> Array:
    """Of each row's predictors, if the coefficients' covariance is deviations' deviations."""
    fitted = (cell_predictors(layout, own) for own in deviations)
    return np.asarray(sum(own * own[:, None] for own in fitted)).T[layout.rows.cell]


def expect_stacked(layout: Layout, eta: Array, covariance: Array, scale: Moments) -> Expectation:
    """For predictors, and working targets, that both leave out what is known."""
    rows, mean = layout.rows, layout.known.copy()
    mean[: len(eta)] += eta
    found = layout.regression.family.expect(rows.y, mean, covariance, rows.weight, 0.0, scale)
    known = np.einsum("kli,li->ki", found.precision, layout.known[: len(eta)])
    return found._replace(weighted=found.weighted - known)


def sum_stacked(layout: Layout, precision: Array, weighted: Array, sums: Sums) -> None:
    """Each pair of predictors takes its own block from the sums for its own weights."""
    own, slot, dense = new_sums(layout.cells), layout.slot, layout.cells.dense
    for k in range(len(weighted)):
        for other in range(k + 1):
            sum_rows_given(layout.cells, layout.rows, precision[k, other], weighted[k], own)
            block = np.outer(slot == k, slot[:dense] == other) | np.outer(
                slot == other, slot[:dense] == k
            )
            sums.gram[block] = own.gram[block]
            if sums.ancestors.size:
                ends = slot[dense:, None], slot[dense + sums.ancestors]
                pairs = (np.maximum(*ends) == k) & (np.minimum(*ends) == other)
                sums.coupling[pairs] = own.coupling[pairs]
        sums.moment[slot == k] = own.moment[slot == k]
        sums.diagonal[slot[dense:] == k] = own.diagonal[slot[dense:] == k]


class StackedApproximation(Approximation):
    def __init__(self, layout: Layout, gamma: float) -> None:
        """The first sweep fits the location alone, under noise as wide as y. The spread then falls
        by steps, and so cannot collapse onto a few rows.
        """
        size, rows = len(layout.regression.predictors), len(layout.rows.y)
        self._covariance = np.zeros((rows, size, size))
        super().__init__(layout, gamma)
        self.slack = 0.5  # Fisher's information gives nearly the best Gaussian, but not quite
        precision, weighted = self.expectation[:2]
        precision *= np.eye(size)[..., None]
        weighted[1:] = 0
        weighted[0] = precision[0, 0] * np.clip(
            layout.rows.y - layout.known[0],
            -10 * layout.regression.unit,
            10 * layout.regression.unit,
        )

    @property
    def rounding(self) -> float:
        return super().rounding + 2e-3

    def fitted(self, coefficients: Array) -> Array:
        return cell_predictors(self.layout, coefficients)[:, self.layout.rows.cell]

    def expect(self, eta: Array) -> Expectation:
        eta = np.broadcast_to(eta, self._covariance.shape[1::-1])
        return expect_stacked(self.layout, eta, self._covariance, self.scale_moments)

    def sum_rows(self, precision: Array, weighted: Array) -> None:
        sum_stacked(self.layout, precision, weighted, self.sums)

    def row_variance(self) -> Array:
        gaussian, dense = self.gaussian, self.layout.cells.dense
        deviations = np.hstack([gaussian.root, -gaussian.root @ gaussian.level_slope.T])
        if dense < len(self.mean):
            drawn = gaussian.deviations(np.random.default_rng(0), (_LEVEL_DRAWS,))
            drawn[:, dense:] += drawn[:, :dense] @ gaussian.level_slope.T
            drawn[:, :dense] = 0
            deviations = np.vstack([deviations, drawn / np.sqrt(_LEVEL_DRAWS)])
        self._covariance = row_covariance(self.layout, deviations)
        return np.asarray(np.einsum("ikk->ki", self._covariance))


def approximate(layout: Layout, gamma: float) -> Approximation:
    return (StackedApproximation if layout.regression.family.stacked else Approximation)(
        layout, gamma
    )
