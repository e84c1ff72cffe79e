"""A fit reproduces its own table or says that it does not, and the advice mends it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import cosreg
from cosreg.diagnostics import cross_validate

ROWS = 1000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def table(rng):
    factors = {"a": rng.choice(list("abc"), ROWS), "b": rng.choice(["u", "v"], ROWS)}
    return pd.DataFrame({"x": rng.normal(size=ROWS), "e": rng.normal(size=ROWS), **factors})


def said_by(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(w.message) for w in caught if issubclass(w.category, cosreg.CosregWarning)]


def said(formula, table, family="gaussian", **options):
    def fit():
        cosreg.Model(formula, table, family=family, **options).fit("vb", draws=50, seed=1)

    return " ".join(said_by(fit))


@pytest.mark.parametrize("family", ["quantile", "gaussian", "logit"])
def test_a_missing_interaction_is_named(table, family, rng):
    eta = 3 * ((table["a"] == "a") & (table["b"] == "u")) - 1
    table["y"] = rng.random(ROWS) < expit(eta) if family == "logit" else eta + 2 * table["e"]
    found = said("y ~ a + b", table, family)
    assert "where a = a and b = " in found
    assert "lack the interaction a:b" in found
    assert not said("y ~ a * b", table, family)


def test_times_of_which_half_never_end_are_no_weibull(table, rng):
    def censored(times):
        return table.assign(t=np.minimum(times, 8), side=np.where(times < 8, "none", "right"))

    cured = np.where(rng.random(ROWS) < 0.45, np.inf, np.exp(0.8 * table["e"]))
    assert "Weibull's shape" in said("t ~ b", censored(cured), "weibull", censored="side")
    assert not said("t ~ b", censored(8 * rng.weibull(0.8, ROWS)), "weibull", censored="side")


def test_a_dispersion_that_varies_is_named(table, rng):
    shape = np.where(table["a"] == "a", 1, 10)
    table["y"] = rng.gamma(shape, 1 / shape)
    assert "add a to spread=" in said("y ~ a", table, "gamma")
    assert not said("y ~ a", table, "gamma", spread="a")


def test_extra_zeros_are_counted(table, rng):
    table["y"] = rng.poisson(6, ROWS) * (rng.random(ROWS) > 0.2)
    found = said("y ~ x", table, "negative_binomial")
    assert f"{np.mean(table['y'] == 0):.1%} of the responses are 0" in found
    assert 'zero="1"' in found
    assert not said("y ~ x", table, "negative_binomial", zero="1")


def test_shared_noise_and_uneven_weights_are_no_misfit(table, rng):
    table["id"] = np.arange(ROWS) // 25
    table["y"] = rng.normal(size=40)[table["id"]] + 0.2 * table["e"]
    table["a"] = np.array(list("abcd"))[table["id"] % 4]
    assert not said("y ~ a + x", table, cluster="id")
    weights = rng.lognormal(0, 1.5, ROWS)
    assert not said("e ~ a + b + x", table, weights=weights * weights.sum() / (weights @ weights))


@pytest.mark.parametrize(("left", "family"), [("y", "gamma"), ("log(y)", "gaussian")])
def test_nudged_zeros_are_named(table, left, family):
    amounts = np.exp(0.5 * table["x"] + 0.5 * table["e"])
    small = amounts < 0.4
    found = said(f"{left} ~ x", table.assign(y=np.where(small, 1e-6, amounts)), family)
    assert f"In {small.mean():.1%} of the rows" in found
    table = table.assign(y=amounts.clip(0.4), side=np.where(small, "left", "none"))
    assert not said(f"{left} ~ x", table, family, censored="side")


def test_a_sorted_table_is_no_series(table, rng):
    table["y"] = 1 * (rng.random(ROWS) < expit(table["x"]))
    assert not said("y ~ x + a + b", table.sort_values(["a", "b", "y"], kind="stable"), "logit")
    table = table.assign(t=table["e"].clip(upper=table["x"]), side="none")
    table.loc[table["e"] > table["x"], "side"] = "right"
    assert not said("t ~ b", table.sort_values("side", kind="stable"), censored="side")


def test_a_slow_drift_under_much_noise_is_seen(table, rng):
    drift = lfilter([1], [1, -0.98], rng.normal(size=ROWS))
    table = table.assign(y=0.27 * drift / drift.std() + table["e"], t=np.arange(ROWS))
    assert table["y"].autocorr() < 0.1
    assert "streaks along the rows (long stretches" in said("y ~ b", table)
    assert "along t" in said("y ~ b + t", table.sample(frac=1, random_state=0))
    assert not said("y ~ b", table, serial="t")


def test_a_series_of_two_values_is_seen(table):
    table["y"] = lfilter([1], [1, -0.7], table["e"]) > 0
    assert "streaks along the rows" in said("y ~ 1", table, "logit")


def test_levels_and_folds_share_one_warning(table):
    table, options = table.assign(y=lfilter([1], [1, -0.7], table["e"]))[:200], {"method": "vb"}
    levels = [0.005, 0.01, 0.4, 0.6]
    few, streaks = said_by(lambda: cosreg.fit_quantiles("y ~ x", table, levels, seed=1, **options))
    assert few.endswith("at the levels 0.005, 0.01.")
    assert streaks.endswith("at the levels 0.4, 0.6.")
    model = cosreg.Model("y ~ x", table, family="gaussian")
    (once,) = said_by(lambda: cross_validate(model, 4, seed=1, **options))
    assert "streaks" in once


def test_a_stretch_without_a_rare_event_is_no_jump():
    for seed in range(0, 20, 2):
        rng = np.random.default_rng(seed)
        x = rng.random(2000)
        table = {"x": x, "y": np.sin(3 * x) - 3 + rng.standard_normal(2000) > 0}
        assert "local feature" not in said("y ~ s(x)", table, family="probit")
