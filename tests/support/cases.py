"""Simulated tables, and comparisons in Monte Carlo standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import cosreg
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.runtime.monitored import monitored


def wave(rows=200, seed=0, noise=0.3):
    """y = sin(6x) + noise, with a binary version and predictors that play no part."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    y = np.sin(6 * x) + noise * rng.standard_normal(rows)
    event = (np.sin(6 * x) + rng.standard_normal(rows) > 0).astype(int)
    others = {"z": rng.random(rows), "g": rng.choice(list("abc"), rows)}
    return pd.DataFrame({"x": x, "y": y, "event": event, **others})


def counts(rows=200, seed=0):
    """Counts, plain and overdispersed, whose log rate or log odds is sin(6x)."""
    rng = np.random.default_rng(seed)
    x, exposure, trials = rng.random(rows), rng.uniform(1e3, 5e3, rows), rng.integers(1, 30, rows)
    odds = np.exp(np.sin(6 * x))
    mean, share = 1e-3 * exposure * odds, odds / (1 + odds)
    responses = {
        "count": rng.poisson(mean),
        "wide": rng.negative_binomial(2, 2 / (2 + mean)),
        "event": rng.binomial(1, share),
        "successes": rng.binomial(trials, share),
        "clumped": rng.binomial(trials, rng.beta(6 * share, 6 * (1 - share))),
    }
    others = {"exposure": exposure, "trials": trials, "g": rng.choice(list("abc"), rows)}
    return pd.DataFrame({"x": x, **responses, **others})


def fit(model, method="auto", **options):
    """A seeded fit, for tests that allow for its Monte Carlo error themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosreg.ConvergenceWarning)
        warnings.filterwarnings("ignore", "The basis of|The noise varies")
        return model.fit(method, **{"seed": 1, "progressbar": False, "cores": 1, **options})


def quick(formula, data, method="auto", **options):
    return fit(cosreg.Model(formula, data, **options), method, draws=300, tune=200, chains=2)


def quick_only(names, *quick):
    """The names as test parameters, of which all but `quick` are marked slow."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def mean_gap(one, other):
    """The gap between the means of two sets of chains, in standard errors."""
    variances = [v.var() / array_stats.ess(v.astype(float), method="mean") for v in (one, other)]
    return float((one.mean() - other.mean()) / np.sqrt(sum(variances)))


def assert_same_distribution(one, other, limit=4.5):
    """For each quantity, the same share of draws lies below the 10%, 50% and 90% points."""
    gaps = {
        (name, share): mean_gap(one[name] < cut, other[name] < cut)
        for name in one
        for share in (0.1, 0.5, 0.9)
        for cut in [np.quantile(np.append(one[name], other[name]), share)]
    }
    assert gaps
    wide = {key: gap for key, gap in gaps.items() if not abs(gap) < limit}
    assert not wide, wide


def quantities(fit):
    return monitored(posterior_of(fit).regression, posterior_of(fit).sample.draws)
