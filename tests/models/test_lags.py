"""lag(x, k, time=t) against a join on the times, and the distributed lag against its truth."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import fit, quick
from correlated import series

import cosreg
from cosreg.command import main
from cosreg.diagnostics import check_quantile, cross_validate
from cosreg.samplers.specification import specification_of

pytestmark = pytest.mark.filterwarnings("error::cosreg.CosregWarning")
DATA = series(200)
LAG = "lag(y, 1, time=day)"


@pytest.fixture(scope="module")
def median():
    return quick(f"y ~ x + {LAG}", DATA[:150])


@pytest.mark.parametrize("seed", range(5))
def test_it_goes_by_the_time_within_each_series(seed):
    rng = np.random.default_rng(seed)
    data = DATA.assign(t=DATA["t"] % 50, g=DATA["t"] // 50, f=rng.choice(["a", "b"], 200))
    data["month"] = pd.date_range("2001", periods=50, freq="ME")[data["t"]]
    data, steps = data.sample(frac=0.85, random_state=seed), int(rng.integers(1, 14))
    earlier = data.assign(t=data["t"] + steps, x0=data["x"], f0=data["f"])[["g", "t", "x0", "f0"]]
    kept = data.merge(earlier, how="left").dropna()
    starting = np.sum(data["t"] - steps < data.groupby("g")["t"].transform("min"))
    lags = (f"lag({x}, {steps}, time=month, by=g)" for x in ("exp(x) - 1", "f"))
    with pytest.warns(cosreg.CosregWarning, match=f"Dropped {len(data) - len(kept) - starting} of"):
        model = cosreg.Model("y ~ " + " + ".join(lags), data, missing="drop")
    expected = np.column_stack([np.exp(kept["x0"]) - 1, kept["f0"] == "b"])
    np.testing.assert_allclose(specification_of(model).assembled.covariates.linear[:, 1:], expected)
    assert f"({starting} left out at the start" in repr(model)


def test_history_comes_from_the_new_table_and_then_from_the_fitted_one(median, tmp_path):
    median.save(tmp_path / "fit.nc")
    loaded, beta = cosreg.load(tmp_path / "fit.nc"), median.summary()["mean"].to_numpy()
    expected = beta[0] + beta[1] * DATA["x"] + beta[2] * DATA["y"].shift()
    for found in median, loaded:
        np.testing.assert_allclose(found.predict(DATA[:149:-1])["estimate"], expected[:149:-1])
        np.testing.assert_allclose(found.predict(DATA[70:71])["estimate"], expected[70:71])
        with pytest.warns(cosreg.CosregWarning, match="2 in 'lag.*NaN"):
            ahead = found.predict(DATA[150:153].drop(columns="y"))["estimate"]
        np.testing.assert_allclose(ahead, [expected[150], np.nan, np.nan])
    changed = median.predict(DATA[70:72].assign(y=0.0))["estimate"]
    np.testing.assert_allclose(changed[71], beta[0] + beta[1] * DATA["x"][71])
    assert str(loaded) == str(median)


def test_questions_and_checks_take_the_fitted_table_and_a_new_one(median):
    pd.testing.assert_frame_equal(median.average(DATA[:150]).table, median.average().table)
    assert check_quantile(median, DATA[150:]).table["rows"].max() == 50
    lagged = quick(
        "y ~ lag(x, 1, time=t) + lag(x, 2, time=t)", DATA, "vb", family="gaussian", serial="t"
    )
    total = lagged.summary()["mean"].iloc[1:3].sum()
    assert lagged.contrast("x", [0, 1]).table["estimate"].item() == pytest.approx(total)
    assert lagged.slope("x").table["estimate"].item() == pytest.approx(total, rel=1e-5)


def test_a_typical_group_keeps_its_own_history():
    data = DATA.assign(t=DATA["t"] % 20, g=DATA["t"] // 20)
    found = quick("y ~ lag(y, 1, time=t, by=g) + (1 | g)", data, "vb", family="gaussian")
    typical = found.predict(data[data["t"] > 0], groups="typical")
    pd.testing.assert_frame_equal(typical, found.predict(groups="typical"))


@pytest.mark.parametrize("term", [LAG, "ar(day)", "s(x, lags=2, time=day)"])
def test_no_future_reaches_a_fold(term):
    def estimates(data):
        model = cosreg.Model(f"y ~ {term}", data.sample(frac=1, random_state=1), family="gaussian")
        with warnings.catch_warnings(action="ignore"):
            return cross_validate(model, 3, method="vb", seed=1).rows.sort_index()

    rows = estimates(DATA)
    first = rows.index[rows["fold"] == 1][0]
    changed = estimates(DATA.assign(y=DATA["y"] + 5 * (DATA["t"] >= first)))
    assert rows["fold"].is_monotonic_increasing
    assert 145 < len(rows) <= 150
    np.testing.assert_allclose(changed["estimate"].loc[:first], rows["estimate"].loc[:first])
    assert abs(changed["estimate"].iloc[-1] - rows["estimate"].iloc[-1]) > 0.5


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, 1)", "add time=t"),
        ("lag(x, -1, time=t)", "whole number from 0"),
        ("lag(x, 1, time='t')", "unquoted"),
        ("lag(x, 1, time=dya)", "Did you mean 'day'"),
        ("lag(x, 1, time=x)", "unevenly spaced"),
        ("lag(x, 1, time=text)", "pandas.to_datetime"),
        ("lag(x, 1, time=half)", "half = 0 differ in 'x'.* by="),
        ("lag(x, 1, time=gappy)", "1 in 'lag.*a gap in the times"),
        ("lag(x, 300, time=t)", "no series is longer than its lags"),
        ("lag(lag(x, 1, time=t), 1, time=t)", "lag of a lag"),
        ("lag(y, 0, time=t)", "both sides"),
        ("s(y, lags=2, time=t)", "both sides"),
        ("s(x, lags=2)", "add time=t"),
        ("s(x, lags=1000, time=t)", "from 1 to 400"),
        ("s(x, lags=2, time=t, shape='convex')", "one predictor, lags and time"),
        ("s(., lags=2, time=t)", "takes no lags"),
    ],
)
def test_refusals(term, message):
    t = DATA["t"]
    data = DATA.assign(text=DATA["day"].astype(str), half=t // 2, gappy=t + (t > 9))
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(f"y ~ {term}", data)


def test_a_distributed_lag_is_recovered_by_lag_and_in_total(tmp_path):
    def surface(x, lag):
        return 0.6**lag * (x + 0.5 * x * x)

    data = series(800).assign(x=lambda own: 2 * own["state"])
    data["y"] = np.random.default_rng(1).normal(
        sum(surface(data["x"].shift(k), k) for k in range(6))
    )
    found = fit(cosreg.Model("y ~ s(x, lags=5, time=day)", data, family="gaussian"), chains=2)
    at = np.array([0, -1.5, 1.5])
    truth = sum(surface(at, k) for k in range(6))[1:]
    draws = found.contrast("x", at).draws
    assert (abs(draws.mean(["chain", "draw"]) - truth) < 3 * draws.std(["chain", "draw"])).all()
    curve = found.effect("s(x, lags=5, time=day)", at)["estimate"].to_numpy()
    np.testing.assert_allclose(curve[1:] - curve[0], draws.mean(["chain", "draw"]))
    by_lag = found.effect("s(x, lags=5)", (at, range(6)))["estimate"].unstack().loc[at].to_numpy()
    np.testing.assert_allclose(by_lag[2] - by_lag[0], surface(1.5, np.arange(6)), atol=0.25)
    slope = found.effect("s(x)", [0.5], derivative=True)["estimate"].item()
    assert slope == pytest.approx(1.5 * np.sum(0.6 ** np.arange(6)), rel=0.1)

    cumulative, lags = found.plot().axes
    x, heights = cumulative.lines[0].get_data()
    np.testing.assert_allclose(
        np.diff(heights), np.diff(found.effect("s(x)", x)["estimate"]), atol=1e-9
    )
    assert list(lags.lines[0].get_xdata()) == list(range(6))
    found.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        cosreg.load(tmp_path / "fit.nc").predict(data[9:]), found.predict()[4:]
    )


def test_the_command_finds_the_history(median, tmp_path, capsys):
    median.save(tmp_path / "fit.nc")
    DATA[150:155].to_csv(tmp_path / "new.csv", index=False)
    main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv")])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["estimate"], median.predict(DATA[150:155])["estimate"], 1e-5)


@pytest.mark.parametrize(
    ("family", "advice"), [("gaussian", "ar(day)"), ("quantile", "lag(y, 1, time=day)")]
)
def test_the_warning_of_streaks_names_a_term_that_ends_it(family, advice):
    data = series(400, 0.7, noise=0.01).assign(y=lambda own: own["state"])
    with pytest.warns(cosreg.CosregWarning, match="streaks") as said:
        quick("y ~ day", data, family=family)
    assert f"add {advice};" in str(said[0].message)
    quick(f"y ~ day + {advice}", data, family=family)
