import numpy as np
import pytest
from cases import quick, wave

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.samplers.pymc.compatibility import import_arviz


@pytest.fixture(scope="module")
def fit(mcycle):
    return cosreg.Model("accel ~ s(times)", mcycle, quantile=0.9).fit(seed=1)


def test_predict_gives_the_quantile(fit, mcycle):
    assert 0.86 < np.mean(mcycle["accel"] <= fit.predict()["estimate"]) < 0.97


def test_predict_summarises_predict_draws_on_the_rows_index(fit, mcycle):
    rows = mcycle.iloc[[90, 3, 40]].set_axis(["c", "a", "a"])
    bands, draws = fit.predict(rows, prob=0.8), fit.predict_draws(rows)
    assert list(bands.index) == list(draws["row"].to_numpy()) == ["c", "a", "a"]
    np.testing.assert_allclose(bands["estimate"], draws.mean(["chain", "draw"]))
    np.testing.assert_allclose(
        bands[["lower", "upper"]].T, draws.quantile([0.1, 0.9], ["chain", "draw"])
    )


def test_arviz_takes_the_result(fit):
    az = import_arviz()
    table = az.summary(fit.idata, var_names=["beta", "gamma_times"], round_to=6)
    assert table.loc["beta[times]", "mean"] == pytest.approx(
        fit.summary().loc["times", "mean"], abs=1e-5
    )
    assert fit.idata.posterior["theta_times"].shape[:2] == (4, 1000)
    posterior_plot = az.plot_posterior if az.__version__.startswith("0.") else az.plot_dist
    for plot in (az.plot_trace, posterior_plot):
        assert plot(fit.idata, var_names=["beta", "tau2_times"]) is not None


def test_a_printed_model_shows_its_priors():
    priors = cosreg.Priors(beta_mean=2, beta_cov=9, tau2=(3, 4), gamma_rate=5)
    text = repr(cosreg.Model("y ~ s(x, basis=7)", wave(), priors=priors))
    for part in ("mean 2, sd 3", "7 cosines", "InverseGamma(3, 4)", "rate 5", "calibrated"):
        assert part in text


def test_the_plot_draws_the_prediction_in_a_panel_for_each_predictor(fit):
    x, y = fit.plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, fit.predict({"times": x})["estimate"])
    figure = quick("y ~ s(x) + z + g", wave()).plot()
    assert [axes.get_xlabel() for axes in figure.axes] == ["x", "z", "g"]


def test_quantiles_never_cross_even_where_the_fits_do():
    fits = cosreg.fit_quantiles("y ~ s(x)", wave(60), [0.51, 0.49, 0.5], seed=1)
    grid = {"x": np.linspace(-3, 4, 200)}
    separate = np.array(
        [fit.predict(grid, extrapolate="allow")["estimate"] for fit in fits.values()]
    ).T
    together = fits.predict(grid, extrapolate="allow")
    assert (np.diff(separate) < 0).any()
    assert list(together.columns) == [0.49, 0.5, 0.51]
    np.testing.assert_allclose(together, np.sort(separate), atol=1e-9)
    assert fits.summary().loc[0.5].equals(fits[0.5].summary())


def test_adjusted_points_keep_their_place_among_the_curves():
    data = wave(400)
    data["y"] *= np.where(data["g"] == "a", 5, 1)
    fits = cosreg.fit_quantiles("y ~ x + g", data, [0.1, 0.9], method="vb", seed=1)
    figure = fits.plot()
    x, y = figure.axes[0].collections[0].get_offsets().T
    own = fits.predict(data)
    for level, line in zip(fits, figure.axes[0].lines, strict=True):
        np.testing.assert_array_equal(y < np.interp(x, *line.get_data()), data["y"] < own[level])


def test_the_legend_names_each_level_and_each_curve_once():
    fits = cosreg.fit_quantiles("y ~ s(x, by=g)", wave(), [0.3, 0.7], method="vb", seed=1)
    entries = [text.get_text() for text in fits.plot().legends[0].texts]
    assert entries == ["0.3 quantile", "0.7 quantile", "g = a", "g = b", "g = c"]


def test_levels_from_arange_are_found_by_their_round_values():
    levels = np.arange(0.1, 0.4, 0.1)[:3]
    fits = cosreg.fit_quantiles("y ~ x", wave(), levels, method="vb", seed=1)
    assert list(fits) == [0.1, 0.2, 0.3]
    assert fits[levels[2]] is fits[0.3]


@pytest.mark.slow
def test_loo_of_calibrated_fits_follows_the_held_out_loss():
    data = wave(300)
    data["y"] = 2 * data["x"] + np.random.default_rng(1).normal(0, 0.1 + data["x"])
    for formula in ("y ~ 1", "y ~ x", "y ~ x + z + g"):
        model = cosreg.Model(formula, data, quantile=0.8)
        result = quick(formula, data, quantile=0.8).loo()
        score = result.elpd if hasattr(result, "elpd") else result.elpd_loo
        loss = cross_validate(model, 10, method="vb", seed=1).loss
        assert score / len(data) == pytest.approx(np.log(0.8 * 0.2 / loss) - 1, abs=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_rows_that_terms_samples_owe_nothing_to_a_users_seed(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 10_000)
    curve = 0.3 * np.maximum(x - 5, 0) ** 2
    data = {"x": x, "y": curve + rng.normal(size=len(x))}
    row = quick("y ~ s(x)", data, "vb", family="gaussian").terms().iloc[0]
    assert row["curved"]
    assert row["size"] == pytest.approx(curve.std(), abs=0.1)


def test_terms_takes_weights_as_repeated_rows():
    data = wave(300).assign(w=np.tile([1, 5, 60], 100))
    weighted = quick("y ~ s(x)", data, "vb", scale=0.1, weights="w").terms().iloc[0]
    repeated = quick("y ~ s(x)", data.loc[data.index.repeat(data["w"])], "vb", scale=0.1).terms()
    assert weighted["size"] == pytest.approx(repeated["size"].item(), rel=0.01)
    assert weighted["edf"] == pytest.approx(repeated["edf"].item(), rel=0.1)
