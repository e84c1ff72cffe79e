"""Censoring means the same on the way in and out, and does not narrow the default priors."""

import numpy as np
import pandas as pd
import pytest

import cosreg
from cosreg.diagnostics import check_residuals, cross_validate
from cosreg.models.basics import robust


def cut(y, limit, **columns):
    side = np.where(y > limit, "right", "none")
    return pd.DataFrame({"y": np.minimum(y, limit), "side": side, **columns})


def model(formula, table, **options):
    return cosreg.Model(formula, table, family="gaussian", censored="side", **options)


def test_right_means_above_the_limit_under_a_falling_transform(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.random(300)
    table = cut(x + 0.3 * rng.normal(size=300), 0.7, x=x)
    models = [model(f"{response} ~ x", table) for response in ("y", "I(-y)")]
    rising, falling = (each.fit("vb", seed=1) for each in models)
    falling.save(tmp_path / "fit.nc")
    for fit in rising, falling, cosreg.load(tmp_path / "fit.nc"):
        median = fit.predict({"x": [0.9]}, quantile=0.5)["estimate"].iloc[0]
        assert median == pytest.approx(0.9, abs=0.08)
        assert check_residuals(fit, table).table["p_value"].min() > 0.001
    one, other = (cross_validate(each, 2, method="vb", seed=1).loss for each in models)
    assert one == pytest.approx(other, abs=0.01)
    with pytest.raises(cosreg.InputError, match="rises and falls"):
        model("I(y**2) ~ x", table)


@pytest.mark.parametrize("options", [{}, {"spread": "1"}])
def test_heavy_censoring_does_not_shrink_an_effect(options):
    arm = np.arange(2000) % 2
    y = 0.5 * arm + np.random.default_rng(0).normal(size=2000)
    fit = model("y ~ arm", cut(y, np.quantile(y, 0.101), arm=arm), **options).fit("vb", seed=1)
    assert fit.summary().loc["arm", "mean"] == pytest.approx(0.5, abs=0.2)


def test_the_spread_does_not_collapse_just_short_of_nine_ties_in_ten():
    tail = np.linspace(0.001, 1, 101)
    spreads = [robust.spread(np.r_[np.zeros(n), tail], np.ones(n + 101)) for n in (899, 999)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.3)


@pytest.mark.parametrize("scatter", [0, 1])
def test_replicates_are_censored_as_the_data_are(scatter):
    x, noise, limit = np.random.default_rng(1).normal(size=(3, 500))
    table = cut(x + noise, scatter * limit, x=x)
    fit = model("y ~ x", table).fit("vb", draws=50, seed=1)
    drawn = fit.extend_idata("posterior_predictive", seed=1).posterior_predictive["y"]
    assert float(drawn.mean()) == pytest.approx(table["y"].mean(), abs=0.08)
    assert float(drawn.std()) == pytest.approx(table["y"].std(), rel=0.08)


def test_a_graph_reads_new_sides_as_it_read_the_fitted_ones():
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    table = cut(x + noise, 0.5, x=x)
    graph = model("I(-y) ~ x", table).to_pymc()
    fitted = graph["row_censored"].get_value().copy()
    cosreg.models.set_data(table, model=graph)
    np.testing.assert_array_equal(graph["row_censored"].get_value(), fitted)
