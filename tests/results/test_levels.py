"""Several levels as one distribution; scores; and the questions over all rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import cosreg
from cosreg.results.interpolation import Interpolated

LEVELS = np.arange(1, 20) / 20
QUICK = {"method": "vb", "seed": 1, "draws": 500, "chains": 2, "progressbar": False}
NEW = pd.DataFrame({"x": [0.2, 0.8], "t": [0, 1]})


def truth(table):
    return stats.norm(2 * table["x"] + 0.5 * table["t"], 0.5 + 0.5 * table["t"])


def simulated(rows, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(rows), "t": rng.integers(2, size=rows)})
    y = truth(table).rvs(random_state=rng)
    return table.assign(y=y, amount=np.exp(y))


TABLE, HELD = simulated(3000, 0), simulated(2000, 1)


def marginal(distribution, level):
    return optimize.brentq(lambda y: distribution.cdf(y).mean() - level, -9, 9)


@pytest.fixture(scope="module")
def fits():
    return cosreg.fit_quantiles("y ~ x + t", TABLE, LEVELS, **QUICK)


@pytest.fixture(scope="module")
def normal():
    return cosreg.Model("y ~ x + t", TABLE, family="gaussian", spread="t").fit(**QUICK)


@pytest.fixture(params=["fits", "normal"])
def either(request):
    return request.getfixturevalue(request.param)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sets(st.integers(1, 99), min_size=2, max_size=9), st.integers(0, 99))
def test_interpolation_rises_passes_through_its_levels_and_inverts(percents, seed):
    levels, rng = np.array(sorted(percents)) / 100, np.random.default_rng(seed)
    joined = Interpolated(levels, curves := rng.normal(size=(4, len(levels))))
    np.testing.assert_allclose(joined.ppf(levels), np.sort(curves), atol=1e-9)
    assert (np.diff(joined.ppf(np.linspace(1e-6, 1 - 1e-6, 300))) > 0).all()
    asked = rng.random((4, 1))
    np.testing.assert_allclose(joined.cdf(joined.ppf(asked)), asked, atol=1e-9)


def test_a_logistic_distribution_is_met_exactly_with_its_tails_and_density():
    levels, y = np.array([0.1, 0.4, 0.8]), np.array([[-7.0], [0.3], [9.0]])
    joined = Interpolated(levels, np.tile(stats.logistic.ppf(levels), (3, 1)))
    np.testing.assert_allclose(joined.sf(y), stats.logistic.sf(y))
    np.testing.assert_allclose(joined.gradient(y).sum(axis=1), stats.logistic.pdf(y[:, 0]))


def test_tied_levels_are_a_point_mass():
    joined = Interpolated(np.array([0.1, 0.5, 0.9]), np.tile([0.0, 0.0, 2.0], (2, 1)))
    np.testing.assert_allclose(joined.cdf(np.array([[-1e-9], [0.0]]))[:, 0], [0, 0.5], atol=1e-12)


def test_any_levels_and_chances_are_near_the_truth(either):
    found = either.predict(NEW, quantile=[0.62, 0.33])
    assert list(found) == [0.62, 0.33]
    np.testing.assert_allclose(found, truth(NEW).ppf([[0.62], [0.33]]).T, atol=0.08)
    chances = either.probability(NEW, above=[0.9, 1.1])
    errors = chances["estimate"] - truth(NEW).sf([[0.9], [1.1]]).T.ravel()
    assert (errors.abs() < chances["upper"] - chances["lower"]).all()


def test_a_chance_undoes_a_quantile_and_its_band(fits):
    band = fits[0.7].predict(NEW[:1]).iloc[0]
    found = fits.probability(NEW[:1], above=band[["upper", "estimate", "lower"]].tolist())
    assert np.diag(found[["upper", "estimate", "lower"]]) == pytest.approx([0.3] * 3)


def test_new_observations_have_the_fitted_quantiles(fits):
    drawn = fits.predict_draws(HELD[:100], kind="observation", seed=0).to_numpy()
    below = (drawn[..., None] < fits.predict(HELD[:100]).to_numpy()).mean(axis=(0, 1, 2))
    np.testing.assert_allclose(below, LEVELS, atol=4 * 0.5 / np.sqrt(drawn.size))
    assert fits.predict_draws(NEW).dims == ("chain", "draw", "row", "quantile")


def test_an_answer_from_a_tail_or_a_gap_says_which_levels_to_add(fits):
    with pytest.warns(cosreg.CosregWarning, match=r"exponential tail.*such as 0\.99"):
        fits.predict(NEW, quantile=0.99)
    with pytest.warns(cosreg.CosregWarning, match="1 of 2 chances rest"):
        fits.probability(NEW, above=2.5)
    with pytest.raises(cosreg.InputError, match="rests mostly"):
        fits.average(marginal=0.999, extrapolate="raise")
    few = cosreg.quantiles.QuantileFits({level: fits[level] for level in (0.1, 0.5, 0.9)})
    with pytest.warns(cosreg.CosregWarning, match=r"between 0\.1 and 0\.5,.* Add 0\.3 in"):
        few.predict(NEW, quantile=[0.2, 0.9])
    with pytest.raises(cosreg.InputError, match=r"at least 3 levels.* Add 0\.05, 0\.25, 0\.75"):
        cosreg.quantiles.QuantileFits({0.5: fits[0.5]}).contrast("t", marginal=[0.5])


def test_scores_have_their_usual_definitions(fits, normal):
    spread = np.exp(normal.summary()["mean"].filter(like="spread") @ [np.ones(len(HELD)), HELD.t])
    z = (HELD["y"] - normal.predict(HELD)["estimate"]) / spread
    crps = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = crps.mean(), np.mean(np.log(spread) - stats.norm.logpdf(z)), np.mean(z.abs() < 1.645)
    assert normal.score(HELD).tolist() == pytest.approx(expected, rel=0.005)

    residuals, found = HELD[["y"]].to_numpy() - fits.predict(HELD).to_numpy(), fits.score(HELD)
    losses = residuals * (LEVELS - (residuals < 0))
    assert found["pinball"] == pytest.approx(losses.mean())
    assert found["coverage"] == pytest.approx(np.mean(residuals[:, 0] * residuals[:, -1] <= 0))
    assert found["crps"] == pytest.approx(crps.mean(), rel=0.01)
    assert fits[0.9].score(HELD)["pinball"] == pytest.approx(losses[:, -2].mean())


def test_an_event_is_scored_by_its_chance_and_rows_by_their_weights():
    table = TABLE[:300].assign(high=TABLE["y"] > 1, w=1 + np.arange(300) % 3)
    fit = cosreg.Model("high ~ x", table, family="logit", weights="w").fit(**QUICK)
    missed = np.abs(table["high"] - fit.predict(table)["estimate"])
    expected = np.average([-np.log1p(-missed), missed**2], axis=1, weights=table["w"])
    assert fit.score(table)[["log_loss", "brier"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("response", ["log(amount)", "I(-log(amount))"])
def test_a_transformed_response_is_answered_in_its_own_units(fits, normal, response):
    levels = cosreg.fit_quantiles(f"{response} ~ x + t", TABLE, LEVELS, **QUICK)
    family = cosreg.Model(f"{response} ~ x + t", TABLE, family="gaussian", spread="t").fit(**QUICK)
    for plain, own in (fits, levels), (normal, family):
        found = [fit.predict(NEW, quantile=[0.33]) for fit in (own, plain)]
        np.testing.assert_allclose(np.log(found[0]), found[1], atol=0.01)
        found = [fit.average(marginal=[0.2]).table.iloc[:, :3] for fit in (own, plain)]
        np.testing.assert_allclose(np.log(found[0]), found[1], atol=0.01)
        chances = [fit.average(above=y).table for fit, y in ((own, np.exp(2)), (plain, 2))]
        np.testing.assert_allclose(*chances, atol=0.003)
    assert levels.score(HELD)["crps"] == pytest.approx(family.score(HELD)["crps"], rel=0.01)
    jacobian = family.score(HELD)["log_loss"] - normal.score(HELD)["log_loss"]
    assert jacobian == pytest.approx(HELD["y"].mean(), abs=0.002)


def test_marginal_effects_and_chances_are_those_of_the_mixtures(either):
    arms = [truth(TABLE.assign(t=t)) for t in (0, 1)]
    expected = [marginal(arms[1], p) - marginal(arms[0], p) for p in (0.1, 0.5, 0.9)]
    expected += [arms[1].sf(2).mean() - arms[0].sf(2).mean(), 2 * truth(TABLE).pdf(2).mean()]
    asked = (
        either.contrast("t", marginal=[0.1, 0.5, 0.9]),
        either.contrast("t", above=2),
        either.slope("x", above=2),
    )
    drawn = np.hstack([each.draws.to_numpy().reshape(1000, -1) for each in asked])
    assert (np.abs(drawn.mean(axis=0) - expected) < 3 * drawn.std(axis=0)).all()
    assert asked[0].difference(quantile=(0.1, 0.9)).table["prob_positive"].item() == 1


def test_each_draw_of_a_familys_marginal_quantile_solves_its_own_mixture(normal):
    rows = TABLE[:60]
    beta = normal.idata.posterior["beta"].sel(chain=0, draw=slice(0, 19))
    spreads = np.exp(beta[:, 3:].to_numpy() @ [np.ones(60), rows.t])
    each = zip(normal.predict_draws(rows).to_numpy()[0], spreads, strict=False)
    expected = [marginal(stats.norm(*own), 0.8) for own in each]
    found = normal.average(rows, marginal=0.8).draws.to_numpy()[0, :20, 0]
    np.testing.assert_allclose(found, expected, atol=0.05 * np.std(expected))


def test_the_levels_errors_are_joined_as_the_sampling_distribution_has_them(fits):
    """By the limiting covariance of the weighted quantile regression process."""
    below = truth(TABLE).cdf(1.5)
    x = np.column_stack([np.ones(len(TABLE)), TABLE.x, TABLE.t]) / truth(TABLE).std()[:, None]
    bridge = np.minimum.outer(below, below) - np.outer(below, below)
    expected = np.sqrt(np.trace(np.linalg.solve(x.T @ x, x.T @ bridge @ x))) / len(TABLE)
    assert float(fits.average(above=1.5).draws.std()) == pytest.approx(expected, rel=0.1)


def test_each_cell_has_its_own_marginal_quantiles(either):
    together = either.average(by="t", marginal=[0.3, 0.6]).table
    alone = either.average(TABLE[TABLE.t == 1], marginal=[0.3, 0.6]).table
    np.testing.assert_allclose(together.loc[1], alone, atol=1e-3)


def test_a_counts_marginal_quantiles_are_counts():
    table = TABLE.assign(k=np.random.default_rng(0).poisson(np.exp(3 * TABLE.x)))
    fit = cosreg.Model("k ~ x", table, family="poisson").fit(**QUICK)
    drawn = fit.average(marginal=[0.02, 0.5, 0.9]).draws.to_numpy()
    assert not (drawn % 1).any()
    assert np.median(drawn, axis=(0, 1)) == pytest.approx(table.k.quantile([0.02, 0.5, 0.9]), abs=1)


def test_the_population_of_groups_has_its_own_chances():
    rng = np.random.default_rng(0)
    table = TABLE[:600].assign(g=np.arange(600) % 30)
    table["y"] += rng.normal(size=30)[table.g]
    fit = cosreg.Model("y ~ x + (1 | g)", table, family="gaussian").fit(**QUICK)
    drawn = fit.predict_draws(table[:100], kind="observation", groups="population", seed=0)
    found = fit.average(table[:100], above=3, groups="population").table["estimate"].item()
    assert found == pytest.approx(float((drawn > 3).mean()), abs=0.005)


def test_questions_that_cannot_be_asked_together_are_refused(fits):
    with pytest.raises(cosreg.InputError, match="above and marginal"):
        fits.average(above=1, marginal=[0.5])
    with pytest.raises(cosreg.InputError, match="marginal takes the levels"):
        fits.average(marginal=True)
    with pytest.raises(cosreg.InputError, match="Use fit_quantiles"):
        fits[0.5].average(above=1)


def test_many_levels_print_in_a_hundred_columns_and_plot_as_a_fan(fits):
    assert max(map(len, str(fits).splitlines())) <= 100
    assert "19 quantiles from 0.05 to 0.95" in str(fits)
    (axes,) = fits.plot(terms="x").axes
    assert (len(axes.lines), len(axes.collections)) == (1, 1 + 9)


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
def test_a_new_groups_effect_widens_its_distribution():
    table = TABLE[:800].assign(g=np.arange(800) % 40)
    table["y"] += 2 * np.random.default_rng(0).normal(size=40)[table.g]
    fits = cosreg.fit_quantiles("y ~ x + t + (1 | g)", table, LEVELS[::3], **QUICK)
    new = table.assign(g=table.g + 100)
    drawn = fits.predict_draws(new, kind="observation", seed=0).to_numpy()
    found = fits.average(new, above=4).table, fits.probability(new, above=4)
    assert [own["estimate"].mean() for own in found] == pytest.approx(
        [(drawn > 4).mean()] * 2, abs=0.003
    )
    quantiles = fits.average(new, marginal=[0.1, 0.9]).table["estimate"]
    np.testing.assert_allclose(quantiles, np.quantile(drawn, [0.1, 0.9]), atol=0.15)
    assert fits.score(new)["coverage"] == pytest.approx(0.9, abs=0.05)


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
def test_a_tie_is_not_above_itself():
    table = TABLE.assign(k=np.random.default_rng(0).poisson(0.4, len(TABLE)))
    fits = cosreg.fit_quantiles("k ~ x", table, LEVELS, **QUICK)
    with pytest.warns(cosreg.CosregWarning, match=r"equal 0, .* I\(k > 0\)"):
        found = fits.average(above=0).table["estimate"].item()
    assert found == pytest.approx((table.k > 0).mean(), abs=0.03)


def test_a_score_says_which_rows_it_leaves_out_and_when_it_means_nothing(fits):
    with pytest.warns(cosreg.CosregWarning, match="not scored"):
        found = fits.score(HELD.assign(x=HELD.x.where(HELD.index > 4)))
    pd.testing.assert_series_equal(found, fits.score(HELD[5:]))
    inverse = cosreg.fit_quantiles("I(1 / amount) ~ t", TABLE[:300], LEVELS[::9], **QUICK)
    with pytest.warns(cosreg.CosregWarning, match="values that no amount gives"):
        inverse.score(HELD[:50])
