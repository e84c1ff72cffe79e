"""A fit that the prior, an approximation or ties decide says so, and its sound twin does not."""

import numpy as np
import pandas as pd
import pytest
from cases import wave

import cosreg
from cosreg import CosregWarning
from cosreg.diagnostics.problems.separation import is_separated


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def fit(formula, table, family="gaussian", **options):
    return cosreg.Model(formula, table, family=family, **options).fit("vb", draws=200, seed=1)


def test_a_level_with_every_row_censored_is_named():
    table = wave().assign(side=lambda d: np.where(d["g"] == "b", "right", "none"))
    with pytest.warns(CosregWarning, match="Every row is censored where g = b, so the prior"):
        fit("y ~ s(x) + g", table, censored="side")
    table["dose"] = table["z"] * (table["g"] == "b")
    with pytest.warns(CosregWarning, match="Only censored rows bear on"):
        fit("y ~ s(x) + dose", table, censored="side")


def test_separation_is_found_among_many_columns(rng):
    linear, side = rng.normal(size=(1000, 90)), rng.choice([-1.0, 1.0], 1000)
    assert not is_separated(linear, side)
    linear[:, 0] = linear[:, 1] + side * (np.arange(1000) < 5)
    assert is_separated(linear, side)


def test_an_effect_far_beyond_the_default_prior_is_named(rng):
    rare = 1.0 * (np.arange(100) < 5)
    table = {"rare": rare, "y": 1000 * rare + rng.normal(size=100)}
    with pytest.warns(CosregWarning) as caught:
        fit("y ~ rare", table)
    assert any("prior pulls 'rare'" in str(warning.message) for warning in caught)
    wide = fit("y ~ rare", table, priors=cosreg.Priors(beta_cov=1e8))
    assert wide.summary().loc["rare", "mean"] == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "logit"])
def test_underdispersion_is_named(family, rng):
    x, options = rng.random(300), {"trials": np.full(300, 200)} if family == "logit" else {}
    with pytest.warns(CosregWarning, match="underdispersed"):
        fit("y ~ x", {"x": x, "y": rng.binomial(50, 0.6 + 0.2 * x)}, family, **options)
    fit("y ~ x", {"x": x, "y": rng.binomial(200, 0.02 + 0.02 * x)}, family, **options)


def test_an_effect_for_each_row_is_not_underdispersion(rng):
    table = {"row": np.arange(150), "y": rng.poisson(np.exp(3 + rng.normal(size=150)))}
    fit("y ~ (1 | row)", table, "poisson")


def test_only_the_level_that_lies_among_ties_is_warned_of(rng):
    x = rng.random(600)
    table = {"x": x, "y": (rng.random(600) > 0.15) * np.exp(x + rng.normal(size=600))}
    with pytest.warns(CosregWarning, match="The 0.1 quantile lies among ties") as caught:
        cosreg.fit_quantiles("y ~ x", table, [0.1, 0.6], method="vb", seed=1)
    assert len(caught) == 1


@pytest.mark.parametrize(("family", "cause"), [("gaussian", "variational"), ("quantile", "calib")])
def test_a_wide_table_is_too_much_for_an_approximation(family, cause, rng):
    table = pd.DataFrame(rng.normal(size=(40, 9)), columns=list("abcdefghy"))
    formula = "y ~ " + " + ".join(f"s({name})" for name in "abcdefgh")
    with pytest.warns(CosregWarning) as caught:
        fit(formula, table, family)
    assert any(cause in str(w.message) and "for 40 rows" in str(w.message) for w in caught)


@pytest.mark.parametrize("family", ["gaussian", "quantile"])
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_a_line_through_a_curve_is_no_time_series(family, noise):
    with pytest.warns(CosregWarning, match=r"follow a curve along x.*lack s\(x\)"):
        fit("y ~ x + z", wave(400, noise=noise).sort_values("x"), family)


def test_slight_streaks_show_in_more_rows_than_the_check_reads(rng):
    x, noise = rng.random(150_000), rng.normal(size=150_001)
    fit("y ~ x", pd.DataFrame({"x": x, "y": x + noise[1:]}))
    with pytest.warns(CosregWarning, match=r"streaks along the rows \(autocorrelation 0.1[2-4]"):
        fit("y ~ x", pd.DataFrame({"x": x, "y": x + noise[1:] + 0.13 * noise[:-1]}))
