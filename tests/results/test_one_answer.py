"""One thing said in two ways gives one answer, in the units in which it was asked."""

import numpy as np
import pandas as pd
import pytest
from cases import quick, wave

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.results.predictions import centre
from cosreg.sklearn import Regressor

QUICK = {"method": "vb", "draws": 300, "chains": 2, "seed": 1, "progressbar": False, "cores": 1}
LEVELS = np.array([0, 10, 50])
GRADES = pd.CategoricalDtype(["poor", "fair", "good"], ordered=True)


@pytest.fixture(scope="module")
def rated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    rank = np.digitize(2 * x + rng.logistic(size=300), [-1, 1])
    grade = pd.Categorical.from_codes(rank, dtype=GRADES)
    return pd.DataFrame({"x": x, "score": LEVELS[rank], "grade": grade})


def test_tallied_trials_count_as_single_ones():
    x = np.tile(np.linspace(0, 1, 12), 2)
    table = pd.DataFrame({"x": x, "g": np.repeat([*"ab"], 12), "n": (10 + 300 * x**3).astype(int)})
    chance = 1 / (1 + np.exp(-np.sin(5 * x) - (table["g"] == "b") * x))
    table["y"] = np.random.default_rng(0).binomial(table["n"], chance)
    single = table.loc[table.index.repeat(table["n"])]
    single = single.assign(y=single.groupby(level=0).cumcount() < single["y"])
    tallied = quick("y ~ s(x) + g", table, "vb", family="logit", trials="n")
    apart = quick("y ~ s(x) + g", single.reset_index(drop=True), "vb", family="logit")
    for ask in (
        lambda fit: fit.average(by="g").table,
        lambda fit: fit.contrast("x").table,
        lambda fit: fit.slope("x").table,
        lambda fit: fit.effect("s(x)"),
        lambda fit: fit.terms(linear=True)[["size", "edf"]],
    ):
        np.testing.assert_allclose(ask(tallied), ask(apart), rtol=0.01, atol=0.005)
    share = tallied.average(table).table["estimate"].item()
    assert share == pytest.approx(single["y"].mean(), abs=0.003)
    assert f"24 rows of {len(single):,} trials" in repr(tallied)
    with pytest.warns(cosreg.CosregWarning, match="Add 'n' to data"):
        tallied.average(table.drop(columns="n"))


@pytest.mark.parametrize("groups", ["(1 | dose:site)", "(x | dose:site)"])
@pytest.mark.parametrize("unique", [False, True])
def test_rows_keep_groups_that_are_nested_in_the_changed_column(groups, unique):
    rng = np.random.default_rng(0)
    dose, site, x = rng.integers(2, size=200), rng.integers(8, size=200), rng.random(200)
    y = dose + rng.normal(size=(2, 8))[dose, site] + rng.normal(0, 0.3, 200)
    data = {"dose": dose, "site": site + 8 * dose * unique, "x": x, "y": y}
    fit = quick(f"y ~ dose + {groups}", data, "vb", family="gaussian")
    beta = fit.idata.posterior["beta"].sel(term="dose")
    for found in fit.contrast("dose"), fit.slope("dose"):
        np.testing.assert_allclose(found.draws[..., 0], beta, atol=1e-6)


def test_a_site_in_both_arms_has_its_own_effect_in_each():
    data = wave().assign(site=np.arange(200) % 10)
    fit = quick("y ~ g + (1 | site/g)", data, "vb", family="gaussian")
    a, b = (fit.predict_draws(data.assign(g=level)).mean("row") for level in "ab")
    np.testing.assert_allclose(fit.contrast("g").draws.sel(g="b"), b - a, atol=1e-10)
    with pytest.raises(cosreg.InputError, match="only helps to name the groups"):
        quick("y ~ (1 | g:site)", data, "vb", family="gaussian").contrast("g")


@pytest.mark.parametrize(
    ("term", "steep"),
    [
        ("I((x > 0.4) * (x - 0.4))", "x > 0.4"),
        ("I((x > z) * (x - z))", "x > z"),
        ("I(x > 0.4)", None),
        ("I((x > 0.4) * x)", None),
        ("I(((x > 0.2) & (x < 0.6)) * (x - 0.2))", None),
        ("I(x % 0.3)", None),
    ],
)
def test_a_broken_line_has_a_slope_and_a_jump_has_none(term, steep):
    fit = quick(f"y ~ {term}", data := wave(), "vb", family="gaussian")
    if steep:
        exact = fit.summary()["mean"].iloc[1] * data.eval(steep).mean()
        assert fit.slope("x").table["estimate"].item() == pytest.approx(exact, rel=1e-4)
    else:
        with pytest.raises(cosreg.InputError, match="by steps"):
            fit.slope("x")


def test_a_level_among_others_has_its_own_curves():
    fits = cosreg.fit_quantiles("y ~ s(x)", wave(), [0.5, 0.6], **QUICK)
    alone = cosreg.Fit(None, fits[0.5].__posterior__())

    def rises(fit):  # from two calls
        low, high = (fit.predict_draws({"x": [x]}).to_numpy().ravel() for x in (0.2, 0.7))
        return high - low

    np.testing.assert_allclose(np.sort(rises(fits[0.5])), np.sort(rises(alone)))
    assert np.corrcoef(rises(fits[0.5]), rises(fits[0.6]))[0, 1] > 0.7
    both = fits.average({"x": [0.2, 0.7]}, by="x").draws.sel(quantile=0.5).diff("x")
    np.testing.assert_allclose(np.sort(both, None), np.sort(rises(alone)))


