"""The bridge identity (Meng and Wong 1996) and the estimators that are cases of it.

With q the unnormalised posterior, g a proposal, and any bridge function h,

    p(y) = E_g[q h] / E_posterior[g h].

Everything here works on log ratios l = log(q / g): `posterior`, by chain and draw, at posterior
draws, and `proposal` at independent draws from g.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.samplers.runtime.mixing import array_statistics

_TOLERANCE = 1e-10


class Terms(NamedTuple):
    """The logs of what the identity's two expectations average."""

    numerator: Array
    denominator: Array

    def estimate(self) -> float:
        return _log_mean_exp(self.numerator) - _log_mean_exp(self.denominator)

    def mcse(self) -> float:
        """By the delta method, with each mean's own effective size."""
        top, bottom = (np.exp(logs - _log_mean_exp(logs)) for logs in self)
        return math.sqrt(math.log1p(top.var() / top.size + variance_of_mean(bottom)))

    def pareto_k(self) -> float:
        """The heavier of the two right tails; above 0.7 a mean cannot be relied on."""
        values = [np.exp(logs - logs.max()).reshape(1, -1) for logs in self]
        with np.errstate(all="ignore"):
            shapes = [
                float(array_statistics().pareto_khat(value, r_eff=1.0, tail="right"))
                for value in values
                if value.size >= 100 and np.ptp(np.sort(value[0])[-20:]) > 1e-12
            ]
        return max(shapes, default=math.nan)


def importance_terms(proposal: Array) -> Terms:
    """h = 1 / g. With the prior for g, this is the naive estimator."""
    _require_support(proposal)
    return Terms(proposal, np.zeros((1, 1)))


def bridge_terms(
    posterior: Array, proposal: Array, effective_size: float, iterations: int = 1000
) -> tuple[Terms, bool]:
    """The optimal h = 1 / (s1 q + s2 p(y) g), found by iteration; and whether that settled.

    s1 and s2 are the shares of the posterior's `effective_size` and of the proposals.
    """
    _require_support(proposal)
    share = effective_size / (effective_size + proposal.size)
    log_s1, log_s2 = math.log(share), math.log1p(-share)
    shift = float(np.median(posterior))
    posterior, proposal, log_r = posterior - shift, proposal - shift, 0.0
    for _ in range(iterations):
        terms = Terms(
            proposal - np.logaddexp(log_s1 + proposal, log_s2 + log_r),
            -np.logaddexp(log_s1 + posterior, log_s2 + log_r),
        )
        previous, log_r = log_r, terms.estimate()
        if abs(log_r - previous) < _TOLERANCE:
            break
    return terms._replace(numerator=terms.numerator + shift), abs(log_r - previous) < _TOLERANCE


def mismatch(posterior: Array, proposal: Array, log_evidence: float) -> float:
    """How far the draws are from following q, in standard errors.

    The identity holds for every h, so a second one must give the same answer. With
    w = q / (q + p(y) g), this compares E_posterior[(1 - w) u] and E_g[w u] for u = w - constant.
    """
    w1, w2 = (np.exp(-np.logaddexp(0, log_evidence - logs)) for logs in (posterior, proposal))
    overlap1, overlap2 = w1 * (1 - w1), w2 * (1 - w2)
    centre = np.mean(overlap1 * w1) + np.mean(overlap2 * w2)
    centre /= overlap1.mean() + overlap2.mean() + 1e-300
    first, second = (1 - w1) * (w1 - centre), w2 * (w2 - centre)
    error = math.sqrt(variance_of_mean(first) + second.var() / second.size)
    return float(abs(first.mean() - second.mean()) / (error + 1e-9))


def effective_size(values: Array) -> Array:
    """Of the mean, for values whose last axes are chain and draw."""
    size = values.shape[-2] * values.shape[-1]
    if values.shape[-1] < 8:
        return np.full(values.shape[:-2], float(size))
    return np.asarray(np.fmin(array_statistics().ess(values, method="mean"), size))


def variance_of_mean(values: Array) -> float:
    return float(values.var() / effective_size(values))


def _require_support(proposal: Array) -> None:
    if not np.isfinite(proposal).any():
        raise InputError("The model has zero density at every draw from the proposal.")


def _log_mean_exp(logs: Array) -> float:
    return float(logs.max() + np.log(np.mean(np.exp(logs - logs.max()))))
