"""Inputs that break comparable tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import fit, quick, wave

import cosreg
from cosreg import CosregWarning, InputError, Model
from cosreg.diagnostics import check_quantile, cross_validate
from cosreg.samplers.specification import specification_of

DATA = wave()
CONTINUOUS = ["quantile", "gaussian", "student"]
methods = pytest.mark.parametrize("method", ["gibbs", "vb"])
families = pytest.mark.parametrize("family", [*CONTINUOUS, "probit"])


def formula(family, terms="s(x)"):
    return f"{'event' if family == 'probit' else 'y'} ~ {terms}"


def assert_same_bands(one, other, share=0.15):
    """Equal to within a share of the band's width, which allows for Monte Carlo error."""
    width = (one["upper"] - one["lower"]).to_numpy()[:, None]
    assert np.abs((one.to_numpy() - other.to_numpy()) / width).mean() < share / 2


@methods
def test_ties_give_a_warning_and_a_curve_at_the_tied_value(method):
    data = DATA.assign(y=np.maximum(np.round(3 * (DATA["y"] - DATA["y"].quantile(0.6)) + 0.5), 0))
    with pytest.warns(CosregWarning, match="ties"):
        low, high = (
            quick("y ~ s(x)", data.assign(y=sign * data["y"]), method, quantile=p).predict()
            for sign, p in [(1, 0.3), (-1, 0.7)]
        )
    assert low["estimate"][DATA["x"] > 0.55].abs().max() < 0.1
    np.testing.assert_allclose(low["estimate"], -high["estimate"], atol=0.15)


@methods
@pytest.mark.parametrize("family", CONTINUOUS)
@pytest.mark.parametrize(("times", "plus"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
def test_units_do_not_matter(family, method, times, plus):
    moved = DATA.assign(y=DATA["y"] * times + plus, x=1.7e9 + 3600 * DATA["x"])
    bands = (quick("y ~ s(x) + g", moved, method, family=family).predict() - plus) / times
    assert_same_bands(quick("y ~ s(x) + g", DATA, method, family=family).predict(), bands)


@methods
@families
def test_four_copies_at_a_quarter_weight_are_the_original(family, method):
    copies = pd.concat([DATA] * 4 + [DATA[:9].assign(y=np.nan)])
    model = Model(formula(family), copies, family=family, weights=[0.25] * 800 + [0] * 9)
    original = Model(formula(family), DATA, family=family)
    np.testing.assert_allclose(
        specification_of(model).regression.row_scale[:200],
        specification_of(original).regression.row_scale,
        rtol=1e-4,
    )
    method = "vb" if family == "probit" else method
    assert_same_bands(fit(original, method).predict(DATA), fit(model, method).predict(DATA), 0.08)


@methods
@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_one_wild_response_moves_no_quantile(method, level):
    def bands(value):
        data = DATA.copy()
        data.loc[7, "y"] = value
        return quick("y ~ s(x)", data, method, quantile=level).predict()

    assert_same_bands(bands(3.0), bands(1e9))


@methods
@pytest.mark.parametrize("family", CONTINUOUS)
def test_one_far_predictor_does_not_flatten_the_curve(family, method):
    data = pd.concat([DATA, DATA[:1].assign(x=1e5)])
    estimate = quick("y ~ s(x)", data, method, family=family).predict(DATA)["estimate"]
    assert np.std(estimate - np.sin(6 * DATA["x"])) < 0.12


def test_stated_bounds_or_tau2_turn_the_warp_off():
    data = DATA.assign(x=np.exp(8 * DATA["x"]))
    assert "warped" in repr(Model("y ~ s(x)", data))
    assert "warped" not in repr(Model("y ~ s(x, bounds=(0, 3000))", data))
    assert "warped" not in repr(Model("y ~ s(x)", data, priors=cosreg.Priors(tau2=(1, 1))))


@pytest.mark.parametrize("family", CONTINUOUS)
def test_too_small_a_basis_is_reported_with_one_that_serves(family):
    data = wave(600).assign(y=lambda d: d["y"] + np.sin(130 * d["x"]))
    with pytest.warns(CosregWarning, match="too small.*basis=90"):
        Model("y ~ s(x)", data, family=family).fit("vb")
    estimate = Model("y ~ s(x, basis=90)", data, family=family).fit("vb").predict()["estimate"]
    assert np.std(estimate - data["y"]) < 0.4


def test_very_skewed_data_is_fitted_as_well_as_by_a_line(shared):
    model = Model("b2_GM ~ s(Ucd_GM) + ethnicity", shared("cadmium"))
    assert cross_validate(model, seed=1).loss < 1.05 * 2095.6


@families
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x=2.0), "s\\(x\\) is constant"),
        (lambda d: d.assign(z=2.0), "'z' is constant"),
        (lambda d: d[:0], "no rows"),
        (
            lambda d: d.assign(x=d["x"].mask(d.index < 2, np.inf), z=d["z"].mask(d.index == 5)),
            "(?=.*2 in 'x')(?=.*1 in 'z' \\(first at row 5)",
        ),
        (lambda d: d.assign(z=d["z"].astype(str).mask(d.index == 4, "n.a.")), "row 4 holds 'n.a.'"),
        (lambda d: pd.concat([d, d["x"]], axis=1), "2 columns named 'x'"),
    ],
)
def test_unusable_columns_are_named(family, change, message):
    with pytest.raises(InputError, match=message):
        Model(formula(family, "s(x) + z"), change(DATA), family=family)


