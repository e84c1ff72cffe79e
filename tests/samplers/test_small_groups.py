import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import cosreg
from cosreg.samplers.calibration.deconvolution import deconvolve
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of


def table(sizes, seed=1):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.random(len(g))
    centre = 2 * x + rng.standard_normal(len(sizes))[g]
    return {"x": x, "g": g, "y": centre + rng.standard_normal(len(g))}, centre


def model_of(data, level, formula="y ~ x + (1 | g)"):
    return cosreg.Model(formula, data, quantile=level)


def test_deconvolution_removes_the_errors():
    rng = np.random.default_rng(1)
    noise, blur = (rng.gamma(3, size=5000) - 3) / 3**0.5, rng.uniform(0.1, 0.6, 5000)
    seen = noise + rng.normal(0, np.sqrt(blur))
    levels = np.array([0.05, 0.5, 0.95])
    found = deconvolve(seen, blur, np.ones(5000)).quantiles(levels)
    assert np.abs(found - np.quantile(noise, levels)).max() < 0.12
    assert np.abs(np.quantile(seen, levels) - np.quantile(noise, levels)).max() > 0.25


@pytest.mark.parametrize("level", [0.05, 0.95])
def test_small_groups_keep_their_variance_and_their_level(level):
    data, centre = table([3] * 300)
    fit = model_of(data, level).fit(seed=1, chains=2, cores=1, progressbar=False)
    band, truth = fit.predict(), centre + stats.norm.ppf(level)
    assert 0.82 < np.mean((band.lower < truth) & (truth < band.upper)) < 0.96
    assert abs(np.mean(band.estimate - truth)) < 0.2
    assert 0.7 < fit.summary().loc["tau2_g", "mean"] < 1.3


def test_borrowing_fades_as_groups_grow():
    def regression(sizes):
        return specification_of(model_of(table(sizes)[0], 0.9)).regression

    shares = regression([4] * 40 + [25, 200]).shares
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    assert shares[0, 0] < 0.05 < shares[0, 160] < 0.9 < shares[0, -1]
    assert regression([60] * 5).shares is None


def test_a_quantile_follows_noise_that_changes_shape():
    data, centre = table([5] * 600)
    rng, side = np.random.default_rng(2), np.where(data["x"] > 0.5, 1.0, -1.0)
    data |= {"side": side, "y": centre + side * (rng.standard_exponential(3000) - 1)}
    model = model_of(data, 0.95, "y ~ x + side + (1 | g)")
    fit = model.fit(method="vb", seed=1, progressbar=False)
    slope = fit.idata.posterior["beta"].sel(term="side").mean()
    half_gap = (stats.expon.ppf(0.95) + stats.expon.ppf(0.05) - 2) / 2
    assert slope == pytest.approx(half_gap, abs=0.17)


def test_the_graph_the_rows_and_a_saved_fit_have_one_likelihood(tmp_path):
    model = model_of(table([2, 3, 20] * 6)[0], 0.9)
    fit = model.fit(method="vb", seed=1, progressbar=False)
    fit.save(tmp_path / "fit.nc")
    posterior = posterior_of(cosreg.load(tmp_path / "fit.nc"))
    regression, draw = posterior.regression, {k: v[:1] for k, v in posterior.draws.items()}
    total = regression.log_likelihood(draw).sum()

    rows = regression.likelihood_rows()
    eta = regression.linear_predictor(regression.covariates, draw)[rows.origin, 0]
    at = {"eta": eta, "scale": regression.row_scale[rows.origin]}
    assert rows.weights @ regression.family.log_density(rows.y, at) == pytest.approx(total)

    graph = model.to_pymc()
    density = pm.logp(graph["y"], regression.y).sum()
    point = {graph[name]: draw[name][0] for name in ("beta", "alpha_g")}
    assert density.eval(point, mode="FAST_COMPILE") == pytest.approx(total)


def test_the_typical_groups_band_allows_for_the_error_that_all_groups_share():
    grid, held = pd.DataFrame({"x": np.linspace(0.05, 0.95, 10)}), []
    for seed in range(8):
        data = table([2] * 300, seed)[0]
        fit = model_of(data, 0.95, "y ~ s(x) + (1 | g)").fit("vb", seed=1, progressbar=False)
        band = fit.predict(grid, groups="typical")
        held.append((2 * grid["x"] + stats.norm.ppf(0.95)).between(band.lower, band.upper).mean())
    assert np.mean(held) > 0.85
