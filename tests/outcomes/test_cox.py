"""Proportional hazards and delayed entry, against the partial likelihood and Kaplan-Meier."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import assert_same_distribution, fit, quantities
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import cosreg
from cosreg.samplers.gaussian.quadratic import regress_slopes, row_slopes
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

COX = {"family": "cox", "event": "died"}


def trial(rows=800, seed=0, end=6.0):
    """The hazard falls and then rises, as no Weibull's does."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "arm": rng.integers(2, size=rows)})
    hazard = rng.exponential(size=rows) / np.exp(0.6 * data["x"] - 0.5 * data["arm"])
    grid = np.linspace(0, 30, 3000)
    times = np.interp(hazard, 0.3 * np.sqrt(grid) + (grid / 6) ** 4, grid)
    limits = np.minimum(rng.exponential(15, rows), end)
    return data.assign(t=np.minimum(times, limits), died=times <= limits, true=times)


def late(rows=1500):
    """Those with a high x enter later, so that a fit which ignores it is far off."""
    data = trial(rows)
    data["start"] = np.random.default_rng(1).uniform(0, 2, rows) * (1 + (data["x"] > 0))
    return data.query("t > start")


@pytest.mark.parametrize("kind", ["plain", "tied", "late"])
def test_the_coefficients_are_those_of_the_partial_likelihood(kind):
    data, entry = (late(), "start") if kind == "late" else (trial(3000), None)
    data = data.assign(t=np.ceil(data["t"])) if kind == "tied" else data
    found = fit(cosreg.Model("t ~ x + arm", data, entry=entry, **COX)).summary().loc[["x", "arm"]]
    given = data["t"], data[["x", "arm"]], data["died"], entry and data[entry]
    peer = PHReg(*given, ties="efron").fit()
    assert np.abs((found["mean"] - peer.params) / peer.bse).max() < (0.7 if kind == "tied" else 0.3)
    np.testing.assert_allclose(found["sd"], peer.bse, rtol=0.15)


def test_without_predictors_the_curve_is_kaplan_and_meier_s():
    data = trial()
    peer = SurvfuncRight(data["t"], data["died"])
    found = fit(cosreg.Model("t ~ 1", data, **COX)).probability(data[:1], above=peer.surv_times)
    assert np.abs(found["estimate"].to_numpy() - peer.surv_prob).max() < 0.02
    widths = (found["upper"] - found["lower"]).to_numpy() / (3.29 * peer.surv_prob_se)
    assert 0.85 < np.median(widths) < 1.15


@pytest.fixture(scope="module")
def short():
    data = trial(end=2.5)
    return data, fit(cosreg.Model("t ~ x + arm", data, **COX))


def test_hazards_are_relative_to_the_average_row_and_are_printed_as_ratios(short):
    data, found = short
    logs = np.log(found.predict_draws(data))
    assert np.abs(logs.mean("row")).max() < 1e-9
    ratio = np.exp(found.summary().loc["arm", "mean"])
    assert f"{ratio:.2f} (" in str(found).partition("Hazard ratios")[2]
    assert "Kaplan-Meier" in [t.get_text() for t in found.plot().axes[0].get_legend().get_texts()]


def test_a_median_that_is_not_reached_is_not_invented(short):
    _, found = short
    rows = pd.DataFrame({"x": [2.0, -2.0], "arm": 0})
    with pytest.warns(cosreg.CosregWarning, match="follow-up ends at 2.5"):
        medians = found.predict(rows, quantile=0.5)["estimate"]
    assert medians[1] == np.inf
    assert found.probability(rows[:1], above=medians[0])["estimate"][0] == pytest.approx(0.5, 0.03)
    with pytest.warns(cosreg.CosregWarning, match="does not reach"):
        assert found.average(marginal=0.8).table["estimate"].item() == np.inf


def test_a_contrast_of_survival_is_the_true_standardised_difference(short):
    data, found = short
    survival = [np.exp(-0.437 * np.exp(0.6 * data["x"] - 0.5 * arm)).mean() for arm in (0, 1)]
    draws = found.contrast("arm", above=2).draws
    assert abs(draws.mean() - np.diff(survival)[0]) < 3 * draws.std()


def test_hazards_that_are_not_proportional_are_named_and_the_advice_works():
    data = trial(1200)
    data["t"] = np.where(data["arm"], data["true"] ** 0.4 * 1.6, data["true"])
    data["died"] = True
    with pytest.warns(cosreg.CosregWarning, match="not proportional in 'arm'"):
        cosreg.Model("t ~ x + arm", data, **COX).fit("vb", progressbar=False)
    cosreg.Model("t ~ x", data.query("arm == 1"), **COX).fit("vb", progressbar=False)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_row_that_is_split_and_enters_again_is_one_row(family):
    data = trial(300).assign(start=0.0)
    half = data["t"] / 2
    parts = pd.concat([data.assign(t=half, died=False), data.assign(start=half)], ignore_index=True)
    models = (
        cosreg.Model("t ~ x", own, family=family, event="died", entry="start")
        for own in (data, parts)
    )
    assert_same_distribution(*({"x": quantities(fit(model))["x"]} for model in models))


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
@pytest.mark.parametrize(("family", "response"), [("gaussian", "log(y)"), ("poisson", "k")])
def test_entry_undoes_the_selection_of_rows(family, response):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "start": rng.integers(0, 3, 3000)})
    eta = 0.3 + 0.5 * data["x"]
    data = data.assign(y=np.exp(rng.normal(eta)), k=rng.poisson(np.exp(eta)))
    data = data.query(f"{response.strip('log()')} > start")
    for method in "auto", "vb":
        model = cosreg.Model(f"{response} ~ x", data, family=family, entry="start")
        found = fit(model, method).summary()[:2]
        assert (np.abs(found["mean"] - [0.3, 0.5]) < 3 * found["sd"]).all()
    plain = fit(cosreg.Model(f"{response} ~ x", data, family=family), "vb").summary().iloc[0]
    assert plain["mean"] - 0.3 > 10 * plain["sd"]
    assert cosreg.diagnostics.check_residuals(fit(model)).table["p_value"].iloc[0] > 0.001
    replicated = fit(model, draws=50).extend_idata("posterior_predictive").posterior_predictive
    limits = np.log(data["start"] + 1e-300) if family == "gaussian" else data["start"]
    assert (replicated[response].to_numpy() > limits.to_numpy()).all()