def test_constant_response_all_dummies_and_negative_weights_are_refused():
    with pytest.raises(InputError, match="'y' is constant"):
        Model("y ~ s(x)", DATA.assign(y=1))
    with pytest.raises(InputError, match="'c' follows from 'Intercept', 'a', 'b'"):
        Model("y ~ a + b + c", DATA.join(pd.get_dummies(DATA["g"])))
    with pytest.raises(InputError, match="weights must not be negative"):
        Model("y ~ x", DATA, weights="y")


@methods
@pytest.mark.parametrize(
    "event", [0 * DATA["x"], DATA["x"] > 0.5, DATA["event"] * (DATA["g"] != "b")]
)
def test_probit_without_overlap_is_finite_and_says_so(event, method):
    with pytest.warns(CosregWarning, match="the prior, not the data"):
        bands = quick(
            "event ~ s(x) + g", DATA.assign(event=event), method, family="probit"
        ).predict()
    assert bands.stack().between(0, 1).all()
    assert bands["estimate"][event == 0].mean() < 0.3


def test_probit_reads_any_two_values_and_names_the_event():
    expected = quick("event ~ x", DATA, family="probit").predict()
    for values, name in [(["No", "Yes"], "Yes"), ([False, True], "True"), ([1, 2], "2")]:
        result = quick(
            "event ~ x", DATA.assign(event=np.array(values)[DATA["event"]]), family="probit"
        )
        assert result.predict().equals(expected)
        assert result.summary().index.name.endswith(f"event = {name}")
    with pytest.raises(InputError, match="two values"):
        Model("g ~ x", DATA, family="probit")


@methods
def test_an_extreme_level_fits_and_warns(method):
    with pytest.warns(CosregWarning, match="Few points lie beyond"):
        model = cosreg.Model("y ~ s(x)", DATA, quantile=0.999)
    estimate = fit(model, method, draws=2000).predict()["estimate"]  # its tail is long
    assert np.mean(DATA["y"] < estimate) > 0.98
    assert (estimate - np.sin(6 * DATA["x"])).mean() < 3


@methods
@families
@pytest.mark.parametrize("data", [DATA[:5], DATA.assign(x=np.round(2 * DATA["x"]))])
def test_little_data_gives_finite_bands_and_a_warning(family, method, data):
    with pytest.warns(CosregWarning):
        bands = quick(formula(family), data, method, family=family).predict()
    assert np.isfinite(bands).all(axis=None)
    assert (bands["upper"] - bands["lower"]).min() > 0.05


