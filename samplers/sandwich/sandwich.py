"""The variance of an estimate whose likelihood is only a working one.

With the curvature G, the prior's precision S and the score's variance M, the posterior has the
covariance V = (G + S)^-1, and the estimate's error has V (M + S) V. Along orthonormal directions
those are I and I + M - G.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.dependence import effective_count
from cosreg.models.memory import require_memory
from cosreg.models.streams import stream_for
from cosreg.samplers.sandwich import meat
from cosreg.samplers.sandwich.covariance import ScoreCovariance
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.linearised import Linearised

_COPIES = 8  # of the directions' columns, that are held at once
_PROBES = 8  # random directions that stand for all the groups' effects
_ROUNDS = 3
_MOST_ABSORBED = 0.25  # of the scores' squares; without a limit, doubt could feed on itself


class Sandwich:
    """`variance` is along the fit's directions, and `level_effects` is M / G for each group."""

    def __init__(self, fit: Linearised) -> None:
        self.fit, regression, rows = fit, fit.regression, fit.rows
        count, dependence = len(fit.directions), regression.dependence
        probes = fit.level_deviations(stream_for("probes"), _PROBES) / np.sqrt(_PROBES)
        directions = np.vstack([fit.directions, *([probes] if probes.any() else [])])
        require_memory(
            _COPIES * rows.score.size * len(directions),
            f"The sandwich for {len(regression.y):,} rows and {count:,} effective parameters",
            "Use fewer terms or levels, or a sample of the rows.",
        )
        columns = fit.columns(directions)
        basis, pulls = _times(rows.root.mT, columns), _times(rows.curvature, columns)
        curvature, self.scores = (
            meat.cross(columns, pulls),
            rows.standardised(rows.score[..., None]),
        )
        # A held smooth's prior is too tight by its design effect, so it allows too little bias.
        held = [term for term in fit.layout.terms if isinstance(term, Held)]
        lacking = sum((term.design_effect - 1) * fit.mask([term]) for term in held)
        rest = np.eye(len(directions)) - curvature + (directions * lacking) @ directions.T
        self.covariance = None
        if dependence and dependence.links_rows:
            self.covariance = ScoreCovariance(regression)
            found = self._linked(basis, rows.standardised(pulls), rest, curvature)
        else:
            score = self.scores[..., 0]
            found = meat.independent_meat(regression, score, basis, rows.leverage)
            if rows.kernel is None:
                linear = basis[..., : fit.linear]
                found = _with_block(found, meat.row_meat(regression, score, linear, rows.leverage))
        self.variance = (found + rest)[:count, :count]
        self.level_effects = np.ones(len(fit.sums.diagonal))
        if probes.any():
            each = (regression.weights / regression.counts)[:, None, None]
            own = fit.sum_rows(each * _times(rows.root, rows.root.mT)).diagonal
            variance = fit.factor.level_variance
            on_average = np.trace(found[count:, count:]) / np.trace(curvature[count:, count:])
            own *= on_average * (variance @ fit.sums.diagonal) / (variance @ own)
            self.level_effects = (own + 1e-300) / (fit.sums.diagonal + 1e-300)

    def _linked(self, basis: Array, pulls: Array, rest: Array, curvature: Array) -> Array:
        """M. The fit has absorbed some of the dependence, which its uncertainty puts back."""
        fit, covariance, score = self.fit, self.covariance, self.scores
        assert covariance
        count, leading, found = len(fit.directions), fit.leading, curvature
        for _ in range(_ROUNDS):
            root = np.eye(len(found))
            root[:count, :count] = _power((found + rest)[:count, :count], 0.5)
            taken = np.tensordot(pulls, root, 1)
            taken *= np.sqrt(min(_MOST_ABSORBED * np.sum(score**2) / (np.sum(taken**2) or 1), 1))
            self.scores = np.concatenate([score, taken], axis=2)
            found = meat.modelled_meat(covariance, self.scores, basis, leading)
        if not count:
            return found

        # From here on, groups that lie within clusters are integrated out, as rows of their own.
        of_level = np.full(len(fit.centre), -1)
        for term in covariance.nested:
            of_level[fit.mask([term]) > 0] = covariance.cluster_of(term)
        nested = of_level >= 0
        white = (np.vstack([-fit.centre, fit.directions]) / fit.factor.sd)[:, nested]
        prior, of_level = white[1:] @ white[1:].T, of_level[nested]
        model, scores = found[:count, :count] + prior, self.scores
        rows = [(covariance.blocks, scores[..., : 1 + count] if nested.any() else scores, basis)]
        if nested.any():
            of_prior = np.vstack([white[:1], root[:count, :count] @ white[1:]])
            rows.append((of_level, of_prior.T[:, None], white[1:].T[:, None]))
        totals = meat.block_meat([(blocks, s, b[..., :leading]) for blocks, s, b in rows])
        lower = np.linalg.cholesky(model + 1e-9 * np.diag(np.diag(model)) + 1e-12 * np.eye(count))
        white = np.linalg.inv(lower[:leading, :leading])
        totals, ratio = white @ totals @ white.T, np.eye(count)
        blocks = effective_count(covariance.blocks, fit.regression.weights)
        contrasts = fit.contrasts[:, :leading] @ lower[:leading, :leading]
        ratio[:leading, :leading] += meat.excess(totals, contrasts, blocks)
        # Allow for the error in M, about as Student's t does for the error in a variance.
        effects = np.maximum(np.diag(model) / (np.diag(curvature)[:count] + np.diag(prior)), 1)
        kinked = fit.rows.kernel is not None  # then G is as much in doubt
        doubt = meat.doubt(covariance, self.scores, effects[0]) * (1 + kinked)
        sd = np.sqrt(1 + doubt * (4 - 3 / effects))
        ratio *= np.outer(sd, sd)
        # Where the clusters' totals can be trusted by themselves, the linear terms need no model.
        held = any(isinstance(term, Held) for term in fit.layout.terms)
        if not (covariance.serial or held or kinked):
            linear = slice(fit.linear)
            ratio = _with_block(ratio, totals[linear, linear] * (1 + 1.9 / covariance.blocks.max()))
        found[:count, :count] = lower @ ratio @ lower.T - prior
        return found

    def fine_design_effect(self, directions: Array) -> float:
        """The median of M / G along these dense directions, apart from the linear terms."""
        fit, rows = self.fit, self.fit.rows
        lines = fit.directions[: fit.linear]
        directions = np.vstack([lines, fit.with_levels(directions)])
        columns, dense = fit.columns(directions), fit.layout.cells.dense
        basis, levels = _times(rows.root.mT, columns), directions[:, dense:]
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
    change[first, first] = _power(block, 0.5) @ _power(matrix[first, first], -0.5)
    return np.asarray(change @ matrix @ change.T)


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-9) ** power) @ vectors.T)