@pytest.mark.parametrize("family", ["cox", "multinomial"])
def test_the_formulas_for_a_rows_mean_loss_agree_with_simulation(family):
    data, rng = late(200), np.random.default_rng(0)
    data = data.assign(t=np.where(data["arm"], np.ceil(data["t"]), data["t"]))
    options = COX | {"entry": "start"} if family == "cox" else {"family": family}
    formula = "t ~ x" if family == "cox" else "I(t // 2) ~ x"
    layout = lay_out(specification_of(cosreg.Model(formula, data, **options)).regression)
    count, rows = len(layout.regression.predictors), len(data)
    root, eta = rng.normal(0, 0.04, (count, count)), rng.normal(0, 0.3, (count, 1)) + np.zeros(rows)
    points = rng.normal(size=(500, count))
    points = (
        np.vstack([points, -points]) @ np.linalg.inv(np.linalg.cholesky(points.T @ points / 500)).T
    )
    moves = (points @ root)[:, :, None] + np.zeros(rows)
    found = layout.expected(eta, np.broadcast_to(root.T @ root, (rows, count, count)))
    losses = [layout.rows_loss(eta + away, 1.0) for away in moves]
    gain = np.mean(losses) - layout.rows_loss(eta, 1.0)
    assert found.loss - np.mean(losses) == pytest.approx(0, abs=0.15 * gain)
    peer = regress_slopes((1e-3, away, row_slopes(layout, eta + away, 1.0)) for away in moves)
    for ours, theirs in (found.slope, peer.slope), (found.curvature, peer.curvature):
        assert np.linalg.norm((ours - theirs).sum(-1)) < 0.1 * np.linalg.norm(theirs.sum(-1))


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts_and_the_graph_takes_new_rows():
    data = late(300)
    model = cosreg.Model("t ~ x + arm", data, entry="start", **COX)
    assert_same_distribution(*(quantities(fit(model, method)) for method in ("auto", "nuts")))
    with model.to_pymc():
        cosreg.models.set_data(data[:7])
        assert pm.sample_prior_predictive(5, random_seed=0).prior_predictive["t"].shape[-1] == 7


def test_times_of_zero_and_other_units_change_nothing():
    data = trial(300)
    data.loc[:2, "t"] = 0
    models = (cosreg.Model("t ~ x", data.assign(t=unit * data["t"]), **COX) for unit in (1, 1e6))
    np.testing.assert_allclose(*(fit(model, "vb").summary() for model in models), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"start": lambda d: d["t"] + (d.index == 7)}, {"entry": "start"}, "entry in row 7"),
        ({"t": lambda d: d["t"].mask(d.index == 3, -1)}, {}, "not be negative, but row 3"),
        ({"died": lambda d: d["died"] + 1}, {}, r"row \d+ has 2.*If 2 marks the event"),
        ({"died": False}, {}, "Every row is censored"),
        ({"start": lambda d: d["t"] * (d.index < 9)}, {"entry": "start"}, "never at risk: row"),
        ({}, {"zero": "1"}, "time of 0"),
    ],
)
def test_bad_tables_are_refused_with_their_rows(change, options, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model("t ~ x", trial(50).assign(**change), **COX | options)


@pytest.mark.parametrize("rounded", [np.ceil, np.floor])
def test_times_in_whole_years_converge_and_raise_no_alarm(rounded):
    rng = np.random.default_rng(0)
    years = rounded(rng.exponential(1.5 / np.exp(0.7 * (x := rng.normal(size=1500)))))
    data = {"x": x, "t": np.minimum(years, 5), "died": years <= 5}
    found = cosreg.Model("t ~ x", data, **COX).fit(seed=0, progressbar=False)
    assert posterior_of(found).sample.notes["sweeps_per_draw"] < 3
    assert abs(found.summary().loc["x", "mean"] - 0.7) < 3 * found.summary().loc["x", "sd"]


def test_an_arm_without_events_leaves_the_other_coefficients_sound():
    data = trial(300).assign(died=lambda d: d["died"] & (d["arm"] == 0))
    with pytest.warns(cosreg.CosregWarning, match="censored where arm = 1"):
        found = cosreg.Model("t ~ x + arm", data, **COX).fit(seed=0, progressbar=False).summary()
    alone = fit(cosreg.Model("t ~ x", data.query("arm == 0"), **COX)).summary().loc["x"]
    assert found["r_hat"].max() < 1.01
    assert abs(found.loc["x", "mean"] - alone["mean"]) < 0.2 * alone["sd"]


def test_a_curve_that_holds_a_stretch_of_time_fixed_is_warned_of():
    data = trial(400)
    early = data.assign(
        start=0, late=0, t=data["t"].clip(upper=2), died=data["died"] & (data["t"] <= 2)
    )
    parts = pd.concat([early, data.query("t > 2").assign(start=2, late=1)], ignore_index=True)
    found = fit(cosreg.Model("t ~ x + arm + arm:late", parts, entry="start", **COX), "vb")
    with pytest.warns(cosreg.CosregWarning, match="'late' occur only early"):
        found.contrast("arm", above=3)
