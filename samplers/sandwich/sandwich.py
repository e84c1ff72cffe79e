"""The variance of an estimate whose likelihood is only a working one.

With the curvature G, the prior's precision S and the score's variance M, the posterior has the
covariance V = (G + S)^-1, and the estimate's error has V (M + S) V. Along orthonormal directions
those are I and I + M - G.
"""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.matrices import symmetric_power
from cosreg.models.basics.memory import require_memory
from cosreg.models.basics.streams import stream_for
from cosreg.models.dependence import effective_count
from cosreg.samplers.sandwich import meat
from cosreg.samplers.sandwich.covariance import ScoreCovariance
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.linearised import Linearised

_COPIES = 8  # of the directions' columns, that are held at once
_PROBES = 6  # random directions that stand for all of a term's groups
_ROUNDS = 3
_MOST_TAKEN = 64  # random directions then stand for what the fit took from the scores
_MOST_ABSORBED = 0.25  # of the scores' squares; without a limit, doubt could feed on itself


class Sandwich:
    """`variance` is along the fit's directions, and `level_effects` is M / G for each group."""

    def __init__(self, fit: Linearised) -> None:
        self.fit, regression, rows = fit, fit.regression, fit.rows
        count = len(fit.directions)
        drawn = fit.gaussian.level_deviations(stream_for("probes"), _PROBES) / np.sqrt(_PROBES)
        masks = [fit.layout.mask([term]) for term in fit.groupings]
        masks = [mask for mask in masks if mask[fit.layout.cells.dense :].any()]
        directions = np.vstack([fit.directions, *(drawn * mask for mask in masks)])
        require_memory(
            _COPIES * rows.score.size * len(directions),
            f"The sandwich for {len(regression.y):,} rows and {count:,} effective parameters",
            "Use fewer terms or levels, or a sample of the rows.",
        )
        columns = fit.columns(directions)
        self.curvature = meat.cross(columns, _times(rows.curvature, columns))
        self.scores = rows.standardised(rows.score[..., None])
        # A held smooth's prior is too tight by its design effect, so it allows too little bias.
        self.held = [term for term in fit.layout.terms if isinstance(term, Held)]
        lacking = sum((term.design_effect - 1) * fit.layout.mask([term]) for term in self.held)
        self.prior = np.eye(len(directions)) - self.curvature + directions * lacking @ directions.T
        self.covariance = None
        if regression.patches is not None:
            self.covariance = ScoreCovariance(regression)
            found = self._of_linked_rows(self.covariance, columns)
        else:
            columns = _times(rows.root.mT, columns)
            found = self._of_independent_rows(columns)
        self.variance = (found + self.prior)[:count, :count]
        self.level_effects = self._level_effects(found, masks) if masks else np.zeros(0)

    def _of_independent_rows(self, basis: Array) -> Array:
        fit, score = self.fit, self.scores[..., 0]
        found = meat.independent_meat(fit.regression, score, basis, fit.rows.leverage)
        if fit.rows.kernel is not None:  # too few rows may lie beyond a quantile
            return found
        linear = basis[..., : fit.linear]
        return _with_block(found, meat.row_meat(fit.regression, score, linear, fit.rows.leverage))

    def _of_linked_rows(self, covariance: ScoreCovariance, columns: Array) -> Array:
        """The fit has absorbed some of the dependence, which its uncertainty puts back."""
        fit, rows, score, count = self.fit, self.fit.rows, self.scores, len(self.fit.directions)
        basis = _times(rows.root.mT, columns)
        pulls, found = rows.standardised(_times(rows.curvature, columns)), self.curvature
        mixing = np.eye(count)
        if count > _MOST_TAKEN:
            mixing = stream_for("taken").choice([-1, 1], (count, _MOST_TAKEN)) / _MOST_TAKEN**0.5
        for _ in range(_ROUNDS):
            root = symmetric_power((found + self.prior)[:count, :count], 0.5) @ mixing
            # The probes' own variance grows as their M does.
            sd = np.sqrt((np.diag(found) / (np.diag(self.curvature) + 1e-300))[count:].clip(1))
            taken = np.dstack([np.tensordot(pulls[..., :count], root, 1), pulls[..., count:] * sd])
            taken *= np.sqrt(min(_MOST_ABSORBED * np.sum(score**2) / (np.sum(taken**2) or 1), 1))
            self.scores = np.concatenate([score, taken], axis=2)
            found = meat.modelled_meat(covariance, self.scores, basis, fit.leading)
        if count:
            totals, of_groups = self._totals(covariance, basis, root)
            model = found[:count, :count] + of_groups
            found[:count, :count] = (
                self._corrected(covariance, model, totals, of_groups) - of_groups
            )
        return found

    def _totals(
        self, covariance: ScoreCovariance, basis: Array, root: Array
    ) -> tuple[Array, Array]:
        """M in the leading directions, with no model; and the part of S that it includes.

        Groups that lie within clusters are integrated out, so their priors count as rows.
        """
        fit, scores = self.fit, self.scores
        cluster = np.full(len(fit.centre), -1)
        for term in covariance.nested:
            cluster[fit.layout.mask([term]) > 0] = covariance.cluster_of(term)
        white = (np.vstack([-fit.centre, fit.directions]) / fit.gaussian.sd)[:, cluster >= 0].T
        rows = [(covariance.blocks, scores, basis)]
        if covariance.nested:
            own = np.hstack([white[:, :1], white[:, 1:] @ root])
            rows = [
                (covariance.blocks, scores[..., : own.shape[1]], basis),
                (cluster[cluster >= 0], own[:, None], white[:, None, 1:]),
            ]
        totals = meat.block_meat([(blocks, s, b[..., : fit.leading]) for blocks, s, b in rows])
        return totals, white[:, 1:].T @ white[:, 1:]

    def _corrected(
        self, covariance: ScoreCovariance, model: Array, totals: Array, of_groups: Array
    ) -> Array:
        """The modelled M, with what the totals show beyond it, and with its own error."""
        fit, count, leading = self.fit, len(model), slice(len(totals))
        lower = np.linalg.cholesky(model + np.diag(1e-9 * np.diag(model) + 1e-12))
        white = np.linalg.inv(lower[leading, leading])
        totals, ratio = white @ totals @ white.T, np.eye(count)
        blocks = effective_count(covariance.blocks, fit.regression.weights)
        contrasts = fit.contrasts[:, leading] @ lower[leading, leading]
        ratio[leading, leading] += meat.excess(totals, contrasts, blocks)
        # Allow for the error in M, about as Student's t does for the error in a variance.
        effects = np.maximum(
            np.diag(model) / np.diag(self.curvature[:count, :count] + of_groups + 1e-300), 1
        )
        kinked = fit.rows.kernel is not None  # then G is as much in doubt
        doubt = meat.doubt(covariance, self.scores, effects[0]) * (1 + kinked)
        sd = np.sqrt(1 + doubt * (4 - 3 / effects))
        ratio *= np.outer(sd, sd)
        # Where the clusters' totals can be trusted by themselves, the linear terms need no model.
        if not (covariance.serial or self.held or kinked):
            linear = slice(fit.linear)
            ratio = _with_block(ratio, totals[linear, linear] * (1 + 1.9 / covariance.blocks.max()))
        return np.asarray(lower @ ratio @ lower.T)

    def _level_effects(self, found: Array, masks: list[Array]) -> Array:
        """As for independent rows, but with the mean that each term's probes show."""
        fit, count = self.fit, len(self.fit.directions)
        each = fit.regression.sampling_weights[:, None, None]
        own = fit.sum_rows(each * _times(fit.rows.root, fit.rows.root.mT)).diagonal + 1e-300
        curvature = fit.sums.diagonal + 1e-300
        probed = (np.diag(m)[count:].reshape(-1, _PROBES).sum(1) for m in (found, self.curvature))
        for mask, mean in zip(masks, next(probed) / (next(probed) + 1e-300), strict=True):
            levels = mask[fit.layout.cells.dense :] > 0
            variance = fit.gaussian.levels.variance[levels]
            own[levels] *= mean * (variance @ curvature[levels]) / (variance @ own[levels])
        return np.asarray(own / curvature)

    def fine_design_effect(self, directions: Array) -> float:
        """The median of M / G along these dense directions, apart from the linear terms."""
        fit, rows = self.fit, self.fit.rows
        lines = fit.directions[: fit.linear]
        directions = np.vstack([lines, fit.gaussian.with_levels(directions)])
        columns, dense = fit.columns(directions), fit.layout.cells.dense
        basis = _times(rows.root.mT, columns)
        levels = fit.gaussian.innovations(directions.T[dense:]).T
        prior = (levels / fit.prior_variance[dense:]) @ levels.T
        curvature = meat.cross(columns, _times(rows.curvature, columns)) + prior
        assert self.covariance
        found = meat.modelled_meat(self.covariance, self.scores, basis, max(len(lines), 1))
        apart, first = np.eye(len(directions))[len(lines) :], slice(len(lines))
        apart[:, first] = -apart @ curvature[:, first] @ np.linalg.pinv(curvature[first, first])
        variances = (np.sum(apart @ each * apart, axis=1) for each in (found + prior, curvature))
        return float(np.median(next(variances) / (next(variances) + 1e-300)))

    def total_variance(self, by_row: Array) -> float:
        """Of the sum of some other score."""
        if not self.covariance:
            return float(np.sum(by_row**2 / self.fit.regression.counts))
        return float(np.sum(np.bincount(self.covariance.blocks, by_row) ** 2))


def _times(matrices: Array, columns: Array) -> Array:
    """Row by row. NumPy's own product is slow for matrices of one element."""
    return matrices * columns if matrices.shape[1] == 1 else matrices @ columns


def _with_block(matrix: Array, block: Array) -> Array:
    """With this leading block, and the same correlations with the rest."""
    change, first = np.eye(len(matrix)), slice(len(block))
    change[first, first] = symmetric_power(block, 0.5) @ symmetric_power(matrix[first, first], -0.5)
    return np.asarray(change @ matrix @ change.T)