@methods
def test_a_constant_is_near_the_sample_quantile(method):
    band = quick("y ~ 1", DATA, method, quantile=0.2).predict().iloc[0]
    assert band["estimate"] == pytest.approx(DATA["y"].quantile(0.2), abs=0.03)


@families
def test_a_rows_prediction_does_not_depend_on_the_others(family):
    result = quick(formula(family, "s(x) + g * scale(z)"), DATA, family=family)
    whole = result.predict(DATA)
    reordered = DATA.assign(g=pd.Categorical(DATA["g"], ["c", "unused", "a", "b"]))
    for rows in (DATA[3:4], DATA[DATA["g"] == "c"], reordered, DATA[:0]):
        np.testing.assert_allclose(result.predict(rows), whole.loc[rows.index])
    with pytest.raises(InputError, match="'g' has the level 'd'"):
        result.predict(DATA.assign(g="d"))
    with pytest.warns(CosregWarning, match="1 in 'z'"):
        holed = result.predict(DATA.assign(z=DATA["z"].mask(DATA.index == 3)))
    assert holed.loc[3].isna().all()
    np.testing.assert_allclose(holed.drop(3), whole.drop(3))


def test_the_curve_is_continued_and_not_mirrored():
    result, beyond = quick("y ~ s(x, linear=False)", DATA), {"x": [0.7, DATA["x"].max(), 1.3]}
    with pytest.warns(CosregWarning, match="1 of 3 rows lie outside"):
        inside, edge, outside = result.predict(beyond)["estimate"]
    assert outside == pytest.approx(edge)
    assert abs(outside - inside) > 0.3
    with pytest.raises(InputError, match="outside"):
        result.predict(beyond, extrapolate="raise")


def test_dropping_is_asked_for_and_counted_and_unused_columns_never_matter():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 50 == 0), unused=np.nan)
    with pytest.warns(CosregWarning, match="Dropped 4 of 200 rows"):
        bands = quick("y ~ s(x)", data, missing="drop").predict()
    assert bands.equals(quick("y ~ s(x)", DATA[DATA.index % 50 != 0]).predict())


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.to_dict("list"),
        lambda d: d.set_index([d["g"], d.index // 2]),
        lambda d: d.assign(x=pd.to_datetime(d["x"] * 1e8, unit="s", utc=True)),
        lambda d: d.assign(x=pd.to_timedelta(d["x"] * 1e8, unit="s")),
    ],
)
def test_every_kind_of_table_gives_the_same_fit(convert):
    result = quick("y ~ s(x) + g + event", convert(DATA), "vb")
    np.testing.assert_allclose(
        result.predict(convert(DATA)),
        quick("y ~ s(x) + g + event", DATA, "vb").predict(),
        atol=1e-3,
    )
    assert result.predict_draws().shape[-1] == 200
    assert len(result.plot().axes) == len(check_quantile(result).plot().axes) == 3


def test_a_code_is_found_whether_or_not_it_has_lost_its_zeros():
    text = DATA.replace({"g": {"a": "02134", "b": "10001", "c": "00501"}})
    numbers = text.astype({"g": int})
    for own, other in [(text, numbers), (numbers, text)]:
        result = quick("y ~ C(g)", own, "vb")
        assert result.predict(other).equals(result.predict(own))


def test_refusals_of_splines_name_an_option_that_serves():
    with pytest.raises(InputError, match="constraints='center'"):
        Model("y ~ cr(x, df=4)", DATA)
    Model("y ~ cr(x, df=4, constraints='center')", DATA)
    with pytest.raises(InputError, match="outside"):
        quick("y ~ bs(x, df=4)", DATA, "vb").predict({"x": [1.1]}, extrapolate="raise")
    extended = quick("y ~ bs(x, df=4, extrapolation='extend')", DATA, "vb")
    assert np.isfinite(extended.predict({"x": [1.1]}, extrapolate="allow")).all(axis=None)


def test_bounds_of_dates_must_be_dates():
    dated = DATA.assign(x=pd.date_range("2024-01-01", periods=len(DATA)))
    with pytest.raises(InputError, match="two dates in quotes"):
        Model("y ~ s(x, periodic=True, bounds=(0, 365))", dated)
