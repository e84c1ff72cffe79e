"""A pilot fit as a weighted least-squares problem, in which further columns can be tried."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.regression import Regression
from cosreg.samplers.interactions.candidates import Candidate
from cosreg.samplers.sandwich.linearised import Linearised
from cosreg.samplers.sandwich.pilot import pilot_fit, with_free_terms
from cosreg.samplers.target.selection import as_terms

_GAMMAS = 0.3, 1.0
_SIZES = np.logspace(0, 4, 9)  # the prior's variance over the data's, in the best known direction
_QUIETEST = 0.7  # of the mean variance; rows may look quiet by chance


class Trial(NamedTuple):
    log_bayes_factor: float
    directions: Array
    """What the columns would add to `Working.directions`, under the best prior."""
    step: Array


def linearised(regression: Regression) -> Linearised:
    free = with_free_terms(as_terms(regression))
    return Linearised(free, pilot_fit(free))


class Working:
    """The rows have the scores s and the weights W. Those in one of the `units` are dependent."""

    def __init__(self, fit: Linearised, counts: Array, units: Indices | None, k: int = 0) -> None:
        """For the k-th predictor."""
        free, curvature = fit.regression, fit.rows.curvature
        columns, information = fit.columns(fit.directions), np.sum(fit.rows.root[:, k] ** 2, axis=1)
        self.score, own = fit.rows.score[:, k], columns[:, k]
        # A row's own curvature vanishes where the pilot misfits it, which is just where to look.
        self.weights = information * curvature[:, k, k].sum() / information.sum()
        # Any other predictors are held as they are.
        data = np.einsum("ikd,ikl,ile->de", columns, curvature, columns, optimize=True)
        shares, vectors = np.linalg.eigh(data)
        prior = (vectors * np.maximum(1 - shares, 1e-9)) @ vectors.T
        root = np.linalg.cholesky((own.T * self.weights) @ own + prior)
        self.directions = own @ np.linalg.inv(root).T
        """C, where C C' is the posterior covariance of the rows' predictors."""
        mean = {name: values.mean(axis=0, keepdims=True) for name, values in fit.draws.items()}
        self.eta = free.linear_predictor(free.covariates, mean)[:, 0]
        self._counts = counts
        self._units = None if units is None else sparse.eye_array(units.max() + 1).tocsc()[:, units]
        self._measure()

    def _measure(self) -> None:
        leverage = self.weights / self._counts * np.sum(self.directions**2, axis=1)
        self._held_out = self.score / np.sqrt(1 - np.minimum(leverage, 0.8))
        self.sds = np.abs(self._held_out) / np.sqrt(self._counts)
        """Of the rows' scores, as each shows by itself."""

    def trial(self, candidate: Candidate) -> Trial:
        """For coefficients N(0, V), with V = tau2 exp(-order gamma), over a grid of the two.

        With b = Z's, and M = Z'WZ less what C explains, the log Bayes factor is half of
        b' (M + V^-1)^-1 b / d - log |I + V M|. d is the scores' variance over the model's, so
        that uneven or dependent noise is no evidence.
        """
        from scipy.special import logsumexp

        columns, orders, mains = candidate.columns, candidate.orders, candidate.main_effects
        sizes, weighted = self.weights @ columns**2, mains.T * self.weights
        # Of two columns that go together, a surface could mend what the pilot left of one's curve.
        columns = columns - mains @ np.linalg.lstsq(weighted @ mains, weighted @ columns, 1e-8)[0]
        weighted = columns.T * self.weights
        explained = weighted @ self.directions
        rest = columns - self.directions @ explained.T
        whole, slope = weighted @ columns, self.score @ columns
        information, modelled = whole - explained @ explained.T, (rest.T * self.weights) @ rest
        each = rest * self.sds[:, None]
        seen = each.T @ each
        if self._units is not None:
            totals = self._units @ (rest * self._held_out[:, None])
            seen = np.array([seen, totals.T @ totals])
        least = _QUIETEST * (self.sds @ self.sds) / self.weights.sum()
        gains, roots = [], []
        for gamma in _GAMMAS:
            sd = np.exp(-gamma * orders / 2)
            values, vectors = np.linalg.eigh(information * np.outer(sd, sd))
            values, vectors = np.maximum(values, 0), vectors * sd[:, None]
            # Columns that the model has nearly all of must not be blown up.
            tau2 = _SIZES[:, None] / max(values[-1], 0.05 * np.max(sizes * sd**2), 1e-300)
            variances = tau2 / (1 + tau2 * values)
            found, expected = (
                np.sum(vectors * (m @ vectors), -2) @ variances.T for m in (seen, modelled)
            )
            ratio = np.max(np.atleast_2d(found / (expected + 1e-300)), axis=0, initial=least)
            squares = variances @ (slope @ vectors) ** 2 / (ratio + 1e-300)
            gains += list((squares - np.log1p(tau2 * values).sum(axis=1)) / 2)
            roots += list(vectors * np.sqrt(variances)[:, None])
        root = roots[np.argmax(gains)]
        return Trial(float(logsumexp(gains, b=1 / len(gains))), rest @ root, slope @ root)

    def add(self, trial: Trial) -> None:
        change = trial.directions @ trial.step
        self.score, self.eta = self.score - self.weights * change, self.eta + change
        self.directions = np.hstack([self.directions, trial.directions])
        self._measure()