@pytest.mark.parametrize(("y", "levels"), [("score", LEVELS), ("grade", GRADES.categories)])
def test_ordinal_centiles_and_observations_are_levels(rated, y, levels):
    fit, new = quick(f"{y} ~ x", rated, "vb", family="ordinal"), {"x": [-2, 0, 2]}
    assert list(fit.predict(new, quantile=0.5)["estimate"]) == list(levels)
    assert list(fit.predict(new, kind="observation").iloc[1]) == list(levels[[1, 0, 2]])
    assert set(fit.predict_draws(new, kind="observation", seed=1).to_numpy().flat) == set(levels)
    (axes,) = fit.plot(quantiles=[0.5]).axes
    assert [tick.get_text() for tick in axes.get_yticklabels()] == list(map(str, levels))


def test_a_regressor_predicts_in_the_units_of_y(rated):
    X, rng = rated[["x"]].assign(n=20), np.random.default_rng(1)
    for y, options in (
        (rated["score"], {"family": "ordinal"}),
        (np.where(rated["score"] > 0, 7, 3), {"family": "logit"}),
        (rng.binomial(20, 1 / (1 + np.exp(-X["x"]))), {"family": "logit", "trials": "n"}),
    ):
        fitted = Regressor("x", **options, **QUICK).fit(X, y)
        found = fitted.predict(X)
        assert found.mean() == pytest.approx(y.mean(), rel=0.03)
        assert fitted.score(X, y) == pytest.approx(1 - np.mean((y - found) ** 2) / np.var(y))
    graded = Regressor("x", family="ordinal", **QUICK).fit(X, rated["grade"])
    assert list(graded.predict(X[:2].assign(x=[-2, 2]))) == ["poor", "good"]


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
def test_a_fold_that_lacks_a_level_scores_the_others_rightly(rated):
    def losses(table):
        return cross_validate(cosreg.Model("grade ~ x", table, family="ordinal"), 2, **QUICK).rows

    rare = rated.assign(grade=rated["grade"].cat.set_categories(["bad", *GRADES.categories]))
    rare.loc[lowest := rated["x"].idxmin(), "grade"] = "bad"
    found, usual = losses(rare)["loss"], losses(rated)["loss"]
    assert np.isfinite(found[lowest])
    assert found.drop(lowest).mean() == pytest.approx(usual.drop(lowest).mean(), abs=0.03)


def test_a_mean_that_a_few_draws_decide_gives_way_to_the_median():
    z = np.random.default_rng(0).normal(size=4000)
    mild, wild = np.exp(z), np.exp(5 * z)
    expected = [mild.mean(), np.median(wild), -np.median(wild)]
    np.testing.assert_allclose(centre(np.array([mild, wild, -wild])), expected)
    data = wave().assign(count=np.random.default_rng(1).poisson(2, 200))
    fit = quick("count ~ x", data, "vb", family="poisson")
    far = {"x": [50.0]}
    median = float(fit.predict_draws(far).median())
    for table in fit.predict(far), fit.predict(far, simultaneous=True), fit.average(far).table:
        assert table["estimate"].item() == pytest.approx(median)


def test_too_many_chances_are_refused():
    fit = quick("y ~ x", wave(), "vb", family="gaussian")
    with pytest.raises(cosreg.InputError, match="the limit is 1e"):
        fit.probability({"x": np.linspace(0, 1, 50_000)}, above=np.arange(1000))


def test_a_plot_holds_other_predictors_where_there_are_data():
    rng = np.random.default_rng(0)
    angle, radius, w = rng.uniform(0, 2 * np.pi, 300), rng.uniform(0.8, 1, 300), rng.random(300)
    data = {"x": radius * np.cos(angle), "z": radius * np.sin(angle), "w": w}
    data["y"] = data["x"] * data["z"] + w + rng.normal(0, 0.2, 300)
    fit = quick("y ~ s(x, z, basis=4) + w", data, "vb", family="gaussian")
    held = fit.plot(terms="w").texts[0].get_text().partition("shown: ")[2].split(", ")
    assert np.hypot(*(float(text.partition("= ")[2]) for text in held)) > 0.7


def test_near_copies_matter_together():
    data = wave().assign(copy=lambda table: table["x"] + table["z"].to_numpy()[::-1] / 500)
    fit = quick("y ~ x + copy + z", data, "vb", family="gaussian")
    terms = fit.terms(linear=True)
    assert list(terms["matters"]) == [True, True, False]
    assert terms.loc["x", "verdict"] == "a clear effect, shared with copy"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_variational_selection_keeps_plain_effects(family):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((300, 3)), columns=[*"abc"])
    eta = 0.5 * np.cos(4 * np.pi * data["a"]) + data["b"]
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    sizes = quick("y ~ s(a) + b + s(c)", data, "vb", family=family, select=True).terms()["size"]
    np.testing.assert_allclose(sizes[["s(a)", "b"]], [0.35, 0.29], atol=0.13)
    assert sizes["s(c)"] < sizes["s(a)"] / 2


@pytest.mark.parametrize("seed", [12, 15])
def test_variational_selection_lets_go_of_doubtful_smooths(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((300, 3)), columns=[*"abc"])
    data["y"] = rng.normal(data["b"])  # by chance an idle smooth has an optimum away from zero
    vb, sampled = (
        quick("y ~ s(a) + b + s(c)", data, method, family="gaussian", select=True).terms()["size"]
        for method in ("vb", "auto")
    )
    assert vb[["s(a)", "s(c)"]].sum() < 2.1 * sampled[["s(a)", "s(c)"]].sum()


@pytest.mark.parametrize("term", ['s(x, g, bs="fs")', "s(x, g)"])
def test_a_curve_for_each_group_is_advised_as_one(term):
    with pytest.raises(cosreg.InputError, match=r"\(s\(x\) \| g\)"):
        cosreg.Model(f"y ~ {term}", wave())
