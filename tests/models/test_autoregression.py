"""ar(t): its prior, its clock and its forecasts, each against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from cases import fit, mean_gap, quick
from correlated import prior_covariance, series

import cosreg
from cosreg.diagnostics import check_residuals
from cosreg.models.columns.clock import Clock
from cosreg.models.columns.table import Column
from cosreg.models.terms.nesting import nests
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of

pytestmark = pytest.mark.filterwarnings("error::cosreg.CosregWarning")
DATA = series(150)


def term_of(formula, data, **options):
    model = cosreg.Model(formula, data, **{"family": "poisson"} | options)
    return specification_of(model).assembled.terms[-1]


@pytest.fixture(scope="module")
def counts():
    return fit(cosreg.Model("count ~ x + ar(day)", DATA.drop(range(60, 70)), family="poisson"))


@pytest.mark.parametrize(("even", "rho"), [(True, -0.6), (True, 0.8), (False, 0.8)])
def test_the_prior_is_stationary_across_gaps_and_series_are_apart(even, rho):
    rng = np.random.default_rng(0)
    t = rng.integers(0, 25, 60) if even else rng.uniform(0, 25, 60)
    term = term_of("count ~ ar(t, by=g)", DATA[:60].assign(t=t, g=rng.integers(2, size=60)))
    gaps = np.abs(np.subtract.outer(term.times, term.times)) / term.clock.step
    expected = rho**gaps * np.equal.outer(term.members, term.members)
    assert term.clock.even == even
    np.testing.assert_allclose(prior_covariance(term, rho), expected, atol=1e-12 if even else 3e-4)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2020-01-31", periods=40, freq="ME"), "1 month"),
        (pd.date_range("2020", periods=40, freq="BQS"), "3 months"),
        (pd.date_range("1990", periods=30, freq="YS"), "1 year"),
        (pd.date_range("2020", periods=40, freq="28D"), "4 weeks"),
        (pd.date_range("2020-03-01", periods=60, tz="Europe/Paris"), "1 day"),
        (pd.bdate_range("2020", periods=60), "1 day"),
        (pd.date_range("2020", periods=60, freq="15min"), "15 minutes"),
        (np.round(1950 + np.arange(121) / 12, 2), "0.08333"),
        (np.arange(0, 300, 5), "5"),
    ],
)
def test_the_step_is_that_of_the_calendar_though_times_are_missing(times, step):
    values = pd.Series(times, name="t").drop([3, 4, *range(10, 22)])
    column = Column.learn(values)
    clock = Clock.learn(column, 1j * column.numbers(values))
    assert (clock.describe(), clock.even) == (step, True)


def test_new_times_have_the_conditional_normal_in_any_company():
    term = term_of("count ~ ar(t)", DATA.iloc[[3, 4, 5, 12, 13, 14] * 5])
    state, size = np.random.default_rng(0).normal(size=6), 40_000
    draws = {"alpha_ar_t": np.tile(state, (size, 1))}
    draws |= {"tau2_ar_t": np.full(size, 2.0), "rho_ar_t": np.full(size, -0.9)}
    new = np.array([-20, 0, 2, 6, 9, 11, 15, 16, 21, 22, 40.0])
    every = np.r_[new, term.times]
    joint = 2 * (-0.9) ** np.abs(np.subtract.outer(every, every))
    gain = joint[:11, 11:] @ np.linalg.inv(joint[11:, 11:])
    found = term.evaluate({term.input: new}, draws)
    np.testing.assert_allclose(found.mean(axis=1), gain @ state, atol=1e-9)
    expected = joint[:11, :11] - gain @ joint[11:, :11]
    np.testing.assert_allclose(np.cov(found), expected, atol=4.5 * 2 * np.sqrt(2 / size))
    np.testing.assert_array_equal(term.evaluate({term.input: new[[8, 3]]}, draws), found[[8, 3]])


def test_a_forecast_starts_from_the_last_state_and_widens_to_the_stationary_band(counts):
    days = DATA["day"].iloc[-1] + pd.to_timedelta([0, 1, 2, 5, 4000], "D")
    drawn = np.log(counts.predict_draws({"day": days, "x": 0 * np.ones(5)}).to_numpy())
    posterior = posterior_of(counts).sample.draws
    states, tau2 = drawn - posterior["beta"][..., :1], posterior["tau2_ar_day"]
    np.testing.assert_allclose(states[..., 0], posterior["alpha_ar_day"][..., -1], atol=1e-9)
    assert (np.diff(drawn.std(axis=(0, 1))) > 0).all()
    assert abs(mean_gap(states[..., -1] ** 2, tau2)) < 4
    steps = states[..., 2] - posterior["rho_ar_day"] * states[..., 1]
    assert abs(mean_gap(steps**2, tau2 * (1 - posterior["rho_ar_day"] ** 2))) < 4


def test_the_summary_the_effect_and_the_file(counts, tmp_path):
    names = ["sd of ar(day)", "correlation of ar(day) over a step of 1 day"]
    assert list(counts.summary().index) == ["Intercept", "x", *names]
    assert all(name in str(counts) for name in names)
    effect = counts.effect("ar(day)").join(DATA.set_index("day")["state"])
    assert len(effect) == 140
    assert effect["estimate"].corr(effect["state"]) > 0.8
    counts.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        cosreg.load(tmp_path / "fit.nc").predict(DATA), counts.predict(DATA)
    )


def test_order_units_and_labels_change_nothing_and_a_new_series_is_told():
    panel = DATA.assign(t=DATA["t"] % 50, g=DATA["t"] // 50)
    other = panel.assign(t=pd.Timestamp("2020") + pd.to_timedelta(7 * panel["t"], "D"))
    other = other.assign(g="site " + panel["g"].astype(str)).sample(frac=1, random_state=1)
    one, two = (
        quick("y ~ x + ar(t, by=g)", own, "vb", family="gaussian") for own in (panel, other)
    )
    np.testing.assert_allclose(two.predict().sort_index(), one.predict(), atol=1e-6)
    assert two.effect("ar(t, by=g)").index.names == ["g", "t"]
    with pytest.warns(cosreg.CosregWarning, match="'g' that was not seen"):
        new = one.predict(panel[:1].assign(g=9))
    typical, sd = (
        one.predict(panel[:1], groups="typical"),
        one.summary()["mean"]["sd of ar(t, by=g)"],
    )
    assert new["estimate"].item() == pytest.approx(typical["estimate"].item(), abs=0.02)
    assert (new["upper"] - new["lower"]).item() == pytest.approx(3.29 * sd, rel=0.15)


@pytest.mark.parametrize("noise", [0.001, 0.5])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
def test_the_noise_and_the_state_mix_whichever_is_absent(noise, rho):
    model = cosreg.Model("y ~ x + ar(t)", series(500, rho, noise=noise), family="gaussian")
    notes = posterior_of(model.fit(seed=1, progressbar=False)).sample.notes
    assert notes["sweeps_per_draw"] < 4


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ ar(t)", {}, r"cannot tell ar\(t\) from the noise. Write lag\(y, 1, time=t\)"),
        ("y ~ ar(t)", {"weights": np.full(150, 3)}, "cannot tell"),
        ("y ~ ar(text)", {"family": "gaussian"}, "convert them with pandas.to_datetime"),
        ("y ~ ar(t, by=t)", {"family": "gaussian"}, "No series has two different times"),
        ("y ~ ar(t, by='g')", {"family": "gaussian"}, "without quotes"),
        ("y ~ ar(t, p=2)", {"family": "gaussian"}, "no option 'p'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(formula, DATA.assign(text=DATA["day"].astype(str)), **options)


def test_a_quantile_takes_it_where_times_repeat_and_a_spread_takes_it_too():
    data = series(60).loc[lambda own: own.index.repeat(6)]
    data["y"] += np.random.default_rng(1).normal(0, 0.3, len(data))
    found = quick("y ~ x + ar(t)", data, quantile=0.75).predict()["estimate"]
    assert np.mean(data["y"] < found) == pytest.approx(0.75, abs=0.07)
    data["y"] = np.random.default_rng(2).normal(0, np.exp(data["state"]))
    effect = quick("y ~ 1", data, family="gaussian", spread="ar(t)").effect("spread: ar(t)")
    assert np.corrcoef(effect["estimate"], data["state"][::6])[0, 1] > 0.75


def test_a_chain_is_nested_only_in_groups_that_it_does_not_cross():
    data = DATA.assign(block=DATA["t"] // 10)
    for term, count in ("ar(t)", 2), ("ar(t, by=block)", 1):
        model = cosreg.Model(f"count ~ (1 | block) + {term}", data, family="poisson")
        regression = specification_of(model).regression
        assert len(nests(regression.terms, regression.covariates.inputs)) == count


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_in_a_model_of_ones_own_new_data_gives_forecasts():
    import pymc as pm

    from cosreg.models import additive_predictor, set_data

    with pm.Model() as graph:
        eta = additive_predictor("f", "x + ar(day)", DATA[:50])
        set_data(DATA[49:52])
    known = {
        "beta_f": [0, 0],
        "tau2_f_ar_day": 4.0,
        "rho_f_ar_day": 0.5,
        "alpha_f_ar_day": np.ones(50),
    }
    drawn = pm.draw(pm.do(graph, known)[eta.name], 1500, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(drawn.mean(axis=0), [1, 0.5, 0.25], atol=4 * 2 / 1500**0.5)
    expected = [[0, 0, 0], [0, 3, 1.5], [0, 1.5, 3.75]]
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=4 * 4 * (2 / 1500) ** 0.5)


def test_residuals_are_standard_though_the_effects_follow_the_rows():
    found = cosreg.Model("y ~ x + ar(t)", series(400, noise=0.1), family="gaussian").fit(seed=1)
    assert check_residuals(found).table["sd"].iloc[0] == pytest.approx(1, abs=4 / np.sqrt(800))
