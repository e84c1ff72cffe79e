"""Quantiles of the response, z-scores and the centile chart."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosreg
from cosreg import CosregWarning, InputError
from cosreg.command import main

NEW = pd.DataFrame({"x": [0.2, 0.5, 0.8], "sex": ["f", "m", "m"]}, index=["a", "b", "c"])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    x, male = rng.random(400), rng.random(400) < 0.5
    y = np.exp(1 + x + 0.3 * male + 0.25 * rng.standard_normal(400))
    data = pd.DataFrame({"x": x, "sex": np.where(male, "m", "f"), "y": y, "ly": np.log(y)})
    data["n"] = rng.integers(5, 30, 400)
    return data.assign(count=rng.poisson(np.exp(1 + x)), hits=rng.binomial(data["n"], 0.4))


def fitted(formula, table, family="gaussian", **options):
    return cosreg.Model(formula, table, family=family, **options).fit("vb", seed=1, draws=250)


@pytest.fixture(scope="module")
def logged(table):
    return fitted("log(y) ~ x + sex", table)


def test_scores_and_quantiles_match_the_conjugate_closed_form(table):
    prior = cosreg.NormalGamma(0, 0.01, 1, 0.1)
    fit = cosreg.Model("ly ~ x", table[:12], family="gaussian", priors=prior).fit("exact", seed=1)
    ends = fit.predict(NEW, kind="observation", prob=0.94, extrapolate="allow")
    for end, level in ("lower", 0.03), ("upper", 0.97):
        scores = fit.z_scores(NEW.assign(ly=ends[end]))
        assert list(scores.index) == list(NEW.index)
        np.testing.assert_allclose(scores, stats.norm.ppf(level), atol=0.04)
    sd = stats.invgamma(fit.parameters.d / 2, scale=fit.parameters.eta / 2).expect(np.sqrt)
    expected = ends["estimate"] + stats.norm.ppf(0.97) * sd
    np.testing.assert_allclose(fit.predict(NEW, quantile=0.97)["estimate"], expected, atol=0.015)


@pytest.mark.parametrize("response", ["log(y)", "I(-log(y))"])
def test_centiles_and_scores_are_those_of_the_column(table, response):
    fit = fitted(f"{response} ~ x + sex", table)
    band = fit.predict(NEW, quantile=0.9)
    truth = np.exp(1 + NEW["x"] + 0.3 * (NEW["sex"] == "m") + 0.25 * stats.norm.ppf(0.9))
    np.testing.assert_allclose(band["estimate"], truth, rtol=0.07)
    assert (band["lower"] < band["estimate"]).all()
    assert (band["estimate"] < band["upper"]).all()
    joint = fit.predict(NEW, quantile=0.9, simultaneous=True)
    assert (joint["lower"] < band["lower"]).all()
    assert (joint["upper"] > band["upper"]).all()
    np.testing.assert_allclose(fit.z_scores(NEW.assign(y=band["estimate"])), 1.28, atol=0.02)
    np.testing.assert_allclose(np.abs(fit.predict(NEW)["estimate"]), [1.2, 1.8, 2.1], atol=0.07)
    pd.testing.assert_series_equal(fit.z_scores(), fit.z_scores(table))


def test_far_scores_stay_finite_ordered_and_symmetric(table):
    fit, far = fitted("ly ~ 1", table), np.array([3, 10, 30, 100, 1000])
    above, below = (fit.z_scores({"ly": table["ly"].mean() + s * far}) for s in (1, -1))
    assert np.isfinite(above).all()
    assert (np.diff(above) > 0).all()
    assert above.iloc[-1] > 1000
    np.testing.assert_allclose(above, -below, rtol=0.03)


def test_rows_that_cannot_be_scored_are_nan(logged):
    with pytest.warns(CosregWarning, match="scores are NaN"):
        scores = logged.z_scores(NEW.assign(y=[np.nan, -1, 8]))
    assert list(scores.isna()) == [True, True, False]
    with pytest.warns(CosregWarning, match="scores are NaN"):
        assert logged.z_scores(NEW.assign(y=np.nan)).isna().all()
    with pytest.raises(InputError, match="'y'"):
        logged.z_scores(NEW)


def test_counts_have_whole_centiles_and_mid_step_scores(table):
    fit = fitted("count ~ x", table, "poisson")
    noise = stats.poisson(fit.predict(NEW)["estimate"])
    band = fit.predict(NEW, quantile=0.9)
    assert (band % 1 == 0).all(axis=None)
    np.testing.assert_allclose(band["estimate"], noise.ppf(0.9), atol=1)
    expected = stats.norm.ppf(noise.cdf(4) - noise.pmf(4) / 2)
    np.testing.assert_allclose(fit.z_scores(NEW.assign(count=4)), expected, atol=0.02)
    assert 30 < fit.z_scores(NEW.assign(count=2000)).min() < np.inf
    with pytest.raises(InputError, match="must be whole.*'b'"):
        fit.z_scores(NEW.assign(count=[1, 1.5, 2]))
    trials = fitted("hits ~ x", table, "logit", trials="n")
    medians = trials.predict(NEW.assign(n=[10, 100, 1000]), quantile=0.5)["estimate"]
    np.testing.assert_allclose(medians, [4, 40, 400], rtol=0.06)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [("y ~ x", "quantile", "fit_quantiles"), ("sex ~ x", "logit", "two values")],
)
def test_fits_without_centiles_say_why(table, formula, family, message):
    fit = fitted(formula, table, family)
    for ask in fit.z_scores, lambda: fit.predict(quantile=0.9), lambda: fit.plot(quantiles=[0.9]):
        with pytest.raises(InputError, match=message):
            ask()


def test_bad_levels_are_refused(logged):
    with pytest.raises(InputError, match=r"write 0\.97"):
        logged.plot(quantiles=[0.5, 97])
    with pytest.raises(InputError, match="at least one"):
        logged.plot(quantiles=[])
    with pytest.raises(InputError, match="no bands"):
        logged.predict(quantile=[0.1, 0.9], simultaneous=True)
    with pytest.raises(InputError, match="observation"):
        logged.predict(quantile=0.9, kind="observation")


def test_the_chart_has_labelled_centiles_for_each_sex(table, logged):
    figure = logged.plot(quantiles=[0.97, 0.03, 0.5, 0.11])
    for axes, sex in zip(figure.axes, "fm", strict=True):
        assert axes.get_title() == f"sex = {sex}"
        assert [text.get_text() for text in axes.texts] == ["3rd", "11th", "50th", "97th"]
        x, y = axes.lines[-1].get_data()
        axes.set_ylim(0, 50)
        assert axes.texts[-1].xy[1] == pytest.approx(y[-1])
        expected = logged.predict(pd.DataFrame({"x": x, "sex": sex}), quantile=0.97)
        np.testing.assert_allclose(y, expected["estimate"], rtol=0.01)
        points = axes.collections[0].get_offsets()[:, 1]
        np.testing.assert_allclose(points, table["y"][table["sex"] == sex])


@pytest.mark.parametrize("formula", ["ly ~ 1", "ly ~ sex", "ly ~ x + n + (1 | sex)"])
def test_the_points_keep_their_place_among_the_centiles(table, formula):
    fit = fitted(formula, table)
    axes = fit.plot(quantiles=[0.8]).axes[0]
    (x, y), curve = axes.collections[0].get_offsets().T, axes.lines[0].get_xydata()
    above = y > np.interp(x, *curve[np.isfinite(curve[:, 0])].T)
    assert np.mean(above == (fit.z_scores() > stats.norm.ppf(0.8))) > 0.98


def test_the_command_prints_centiles_and_scores(table, logged, tmp_path, capsys):
    saved, rows = str(tmp_path / "fit.nc"), str(tmp_path / "rows.csv")
    logged.save(saved)
    table[:5].to_csv(rows, index=False)
    main(["predict", saved, rows, "--quantile", "0.03", "0.97", "--z-scores"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(printed) == ["x", "sex", "y", "0.03", "0.97", "z_score", "centile"]
    expected = logged.predict(table[:5], quantile=0.97)
    np.testing.assert_allclose(printed["0.97"], expected["estimate"], rtol=1e-4)
    np.testing.assert_allclose(printed["z_score"], logged.z_scores()[:5], rtol=1e-4)
    main(["predict", saved, rows, "--quantile", "0.97"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed[list(expected)], expected, rtol=1e-4)
