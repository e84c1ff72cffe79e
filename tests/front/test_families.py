import numpy as np
import pytest
from cases import quick, wave
from scipy import optimize, stats

import cosreg
from cosreg import Model
from cosreg.models.families.probit import Probit
from cosreg.samplers.planning.obstacles import choose_method
from cosreg.samplers.pymc.compatibility import import_arviz
from cosreg.samplers.specification import specification_of


@pytest.mark.parametrize("eta", [-40.0, -3.0, -0.31, 0.0, 2.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_probit_latent_is_a_truncated_normal_far_into_the_tail(eta, sign):
    latent, y = np.empty(20_000), np.full(20_000, (1 + sign) / 2)
    rng, ones = np.random.default_rng(0), np.ones(20_000)
    Probit.draw_latents(rng, y, sign * eta * ones, ones, 1.0, 0.0, latent, np.empty(20_000))
    assert stats.kstest(sign * latent, stats.truncnorm(-eta, np.inf, eta).cdf).pvalue > 0.001
    assert Probit().log_density(y[0], {"eta": sign * eta, "scale": 1}) == pytest.approx(
        stats.norm.logcdf(eta)
    )


def test_probit_predicts_diabetes_as_well_as_a_linear_probit(shared):
    train, test = shared("pima_tr"), shared("pima_te")
    fit = Model("type ~ s(glu) + s(bmi) + s(age)", train, family="probit").fit(seed=1)
    assert fit.summary().index.name == "probability that type = Yes"
    p = fit.predict(test, extrapolate="allow")["estimate"]

    def linear_loss(beta, rows):
        eta = beta[0] + rows[["glu", "bmi", "age"]].to_numpy() / 100 @ beta[1:]
        return -stats.norm.logcdf(np.where(rows["type"] == "Yes", eta, -eta)).mean()

    linear = linear_loss(optimize.minimize(linear_loss, np.zeros(4), train).x, test)
    assert -np.log(np.where(test["type"] == "Yes", p, 1 - p)).mean() < 1.03 * linear


def test_union_membership_converges_on_the_defaults(shared):
    model = Model("union ~ s(wage) + education + south", shared("wage_union"), family="probit")
    assert model.fit(seed=1).summary()["r_hat"].max() < 1.01


def test_fractional_probit_weights_need_no_latents():
    model = Model("event ~ x", wave(), family="probit", weights="z")
    assert choose_method(specification_of(model).regression, "auto") == "gibbs"
    with pytest.raises(cosreg.InputError, match="fractional weights"):
        model.fit("textbook")


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_observation_intervals_hold_new_rows(family):
    fit, new = quick("y ~ s(x)", wave(1500), family=family), wave(2000, seed=1)
    band = fit.predict(new, kind="observation", extrapolate="allow")
    assert new["y"].between(band["lower"], band["upper"]).mean() == pytest.approx(0.9, abs=0.04)
    draws = fit.predict_draws(new[:50], kind="observation", seed=1, extrapolate="allow")
    assert np.mean(draws.to_numpy() < band["upper"].to_numpy()[:50]) == pytest.approx(
        0.95, abs=0.03
    )


def test_a_calibrated_quantile_has_no_observation_interval():
    with pytest.raises(cosreg.InputError, match="fit_quantiles"):
        quick("y ~ x", wave()).predict(kind="observation")


def test_loo_prefers_heavy_tails_when_there_are_outliers_and_the_plot_marks_them():
    data = wave()
    data.loc[:4, "y"] += [3, -3, 4, -2.5, 3]
    fits = {family: quick("y ~ s(x)", data, family=family) for family in ("gaussian", "student")}
    az = import_arviz()
    assert az.compare({name: fit.loo() for name, fit in fits.items()}).index[0] == "student"
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "student"
    table = fits["student"].outliers()
    assert set(table.index[:5]) == set(range(5))
    ringed = fits["student"].plot().axes[0].lines[0].get_xdata()
    assert set(ringed) == set(data["x"][table["outlier"]])
