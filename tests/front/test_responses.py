"""Costs, shares, ratings, durations and extra zeros, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from cases import fit
from scipy import optimize, special, stats

import cosreg
from cosreg.command import main
from cosreg.diagnostics import check_residuals, cross_validate
from cosreg.models.likelihood.functions import log_wright

QUICK = {"chains": 2, "draws": 400, "tune": 200}
LEVELS = ["poor", "fair", "good", "fine"]
pytestmark = pytest.mark.filterwarnings("ignore::cosreg.ConvergenceWarning")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    x = rng.random(900)
    time = np.exp(1 + x) * rng.weibull(1.5, len(x))
    rank = np.searchsorted([-0.5, 0.8, 2], 2 * x + rng.logistic(size=len(x)))
    kept = rng.random(len(x)) > special.expit(-1.5 + 2 * x)
    columns = {
        "cost": rng.gamma(2, 100 * np.exp(x) / 2) * kept,
        "count": rng.poisson(np.exp(1 + x)) * kept,
        "rating": pd.Categorical.from_codes(rank, LEVELS, ordered=True),
        "time": time,
        "low": np.floor(time).clip(max=8),
        "high": np.where(time < 8, np.ceil(time), np.inf),
        "side": "interval",
    }
    return pd.DataFrame({"x": x, **columns})


def assert_near_maximum_likelihood(summary, log_likelihood):
    found = optimize.minimize(lambda b: -log_likelihood(b).sum(), summary["mean"].to_numpy())
    assert np.abs((summary["mean"] - found.x) / summary["sd"]).max() < 0.35


def test_wright_s_series_is_its_whole_sum():
    rng, j = np.random.default_rng(0), np.arange(1, 2000)[:, None]
    a, m = np.exp(rng.uniform([-4, -8], [4, 6], (300, 2))).T
    terms = j * np.log(m * (a * m) ** a) - special.gammaln(j + 1) - special.gammaln(a * j)
    expected = special.logsumexp(terms, axis=0) - (1 + a) * m
    known = np.isfinite(expected)
    np.testing.assert_allclose(log_wright(a, m)[known], expected[known], atol=1e-6)


def test_ordinal_cuts_and_probabilities(table):
    result = fit(cosreg.Model("rating ~ x", table, family="ordinal"), **QUICK)
    rank, x = table["rating"].cat.codes, table["x"]

    def log_likelihood(b):
        cuts = np.r_[-np.inf, b[1:], np.inf]
        return np.log(
            special.expit(cuts[rank + 1] - b[0] * x) - special.expit(cuts[rank] - b[0] * x)
        )

    names = ["x", "cut[poor|fair]", "cut[fair|good]", "cut[good|fine]"]
    assert_near_maximum_likelihood(result.summary().loc[names], log_likelihood)
    chances = result.predict(table[:7], kind="probabilities")["estimate"].unstack()[LEVELS]
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(chances @ [1, 2, 3, 4], result.predict(table[:7])["estimate"])
    above = result.probability(table[:7], above="fair")["estimate"]
    np.testing.assert_allclose(above, chances["good"] + chances["fine"])
    assert result.plot().axes[0].get_ylabel() == "probability"
    assert "cut[poor|fair]" in str(result)


def test_intervals_with_open_ends(table):
    options = {"family": "weibull", "censored": "side", "upper": "high"}
    model = cosreg.Model("low ~ x", table, **options)
    result = fit(model, **QUICK)

    def log_likelihood(b):
        noise = stats.weibull_min(b[2], scale=np.exp(b[0] + b[1] * table["x"]))
        return np.log(noise.cdf(table["high"]) - noise.cdf(table["low"]))

    summary = result.summary()
    assert_near_maximum_likelihood(summary, log_likelihood)
    assert check_residuals(result, table).table["p_value"].min() > 1e-3
    held_out = cross_validate(model, folds=3, method="vb", seed=1, progressbar=False).loss
    assert held_out == pytest.approx(-log_likelihood(summary["mean"].to_numpy()).mean(), abs=0.02)
    curve = result.probability({"x": [0.5]}, above=[1, 4, 9])
    truth = stats.weibull_min(1.5, scale=np.exp(1.5)).sf([1, 4, 9])
    np.testing.assert_allclose(curve["estimate"], truth, atol=0.03)


def test_intervals_follow_a_falling_transform(table):
    options = {"family": "gaussian", "censored": "side", "upper": "high"}
    rising, falling = (
        cosreg.Model(f"{left} ~ x", table, **options) for left in ("log(low)", "I(-log(low))")
    )
    one, other = (fit(model, "vb").summary().loc["x", "mean"] for model in (rising, falling))
    assert one == pytest.approx(-other, abs=0.01)
    losses = [cross_validate(m, folds=2, method="vb", seed=1).loss for m in (rising, falling)]
    assert losses[0] == pytest.approx(losses[1], abs=0.002)


@pytest.mark.parametrize(("y", "family"), [("cost", "gamma"), ("count", "poisson")])
def test_the_mean_includes_the_zeros(table, y, family):
    result = fit(cosreg.Model(f"{y} ~ x", table, family=family, zero="x"), **QUICK)
    assert result.predict()["estimate"].mean() == pytest.approx(table[y].mean(), rel=0.02)
    positive = result.probability(above=0)["estimate"].mean()
    assert positive == pytest.approx((table[y] > 0).mean(), abs=0.01)
    assert check_residuals(result).table["p_value"].min() > 1e-3
    assert result.plot().axes[1].get_ylabel().startswith("chance of a")


def test_too_many_zeros_are_noticed(table):
    result = fit(cosreg.Model("count ~ x", table, family="negative_binomial"), "vb")
    with pytest.warns(cosreg.CosregWarning, match="too many zeros.*zero="):
        assert "zero=" in str(check_residuals(result))
    sound = table.assign(count=np.random.default_rng(1).negative_binomial(1, 0.3, len(table)))
    result = fit(cosreg.Model("count ~ x", sound, family="negative_binomial"), "vb")
    assert "zero=" not in str(check_residuals(result))


@pytest.mark.filterwarnings("ignore:The noise varies")
def test_a_fit_of_a_log_says_that_it_gives_no_mean(table):
    def printed(left):
        return " ".join(
            str(fit(cosreg.Model(f"{left} ~ x", table, family="gaussian"), "vb")).split()
        )

    assert "is not the mean" in printed("log(time)")
    assert "is not the mean" not in printed("I(2 * time)")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 0, 2, 0], {"family": "gamma"}, 'zero="1" or use family="tweedie".*row 1 has 0.*: 3'),
        ([0.2, 1, 0.5, 0.3], {"family": "beta"}, "below 1.*row 1"),
        ([0.2, 0, 0.5, 0.3], {"family": "beta"}, "zero=.*row 1"),
        ([20, 0, 50, 30], {"family": "beta"}, "per cent"),
        (list("abca"), {"family": "ordinal"}, "no order"),
        (pd.Categorical(list("abda"), list("abcd"), True), {"family": "ordinal"}, "level 'c'"),
        ([1, 2, 3, 4], {"family": "gamma", "zero": "1"}, "no zeros"),
        ([1, 0, 3, 4], {"family": "zip"}, "'poisson' here, with zero="),
        ([1, 0, 3, 4], {"family": "tweedie", "zero": "1"}, "chance of a zero already"),
        ([1, 0, 3, 4], {"family": "gaussian", "zero": "1"}, "no use for zero"),
        ([1, 2, 3, 4], {"family": "weibull", "censored": ["interval"] * 4}, "give upper"),
        ([1, 2, 3, 4], {"family": "weibull", "upper": [5] * 4}, "upper needs censored"),
        (
            [1, 2, 3, 4],
            {"family": "weibull", "censored": ["interval"] * 4, "upper": [2, 3, 1, 5]},
            "upper end lies below.*row 2",
        ),
    ],
)
def test_bad_input_names_the_way_out(y, options, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model("y ~ 1", pd.DataFrame({"y": y}), **options)


def test_the_command(table, tmp_path, capsys):
    def run(*arguments):
        assert not main([*map(str, arguments)])
        return capsys.readouterr().out

    data, saved = tmp_path / "data.csv", tmp_path / "fit.nc"
    table.assign(rating=table["rating"].cat.codes).to_csv(data, index=False)
    start, end = ("fit", data), ("--method", "vb", "--out", saved)
    assert "zero: x" in run(*start, "cost ~ x", "--family", "gamma", "--zero", "x", *end)
    run(*start, "low ~ x", "--family", "weibull", "--censored", "side", "--upper", "high", *end)
    assert len(run("predict", saved, data, "--above", 3).splitlines()) == 1 + len(table)
    run(*start, "rating ~ x", "--family", "ordinal", *end)
    lines = run("predict", saved, data, "--probabilities").splitlines()
    assert (lines[0], len(lines)) == ("x,rating,estimate,lower,upper", 1 + 4 * len(table))


def test_one_failure_leaves_the_median_life_open():
    life = np.sort(1000 * np.random.default_rng(101).weibull(1.5, 200))
    stop = life[:2].mean()
    data = {"t": np.minimum(life, stop), "side": np.where(life > stop, "right", "none")}
    with pytest.warns(cosreg.CosregWarning, match="only 1 of its rows not censored"):
        model = cosreg.Model("t ~ 1", data, family="weibull", censored="side")
    median = fit(model, chains=2, draws=400).predict(quantile=0.5).iloc[0]
    assert median["lower"] < 783 < median["upper"]


def test_a_tweedie_of_whole_numbers_keeps_its_power_from_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = {"x": x, "y": rng.poisson(np.exp(0.3 + 0.5 * x) * rng.gamma(2, 0.5, 300))}
    means = fit(cosreg.Model("y ~ x", data, family="tweedie"), "vb").summary()["mean"]
    assert 1.15 < means["power"] < 1.4
    assert means["x"] == pytest.approx(0.5, abs=0.12)


def test_an_interval_from_zero_holds_no_zeros():
    rng = np.random.default_rng(0)
    y = rng.gamma(2, 1, 2000) * (rng.random(2000) > 0.3)
    small, options = (y > 0) & (y < 1), {"family": "gamma", "zero": "1", "censored": "side"}
    data = pd.DataFrame({"y": y * ~small, "end": 1.0, "side": np.where(small, "interval", "none")})
    result = fit(cosreg.Model("y ~ 1", data, upper="end", **options), "vb")
    positive = result.probability(data[:1], above=0)["estimate"].item()
    assert positive == pytest.approx(np.mean(y > 0), abs=0.005)
    assert result.summary().loc["alpha", "mean"] == pytest.approx(2, abs=0.2)
    data = data.assign(y=np.where(small, 1, y), side=np.where(small, "left", "none"))
    with pytest.warns(cosreg.CosregWarning, match="count as possible zeros"):
        cosreg.Model("y ~ 1", data, **options)


def test_many_ordinal_levels_have_the_posterior_of_the_sampler():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = {"x": x, "y": np.searchsorted(np.linspace(-3, 3, 7), x + rng.logistic(size=400))}
    model = cosreg.Model("y ~ x", data, family="ordinal")
    sampled, rough = (fit(model, method, chains=2).summary() for method in ("auto", "vb"))
    assert (abs(rough["mean"] - sampled["mean"]) < 0.25 * sampled["sd"]).all()
    np.testing.assert_allclose(rough["sd"], sampled["sd"], rtol=0.15)
