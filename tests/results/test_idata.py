import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import quick, wave
from scipy import stats

import cosreg
from cosreg.diagnostics.problems.convergence import convergence_of
from cosreg.samplers.pymc.compatibility import add_group, dataset, datasets, import_arviz

QUICK = {"draws": 500, "chains": 2, "cores": 1, "seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(0)
    x, precision = rng.uniform(size=40), np.tile([1.0, 25.0], 20)
    return {"x": x, "p": precision, "y": np.exp(1 + x + rng.normal(size=40) / np.sqrt(precision))}


def test_both_predictives_match_the_conjugate_closed_forms(line):
    prior = cosreg.NormalGamma([1, 2], [4, 9], 12, 6)
    model = cosreg.Model("log(y) ~ x", line, family="gaussian", priors=prior, precisions="p")
    fit = model.fit("exact", **QUICK)
    idata = fit.extend_idata("prior", "posterior_predictive", "log_likelihood", seed=1)
    assert idata is fit.idata
    np.testing.assert_allclose(idata.observed_data["log(y)"], np.log(line["y"]))
    assert idata.log_likelihood["log(y)"].shape == (2, 500, 40)
    for group, known in ("prior_predictive", prior), ("posterior_predictive", fit.parameters):
        precision = np.diag(known.precision) if known is prior else known.precision
        for row in 0, 1:
            w = np.array([1, line["x"][row]])
            variance = (
                known.eta / known.d * (1 / line["p"][row] + w @ np.linalg.solve(precision, w))
            )
            exact = stats.t(known.d, w @ known.mean, np.sqrt(variance))
            drawn = idata[group]["log(y)"].to_numpy()[..., row].ravel()
            assert stats.kstest(drawn, exact.cdf).pvalue > 0.002


def test_a_seed_fixes_each_group_whatever_else_is_asked_for(line):
    fit = cosreg.Model("I(y > 4) ~ x", line, family="probit", weights="p").fit("vb", **QUICK)

    def drawn(*groups, seed):
        return dataset(fit.extend_idata(*groups, seed=seed), "posterior_predictive")

    first = drawn("posterior_predictive", seed=1)
    assert first.equals(drawn("prior", "posterior_predictive", seed=1))
    assert not first.equals(drawn("posterior_predictive", seed=2))
    (values,) = first.values()
    assert values.dtype.kind == "i"
    np.testing.assert_allclose(values.mean(["chain", "draw"]), fit.predict()["estimate"], atol=0.07)


def test_a_calibrated_fit_has_a_prior_and_no_predictive(mcycle):
    fit = cosreg.Model("accel ~ s(times)", mcycle).fit("vb", **QUICK)
    with pytest.raises(cosreg.InputError, match="check_quantile"):
        fit.extend_idata("log_likelihood", "posterior_predictive")
    with pytest.warns(cosreg.CosregWarning, match="without prior_predictive"):
        fit.extend_idata("prior", seed=1)
    assert set(datasets(fit.idata)) == {"posterior", "observed_data", "constant_data", "prior"}
    gamma = fit.idata.prior["gamma_times"].to_numpy().ravel()
    assert stats.kstest(gamma, stats.expon(scale=2).cdf).pvalue > 0.002
    for groups in (), ("posterior",), (["prior"],):
        with pytest.raises(cosreg.InputError, match="group"):
            fit.extend_idata(*groups)


def assert_same_groups(fit, other):
    own, others = datasets(fit.idata), datasets(other.idata)
    assert own.keys() == others.keys()
    for name, group in own.items():
        xr.testing.assert_equal(group, others[name])


def test_additions_survive_saving_twice(line, tmp_path):
    fit, path = cosreg.Model("y ~ x", line, family="gaussian").fit(**QUICK), tmp_path / "fit.nc"
    fit.extend_idata("posterior_predictive", "log_likelihood", seed=1)
    fit.idata.posterior["sd"] = np.sqrt(fit.idata.posterior["sigma2"])
    add_group(fit.idata, "constant_data", xr.Dataset({"dose": 2.0, "site": ("k", ["a", "b"])}))
    fit.save(path)
    cosreg.load(path).save(path)
    assert_same_groups(fit, cosreg.load(path))

    add_group(fit.idata, "predictions", xr.Dataset({"z": 1}, attrs={"bad": {}}))
    with pytest.raises(cosreg.InputError, match="added to idata"):
        fit.save(path)
    assert "posterior_predictive" in datasets(cosreg.load(path).idata)


def test_each_level_keeps_its_own_additions(line, tmp_path):
    fits = cosreg.fit_quantiles(
        "y ~ x", line, [0.3, 0.5, 0.7], scale="estimated", method="vb", **QUICK
    )
    fits[0.3].extend_idata("log_likelihood")
    fits[0.7].extend_idata("log_likelihood", "posterior_predictive")
    fits.save(tmp_path / "fits.nc")
    for level, fit in cosreg.load(tmp_path / "fits.nc").items():
        assert_same_groups(fits[level], fit)


def test_changes_to_idata_do_not_reach_the_fit(line):
    fit = cosreg.Model("y ~ x", line, family="gaussian").fit("vb", **QUICK)
    before = fit.predict(), fit.z_scores()
    fit.idata.posterior["beta"].values *= 10
    fit.idata.observed_data["y"].values *= 10
    assert fit.predict().equals(before[0])
    assert fit.z_scores().equals(before[1])


def test_new_observations_are_independent_of_a_fit_with_the_same_seed(line):
    fit = cosreg.Model("y ~ 1", line, family="gaussian").fit("vb", **QUICK)
    curve = fit.predict_draws()[..., 0]
    noise = fit.predict_draws(kind="observation", seed=QUICK["seed"])[..., 0] - curve
    assert abs(xr.corr(curve, noise)) < 0.15


@pytest.mark.filterwarnings("ignore:Estimated shape parameter|The noise varies")
@pytest.mark.parametrize("options", [{}, {"family": "student", "weights": "p"}])
def test_loo_in_pieces_is_loo_of_the_whole(line, options, monkeypatch):
    model = cosreg.Model("log(y) ~ x", line, **options)
    whole, fit = model.fit("vb", **QUICK).loo(), model.fit("vb", **QUICK)
    monkeypatch.setattr("cosreg.fit._MOST_KEPT", 0)
    monkeypatch.setattr("cosreg.results.loo._PIECE", 15_000)
    found = fit.loo()
    assert "log_likelihood" not in datasets(fit.idata)
    assert str(found) == str(whole)
    np.testing.assert_allclose([found.se, *found.pareto_k], [whole.se, *whole.pareto_k], atol=1e-6)
    table = import_arviz().compare({"pieces": found, "whole": whole})
    np.testing.assert_allclose(table["elpd_diff"], 0, atol=1e-6)


def test_a_calibrated_log_likelihood_needs_enough_draws(line):
    fit = cosreg.Model("y ~ x", line).fit("vb", **QUICK | {"draws": 10})
    with pytest.raises(cosreg.InputError, match="at least 50 draws"):
        fit.extend_idata("log_likelihood")


def test_the_predictors_and_eta_are_those_of_the_fitted_rows(tmp_path):
    days = pd.date_range("2024-01-01", periods=200, tz="Asia/Tokyo")
    data = wave().assign(day=days, row=pd.array(range(200), "Int64")).rename(columns={"z": "a/b"})
    data.loc[3, "x"] = np.nan
    formula = "y ~ s(x) + g + s(day, basis=3) + log(`a/b`) + I(row % 7)"
    with pytest.warns(cosreg.CosregWarning):
        fit = quick(formula, data, "vb", family="gaussian", missing="drop")
    constant, kept = dataset(fit.idata, "constant_data"), data.drop(3)
    assert set(constant.data_vars) == {"x", "g", "day", "a|b", "row_"}
    assert list(constant["g"]) == list(kept["g"])
    np.testing.assert_array_equal(constant["x"], kept["x"])
    assert constant["day"][0] == np.datetime64("2023-12-31T15:00")
    np.testing.assert_allclose(fit.extend_idata("eta").posterior["eta"], fit.predict_draws())
    fit.idata.to_netcdf(tmp_path / "idata.nc")
    assert "constant_data" not in fit.__additions__()
    fit.save(tmp_path / "fit.nc")
    assert_same_groups(fit, cosreg.load(tmp_path / "fit.nc"))


def test_what_is_monitored_is_what_is_judged():
    fit = quick("y ~ s(x) + z", wave(), family="gaussian")
    drawn, summary = dataset(fit.monitored, "posterior"), fit.summary()
    assert list(drawn.data_vars) == [*summary.index, *(f"s(x) at {k}0%" for k in range(1, 10))]
    theirs = import_arviz().summary(fit.monitored, round_to="none").loc[summary.index]
    np.testing.assert_allclose(theirs[["mean", "ess_bulk"]], summary[["mean", "ess_bulk"]], 1e-3)


def test_a_large_fit_monitors_its_parameters_and_what_mixes_worst():
    fit = quick("y ~ s(x) + s(z) + s(w)", wave().assign(w=np.arange(200)), family="gaussian")
    kept = set(dataset(fit.monitored, "posterior").data_vars)
    table = convergence_of(fit.__posterior__())
    assert len(table) > len(kept) == 20
    assert kept > {*fit.summary().index, table["r_hat"].idxmax(), table["ess_bulk"].idxmin()}


@pytest.mark.parametrize(
    ("formula", "family", "name", "label"),
    [
        ("power ~ x", "tweedie", "power_", "power"),
        ("rank ~ x", "ordinal", "cut", "cut[1|2]"),
        ("y ~ x + (x | g)", "gaussian", "corr(1, x | g)", "corr(1, x | g)"),
    ],
)
def test_parameters_have_the_names_and_scales_of_the_summary(formula, family, name, label):
    data = wave().assign(power=lambda d: d["event"] * d["z"], rank=np.arange(200) % 3)
    fit = quick(formula, data, "vb", family=family)
    drawn = fit.idata.posterior[name].to_numpy()
    assert drawn.reshape(600, -1)[:, -1].mean() == pytest.approx(fit.summary().loc[label, "mean"])
    if family != "gaussian":
        graph, beta = fit.model.to_pymc(), fit.idata.posterior["beta"].to_numpy()[0, 0]
        found = graph[name].eval({graph["beta"]: beta}, mode="FAST_COMPILE")
        np.testing.assert_allclose(found, drawn[0, 0])


@pytest.mark.slow
def test_the_log_prior_is_the_stated_one_and_raises_no_false_alarm():
    priors = cosreg.Priors(beta_mean=0, beta_cov=100, gamma_rate=2)
    fit = quick("y ~ s(x, linear=False) + z", wave(), family="gaussian", priors=priors)
    idata = fit.extend_idata("log_prior", "log_likelihood")
    drawn, found = idata.posterior, idata.log_prior
    np.testing.assert_allclose(found["beta"], stats.norm.logpdf(drawn["beta"], 0, 10).sum(-1))
    np.testing.assert_allclose(found["gamma_x"], stats.expon.logpdf(drawn["gamma_x"], scale=0.5))
    assert found["theta_x"].shape == drawn["theta_x"].shape
    if not import_arviz().__version__.startswith("0."):
        assert import_arviz().psense_summary(fit.monitored).loc["z", "prior"] < 0.05
